"""Rules for the atoms that act on each entry."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise import hyperbolic, trig
from cvxpy.atoms.elementwise.normcdf import normcdf
from scipy import special

from cvxpy_fpa.derivatives.rules import Rowwise, Rule
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import Array


def _rule(value: Callable[..., Any], slope: Callable[..., Any], **options: Any) -> Rule:
    return Rowwise(value, slope, elementwise=True, **options)


def nonnegative(x: Array) -> Array:
    """Return ``x`` with NaN for its negative entries, and no negative zeros."""
    return np.where(x >= 0, x + 0.0, np.nan)


def is_power_of_two(p: float) -> bool:
    """Whether ``p`` is 1, 2, 4, 8, ..."""
    return p > 0 and float(p).is_integer() and int(p).bit_count() == 1


def _power(x: Array, p: float) -> Array:
    # CVXPY defines no other power for negative x.
    everywhere = p == 0 or is_power_of_two(p)
    return (x if everywhere else nonnegative(x)) ** p


def _power_slope(y: Array, x: Array, p: float) -> Array:
    return p * (x + 0.0) ** (p - 1) if p else np.zeros_like(x)


def _log_ratio(x: Array, y: Array) -> tuple[Array, Array]:
    """Return ``log(x / y)`` and ``x / y``. The ratio 0 / 0 counts as 1, a valid subgradient."""
    ratio = np.where(x == y, 1.0, x / y)
    return np.log(ratio), ratio


def _kl_div_slopes(result: Array, x: Array, y: Array) -> tuple[Array, Array]:
    logarithm, ratio = _log_ratio(x, y)
    return logarithm, 1 - ratio


def _rel_entr_slopes(result: Array, x: Array, y: Array) -> tuple[Array, Array]:
    logarithm, ratio = _log_ratio(x, y)
    return logarithm + 1, -ratio


def _extreme_slopes(result: Array, *values: Array) -> tuple[Array, ...]:
    """Share the slope equally among the arguments that attain the result."""
    attained = np.array([value == result for value in values])
    return tuple(attained / attained.sum(axis=0))


def _abs_diagonal(y: Array, x: Array) -> Array:
    return 0.5 / y if x.dtype.kind == "c" else np.zeros_like(y)


PRODUCT = _rule(np.multiply, lambda _, a, b: (b.conj(), a.conj()))
IDENTITY = _rule(np.asarray, lambda _, x: np.ones_like(x))

RULES: dict[type, Rule] = {
    kinds.abs: _rule(np.abs, lambda _, x: np.sign(x), smooth=False, diagonal=_abs_diagonal),
    kinds.entr: _rule(special.entr, lambda _, x: -np.log(x) - 1),
    kinds.exp: _rule(np.exp, lambda y, _: y),
    kinds.huber: _rule(
        lambda x, m: 2 * special.huber(m, x),
        lambda _, x, m: 2 * np.clip(x, -m, m),
        settings=lambda atom: (atom.M,),
    ),
    kinds.kl_div: _rule(special.kl_div, _kl_div_slopes),
    kinds.log: _rule(np.log, lambda _, x: 1 / (x + 0.0)),
    kinds.log1p: _rule(np.log1p, lambda _, x: 1 / (1 + x)),
    kinds.logistic: _rule(lambda x: np.logaddexp(0, x), lambda _, x: special.expit(x)),
    kinds.maximum: _rule(lambda *xs: reduce(np.maximum, xs), _extreme_slopes, smooth=False),
    kinds.minimum: _rule(lambda *xs: reduce(np.minimum, xs), _extreme_slopes, smooth=False),
    kinds.multiply: PRODUCT,
    kinds.rel_entr: _rule(special.rel_entr, _rel_entr_slopes),
    kinds.xexp: _rule(lambda x: nonnegative(x) * np.exp(x), lambda y, x: y + np.exp(x)),
    DivExpression: _rule(np.divide, lambda y, _, b: (1 / b.conj(), -(y / b).conj())),
    kinds.power: _rule(_power, _power_slope, settings=lambda atom: (atom.p,)),
    normcdf: _rule(special.ndtr, lambda _, x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi)),
    kinds.one_minus_pos: _rule(lambda x: 1 - x, lambda _, x: -np.ones_like(x)),
    hyperbolic.asinh: _rule(np.arcsinh, lambda _, x: 1 / np.hypot(1, x)),
    hyperbolic.atanh: _rule(np.arctanh, lambda _, x: 1 / (1 - x * x)),
    hyperbolic.sinh: _rule(np.sinh, lambda _, x: np.cosh(x)),
    hyperbolic.tanh: _rule(np.tanh, lambda y, _: 1 - y * y),
    trig.cos: _rule(np.cos, lambda _, x: -np.sin(x)),
    trig.sin: _rule(np.sin, lambda _, x: np.cos(x)),
    trig.tan: _rule(
        lambda x: np.where(np.abs(x) <= np.pi / 2, np.tan(x), np.nan), lambda y, _: 1 + y * y
    ),
}
