"""Exact rewrites that expose smoothness, or a difference of convex functions.

The sweep takes any spelling. These keep a model on the prox path, or within the paper's theorems.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.sum import Sum

from cvxpy_fpa.compat import dcp, internals
from cvxpy_fpa.compat.trees import is_subclass, rebuild
from cvxpy_fpa.derivatives.constants import Constants
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import Array, dense, unwrapped

LARGEST_SPLIT_FORM = 1000  # a larger indefinite form is linearised whole, which needs no split


def exponent(node: cp.Expression) -> float | None:
    """Return the fixed exponent of a power, or None for anything else."""
    return (
        float(node.p.value) if isinstance(node, kinds.power) and not node.p.parameters() else None
    )


def is_euclidean(node: cp.Expression) -> bool:
    return isinstance(node, kinds.pnorm) and node.p == 2


def is_sum_of_squares(node: cp.Expression) -> bool:
    return isinstance(node, kinds.quad_over_lin) and node.args[1].is_constant()


def squared(norm: cp.Expression, argument: cp.Expression) -> cp.Expression:
    """Return the square of a Euclidean norm atom, applied to ``argument``."""
    if norm.axis is None:
        return cp.reshape(cp.sum_squares(argument), norm.shape, order="C")
    return cp.sum_squares(argument, axis=norm.axis, keepdims=norm.keepdims)


def respell(node: cp.Expression, args: list[cp.Expression]) -> cp.Expression | None:
    """Return an equal expression that the analysis reads better, or None."""
    if 0 in node.shape:  # CVXPY takes it for a constant too
        return cp.Constant(np.zeros(node.shape))
    if any(0 in arg.shape for arg in args) and all(arg.is_constant() for arg in args):
        node = internals.with_args(node, args)
        return node if node.parameters() else cp.Constant(Constants().raw(node))
    if not args or is_subclass(type(node), AffAtom):
        return None
    if (plain := _with_scalar_setting(node, args[0])) is not None:
        return plain if (better := respell(plain, args)) is None else better
    power = exponent(node)
    if power in (0, 1):  # CVXPY takes x**0 for a scalar
        return args[0] if power else cp.Constant(np.ones(node.shape))
    if isinstance(node, kinds.sum_largest) and node.k * node.size >= args[0].size:
        return cp.sum(args[0], axis=node.axis, keepdims=node.keepdims)
    if isinstance(node, kinds.lambda_sum_largest) and node.k > args[0].shape[-1]:
        return cp.lambda_sum_largest(args[0], args[0].shape[-1])  # or its cones are unbounded
    if power and power > 0 and power % 2 == 0 and type(node) is kinds.power:
        return _exact_even_power(args[0], int(power))
    if power == 2 and is_euclidean(args[0]):
        return squared(args[0], args[0].args[0])
    if power == 0.5 and (root := _root_of_squares(args[0])) is not None:
        return root
    if isinstance(node, kinds.perspective):
        return _written_out(node, args[0])
    if isinstance(node, kinds.min | kinds.max | kinds.sum_largest):
        return _of_whole_distances(node, args)
    is_extreme = isinstance(node, kinds.minimum | kinds.maximum)
    if is_extreme and (finite := _without_infinities(node, args)) is not None:
        return finite
    splittable = kinds.minimum | kinds.maximum | kinds.quad_form
    if not (power == 2 or is_sum_of_squares(node) or isinstance(node, splittable)):
        return None
    if any(new is not old for new, old in zip(args, node.args, strict=True)):
        node = internals.with_args(node, args)
    if has_curvature(node):
        return None
    if is_extreme:
        return _as_difference(node, args)
    return _split_form(*args) if isinstance(node, kinds.quad_form) else _expanded(node, args)


def entries_of(expr: cp.Expression, mask: Array) -> cp.Expression:
    """Return the entries that a flat mask picks, as a vector."""
    return cp.vec(expr, order="C")[np.flatnonzero(mask)]


def interleaved(pieces: list[tuple[Array, Any]], shape: tuple[int, ...]) -> cp.Expression:
    """Return the expression that has each vector's entries at the places of its flat mask."""
    places = np.concatenate([np.flatnonzero(mask) for mask, _ in pieces])
    flat = cp.hstack([vector for _, vector in pieces])[np.argsort(places)]
    return cp.reshape(flat, shape, order="C")


