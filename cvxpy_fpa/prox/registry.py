"""The one registry of rules for atoms, which holds the built-in ones and users' routines alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from cvxpy_fpa.derivatives import Term
from cvxpy_fpa.derivatives.forms import AffineForm
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.prox.operators import Proximable

if TYPE_CHECKING:
    from cvxpy_fpa.prox.reader import Reader


class Summand(NamedTuple):
    """``function(form)``: a proximable function of a flat affine map ``K x + b``.

    Attributes
    ----------
    function : Proximable or None
        None stands for the form's own entries.
    rows : ndarray
        The entry of the enclosing expression that each of the function's groups adds to.
    source : Expression
        The atom that it comes from, for messages.
    affine : Form or None
        What each group adds besides.
    """

    function: Proximable | None
    form: AffineForm
    rows: Array
    source: Any
    affine: AffineForm | None = None


Pattern: TypeAlias = type | Callable[[Any], bool]
Read: TypeAlias = Callable[["Reader", Term], list[Summand]]


@dataclass(frozen=True, eq=False)
class AtomRule:
    """Reads a convex term whose atom fits ``pattern``. A concave atom has negative weights.

    Unless it is ``joint``, only splitting applies the rule.
    """

    name: str
    pattern: Pattern
    read: Read
    joint: bool = True
    built_in: bool = True

    def fits(self, atom: Any) -> bool:
        """Return whether the rule applies to an atom."""
        if isinstance(self.pattern, type):
            return isinstance(atom, self.pattern)
        return bool(self.pattern(atom))


RULES: list[AtomRule] = []  # a later rule takes precedence


def rule(name: str, pattern: Pattern, joint: bool = True) -> Callable[[Read], Read]:
    """Register a built-in rule under the name of its CVXPY atom."""

    def register(read: Read) -> Read:
        RULES.append(AtomRule(name, pattern, read, joint))
        return read

    return register
