"""CVXPY's verdicts on curvature, found from the leaves up at a fraction of the cost.

Like CVXPY, this keeps each verdict on its node, since no value of a Parameter changes it.
"""

from __future__ import annotations

from functools import cache

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.atom import Atom
from scipy.linalg import LinAlgError, cholesky

from cvxpy_fpa.compat.trees import children, walk
from cvxpy_fpa.expressions import kinds

# A verdict is a set of bits.
_CONVEX, _CONCAVE, _AFFINE, _CONSTANT = 1, 2, 3, 7
_NEGATED = {0: 0, _CONVEX: _CONCAVE, _CONCAVE: _CONVEX, _AFFINE: _AFFINE}
_KEY = "_cvxpy_fpa_curvature"
_INCREASING_AND_LINEAR = {cp.AddExpression, cp.Sum, index, special_index, Promote, kinds.reshape}


def is_convex(expr: cp.Expression) -> bool:
    """Return ``expr.is_convex()``, however deep the expression is."""
    return bool(_verdict(expr) & _CONVEX)


def is_concave(expr: cp.Expression) -> bool:
    """Return ``expr.is_concave()``, however deep the expression is."""
    return bool(_verdict(expr) & _CONCAVE)


def is_affine(expr: cp.Expression) -> bool:
    """Return ``expr.is_affine()``, however deep the expression is."""
    return _verdict(expr) & _AFFINE == _AFFINE


def _verdict(root: cp.Expression) -> int:
    if _KEY not in root.__dict__:
        for node in walk(root, below=_unjudged):
            try:
                node.__dict__[_KEY] = _judge(node)
            except RecursionError:
                # CVXPY's signs recurse but are remembered, so ask for them from the leaves up.
                for below in walk(node):
                    below.is_constant(), below.is_nonneg(), below.is_nonpos()  # noqa: B018
                node.__dict__[_KEY] = _judge(node)
    return root.__dict__[_KEY]


def _unjudged(node: cp.Expression) -> list[cp.Expression]:
    return [child for child in children(node) if _KEY not in child.__dict__]


def _judge(node: cp.Expression) -> int:
    kind: type = type(node)
    if kind is cp.Constant or 0 in node.shape:
        return _CONSTANT
    if not _follows_composition(kind):
        return _CONSTANT if node.is_constant() else node.is_convex() + 2 * node.is_concave()
    verdicts, common = [arg.__dict__[_KEY] for arg in node.args], _CONSTANT
    for verdict in verdicts:
        common &= verdict
    if common == _CONSTANT or kind in _INCREASING_AND_LINEAR:
        return common
    if kind is NegExpression:
        return _NEGATED[common]
    if kind is kinds.multiply or kind is DivExpression:
        if _CONSTANT not in (verdicts if kind is kinds.multiply else verdicts[1:]):
            return 0
        if common == _AFFINE:
            return _AFFINE
    if issubclass(kind, kinds.power) and node.p.value == 0 and node.is_constant():
        return _CONSTANT
    definite = kind is kinds.quad_form and _has_cholesky_factor(node.args[1])
    result = _CONVEX if definite or node.is_atom_convex() else 0
    # Each question about a quadratic form costs eigenvalues, and only a zero one is both.
    if not (result and kind is kinds.quad_form) and node.is_atom_concave():
        result |= _CONCAVE
    for slot, verdict in enumerate(verdicts):
        if result and verdict & _AFFINE != _AFFINE:
            rising = verdict if verdict & result and node.is_incr(slot) else 0
            falling = _NEGATED[verdict] if _NEGATED[verdict] & result and node.is_decr(slot) else 0
            result &= rising | falling
    return result


def _has_cholesky_factor(matrix: cp.Expression) -> bool:
    """This proves a dense matrix definite far sooner than CVXPY's search for an eigenvalue."""
    if type(matrix) is not cp.Constant or not isinstance(value := matrix.value, np.ndarray):
        return False
    try:
        return bool(np.isfinite(cholesky(value.T, check_finite=False).diagonal()).all())
    except (LinAlgError, ValueError):
        return False


@cache
def _follows_composition(kind: type[cp.Expression]) -> bool:
    """Whether a class leaves its curvature to the composition rule."""
    same = kind.is_convex is Atom.is_convex and kind.is_concave is Atom.is_concave
    return same and (kind.is_constant is Atom.is_constant or issubclass(kind, kinds.power))