def _without_infinities(extreme: cp.Expression, args: list[cp.Expression]) -> cp.Expression | None:
    """Leave out of a maximum or a minimum the constant entries that can never be attained."""
    idle = -np.inf if isinstance(extreme, kinds.maximum) else np.inf
    if all(arg.is_constant() for arg in args):
        return None
    for k, arg in enumerate(args):
        if not arg.is_constant():
            continue
        constants, parameters = Constants(), arg.parameters()
        if parameters and not any(np.isinf(dense(constants.raw(p))).any() for p in parameters):
            continue  # the reader starts anew only for Parameters that hold an infinity
        value = np.broadcast_to(dense(constants.raw(arg)), extreme.shape).ravel()
        if not (unused := value == idle).any():
            continue
        others = args[:k] + args[k + 1 :]
        rest = others[0] if len(others) == 1 else _respelt(type(extreme)(*others))
        rest = rest if rest.shape == extreme.shape else cp.broadcast_to(rest, extreme.shape)
        if unused.all():
            return rest
        limited = _respelt(type(extreme)(entries_of(rest, ~unused), value[~unused]))
        return interleaved([(~unused, limited), (unused, entries_of(rest, unused))], extreme.shape)
    return None


def _respelt(node: cp.Expression) -> cp.Expression:
    return node if (better := respell(node, node.args)) is None else better


def _with_scalar_setting(node: cp.Expression, arg: cp.Expression) -> cp.Expression | None:
    """If an atom's setting is an array of one entry, return the atom with a true scalar."""
    if isinstance(node, kinds.huber) and node.M.shape:
        return cp.huber(arg, _as_scalar(node.M))
    if isinstance(node, kinds.power) and node.p.shape:
        return type(node)(arg, _as_scalar(node.p), node.max_denom)
    if isinstance(node, kinds.pnorm) and isinstance(node.p, np.ndarray):
        return type(node)(arg, unwrapped(node.p), node.axis, node.keepdims, node.max_denom)
    if isinstance(node, kinds.sum_largest) and isinstance(node.k, np.ndarray):
        return cp.sum_largest(arg, unwrapped(node.k), node.axis, node.keepdims)
    if isinstance(node, kinds.lambda_sum_largest) and isinstance(node.k, np.ndarray):
        return cp.lambda_sum_largest(arg, unwrapped(node.k))
    return None


def _as_scalar(setting: cp.Expression) -> cp.Expression:
    def value() -> Any:
        return unwrapped(dense(setting.value))

    if not setting.parameters():
        return cp.Constant(value())
    # An exponent must be a leaf, so a reshape will not do.
    return cp.CallbackParam(value, nonneg=setting.is_nonneg())


def _of_whole_distances(choice: cp.Expression, args: list[cp.Expression]) -> cp.Expression | None:
    """In a nonconvex choice among sums of squares, as in k-means, keep no single square."""

    def is_linear_map(node: cp.Expression) -> bool:
        return not dcp.is_affine(node) and is_subclass(type(node), AffAtom)

    def summed(node: Any, args: list[cp.Expression]) -> cp.Expression | None:
        if not (isinstance(node, Sum) and args and exponent(args[0]) == 2):
            return None
        base = args[0].args[0]
        fits = base.ndim == 2 and isinstance(node.axis, int) and not base.is_complex()
        return cp.sum_squares(base, axis=node.axis, keepdims=node.keepdims) if fits else None

    if has_curvature(choice):
        return None
    whole = rebuild(args[0], summed, {}, lambda node: node.args if is_linear_map(node) else [])
    return None if whole is args[0] else internals.with_args(choice, [whole, *args[1:]])


def _written_out(perspective: cp.Expression, s: cp.Expression) -> cp.Expression:
    def divided(node: cp.Expression, args: list[cp.Expression]) -> cp.Expression | None:
        return node / s if isinstance(node, cp.Variable) else None

    return cp.multiply(s, rebuild(rebuild(perspective.f, respell, {}), divided, {}))


