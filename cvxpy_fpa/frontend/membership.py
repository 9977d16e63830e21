"""How far a point lies outside C, relative to the size of the numbers involved."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cvxpy_fpa.derivatives import Compiler, Function
from cvxpy_fpa.frontend.cones import cone_excess
from cvxpy_fpa.frontend.roles import Item
from cvxpy_fpa.numerics.arrays import SHIFT_ROUNDING, Array, Point

_PROBES = 3  # random moves that stand in for a Jacobian
_RESIDUE = 1e-11  # of a row's coefficients: the most that cancellation leaves of a zero
_PROBE = 1e-6  # relative move that measures a slope: above rounding, and local for an exponential
# Growth of a product that is written out; entries that are free.
_EXPANSION, _SMALL_EXPANSION = 4, 1e5


class Membership:
    """Callable: the largest relative violation of the variables' bounds and of ``items``.

    Each row is judged by its own terms. Coordinates count up to a size of one, and beyond that
    only with their rounding, so that a shift of the variables excuses nothing. ``floors`` gives
    the size of coordinates near zero.
    """

    def __init__(
        self, compiler: Compiler, items: Sequence[Item], floors: Callable[[Point], Array]
    ) -> None:
        self.compiler, self.floors = compiler, floors
        self.lower, self.upper = compiler.layout.bounds()
        groups = defaultdict(list)
        for item in items:
            if item.kind in ("inequality", "equality"):
                function = compiler.function(item.expr)
                groups[item.kind, function.is_affine].append(function)
        self.rows = [(kind, compiler.stack(group)) for (kind, _), group in groups.items()]
        self.cones = [item for item in items if item.kind in ("psd", "cone")]

    def __call__(self, point: Point) -> float:
        if self not in point.memo:
            point.memo[self] = self._violation(point)
        return point.memo[self]

    def _violation(self, point: Point) -> float:
        z = point.z
        sizes = np.abs(z) + self.floors(point)
        beyond = np.maximum(self.lower - z, z - self.upper) - SHIFT_ROUNDING * sizes
        worst = [(beyond / np.minimum(sizes, 1)).max(initial=0)]
        for kind, function in self.rows:
            values = function.value(point)
            excess = np.abs(values) if kind == "equality" else np.maximum(values, 0)
            worst.append(_relative(excess, function, point, sizes))
        for item in self.cones:
            function = self.compiler.function(item.expr)
            if (gap := cone_excess(item, self.compiler, point)) > 0:
                gains = _gains(function, point, sizes) + np.abs(function.offset)
                scale = _gains(function, point, np.minimum(sizes, 1)) + np.abs(
                    function.value(point)
                )
                gap = (gap - SHIFT_ROUNDING * gains.max()) / scale.max()
            worst.append(gap)
        return float(np.nan_to_num(np.max(worst), nan=np.inf))


def is_rounded_zero(constants: Array, coefficients: Array | float) -> Array:
    """Mark zeros, and what cancellation leaves of them: tiny numbers that lack half their bits."""
    tiny = np.abs(constants) <= _RESIDUE * coefficients
    return tiny & (np.frexp(np.where(tiny, constants, 0.0))[0] * 2**26 % 1 == 0)


def is_unwritable(function: Function) -> bool:
    """Whether the Jacobian is matrix-free, or a product that would be huge if written out."""
    if function.size <= _PROBES or not function.products:
        return False
    stored = sum(product.entries for product in function.products) + function.form.rows.size
    return function.jacobian_entries > max(_EXPANSION * stored, _SMALL_EXPANSION)


def _gains(function: Function, point: Point, sizes: Array) -> Array:
    """Return what each row gains when the coordinates move by their sizes, or a low estimate."""
    if not is_unwritable(function):
        return abs(function.jacobian(point)) @ sizes
    rng, here = np.random.default_rng(0), function.value(point)
    moves = (_PROBE * sizes * rng.choice([-1.0, 1.0], sizes.size) for _ in range(_PROBES))
    changes = [np.abs(function.value(Point(point.z + move)) - here) for move in moves]
    return np.nan_to_num(np.max(changes, axis=0) / _PROBE, posinf=0.0)


def _row_lengths(matrix: Any) -> Array:
    """Return the number of nonzeros in each row of a dense or CSR matrix."""
    if isinstance(matrix, np.ndarray):
        return np.count_nonzero(matrix, axis=1)
    return np.diff(np.append(0, np.cumsum(matrix.data != 0))[matrix.indptr])


def _relative(excess: Array, function: Function, point: Point, sizes: Array) -> float:
    if not excess.any():
        return 0.0
    broken, levels = excess != 0, np.abs(function.offset)
    if is_unwritable(function):
        terms, scales = (_gains(function, point, s) for s in (sizes, np.minimum(sizes, 1)))
    else:
        slopes = abs(function.jacobian(point))
        terms, scales = slopes @ sizes, slopes @ np.minimum(sizes, 1)
        # A budget on several coordinates has a size of its own, however large their units are.
        coefficients = slopes @ np.full(sizes.size, min(np.abs(point.z).max(), 1.0))
        budgets = ~is_rounded_zero(levels, coefficients) & (_row_lengths(slopes) > 1)
        scales[budgets] = np.minimum(scales, 10 * (slopes @ np.abs(point.z) + levels))[budgets]
    if not function.is_affine:
        levels = levels + (magnitudes := function.magnitudes(point))
        scales += np.minimum(magnitudes, 1)
    beyond = excess - SHIFT_ROUNDING * (terms + levels)
    return float((beyond / (scales + excess))[broken].max(initial=0))
