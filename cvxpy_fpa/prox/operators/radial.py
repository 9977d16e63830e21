"""Functions and sets of the Euclidean norms of groups."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, ProxJacobian
from cvxpy_fpa.prox.operators.base import NEWTON_STEPS, ROUNDING, TINY, Proximable
from cvxpy_fpa.prox.operators.separable import Intervals, Kinked

NARROW = 4  # NumPy is slow along rows this short, so they are handled column by column


def group_norms(y: Array) -> Array:
    """Return the Euclidean norm of each row."""
    if y.shape[1] > NARROW or len(y) <= NARROW:
        return np.sqrt(np.einsum("ij,ij->i", y, y))
    first, *others = y.T
    total = first * first
    for column in others:
        total += column * column
    return np.sqrt(total, out=total)


def scale_groups(y: Array, factors: Array) -> Array:
    """Return each row times its factor."""
    if y.shape[1] > NARROW or len(y) <= NARROW:
        return y * factors[:, None]
    scaled = np.empty_like(y)
    for column, result in zip(y.T, scaled.T, strict=True):
        np.multiply(column, factors, out=result)
    return scaled


class Radial(Proximable):
    """A nondecreasing function ``inner`` of each group's norm. Its prox scales the group."""

    width: int
    keeps_signs = True

    def __init__(self, inner: Proximable, width: int) -> None:
        self.inner, self.width, self.is_set = inner, width, inner.is_set

    def norms(self, v: Array) -> Array:
        """Return the norm of each group."""
        return group_norms(v.reshape(-1, self.width))

    def _steps(self, step: Array) -> Array:
        return step.reshape(-1, self.width)[:, 0]

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        norms = self.norms(v)
        factors = self.inner.prox(norms, self._steps(step), margin) / (norms + TINY)
        return scale_groups(v.reshape(-1, self.width), factors).reshape(v.shape)

    def value(self, z: Array) -> float:
        return self.inner.value(self.norms(z))

    def jacobian(self, v: Array, step: Array) -> ProxJacobian | None:
        norms, steps = self.norms(v) + TINY, self._steps(step)
        if (along := self.inner.jacobian(norms, steps)) is None:
            return None
        across = self.inner.prox(norms, steps) / norms
        direction = scale_groups(v.reshape(-1, self.width), 1 / norms)
        return ProxJacobian(
            across.repeat(self.width).reshape(v.shape),
            np.arange(norms.size).repeat(self.width).reshape(v.shape),
            scale_groups(direction, along.diagonal - across).reshape(v.shape),
            direction.reshape(v.shape),
        )

    def multipliers(self, v: Array, step: Array) -> list[Array]:
        """Return those of the upper bounds on the norms."""
        return self.inner.multipliers(self.norms(v), self._steps(step))[:1]

    def price(self, y: Array) -> float:
        return self.inner.price(self.norms(y))

    def excess(self, v: Array) -> float:
        return self.inner.excess(self.norms(v))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        joined = copy(parts[0])
        joined.inner = type(joined.inner).join([part.inner for part in parts])
        return joined


class GroupNorms(Radial):
    """``weight`` times the norm of each group."""

    inner: Kinked

    def __init__(self, weight: Array, width: int) -> None:
        super().__init__(Kinked.at_zero(-weight, weight), width)

    @property
    def weight(self) -> Array:
        return self.inner.right


class GroupBalls(Radial):
    """The set where each group is no longer than its ``radius``."""

    def __init__(self, radius: Array, width: int) -> None:
        radius = np.maximum(radius, 0)
        super().__init__(Intervals(-radius, radius), width)


class Ellipsoid(Proximable):
    """The set ``weights @ z**2 <= limit``, whose numbers may be changed between two proxes."""

    is_set = True

    def __init__(self, size: int) -> None:
        self.weights, self.limit, self._multiplier = np.ones(size), 1.0, 0.0

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        limit, rates = max(self.limit - margin, self.limit / 2), 2 * step * self.weights
        squares = self.weights * v * v
        if squares.sum() <= limit:
            return v
        # Newton's method on the reciprocal of the norm, which is nearly linear: Moré and Sorensen,
        # Computing a trust region step (1983).
        for _ in range(NEWTON_STEPS):
            shrink = 1 / (1 + self._multiplier * rates)
            terms = squares * shrink * shrink
            total = terms.sum()
            if abs(excess := np.sqrt(total / limit) - 1) <= ROUNDING:
                break
            change = excess * total / (terms @ (rates * shrink))
            self._multiplier = max(self._multiplier + change, 0.0)
        return v * shrink

    def price(self, y: Array) -> float:
        return float(np.sqrt(y @ (y / (self.weights + TINY)) / (4 * self.limit)))

    def excess(self, v: Array) -> float:
        return max(float(self.weights @ v**2) - self.limit, 0.0)


@dataclass(eq=False)
class SecondOrderCones(Proximable):
    """The set where each group's first entry is at least the norm of the others."""

    width: int = field()
    is_set = True

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        groups = v.reshape(-1, self.width)
        top, norms = groups[:, 0] - margin, group_norms(groups[:, 1:]) + TINY
        middle = np.maximum(top + norms, 0) / 2
        groups = scale_groups(groups, np.minimum(middle, norms) / norms)
        groups[:, 0] = np.maximum(middle, top) + margin
        return groups.ravel()

    def price(self, y: Array) -> float:
        return -float(y[:: self.width].sum())

    def excess(self, v: Array) -> float:
        groups = v.reshape(-1, self.width)
        return float((group_norms(groups[:, 1:]) - groups[:, 0]).max(initial=0))
