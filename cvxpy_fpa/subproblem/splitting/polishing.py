"""Polishing on a working set, for linear and quadratic programs, on which ADMM has a long tail.

A rough solution shows which unknowns stay on a kink and which rows stay off theirs. What remains
is small, and is solved exactly. Whatever was wrongly left out then joins, until nothing is.
"""

from __future__ import annotations

import numpy as np

from cvxpy_fpa.numerics.arrays import EPSILON, Array
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.numerics.linalg import FLOPS_PER_ENTRY
from cvxpy_fpa.prox.operators import Huber, Intervals, Kinked, LevelSet, Squared
from cvxpy_fpa.subproblem.splitting.admm import SplitIterate
from cvxpy_fpa.subproblem.splitting.interior import (
    InteriorPoint,
    InteriorSolution,
    KinkedRows,
    LevelRows,
)
from cvxpy_fpa.subproblem.splitting.program import Quadratic, SplitProgram
from cvxpy_fpa.subproblem.splitting.system import LARGEST_ORDER, SplitSystem

ROUNDS = 12  # each may double the working set
SPARE_SHARE, FEWEST_JOINING = 0.3, 10  # doubtful unknowns that join the working set
LARGEST_MATRIX = 1e7  # entries of the working set's dense rows: 80 MB
USUAL_STEPS = 15  # of the interior-point method
STEP_OVERHEAD, KINK_COST = 6e5, 300  # of each step, in matrix entries read


