"""Sparsity penalties, each written as a weighted l1 norm minus a convex expression.

They act on every entry of a matrix, and on the modulus of a complex entry.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.atoms.base import SeparableAtom, as_expression, setting
from cvxpy_fpa.errors import DataError, quote
from cvxpy_fpa.numerics.arrays import Array, doubles, unwrapped


def l1_minus_l2(x: Any, mu: Any = 1.0, weights: Any = None) -> cp.Expression:
    """Return ``norm1(x) - mu * norm2(x)``.

    Parameters
    ----------
    x : Expression
        A matrix counts as the vector of its entries.
    mu : float or Parameter
        Nonnegative. The penalty is bounded below for ``mu <= 1``.
    weights : array_like or Parameter, optional
        A nonnegative factor on each entry of ``x``. Zero leaves the entry unpenalised.

    Returns
    -------
    Expression
        A scalar difference of convex expressions.
    """
    x, mu = _weighted(x, weights), setting(mu, "mu", strict=False)
    return cp.norm1(x) - mu * cp.norm2(_entries(x))


def scad(x: Any, lam: Any, a: Any = 3.7, weights: Any = None) -> cp.Expression:
    """Return the smoothly clipped absolute deviation, summed over the entries.

    An entry costs ``lam * |x|`` up to ``|x| = lam`` and ``(a + 1) * lam**2 / 2`` from
    ``|x| = a * lam`` on, with a parabola between.

    Parameters
    ----------
    x : Expression
        The entries to penalise.
    lam : float, array_like or Parameter
        Positive: the slope at zero.
    a : float, array_like or Parameter
        Greater than 1.
    weights : array_like or Parameter, optional
        A nonnegative factor on each entry's cost. Zero leaves the entry unpenalised.

    Returns
    -------
    Expression
        A scalar difference of convex expressions.
    """
    x = as_expression(x)
    lam, a = setting(lam, "lam", shape=x.shape), setting(a, "a", lower=1.0, shape=x.shape)
    # The outer call tells the DCP rules that the difference is positive.
    width = setting(a - 1, "a - 1", shape=x.shape)
    return _l1_minus_huber(x, cp.pos(cp.abs(x) - lam), lam, width, _weights(weights, x))


def mcp(x: Any, lam: Any, gamma: Any = 3.0, weights: Any = None) -> cp.Expression:
    """Return the minimax concave penalty, summed over the entries.

    An entry costs ``lam * |x| - |x|**2 / (2 * gamma)`` up to ``|x| = gamma * lam``, and
    ``gamma * lam**2 / 2`` from there on.

    Parameters
    ----------
    x : Expression
        The entries to penalise.
    lam : float, array_like or Parameter
        Positive: the slope at zero.
    gamma : float, array_like or Parameter
        Positive. The penalty tends to ``lam * norm1(x)`` as it grows.
    weights : array_like or Parameter, optional
        A nonnegative factor on each entry's cost. Zero leaves the entry unpenalised.

    Returns
    -------
    Expression
        A scalar difference of convex expressions.
    """
    x = as_expression(x)
    lam, gamma = setting(lam, "lam", shape=x.shape), setting(gamma, "gamma", shape=x.shape)
    return _l1_minus_huber(x, cp.abs(x) if x.is_complex() else x, lam, gamma, _weights(weights, x))


def capped_l1(x: Any, theta: Any, weights: Any = None) -> cp.Expression:
    """Return ``sum(minimum(abs(x), theta))``.

    Parameters
    ----------
    x : Expression
        The entries to penalise.
    theta : float, array_like or Parameter
        Positive: the most that one entry costs.
    weights : array_like or Parameter, optional
        A nonnegative factor on each entry's cost. Zero leaves the entry unpenalised.

    Returns
    -------
    Expression
        A scalar difference of convex expressions.
    """
    x = as_expression(x)
    theta, weights = setting(theta, "theta", shape=x.shape), _weights(weights, x)
    return _l1(x, weights) - _sum(cp.pos(cp.abs(x) - theta), weights)


def truncated_l1(x: Any, k: int, weights: Any = None) -> cp.Expression:
    """Return the sum of all magnitudes but the ``k`` largest.

    It is zero exactly when at most ``k`` entries are nonzero.

    Parameters
    ----------
    x : Expression
        The entries to penalise.
    k : int
        From 0 to the number of entries.
    weights : array_like or Parameter, optional
        A nonnegative factor on each entry of ``x``. Zero leaves the entry unpenalised.

    Returns
    -------
    Expression
        A scalar difference of convex expressions.
    """
    x, k = _weighted(x, weights), unwrapped(k)
    if not (isinstance(k, int | np.integer) and 0 <= k <= x.size):
        raise DataError(f"k must be an integer from 0 to {x.size}, the size of x, not {quote(k)}.")
    if k == 0:  # sum_largest refuses it
        return cp.norm1(x)
    return cp.norm1(x) - cp.sum_largest(cp.abs(_entries(x)), int(k))


def log_sum(x: Any, eps: Any, weights: Any = None) -> cp.Expression:
    """Return ``sum(log(1 + abs(x) / eps))``.

    Parameters
    ----------
    x : Expression
        The entries to penalise.
    eps : float, array_like or Parameter
        Positive. The slope at zero is ``1 / eps``.
    weights : array_like or Parameter, optional
        A nonnegative factor on each entry's cost. Zero leaves the entry unpenalised.

    Returns
    -------
    Expression
        A scalar difference of convex expressions.
    """
    x = as_expression(x)
    eps, weights = setting(eps, "eps", shape=x.shape), _weights(weights, x)
    return _l1(x, _times(weights, 1 / eps)) - LogSumGap(x, eps, weights)


class LogSumGap(SeparableAtom):
    """The smooth convex part of `log_sum`: ``w @ (t - log(1 + t))`` with ``t = abs(x) / eps``."""

    function_name = "log_sum_gap"
    radial = True

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return idx == 0 and self.args[0].is_nonneg()

    def is_decr(self, idx: int) -> bool:
        return idx == 0 and self.args[0].is_nonpos()

    def numeric(self, values: Sequence[Any]) -> Any:
        ratios = np.abs(doubles(values[0])) / values[1]
        return np.sum(values[2] * (ratios - np.log1p(ratios)))

    def pullback(self, values: Sequence[Any], cotangent: Any) -> list[Array | None]:
        x, eps, weights = doubles(values[0]), values[1], values[2]
        return [cotangent * weights * x / (eps * (eps + np.abs(x))), None, None]

    def second_derivatives(self, values: Sequence[Any]) -> Array:
        return values[2] / (values[1] + np.abs(values[0])) ** 2


def _entries(x: cp.Expression) -> cp.Expression:
    return x if x.ndim == 1 else cp.vec(x, order="F")


def _weights(weights: Any, x: cp.Expression) -> Any:
    return 1.0 if weights is None else setting(weights, "weights", strict=False, shape=x.shape)


def _weighted(x: Any, weights: Any) -> cp.Expression:
    x = as_expression(x)
    return _times(_weights(weights, x), x)


def _is_scalar(factor: Any) -> bool:
    return not getattr(factor, "shape", ())


def _times(factor: Any, other: Any) -> Any:
    """Multiply entry by entry. Numbers stay numbers, and a factor of one leaves no trace."""
    if isinstance(factor, float) and factor == 1:
        return other
    symbolic = isinstance(factor, cp.Expression) or isinstance(other, cp.Expression)
    return cp.multiply(factor, other) if symbolic else factor * other


def _l1(x: cp.Expression, weights: Any) -> cp.Expression:
    return _times(weights, cp.norm1(x)) if _is_scalar(weights) else _sum(cp.abs(x), weights)


def _sum(terms: cp.Expression, weights: Any) -> cp.Expression:
    return _times(weights, cp.sum(terms)) if _is_scalar(weights) else cp.sum(_times(weights, terms))


def _l1_minus_huber(
    x: cp.Expression, t: cp.Expression, slope: Any, width: Any, weights: Any
) -> cp.Expression:
    """Sum ``slope * |x|`` minus ``t**2 / (2 * width)``, which goes on linearly from that slope."""
    # The threshold scales the argument: huber keeps its own outside the expression tree.
    knee, weighted = _times(slope, width), _times(weights, slope)
    return _l1(x, weighted) - _sum(cp.huber(t / knee), _times(weighted, knee) / 2)
