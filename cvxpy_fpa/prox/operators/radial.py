"""Euclidean norms and balls of equal-sized groups."""

from __future__ import annotations

import numpy as np

from cvxpy_fpa.arrays import Array, ProxJacobian
from cvxpy_fpa.prox.operators.base import Operator
from cvxpy_fpa.prox.operators.separable import Side

TINY = np.finfo(float).tiny
NARROW = 4  # NumPy is slow along rows this short, so they are handled column by column


def row_norms(y: Array) -> Array:
    """Return the Euclidean norm of each row."""
    if y.shape[1] > NARROW or len(y) <= NARROW:
        return np.sqrt(np.einsum("ij,ij->i", y, y))
    first, *others = y.T
    total = first * first
    for column in others:
        total += column * column
    return np.sqrt(total, out=total)


def scale_rows(y: Array, factors: Array) -> Array:
    """Multiply each row by its factor, in place."""
    if y.shape[1] > NARROW or len(y) <= NARROW:
        y *= factors[:, None]
    else:
        for column in y.T:
            column *= factors
    return y


class Radial(Operator):
    """``weight * ||y||`` over the ball ``||y|| <= radius.limit``, in each block."""

    rank = 6
    homogeneous = True
    keeps_signs = True

    def __init__(
        self, index: Array, centre: Array, weight: Array, radius: Side, source: object
    ) -> None:
        super().__init__(index, centre, source)
        self.weight, self.radius = weight, radius
        self.bounded = bool(np.isfinite(radius.limit).any())
        kind = "l2" if len(index) == 1 else "group"
        parts = [f"{kind} norm"] * bool(weight.any()) + [f"{kind} ball"] * self.bounded
        self.name = " + ".join(parts)

    def _new_norms(self, norms: Array, step: Array) -> Array:
        shrunk = norms - np.minimum(step[:, 0] * self.weight, norms)
        return np.minimum(shrunk, self.radius.limit) if self.bounded else shrunk

    def prox(self, y: Array, step: Array) -> Array:
        norms = row_norms(y)
        return scale_rows(y, self._new_norms(norms, step) / (norms + TINY))

    def value(self, y: Array) -> float:
        return float(self.weight @ row_norms(y))

    def jacobian(self, y: Array, step: Array) -> ProxJacobian:
        norms = row_norms(y) + TINY
        new = self._new_norms(norms, step)
        across = new / norms
        along = (new > 0) & (new < self.radius.limit)
        direction = scale_rows(y.copy(), 1 / norms)
        width = y.shape[1]
        return ProxJacobian(
            across.repeat(width).reshape(y.shape),
            np.arange(len(y)).repeat(width).reshape(y.shape),
            scale_rows(direction.copy(), along - across),
            direction,
        )

    def multipliers(self, y: Array, step: Array) -> list[tuple[Array, Array]]:
        excess = (row_norms(y) - self.radius.limit) / step[:, 0] - self.weight
        return [(self.radius.slot, self.radius.factor * np.maximum(excess, 0))]

    def homogeneous_about(self, origin: Array) -> Array:
        return super().homogeneous_about(origin) & np.isinf(self.radius.limit)