class Polishing:
    """Proposes a point and multipliers. They are judged like any iterate of ADMM."""

    def __init__(self, program: SplitProgram, units: Array, clock: Clock) -> None:
        self.program, self.units, self.clock = program, units, clock
        stack = program.stack
        self._curvatures, self._kinks = _as_kinks(program)
        self._sets = [(f, rows) for f, rows, _ in program.blocks if isinstance(f, LevelSet)]
        # Each level is a constant, or the last row of its block.
        self._limits = np.array([f.limit or 0.0 for f, _ in self._sets])
        self._tops = np.zeros((len(self._sets), stack.rows))
        for top, (function, own) in zip(self._tops, self._sets, strict=True):
            top[own.stop - 1] = function.limit is None
        rows, columns, coefficients = stack.selection
        column, coefficient = np.full(stack.rows, -1), np.ones(stack.rows)
        column[rows], coefficient[rows] = columns, coefficients
        self._column = np.where(self._kinks.softness > 0, -1, column[self._kinks.row])
        self._coefficient = coefficient[self._kinks.row]
        # Leaving parts out saves little where the factors are sparse.
        sparse = stack.dense.size <= stack.sparse.nnz and not stack.implicit
        self._system = SplitSystem(stack, units) if sparse else None

    def cost(self, now: SplitIterate, weights: Array, iteration: float) -> float:
        """Estimate the work, in matrix entries read, given that of an iteration of ADMM."""
        rows, system = self._kinks.row.size, self._system
        if system is None:
            pinned, dropped = self._guess(now, weights)[2:]
            rows, columns = _count(~pinned & ~dropped), self.units.size - _count(pinned)
            rows += _count(self._curvatures)
            order = min(rows, columns)
            factor = order**2 * (rows + columns) / FLOPS_PER_ENTRY
            factor = factor if _fits(rows, columns) else np.inf
            if self.program.stack.implicit:
                factor += order * iteration / USUAL_STEPS
        else:
            factor = system.factor_cost if system.exact else np.inf
        return USUAL_STEPS * (factor + STEP_OVERHEAD + KINK_COST * rows)

    def __call__(
        self, quadratic: Quadratic, now: SplitIterate, weights: Array, gap: float, target: float
    ) -> tuple[Array, Array] | None:
        """Return the unknowns and the rows' multipliers, or None if none were found."""
        stack, offset = self.program.stack, self.program.offset
        kinks = self._kinks._replace(weight=weights[self._kinks.row])
        y, upper, pinned, dropped = self._guess(now, weights)
        side, prices = np.where(upper, kinks.right, kinks.left), self._prices()
        slope = quadratic.slope + stack.adjoint(self._curvatures * offset)
        quadratic, root = Quadratic(quadratic.curvature, slope), np.sqrt(kinks.weight)
        for _ in range(ROUNDS):
            straight = np.where(dropped, side, 0.0)
            linear = np.bincount(kinks.row, straight * (kinks.level < 0), stack.rows)
            rest = quadratic._replace(slope=slope + stack.adjoint(linear))
            levels = self._levels(straight, prices)
            found = self._solve(rest, kinks, levels, now.x, y, pinned, dropped, gap, target)
            if found is None:
                return None
            x, found_y, found_prices, solved = found
            image, priced = stack.forward(x), kinks.priced(found_prices)
            found_y[dropped] = np.where(upper, priced.right, priced.left)[dropped]
            of_tops = -found_prices @ self._tops
            of_rows = self._curvatures * image + of_tops
            of_rows += np.bincount(kinks.row, found_y, stack.rows)
            residual = quadratic.gradient(x) + stack.adjoint(of_rows)
            found_y[pinned] -= residual[self._column[pinned]] / self._coefficient[pinned]
            depth = np.minimum(found_y - priced.left, priced.right - found_y) / root
            t = image[kinks.row] - kinks.at - kinks.softness * y
            distance = np.where(upper, t, -t) * root
            confirmed = solved and (depth[pinned] >= 0).all() and (distance[dropped] >= 0).all()
            if confirmed or not (pinned.any() or dropped.any()):
                of_rows = self._curvatures * (image + offset) + of_tops
                return x, of_rows + np.bincount(kinks.row, found_y, stack.rows)
            working = max(_count(~pinned & ~dropped), FEWEST_JOINING)
            for left_out, safety in ((pinned, depth), (dropped, distance)):
                wrong = _count(safety[left_out] < 0)
                joining = min(2 * wrong + FEWEST_JOINING, working) if solved else working
                left_out[_least(safety, left_out, joining)] = False
        return None

    def _prices(self) -> Array:
        return np.array([function.multiplier for function, _ in self._sets])

    def _levels(self, straight: Array, prices: Array) -> LevelRows:
        """Return the levels' affine parts, with the dropped kinks at the slopes ``straight``."""
        stack, kinks = self.program.stack, self._kinks
        matrix = np.empty((prices.size, stack.columns))
        offset = -self._limits - self._tops @ self.program.offset
        for k, top in enumerate(self._tops):
            own = straight * (kinks.level == k)
            matrix[k] = stack.adjoint(np.bincount(kinks.row, own, stack.rows) - top)
            offset[k] -= own @ kinks.at
        return LevelRows(matrix, offset, prices)

    def _guess(self, now: SplitIterate, weights: Array) -> tuple[Array, Array, Array, Array]:
        """Return each kink's multiplier, and masks of those on its right, pinned and dropped."""
        kinks, direct = self._kinks.priced(self._prices() + EPSILON**2), self._column >= 0
        root, t = np.sqrt(weights[kinks.row]), (now.z - self.program.offset)[kinks.row] - kinks.at
        y = np.clip(now.y[kinks.row], kinks.left, kinks.right)
        if self._system is not None:
            return y, t > 0, np.zeros(y.size, dtype=bool), np.zeros(y.size, dtype=bool)
        t -= kinks.softness * y
        dropped = (y == kinks.left) | (y == kinks.right) | (np.abs(t) * root**2 > np.abs(y))
        upper = (t > 0) | (y == kinks.right) & (t == 0)
        side = np.where(upper, kinks.right, kinks.left)
        dropped &= np.isfinite(side)
        pinned = direct & ~dropped
        alone = np.bincount(self._column[pinned], minlength=self.units.size) == 1
        pinned &= alone[self._column]
        free = self.units.size - _count(pinned)
        spare = int(SPARE_SHARE * free) + FEWEST_JOINING
        depth = np.minimum(y - kinks.left, kinks.right - y) / root
        pinned[_least(depth, pinned, spare)] = False
        dropped &= ~direct
        dropped[_least(np.abs(t) * root, dropped, free + 2 * spare)] = False
        return np.where(dropped, side, y), upper, pinned, dropped

    def _solve(
        self,
        quadratic: Quadratic,
        kinks: KinkedRows,
        levels: LevelRows,
        x: Array,
        y: Array,
        pinned: Array,
        dropped: Array,
        gap: float,
        target: float,
    ) -> InteriorSolution | None:
        """Solve with the pinned unknowns on their kinks, and without the dropped rows."""
        stack, curvatures = self.program.stack, self._curvatures
        if self._system is not None:
            solver = InteriorPoint(self._system, quadratic, curvatures, kinks, levels, self.clock)
            return solver.solve(x, y, gap, target)
        free, fixed = np.ones(x.size, dtype=bool), np.zeros(x.size)
        free[self._column[pinned]] = False
        fixed[self._column[pinned]] = kinks.at[pinned] / self._coefficient[pinned]
        kept, rows = ~pinned & ~dropped, curvatures > 0
        rows[kinks.row[kept]] = True
        if not _fits(_count(rows), _count(free)):
            return None
        system = SplitSystem(stack.restricted(rows, free), self.units[free])
        if not system.exact:
            return None
        base = stack.forward(fixed)
        slope = quadratic.slope + stack.adjoint(curvatures * base)
        levels = LevelRows(
            levels.matrix[:, free], levels.offset + levels.matrix @ fixed, levels.prices
        )
        inner = kinks._replace(row=np.cumsum(rows)[kinks.row] - 1, at=kinks.at - base[kinks.row])
        reduced = Quadratic(quadratic.curvature[free], slope[free])
        solver = InteriorPoint(
            system, reduced, curvatures[rows], inner.only(kept), levels, self.clock
        )
        y = y.copy()
        fixed[free], y[kept], prices, solved = solver.solve(x[free], y[kept], gap, target)
        return InteriorSolution(fixed, y, prices, solved)


