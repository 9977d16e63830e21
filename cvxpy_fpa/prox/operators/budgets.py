"""Sets that bound a weighted sum: simplices, l1 balls and balls of a sum of norms.

Their arguments have a row for each sum, and each entry may have its own step.
"""

from __future__ import annotations

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, ProxJacobian
from cvxpy_fpa.prox.operators.base import TINY, Proximable


class Simplex(Proximable):
    """``z >= 0`` with ``weight @ z`` at most ``total``, or equal to it.

    The projection sorts the break points of the sum's multiplier: Held, Wolfe and Crowder,
    Validation of subgradient optimization (1974).
    """

    is_set = True

    def __init__(self, weight: Array, total: Array, equality: bool = False) -> None:
        self.weight, self.total, self.equality = weight, total, equality

    def level(self, weights: Array) -> Array:
        return weights

    def project(self, v: Array, step: Array) -> tuple[Array, Array]:
        """Return the projection, and the multiplier of each sum."""
        rate, total = step * self.weight, self.total[:, None]
        order = np.arange(len(v))[:, None], np.argsort(-v / rate, axis=1)
        excess = np.cumsum((self.weight * v)[order], axis=1) - total
        candidates = excess / np.cumsum((self.weight * rate)[order], axis=1)
        multiplier = candidates.max(axis=1, keepdims=True)
        if not self.equality:
            multiplier = np.maximum(multiplier, 0)
        z = np.maximum(v - multiplier * rate, 0)
        # Far from the set the subtraction cancels, and leaves the sum off by more than rounding.
        sums = (self.weight * z).sum(axis=1, keepdims=True)
        z *= np.divide(total, sums, out=np.ones_like(sums), where=(multiplier * sums) != 0)
        return z, multiplier[:, 0]

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        return self.project(v, step)[0]

    def jacobian(self, v: Array, step: Array) -> ProxJacobian | None:
        return self._signed_jacobian(v, step, 1.0)

    def _signed_jacobian(self, v: Array, step: Array, signs: Array | float) -> ProxJacobian:
        """Return the derivative of ``signs * project(v)`` in ``signs * v``."""
        z, multiplier = self.project(v, step)
        active = ((multiplier > 0) | self.equality)[:, None]
        normal = signs * self.weight * ((z > 0) & active)
        size = (step * normal**2).sum(axis=1, keepdims=True) + TINY
        free = (z > 0) | (~active & self.keeps_signs)
        return ProxJacobian(1.0 * free, np.arange(len(v))[:, None], -step * normal / size, normal)

    def multipliers(self, v: Array, step: Array) -> list[Array]:
        """Return those of the sums, and minus those of the lower bounds."""
        multiplier = self.project(v, step)[1]
        return [multiplier, np.minimum(v / step - multiplier[:, None] * self.weight, 0)]


class L1Ball(Simplex):
    """``weight @ abs(z) <= total``: a simplex in the magnitudes."""

    keeps_signs = True

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        return np.sign(v) * self.project(np.abs(v), step)[0]

    def jacobian(self, v: Array, step: Array) -> ProxJacobian:
        return self._signed_jacobian(np.abs(v), step, np.sign(v))

    def multipliers(self, v: Array, step: Array) -> list[Array]:
        return [self.project(np.abs(v), step)[1]]


class NormSumBall(Proximable):
    """A simplex in the norms of groups, which are runs of the given ``sizes`` in each row."""

    is_set = True
    keeps_signs = True

    def __init__(self, sizes: Array, weight: Array, total: Array) -> None:
        self.simplex = Simplex(weight, total)
        self.sizes, self.starts = sizes, np.cumsum(sizes) - sizes

    def _norms(self, v: Array) -> Array:
        return np.sqrt(np.add.reduceat(v * v, self.starts, axis=1))

    def level(self, weights: Array) -> Array:
        sums = np.add.reduceat(weights, self.starts, axis=1)
        return (sums / self.sizes).repeat(self.sizes, axis=1)

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        norms = self._norms(v)
        factors = self.simplex.prox(norms, step[:, self.starts]) / (norms + TINY)
        return v * factors.repeat(self.sizes, axis=1)

    def multipliers(self, v: Array, step: Array) -> list[Array]:
        return [self.simplex.project(self._norms(v), step[:, self.starts])[1]]