def _exact_even_power(base: cp.Expression, power: int) -> cp.Expression:
    """With ``approx=False`` CVXPY solves for both signs, yet takes the power for increasing."""
    if power == 2:
        return _respelt(cp.square(base))
    return cp.power(base if base.is_nonneg() else cp.abs(base), power, approx=False)


def has_curvature(node: cp.Expression) -> bool:
    """Whether a node is convex or concave, however deep its tree."""
    return dcp.is_convex(node) or dcp.is_concave(node)


def _root_of_squares(inner: cp.Expression) -> cp.Expression | None:
    if is_sum_of_squares(inner) and inner.args[1].is_nonneg():
        vector, factor = inner.args[0], cp.power(inner.args[1], -0.5)
    elif isinstance(inner, Sum) and exponent(inner.args[0]) == 2:
        vector, factor = inner.args[0].args[0], 1
    else:
        return None
    if inner.axis is None:
        return factor * cp.reshape(cp.norm2(cp.vec(vector, order="C")), inner.shape, order="C")
    if vector.ndim != 2 or not isinstance(inner.axis, int):
        return None
    return factor * cp.pnorm(vector, 2, axis=inner.axis, keepdims=inner.keepdims)


def _as_difference(extreme: cp.Expression, args: list[cp.Expression]) -> cp.Expression | None:
    """Split a clipped loss, whose convex part then gives a start off its plateau."""
    lower = isinstance(extreme, kinds.minimum)
    if not all(dcp.is_convex(arg) if lower else dcp.is_concave(arg) for arg in args):
        return None
    # min(f, g, h) = f + g + h - max(g + h, f + h, f + g)
    others = [sum(args[:k] + args[k + 1 :]) for k in range(len(args))]
    return sum(args) - (cp.maximum if lower else cp.minimum)(*others)


def _expanded(square: cp.Expression, args: list[cp.Expression]) -> cp.Expression | None:
    """Return a square, or a sum of squares, as a smooth part minus a convex one."""
    if args[0].is_complex() or not has_curvature(args[0]):
        return None
    entries = _expanded_square(args[0])
    if entries is None or isinstance(square, kinds.power):
        return entries
    return cp.sum(entries, axis=square.axis, keepdims=square.keepdims) / args[1]


def _expanded_square(base: cp.Expression) -> cp.Expression | None:
    """Expand ``(h + c)**2`` for a nonsmooth ``h`` of one sign, as in ``(abs(x) - 1)**2``."""
    if not isinstance(base, AddExpression) or base.is_quadratic():
        return None
    varying = [arg for arg in base.args if not arg.is_constant()]
    if len(varying) != 1 or len(base.args) == 1:
        return None
    h, c = varying[0], sum(arg for arg in base.args if arg.is_constant())
    if not cp.square(h).is_convex() or not {kinds.abs, kinds.norm1, kinds.pnorm} & _bases(h):
        return None
    square = squared(h, h.args[0]) if is_euclidean(h) else cp.square(h)
    return square + 2 * cp.multiply(c, h) + cp.square(c)


def _bases(expr: cp.Expression) -> set[type]:
    """Return the classes of the outermost nonlinear atom, under negation and scaling."""
    while not dcp.is_affine(expr) and expr.is_atom_affine():
        expr = next(arg for arg in expr.args if not dcp.is_affine(arg))
    return set(type(expr).__mro__)


def _split_form(x: cp.Expression, matrix: cp.Expression) -> cp.Expression | None:
    if not dcp.is_affine(x) or matrix.variables() or matrix.parameters():
        return None
    if x.size > LARGEST_SPLIT_FORM or not np.isfinite(dense(matrix.value)).all():
        return None
    values, vectors = np.linalg.eigh(dense(matrix.value))
    rows, flat = (vectors * np.sqrt(np.abs(values))).conj().T, cp.vec(x, order="C")
    cut = 1e-15 * np.abs(values).max()
    signs = [sign for sign in (1, -1) if (sign * values > cut).any()]
    total = sum(sign * cp.sum_squares(rows[sign * values > cut] @ flat) for sign in signs)
    return cp.reshape(total, cp.QuadForm(x, matrix).shape, order="C")