def _fits(rows: int, columns: int) -> bool:
    """Whether a dense matrix of this shape can be stored and factorised."""
    return min(rows, columns) <= LARGEST_ORDER and rows * columns <= LARGEST_MATRIX


def _count(mask: Array) -> int:
    return int(np.count_nonzero(mask))


def _least(values: Array, among: Array, count: int) -> Array:
    """Return the positions of the least values in a mask."""
    positions = np.flatnonzero(among)
    return positions[np.argsort(values[positions])[:count]]


def _as_kinks(program: SplitProgram) -> tuple[Array, KinkedRows]:
    """Return the rows' curvatures, and one kink for each end of a flat piece."""
    size = program.stack.rows
    curvatures, low, high, left, right, softness = np.zeros((6, size))
    level, functions = np.full(size, -1), []
    for function, rows, _ in program.blocks:
        if isinstance(function, LevelSet):
            level[rows] = level.max() + 1
            functions += [(f, np.arange(rows.start, rows.stop)[own]) for f, own in function.parts]
        else:
            functions.append((function, np.arange(rows.start, rows.stop)))
    for function, at in functions:
        if isinstance(function, Squared):
            curvatures[at] = 2 * function.weight
        elif isinstance(function, Huber):
            left[at], right[at] = function.left, function.right
            softness[at] = 0.5 / function.weight
        elif isinstance(function, Kinked):
            low[at], high[at] = function.low, function.high
            left[at], right[at] = function.left, function.right
        else:
            assert isinstance(function, Intervals)
            low[at], high[at] = function.low, function.high
            left[at], right[at] = -np.inf, np.inf
    one, zero = low == high, np.zeros(size)
    kinks = KinkedRows(
        np.tile(np.arange(size), 2),
        np.concatenate([high, low]) - np.tile(program.offset, 2),
        np.concatenate([np.where(one, left, 0), np.where(one, 0, left)]),
        np.concatenate([right, zero]),
        np.ones(2 * size),
        np.tile(softness, 2),
        np.tile(level, 2),
    )
    return curvatures, kinks.only(np.isfinite(kinks.at) & (kinks.left < kinks.right))
