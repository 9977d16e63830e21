"""The predictor-corrector method of Mehrotra (1992) for a quadratic plus kinks of affine rows.

The slacks of each kink are eliminated, so an iteration factorises the same matrix as ADMM does.
A bound on a sum of kinks adds one row and column to it, which are eliminated too. A QP
library has to keep the slacks as unknowns, and treats dense rows as sparse ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.subproblem.splitting.program import Quadratic
from cvxpy_fpa.subproblem.splitting.system import SplitSystem

MOST_STEPS = 60  # four times the usual number
STALLED_STEPS, PROGRESS = 6, 0.98  # it stops if so many leave the error above this share
REGULARISATION = 1e-9  # bounds the condition number; later steps undo its bias
REGULARISATION_GROWTH = 1e2  # after a factorisation that broke down
TO_BOUNDARY = 0.995  # share of the way to a bound that one step goes
DUAL_WEIGHT = 0.1  # the dual residual counts for a move of this share of the point


class KinkedRows(NamedTuple):
    """``max(left * t, right * t)`` of ``t = (K x)[row] - at``. Infinite slopes are constraints.

    ``weight`` is the usual ratio of a multiplier to ``t``. A kink with ``softness`` is rounded to
    ``t**2 / (2 softness)``, as in Huber's loss. It counts towards the `LevelRows` row ``level``, or
    towards the objective if that is -1.
    """

    row: Array
    at: Array
    left: Array
    right: Array
    weight: Array
    softness: Array
    level: Array

    def only(self, kept: Array) -> KinkedRows:
        return KinkedRows(*(column[kept] for column in self))

    def priced(self, prices: Array) -> KinkedRows:
        """Return the kinks as they enter the Lagrangian, given the levels' multipliers."""
        factor = np.append(prices, 1.0)[self.level]
        return self._replace(left=factor * self.left, right=factor * self.right)


class LevelRows(NamedTuple):
    """The rows ``matrix @ x + offset + sum(their kinks) <= 0``, with guesses of their prices."""

    matrix: Array
    offset: Array
    prices: Array


class InteriorSolution(NamedTuple):
    """The point, the multipliers of the kinks and of the levels, and whether the target was met."""

    x: Array
    y: Array
    prices: Array
    solved: bool


