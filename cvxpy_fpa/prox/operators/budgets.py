"""Sets that share out one budget: simplices, l1 balls and balls of a sum of norms."""

from __future__ import annotations

import numpy as np

from cvxpy_fpa.arrays import Array, ProxJacobian
from cvxpy_fpa.prox.operators.base import Operator
from cvxpy_fpa.prox.operators.radial import TINY
from cvxpy_fpa.prox.operators.separable import Side


class Budget(Operator):
    """A set whose blocks spend ``budget.limit`` on nonnegative amounts, at prices ``weight``."""

    rank = 5
    one_step = False
    spends_all = False

    def __init__(
        self, index: Array, centre: Array, weight: Array, budget: Side, source: object
    ) -> None:
        super().__init__(index, centre, source)
        self.weight, self.budget = weight, budget

    def share(self, wishes: Array, step: Array) -> tuple[Array, Array]:
        """Return the nearest amounts within the budget, and each block's multiplier."""
        rate = step * self.weight
        order = np.arange(len(wishes))[:, None], np.argsort(-wishes / rate, axis=1)
        limit = self.budget.limit[:, None]
        excess = np.cumsum((self.weight * wishes)[order], axis=1) - limit
        price = (excess / np.cumsum((self.weight * rate)[order], axis=1)).max(axis=1, keepdims=True)
        if not self.spends_all:
            price = np.maximum(price, 0)
        amounts = np.maximum(wishes - price * rate, 0)
        # Far from the set the subtraction cancels, which would leave the budget off by more
        # than rounding.
        spent = (self.weight * amounts).sum(axis=1, keepdims=True)
        amounts *= np.divide(limit, spent, out=np.ones_like(spent), where=(price * spent) != 0)
        return amounts, price[:, 0]

    def share_jacobian(self, wishes: Array, step: Array, signs: Array | float) -> ProxJacobian:
        """Return the derivative of ``signs * amounts`` in ``signs * wishes``."""
        amounts, price = self.share(wishes, step)
        binding = ((price > 0) | self.spends_all)[:, None]
        normal = signs * self.weight * ((amounts > 0) & binding)
        size = (step * normal**2).sum(axis=1, keepdims=True) + TINY
        free = (amounts > 0) | (~binding & self.keeps_signs)
        return ProxJacobian(
            1.0 * free, np.arange(len(wishes))[:, None], -step * normal / size, normal
        )


class Simplex(Budget):
    """``y >= 0`` with ``weight @ y`` equal to, or at most, the budget."""

    name = "simplex"

    def __init__(
        self, index: Array, lower: Side, weight: Array, budget: Side, equality: bool, source: object
    ) -> None:
        super().__init__(index, lower.limit, weight, budget, source)
        self.lower, self.spends_all = lower, equality

    def prox(self, y: Array, step: Array) -> Array:
        return self.share(y, step)[0]

    def jacobian(self, y: Array, step: Array) -> ProxJacobian:
        return self.share_jacobian(y, step, 1.0)

    def multipliers(self, y: Array, step: Array) -> list[tuple[Array, Array]]:
        price = self.share(y, step)[1]
        below = np.minimum(y / step - price[:, None] * self.weight, 0)
        return [
            (self.budget.slot, self.budget.factor * price),
            (self.lower.slot, self.lower.factor * below),
        ]


class L1Ball(Budget):
    """``weight @ abs(y)`` is at most the budget."""

    name = "l1 ball"
    keeps_signs = True

    def prox(self, y: Array, step: Array) -> Array:
        return np.sign(y) * self.share(np.abs(y), step)[0]

    def jacobian(self, y: Array, step: Array) -> ProxJacobian:
        return self.share_jacobian(np.abs(y), step, np.sign(y))

    def multipliers(self, y: Array, step: Array) -> list[tuple[Array, Array]]:
        return [(self.budget.slot, self.budget.factor * self.share(np.abs(y), step)[1])]


class NormSumBall(Budget):
    """A weighted sum of group norms is at most the budget. The groups are runs of one block."""

    name = "group-l1 ball"
    keeps_signs = True

    def __init__(
        self, index: Array, centre: Array, sizes: Array, weight: Array, budget: Side, source: object
    ) -> None:
        super().__init__(index, centre, weight, budget, source)
        self.sizes, self.starts = sizes, np.cumsum(sizes) - sizes

    def _norms(self, y: Array) -> Array:
        return np.sqrt(np.add.reduceat(y * y, self.starts, axis=1))

    def level(self, metric: Array) -> None:
        sums = np.add.reduceat(self.selector.take(metric), self.starts, axis=1)
        self.selector.put(metric, (sums / self.sizes).repeat(self.sizes, axis=1))

    def prox(self, y: Array, step: Array) -> Array:
        norms = self._norms(y)
        amounts = self.share(norms, step[:, self.starts])[0]
        return y * (amounts / (norms + TINY)).repeat(self.sizes, axis=1)

    def multipliers(self, y: Array, step: Array) -> list[tuple[Array, Array]]:
        price = self.share(self._norms(y), step[:, self.starts])[1]
        return [(self.budget.slot, self.budget.factor * price)]
