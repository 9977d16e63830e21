"""Users' own prox routines."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, overload

import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxpy_fpa.arrays import Array
from cvxpy_fpa.errors import OptionError, quote
from cvxpy_fpa.oracles import Term
from cvxpy_fpa.prox.entries import Members, destinations, embed, entries_of
from cvxpy_fpa.prox.links import Link
from cvxpy_fpa.prox.operators import Routine
from cvxpy_fpa.prox.pieces import NoProx, Piece
from cvxpy_fpa.prox.registry import RULES, Pattern, Reader, Rule

ProxRoutine: TypeAlias = Callable[[Array, Any, Any], Array]


def _operators(routine: ProxRoutine, name: str, reader: Reader, term: Term) -> Iterator[Link]:
    """Yield the routine's operator for a term: one per slice if the atom has an axis."""
    atom = term.expr
    argument, *others = atom.args
    if not all(other.is_constant() for other in others):
        raise NoProx(f"the routine {name} needs {quote(atom)} to vary in its first argument only")
    constants = [other.value for other in others]
    entries = entries_of(reader.compiler, argument)
    weights = np.bincount(term.entries, term.weights, atom.size)
    sign = np.sign(weights.sum())  # negative for a concave atom
    seen, shape, elementwise = atom, argument.shape, isinstance(atom, Elementwise)
    if elementwise and (not weights.all() or atom.shape != argument.shape):
        raise NoProx(f"the routine {name} needs every entry of {quote(atom)} in the objective")
    if elementwise or atom.size == 1:
        parts = [(entries, np.abs(weights))]
    elif getattr(atom, "axis", None) is not None:
        seen = copy.copy(atom)
        seen.axis, seen.keepdims = None, False
        members, shape = Members(destinations(atom)[entries.owner]), (argument.size // atom.size,)
        parts = [(entries[members(k)[1]], np.abs(weights[k])) for k in np.argwhere(weights)]
    else:
        raise NoProx(f"{quote(atom)} is not scalar, elementwise or taken along an axis")
    for own, weight in parts:
        function = Routine(
            lambda v, step: routine(v, step, seen),
            lambda v: sign * seen.numeric([v, *constants]),
            weight,
            shape,
            len(entries) > argument.size,
            elementwise,
            name,
            atom,
        )
        yield embed(function, replace(own, source=atom), name)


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

    def read(reader: Reader, terms: list[Term]) -> list[Piece]:
        return [part for term in terms for part in _operators(routine, name, reader, term)]

    RULES.append(Rule(name, pattern, read, built_in=False))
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