class InteriorPoint:
    """Minimises ``quadratic(x) + curvatures @ (K x)**2 / 2`` plus the kinks, within the levels.

    Each finite slope is a bound on a multiplier. Its ``room`` is complementary to a ``slack``,
    which is the part of ``t`` on that side of the kink. The last such pairs are the levels' prices
    and slacks.
    """

    def __init__(
        self,
        system: SplitSystem,
        quadratic: Quadratic,
        curvatures: Array,
        kinks: KinkedRows,
        levels: LevelRows,
        clock: Clock,
    ) -> None:
        self.system, self.quadratic, self.curvatures = system, quadratic, curvatures
        self.kinks, self.levels, self.clock = kinks, levels, clock
        upper, lower = (np.flatnonzero(np.isfinite(side)) for side in (kinks.right, kinks.left))
        self._owner = np.concatenate([upper, lower])
        self._sign = np.concatenate([np.ones(upper.size), -np.ones(lower.size)])
        self._bound = np.concatenate([kinks.right[upper], kinks.left[lower]])
        self._sides, self._last = slice(self._owner.size), slice(self._owner.size, None)
        self._members = kinks.level == np.arange(levels.offset.size)[:, None]
        self._costs = self._members[:, self._owner] * self._sign * self._bound

    def solve(self, x: Array, y: Array, gap: float, target: float) -> InteriorSolution:
        """Go from a guess that is about ``gap`` off to a duality gap of ``target``."""
        stack, kinks, levels, sides = self.system.stack, self.kinks, self.levels, self._sides
        y, inward, room, slack = self._start(x, y, gap)
        regularisation, least, since = REGULARISATION, np.inf, 0
        usual = gap / x.size / self.system.units**2
        for _ in range(MOST_STEPS):
            self.clock.check()
            image, prices = stack.forward(x), room[self._last]
            of_rows = self.curvatures * image + self._by_row(y)
            dual = self.quadratic.gradient(x) + stack.adjoint(of_rows) + prices @ levels.matrix
            primal = image[kinks.row] - kinks.at - kinks.softness * y
            primal -= self._by_kink(self._sign * slack[sides])
            over = self._spent(x, slack[sides]) + slack[self._last]
            error = room @ slack + np.abs(primal) @ (np.abs(y) + inward) + np.abs(over) @ prices
            error += DUAL_WEIGHT * np.abs(dual) @ (np.abs(x) + self.system.units)
            if error <= target:
                return InteriorSolution(x, y, prices, True)
            least, since = (error, 0) if error < PROGRESS * least else (least, since + 1)
            if since > STALLED_STEPS or not np.isfinite(error):
                break
            try:
                damping = (regularisation * usual, regularisation / kinks.weight)
                dx, dy, d_room, d_slack = self._step((dual, primal, over), room, slack, *damping)
            except np.linalg.LinAlgError:
                regularisation *= REGULARISATION_GROWTH
                continue
            length = min(1.0, TO_BOUNDARY * _longest_step(room, d_room, slack, d_slack))
            x, y = x + length * dx, y + length * dy
            room, slack = room + length * d_room, slack + length * d_slack
        return InteriorSolution(x, y, room[self._last], False)

    def _start(self, x: Array, y: Array, gap: float) -> tuple[Array, Array, Array, Array]:
        """Return multipliers moved inside their bounds, that move, the rooms and the slacks."""
        levels, owner, sign = self.levels, self._owner, self._sign
        each = gap / max(owner.size, 1)
        t = self.system.stack.forward(x)[self.kinks.row] - self.kinks.at
        slack = np.maximum(sign * t[owner], 0)
        sizes = self._costs @ slack + np.abs(levels.offset)
        sizes += np.abs(levels.matrix) @ (np.abs(x) + self.system.units)
        prices = levels.prices + gap / sizes
        kinks = self.kinks.priced(prices)
        inward = np.minimum(np.sqrt(each * kinks.weight), (kinks.right - kinks.left) / 4)
        y = np.clip(y, kinks.left + inward, kinks.right - inward)
        room = np.where(sign > 0, (kinks.right - y)[owner], (y - kinks.left)[owner])
        room, slack = np.append(room, prices), np.append(slack, -self._spent(x, slack).clip(max=0))
        return y, inward, room, slack + each / room

    def _spent(self, x: Array, slack: Array) -> Array:
        return self._costs @ slack + self.levels.matrix @ x + self.levels.offset

    def _step(
        self, residuals: tuple[Array, ...], room: Array, slack: Array, of_x: Array, of_y: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the corrected Newton step in the point, multipliers, rooms and slacks."""
        stack, row, owner, sign = self.system.stack, self.kinks.row, self._owner, self._sign
        (dual, primal, over), sides, last = residuals, self._sides, self._last
        ratio, of_y = slack / room, of_y + self.kinks.softness
        weights = 1 / (self._by_kink(ratio[sides]) + of_y)
        diagonal = self.quadratic.curvature + of_x
        solve = self.system.factor(diagonal, self.curvatures + self._by_row(weights))
        if over.size:
            # A kink's multiplier follows its level's price, at a mean of its two slopes.
            mean = weights * self._by_kink(ratio[sides] * self._bound) * self._members.any(axis=0)
            spread = self._by_kink(ratio[sides] * (self._bound - mean[owner]) ** 2) + of_y * mean**2
            slopes = self._members * mean
            border = self.levels.matrix + [stack.adjoint(self._by_row(own)) for own in slopes]
            solved = np.array([solve(line) for line in border])
            corner = border @ solved.T + np.diag(self._members @ spread + ratio[last])

        def newton(shift: Array) -> tuple[Array, Array, Array, Array]:
            apart = primal - self._by_kink(sign * shift[sides])
            dx = -solve(dual + stack.adjoint(self._by_row(weights * apart)))
            if over.size:
                left = over + self._costs @ shift[sides] + shift[last] + slopes @ apart
                d_prices = np.linalg.solve(corner, left + border @ dx)
                dx -= d_prices @ solved
                dy = weights * (apart + stack.forward(dx)[row]) + d_prices @ slopes
                d_room = np.append(d_prices @ self._costs - sign * dy[owner], d_prices)
            else:
                dy = weights * (apart + stack.forward(dx)[row])
                d_room = -sign * dy[owner]
            return dx, dy, d_room, shift - ratio * d_room

        predicted = newton(-slack)
        if not room.size:
            return predicted
        d_room, d_slack = predicted[2:]
        length, gap = min(1.0, _longest_step(room, d_room, slack, d_slack)), room @ slack
        centring = ((room + length * d_room) @ (slack + length * d_slack) / gap) ** 3
        return newton((centring * gap / room.size - d_room * d_slack) / room - slack)

    def _by_row(self, values: Array) -> Array:
        return np.bincount(self.kinks.row, values, self.system.stack.rows)

    def _by_kink(self, values: Array) -> Array:
        return np.bincount(self._owner, values, self.kinks.row.size)


def _longest_step(room: Array, d_room: Array, slack: Array, d_slack: Array) -> float:
    """Return the longest step that keeps rooms and slacks positive."""
    fastest = -min((d_room / room).min(initial=0), (d_slack / slack).min(initial=0))
    return 1 / fastest if fastest > 0 else np.inf
