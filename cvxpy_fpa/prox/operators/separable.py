"""Functions and sets of one coordinate at a time: kinks, Huber losses and bounds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxpy_fpa.arrays import Array, ProxJacobian
from cvxpy_fpa.prox.operators.base import Operator, same


@dataclass(frozen=True)
class Kink:
    """``max(left * (y - at), right * (y - at))`` in each coordinate."""

    at: Array
    left: Array
    right: Array

    def prox(self, y: Array, step: Array) -> Array:
        """Return the prox, which lands on the kink exactly."""
        return np.maximum(np.minimum(y - step * self.left, self.at), y - step * self.right)

    def derivative(self, y: Array, step: Array) -> Array:
        """Return the derivative of the prox."""
        return (y - step * self.left <= self.at) | (y - step * self.right >= self.at)

    def value(self, y: Array) -> float:
        """Return the sum over the coordinates."""
        gap = y - self.at
        return float(np.maximum(self.left * gap, self.right * gap).sum())

    def slopes(self, y: Array) -> tuple[Array, Array]:
        """Return the ends of the subdifferential."""
        return (
            np.where(y > self.at, self.right, self.left),
            np.where(y < self.at, self.left, self.right),
        )


@dataclass(frozen=True)
class Huber:
    """``weight * huber(y - at, width)`` in each coordinate, scaled as in CVXPY."""

    at: Array
    weight: Array
    width: Array

    def prox(self, y: Array, step: Array) -> Array:
        """Return the prox."""
        pull = 2 * step * self.weight
        return y - pull * np.clip((y - self.at) / (1 + pull), -self.width, self.width)

    def derivative(self, y: Array, step: Array) -> Array:
        """Return the derivative of the prox."""
        shrink = 1 / (1 + 2 * step * self.weight)
        return np.where(np.abs(y - self.at) * shrink < self.width, shrink, 1.0)

    def value(self, y: Array) -> float:
        """Return the sum over the coordinates."""
        gap = np.abs(y - self.at)
        inner = np.minimum(gap, self.width)
        return float(np.vdot(self.weight, inner * (2 * gap - inner)))

    def slopes(self, y: Array) -> tuple[Array, Array]:
        """Return the derivative, twice."""
        slope = 2 * self.weight * np.clip(y - self.at, -self.width, self.width)
        return slope, slope


@dataclass(frozen=True)
class Side:
    """Lower or upper bounds. A normal ``n`` there adds ``factor * n`` to the dual in ``slot``."""

    limit: Array
    slot: Array
    factor: Array

    def __getitem__(self, index: Array) -> Side:
        return Side(self.limit[index], self.slot[index], self.factor[index])


class Separable(Operator):
    """A sum of kinks and a Huber loss over a box. Each block is one coordinate.

    The layers are applied in turn. That is exact when the kinks ascend, all but the first are
    flat on their left, and a Huber loss meets kinks only at its own centre.
    """

    rank = 2
    one_step = False

    def __init__(
        self, index: Array, layers: list[Kink | Huber], lower: Side, upper: Side, name: str
    ) -> None:
        super().__init__(index, np.zeros(index.shape), name)
        self.layers, self.lower, self.upper, self.name = layers, lower, upper, name
        self.has_lower = bool(np.isfinite(lower.limit).any())
        self.has_upper = bool(np.isfinite(upper.limit).any())

    def prox(self, y: Array, step: Array) -> Array:
        for layer in self.layers:
            y = layer.prox(y, step)
        if self.has_lower:
            np.maximum(y, self.lower.limit, out=y)
        if self.has_upper:
            np.minimum(y, self.upper.limit, out=y)
        return y

    def value(self, y: Array) -> float:
        return sum(layer.value(y) for layer in self.layers)

    def jacobian(self, y: Array, step: Array) -> ProxJacobian:
        diagonal = np.ones(y.shape)
        bounded = self.has_lower or self.has_upper
        for layer in self.layers:
            diagonal *= layer.derivative(y, step)
            if bounded or layer is not self.layers[-1]:
                y = layer.prox(y, step)
        if bounded:
            diagonal *= (self.lower.limit < y) & (y < self.upper.limit)
        return ProxJacobian(diagonal)

    def multipliers(self, y: Array, step: Array) -> list[tuple[Array, Array]]:
        u = self.prox(y.copy(), step)
        above = below = (y - u) / step
        for layer in self.layers:
            least, greatest = layer.slopes(u)
            above, below = above - greatest, below - least
        above = np.where(u >= self.upper.limit, np.maximum(above, 0), 0)
        below = np.where(u <= self.lower.limit, np.minimum(below, 0), 0)
        return [
            (self.upper.slot, self.upper.factor * above),
            (self.lower.slot, self.lower.factor * below),
        ]

    def homogeneous_about(self, origin: Array) -> Array:
        result = np.ones(self.index.shape, dtype=bool)
        for side in (self.lower, self.upper):
            result &= np.isinf(side.limit) | same(side.limit, origin)
        for layer in self.layers:
            if isinstance(layer, Kink):
                result &= (layer.left == layer.right) | same(layer.at, origin)
            else:
                result &= layer.weight == 0
        return result[:, 0]

    def is_only_bounded(self) -> Array:
        """Return the coordinates in which the function is zero."""
        result = np.ones(self.index.shape, dtype=bool)
        for layer in self.layers:
            slopes = (layer.left, layer.right) if isinstance(layer, Kink) else (layer.weight,)
            result &= ~np.any(slopes, axis=0)
        return result[:, 0]

    def profile(self, origin: Array) -> Array:
        """Return a row of numbers per coordinate; equal rows mean equal functions of y - origin."""
        columns = [self.lower.limit - origin, self.upper.limit - origin]
        for layer in self.layers:
            if isinstance(layer, Kink):
                columns += [layer.at - origin, layer.left, layer.right]
            else:
                columns += [layer.at - origin, layer.weight, layer.width]
        return np.hstack(columns)

    def even_about(self, origin: Array) -> Array:
        """Return the coordinates in which the function is symmetric about ``origin``."""
        result = same(origin - self.lower.limit, self.upper.limit - origin)
        for layer in self.layers:
            result &= same(layer.at, origin)
            if isinstance(layer, Kink):
                result &= same(-layer.left, layer.right)
        return result[:, 0]
