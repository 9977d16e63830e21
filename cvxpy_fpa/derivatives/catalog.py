"""Which atoms have a rule, and what to write in place of the others."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.logic import LogicExpression
from cvxpy.atoms.quad_form import SymbolicQuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxpy_fpa.atoms.base import OwnAtom
from cvxpy_fpa.compat import internals
from cvxpy_fpa.derivatives import affine, elementwise, matrices, reductions
from cvxpy_fpa.derivatives.rules import Mapping, Rowwise, Rule
from cvxpy_fpa.errors import ModelError, quote
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import Array

# A Kronecker product is an elementwise product of repeated entries.
NONLINEAR: dict[type, Rule] = {
    **elementwise.RULES,
    **reductions.RULES,
    **matrices.RULES,
    kinds.kron: elementwise.PRODUCT,
}

_UNKNOWN = "Write it with CVXPY's own atoms."
_ROUNDING = "It is discontinuous. Its argument itself is a relaxation: use that, and round."
_REFUSED: dict[type, str] = {
    kinds.ceil: _ROUNDING,
    kinds.floor: _ROUNDING,
    kinds.sign: "It is discontinuous. cvxpy.nlp.tanh is a relaxation of it.",
    kinds.length: "It is discontinuous. A norm1 with rising weights is a relaxation of it.",
    kinds.perspective: "Write s * f(x / s) out.",
    LogicExpression: "It needs booleans. minimum, maximum and 1 - x on [0, 1] are a relaxation.",
    SuppFuncAtom: "Write the support function in closed form, for example as a dual norm.",
    SymbolicQuadForm: "It is internal to CVXPY's reductions. Use quad_form.",
    indicator: "Add it to an objective that is minimised, or subtract it from a maximised one.",
    PartialProblem: (
        "If the outer Problem optimises it in the same direction, move its variables, objective "
        "and constraints there."
    ),
}


def find(table: dict[type, Any], atom: object) -> Any:
    """Return the entry for an atom's nearest class in a table, or None."""
    for kind in type(atom).__mro__:
        if kind in table:
            return table[kind]
    return None


def nonlinear_rule(atom: cp.Expression) -> Rule:
    """Return the rule for an atom that is not affine.

    Raises
    ------
    ModelError
        If there is none.
    """
    if isinstance(atom, OwnAtom):
        return _own_rule(atom)
    rule = find(NONLINEAR, atom)
    if rule is not None:
        return rule
    advice = find(_REFUSED, atom)
    if advice is None and _is_conic(atom):
        return _borrowed_rule(atom)
    raise ModelError(
        f"The atom {type(atom).__name__} in {quote(atom)} is not supported. {advice or _UNKNOWN}"
    )


def _is_conic(atom: cp.Expression) -> bool:
    """Whether a conic solver can hold an atom of real arguments, or its negative."""
    if not isinstance(atom, Atom) or any(arg.is_complex() for arg in atom.args):
        return False
    return (atom.is_atom_convex() or atom.is_atom_concave()) and internals.has_conic_form(atom)


def _borrowed_rule(atom: cp.Expression) -> Rule:
    """Return a rule made of the atom's own methods. Nothing says that it is smooth."""

    def value(*values: Array) -> Array:
        return np.reshape(atom.numeric(list(values)), atom.shape)

    def pullback(cotangent: Array, result: Array, *values: Array) -> list[Array]:
        seed = cotangent.reshape(atom.shape).ravel(order="F")
        pulled = [np.zeros(x.shape) for x in values]
        for k, slope in enumerate(internals.own_slopes(atom, list(values))):
            if slope is None:
                pulled[k] += np.nan
            else:
                matrix = slope if sp.issparse(slope) else np.reshape(slope, (-1, seed.size))
                pulled[k] += (matrix @ seed).reshape(values[k].shape, order="F")
        return pulled

    return Mapping(value, pullback, smooth=False)


def _own_rule(atom: OwnAtom) -> Rule:
    def value(*values: Array) -> Array:
        return np.reshape(atom.numeric(list(values)), atom.shape)

    def pullback(cotangent: Array, result: Array, *values: Array) -> list[Any]:
        return atom.pullback(list(values), cotangent)

    def slopes(result: Array, *values: Array) -> tuple[Array, ...]:
        shaped = [value.reshape(atom.shape) for value in values]
        parts = zip(atom.pullback(shaped, np.ones(atom.shape)), values, strict=True)
        return tuple(np.zeros_like(x) if part is None else np.ravel(part) for part, x in parts)

    if atom.elementwise and all(arg.shape == atom.shape for arg in atom.args):
        return Rowwise(
            lambda *values: value(*(x.reshape(atom.shape) for x in values)).ravel(),
            slopes,
            atom.smooth,
            elementwise=True,
        )
    return Mapping(value, pullback, atom.smooth)


def is_smooth(atom: cp.Expression) -> bool:
    """Return whether one atom is differentiable in its arguments inside its domain."""
    if isinstance(atom, OwnAtom):
        return bool(atom.smooth)
    if isinstance(atom, kinds.pnorm):
        return bool(atom.p < 1)
    if not isinstance(atom, Atom):
        return find(_REFUSED, atom) is None
    rule = find(NONLINEAR, atom)
    return find(affine.RULES, atom) is not None if rule is None else rule.smooth


def support() -> tuple[set[type], dict[type, str]]:
    """Return the atom classes that have a rule, and advice for each class that is refused."""
    covered = _with_subclasses([*NONLINEAR, *affine.RULES, OwnAtom])
    refused = {k: advice for base, advice in _REFUSED.items() for k in _with_subclasses([base])}
    return covered, refused


def _with_subclasses(pending: list[type]) -> set[type]:
    found = set()
    while pending:
        found.add(kind := pending.pop())
        pending += kind.__subclasses__()
    return found
