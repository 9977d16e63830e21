"""Users' own prox routines."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias, overload

import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxpy_fpa.derivatives import Term
from cvxpy_fpa.errors import OptionError, quote
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.prox.catalogue import magnitudes
from cvxpy_fpa.prox.indexing import members
from cvxpy_fpa.prox.operators import Routine
from cvxpy_fpa.prox.pieces import NoProx
from cvxpy_fpa.prox.reader import Reader
from cvxpy_fpa.prox.registry import RULES, AtomRule, Pattern, Summand

ProxRoutine: TypeAlias = Callable[[Array, Any, Any], Array]


def _read(routine: ProxRoutine, name: str, reader: Reader, term: Term) -> list[Summand]:
    """Read a term with a user's routine, which sees one slice at a time if the atom has an axis."""
    atom = term.expr
    argument, *others = atom.args
    if not all(other.is_constant() for other in others):
        raise NoProx(f"the routine {name} needs {quote(atom)} to vary in its first argument only")
    compiled, constants = reader.compiler.function(argument), [other.value for other in others]
    if not compiled.is_affine:
        raise NoProx(f"the routine {name} needs an affine argument in {quote(atom)}")
    weights = np.bincount(term.entries, term.weights, atom.size)
    entries, sign = np.flatnonzero(weights), np.sign(weights.sum())  # negative for a concave atom
    seen, shape, elementwise = atom, argument.shape, isinstance(atom, Elementwise)
    if elementwise:
        if not weights.all() or atom.shape != shape:
            raise NoProx(f"the routine {name} needs every entry of {quote(atom)} in the objective")
        if compiled.is_complex:
            raise NoProx(f"the routine {name} needs a real argument in {quote(atom)}")
    elif atom.size > 1:
        if getattr(atom, "axis", None) is None:
            raise NoProx(f"{quote(atom)} is not scalar, elementwise or taken along an axis")
        seen, shape = copy.copy(atom), (argument.size // atom.size,)
        seen.axis, seen.keepdims = None, False
    function = Routine(
        lambda v, step: routine(v, step, seen),
        lambda v: sign * seen.numeric([v, *constants]),
        np.abs(weights[entries]),
        shape,
        compiled.is_complex,
        elementwise,
        name,
        atom,
    )
    form = magnitudes(reader, argument, members(atom, entries).ravel())[0]
    return [Summand(function, form, term.rows[:1], atom)]


@overload
def register_prox(pattern: Pattern) -> Callable[[ProxRoutine], ProxRoutine]: ...
@overload
def register_prox(pattern: Pattern, routine: ProxRoutine) -> ProxRoutine: ...
def register_prox(pattern: Pattern, routine: ProxRoutine | None = None) -> Any:
    """Add a prox routine for an atom. It takes precedence over earlier and built-in ones.

    Weights, scaling, translation, added squares and sums over separate variables or along an
    axis are derived from it. It needs no derivative.

    Parameters
    ----------
    pattern : type or callable
        An atom class such as ``cp.max``, or a function of an atom that says whether it fits.
    routine : callable, optional
        ``routine(v, step, atom)`` returns the ``u`` that minimises
        ``step * atom(u) + sum((u - v)**2) / 2``, with ``-atom`` for a concave atom. ``v`` has the
        shape of the atom's first argument, or is one slice of it if the atom has an axis.
        ``step`` is a float, or an array like ``v`` for an elementwise atom.
        Leave it out to use ``register_prox`` as a decorator.

    Returns
    -------
    callable
        The routine, or the decorator.

    Raises
    ------
    OptionError
        If the pattern is not an atom class or a test, or the routine cannot be called.
    """
    if isinstance(pattern, type):
        is_valid = issubclass(pattern, Atom)
    else:
        is_cvxpy = str(getattr(pattern, "__module__", "")).startswith("cvxpy.")
        is_valid = callable(pattern) and not is_cvxpy
    if not is_valid:
        raise OptionError(
            f"{quote(getattr(pattern, '__name__', pattern))} is not an atom class. Pass the class "
            "of the expression, as in type(cp.pnorm(x, 3)), or a test such as "
            "lambda atom: isinstance(atom, cp.Pnorm) and atom.p == 3."
        )
    if routine is None:
        return partial(register_prox, pattern)
    if not callable(routine):
        raise OptionError(
            f"The routine must be a function of (v, step, atom), not {quote(routine)}."
        )
    name = getattr(routine, "__name__", repr(routine))
    RULES.append(AtomRule(name, pattern, partial(_read, routine, name), built_in=False))
    return routine


def unregister_prox(pattern: Pattern) -> None:
    """Remove the routine that ``register_prox`` added last for a pattern.

    Parameters
    ----------
    pattern : type or callable
        The object that was passed to ``register_prox``.

    Raises
    ------
    OptionError
        If no routine is registered for it.
    """
    for rule in reversed(RULES):
        if rule.pattern is pattern and not rule.built_in:
            return RULES.remove(rule)
    raise OptionError(
        f"No routine is registered for {quote(pattern)}. Pass the object given to register_prox."
    )
