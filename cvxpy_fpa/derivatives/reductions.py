"""Rules for the atoms that reduce along axes. Each sees one row for each of its results."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.norm1 import norm1
from cvxpy.atoms.norm_inf import norm_inf
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.prod import Prod

from cvxpy_fpa.derivatives.elementwise import nonnegative
from cvxpy_fpa.derivatives.rules import Rowwise, Rule
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import Array


def largest_weights(length: int, k: float) -> Array:
    """Return the weights of ascending values in the sum of the ``k`` largest."""
    return np.clip(k - np.arange(length), 0.0, 1.0)[::-1]


def by_rank(x: Array, weights: Array) -> Array:
    """Give the smallest entry of each row the first weight, and so on."""
    placed = np.empty(x.shape)
    np.put_along_axis(placed, x.argsort(axis=-1), weights, axis=-1)
    return placed


def _squares(x: Array) -> Array:
    return np.vecdot(x, x).real


def _attaining(result: Array, x: Array) -> Array:
    """Mark the first entry of each row that equals the row's result."""
    slope = np.zeros(x.shape)
    slope[np.arange(len(x)), (x == result[:, None]).argmax(axis=1)] = 1.0
    return slope


def _pnorm(x: Array, p: float) -> Array:
    if p == 2:
        return np.sqrt(_squares(x))
    magnitude = np.abs(x) if p > 1 else nonnegative(x)
    # Dividing by the dominant entry keeps the powers from overflowing.
    scale = magnitude.max(axis=1) if p > 0 else magnitude.min(axis=1)
    total = ((magnitude / scale[:, None]) ** p).sum(axis=1)
    return np.where(scale == 0, 0.0, scale * total ** (1 / p))


def _pnorm_slope(result: Array, x: Array, p: float) -> Array:
    if p > 1:
        ratio = x / (result + (result == 0))[:, None]
        return ratio if p == 2 else np.sign(x) * np.abs(ratio) ** (p - 1)
    # Where the result is zero, the slope is the limit as the zero entries rise together.
    zeros = x == 0
    limit = np.where(zeros, zeros.sum(axis=1, keepdims=True) ** (1 / p - 1), 0.0)
    return np.where(result[:, None] == 0, limit, (np.abs(x) / result[:, None]) ** (p - 1))


def _pnorm_diagonal(result: Array, x: Array, p: float) -> Array:
    return (p - 1) * (np.abs(x) / result[:, None]) ** (p - 2) / result[:, None]


def _quad_over_lin(x: Array, y: Array) -> Array:
    squares = _squares(x)
    if np.count_nonzero(y > 0) == y.size:
        return squares / y
    return np.where((squares == 0) & (y == 0), 0.0, squares / nonnegative(y))


def _quad_over_lin_slopes(result: Array, x: Array, y: Array) -> tuple[Array, Array]:
    divisor = np.where(result == 0, 1.0, y)
    return x * (2 / divisor)[:, None], -result / divisor


def _log_sum_exp(x: Array) -> Array:
    top = x.max(axis=1)
    return top + np.log(np.exp(x - top[:, None]).sum(axis=1))


def _softmax(result: Array, x: Array) -> Array:
    return np.exp(x - result[:, None])


def _prod_slope(result: Array, x: Array) -> Array:
    """Multiply the entries before and after each one, which is exact at zeros too."""
    before, after = np.ones_like(x), np.ones_like(x)
    before[:, 1:] = x[:, :-1].cumprod(axis=1)
    after[:, :-1] = x[:, :0:-1].cumprod(axis=1)[:, ::-1]
    return before * after


def _geo_mean_weights(atom: GeoMean) -> tuple[float, ...]:
    """Return a weight for each reduced entry. ``atom.w`` leaves out those that are zero."""
    length = atom.args[0].size // atom.size
    weights = np.zeros(length)
    if len(atom.w) == length:
        weights[:] = atom.w
    else:
        # The atom's domain selects the entries that count, so evaluate it on their positions.
        axes = np.arange(atom.args[0].ndim) if atom.axis is None else np.atleast_1d(atom.axis)
        shape = [n if axis in axes else 1 for axis, n in enumerate(atom.args[0].shape)]
        order = np.arange(length).reshape([shape[axis] for axis in axes], order="F")
        positions = order.transpose(np.argsort(axes)).reshape(shape)
        probe = atom.copy([cp.Constant(np.broadcast_to(positions, atom.args[0].shape))])
        weights[np.unique(probe.domain[0].args[1].value).astype(int)] = atom.w
    return tuple(weights)


def _geo_mean(x: Array, weights: Any) -> Array:
    return (nonnegative(x) ** np.array(weights)).prod(axis=1)


def _geo_mean_slope(result: Array, x: Array, weights: Any) -> Array:
    w = np.array(weights)
    at_zero = np.where(w == 1, 1.0, np.where(x.any(axis=1, keepdims=True), np.inf, w))
    return np.where(w == 0, 0.0, np.where(x == 0, at_zero, w * result[:, None] / x))


DOT = Rowwise(lambda a, b: np.vecdot(a.conj(), b), lambda _, a, b: (b.conj(), a.conj()))
# The second argument is P @ x, whose slope the factor 2 accounts for.
QUADRATIC = Rowwise(
    lambda x, image, _: np.vecdot(x, image).real,
    lambda _, x, image, diagonal: 2 * image,
    diagonal=lambda _, x, image, diagonal: 2 * diagonal,
    differentiated=1,
)
# quad_over_lin with a positive constant below the line: most models spend their time here.
SUM_SQUARES = Rowwise(
    lambda x, y: _squares(x) / y,
    lambda _, x, y: x * (2 / y),
    diagonal=lambda _, x, y: 2 / y,
)

RULES: dict[type, Rule] = {
    kinds.log_sum_exp: Rowwise(_log_sum_exp, _softmax, diagonal=_softmax),
    kinds.max: Rowwise(lambda x: x.max(axis=1), _attaining, smooth=False),
    kinds.min: Rowwise(lambda x: x.min(axis=1), _attaining, smooth=False),
    kinds.quad_over_lin: Rowwise(
        _quad_over_lin, _quad_over_lin_slopes, diagonal=lambda _, x, y: 2 / y[:, None]
    ),
    kinds.sum_largest: Rowwise(
        lambda x, k: np.sort(x, axis=1) @ largest_weights(x.shape[1], k),
        lambda _, x, k: by_rank(x, largest_weights(x.shape[1], k)),
        smooth=False,
        settings=lambda atom: (atom.k,),
    ),
    GeoMean: Rowwise(
        _geo_mean,
        _geo_mean_slope,
        settings=lambda atom: (_geo_mean_weights(atom),),
        diagonal=lambda result, x, weights: np.array(weights) * result[:, None] / x**2,
    ),
    norm1: Rowwise(lambda x: np.abs(x).sum(axis=1), lambda _, x: np.sign(x), smooth=False),
    norm_inf: Rowwise(
        lambda x: np.abs(x).max(axis=1),
        lambda result, x: _attaining(result, np.abs(x)) * np.sign(x),
        smooth=False,
    ),
    Pnorm: Rowwise(
        _pnorm,
        _pnorm_slope,
        smooth=False,
        settings=lambda atom: (float(atom.p),),
        diagonal=_pnorm_diagonal,
    ),
    Prod: Rowwise(lambda x: x.prod(axis=1), _prod_slope),
}
