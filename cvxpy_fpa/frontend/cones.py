"""How far a point lies outside a cone.

The measure is the least step along a fixed direction inside the cone that brings the point in, as
minus the smallest eigenvalue is for a matrix. It stays within a constant factor of the distance,
which the gap in a cone's defining inequality does not where that has an infinite slope.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import rel_entr

from cvxpy_fpa.compat import internals
from cvxpy_fpa.derivatives import Compiler
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.roles import Item
from cvxpy_fpa.numerics.arrays import EPSILON, Array, Point

_LONGEST_STEP = 4.0  # times the arguments' size, brings any point into any of the cones
_BISECTIONS = 12  # of the step's logarithm, which leaves an error of one percent


def cone_excess(item: Item, compiler: Compiler, point: Point) -> float:
    """Return the violation of a ``"psd"`` or ``"cone"`` item, in the units of its arguments.

    It is zero or less inside the cone, and infinite if an argument is not finite.
    """
    cone: Any = item.source
    arguments = [item.expr] if item.kind == "psd" else cone.args
    values = [_value(argument, compiler, point) for argument in arguments]
    if not all(np.isfinite(value).all() for value in values):
        return np.inf
    if item.kind == "psd":
        return -float(np.linalg.eigvalsh(_hermitian(values[0])).min())
    with np.errstate(all="ignore"):
        return _EXCESS.get(type(cone), _own_violation)(cone, *values)


def _value(expr: cp.Expression, compiler: Compiler, point: Point) -> Array:
    function = compiler.function(expr)
    flat = function.value(point)
    return (flat.view(complex) if function.is_complex else flat).reshape(expr.shape)


def _hermitian(matrix: Array) -> Array:
    return (matrix + matrix.conj().mT) / 2


def _least_step(is_inside: Callable[[float], Any], *values: Array) -> float:
    """Return the least step at which ``is_inside`` holds throughout."""
    size = max(float(np.abs(value).max()) for value in values)
    if size == 0 or np.all(is_inside(0.0)):
        return 0.0
    outside, inside = EPSILON, _LONGEST_STEP
    for _ in range(_BISECTIONS):
        middle = float(np.sqrt(outside * inside))
        outside, inside = (
            (outside, middle) if np.all(is_inside(middle * size)) else (middle, inside)
        )
    return inside * size


def _second_order(cone: Any, t: Array, x: Array) -> float:
    return float((np.linalg.norm(np.atleast_1d(x), axis=cone.axis) - t).max())


def _exponential(cone: Any, x: Array, y: Array, z: Array) -> float:
    return _least_step(lambda step: x - step + rel_entr(y + step, z + step) <= 0, x, y, z)


def _power(bases: Array, z: Array, exponents: Array, axis: int) -> float:
    def is_inside(step: float) -> bool:
        means = ((bases + step) ** exponents).prod(axis=axis)
        return bases.min() + step >= 0 and (np.abs(z) <= means).all()

    return _least_step(is_inside, bases, z)


def _power_3d(cone: Any, x: Array, y: Array, z: Array) -> float:
    alpha = np.reshape(cone.alpha.value, x.shape)
    return _power(np.stack([x, y]), z, np.stack([alpha, 1 - alpha]), 0)


def _power_nd(cone: Any, bases: Array, z: Array) -> float:
    return _power(bases, z, internals.cone_exponents(cone), cone.axis)


def _quadrature_log(cone: Any, ratio: Array) -> Array:
    """Return the cone's own logarithm: ``k`` square roots, then Gauss-Legendre on ``m`` nodes."""
    nodes, weights = np.polynomial.legendre.leggauss(cone.m)
    rise = ratio[..., None] ** (0.5**cone.k) - 1
    return 2**cone.k * (rise / (1 + rise * (nodes + 1) / 2)) @ (weights / 2)


def _operator_entropy(cone: Any, *matrices: Array) -> float:
    x, y, z = map(_hermitian, matrices)
    identity = np.eye(x.shape[-1])
    spectrum, basis = np.linalg.eigh(x)

    def is_inside(step: float) -> bool:
        if spectrum.min() + step <= 0:
            return False
        roots = np.sqrt(spectrum + step)[..., None, :]
        whitener = basis / roots
        ratios, vectors = np.linalg.eigh(whitener.conj().mT @ (y + step * identity) @ whitener)
        if ratios.min() < 0:
            return False
        frame = (basis * roots) @ vectors
        entropy = -(frame * _quadrature_log(cone, ratios)[..., None, :]) @ frame.conj().mT
        return np.linalg.eigvalsh(z - entropy).min() + step >= 0

    skew = max(float(np.abs(matrix - _hermitian(matrix)).max()) for matrix in matrices)
    return max(skew, _least_step(is_inside, *map(np.linalg.eigvalsh, (x, y, z))))


def _relative_entropy(cone: Any, *values: Array) -> float:
    return _operator_entropy(cone, *(value.reshape(-1, 1, 1) for value in values))


def _own_violation(cone: Any, *values: Array) -> float:
    fixed = internals.constraint_like(cone, [cp.Constant(value) for value in values])
    return float(np.max(fixed.violation()))


_EXCESS: dict[type, Callable[..., float]] = {
    kinds.ExpCone: _exponential,
    kinds.OpRelEntrConeQuad: _operator_entropy,
    kinds.PowCone3D: _power_3d,
    kinds.PowConeND: _power_nd,
    kinds.RelEntrConeQuad: _relative_entropy,
    kinds.SOC: _second_order,
}
