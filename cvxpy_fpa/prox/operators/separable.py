"""Functions and sets of one entry at a time. Their arguments are flat."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, xlogy

from cvxpy_fpa.numerics.arrays import EPSILON, Array, ProxJacobian
from cvxpy_fpa.prox.operators.base import NEWTON_STEPS, TINY, Proximable, same


@dataclass(eq=False)
class Kinked(Proximable):
    """Zero on ``[low, high]``, with the slope ``left`` below and ``right`` above.

    Where ``low < high``, convexity needs ``left <= 0 <= right``.
    """

    low: Array
    high: Array
    left: Array
    right: Array
    width = 1

    @classmethod
    def at_zero(cls, left: Array, right: Array) -> Kinked:
        """Return ``sum(maximum(left * z, right * z))``."""
        zero = np.zeros(right.size)
        return cls(zero, zero, left, right)

    @cached_property
    def has_dead_zone(self) -> bool:
        return self.low is not self.high and bool((self.low < self.high).any())

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        # Selecting, and not subtracting, lands on the kink exactly.
        return np.maximum(np.minimum(v - step * self.left, self._nearest(v)), v - step * self.right)

    def value(self, z: Array) -> float:
        gap = z - self._nearest(z)
        return float(np.maximum(self.left * gap, self.right * gap).sum())

    def _nearest(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self.low), self.high) if self.has_dead_zone else self.low

    def derivative(self, v: Array, step: Array) -> Array:
        """Return the derivative of the prox, where there is no dead zone."""
        return (v - step * self.left <= self.low) | (v - step * self.right >= self.low)

    def slopes(self, z: Array) -> tuple[Array, Array]:
        """Return the ends of the subdifferential, where there is no dead zone."""
        left, right = self.left, self.right
        return np.where(z > self.low, right, left), np.where(z < self.low, left, right)


@dataclass(eq=False)
class Intervals(Proximable):
    """The set ``low <= z <= high``."""

    low: Array
    high: Array
    width = 1
    is_set = True

    @cached_property
    def finite_sides(self) -> tuple[bool, bool]:
        """Whether any lower bound is finite, and whether any upper bound is."""
        return bool((self.low > -np.inf).any()), bool((self.high < np.inf).any())

    @cached_property
    def _half_width(self) -> Array:
        return (self.high - self.low) / 2

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        low, high, (has_low, has_high) = self.low, self.high, self.finite_sides
        if margin:
            inward = np.minimum(margin, self._half_width)
            low, high = low + inward, high - inward
        v = np.maximum(v, low) if has_low else v
        return np.minimum(v, high) if has_high else v

    def derivative(self, v: Array, step: Array) -> Array:
        """Return the derivative of the prox."""
        return (self.low < v) & (v < self.high)

    def price(self, y: Array) -> float:
        return float(np.abs(y) @ (self._half_width > 0))

    def excess(self, v: Array) -> float:
        outside = np.maximum(self.low - v, v - self.high)
        return float(outside.max(where=self._half_width > 0, initial=0))


@dataclass(eq=False)
class Squared(Proximable):
    """``weight @ z**2``."""

    weight: Array
    width = 1

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        return v / (1 + 2 * step * self.weight)

    def value(self, z: Array) -> float:
        return float(self.weight @ (z * z))


@dataclass(eq=False)
class Huber(Proximable):
    """``weight @ z**2``, continued linearly from where its slope reaches ``left`` or ``right``."""

    weight: Array
    left: Array
    right: Array
    width = 1

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        return v - step * self._slope(v / (1 + 2 * step * self.weight))

    def value(self, z: Array) -> float:
        return float(self.values(z).sum())

    def values(self, z: Array) -> Array:
        """Return the loss of each entry."""
        slope = self._slope(z)
        return slope * (z - slope / (4 * self.weight + TINY))

    def derivative(self, v: Array, step: Array) -> Array:
        """Return the derivative of the prox."""
        shrink = 1 / (1 + 2 * step * self.weight)
        slope = self._slope(v * shrink)
        return np.where((self.left < slope) & (slope < self.right), shrink, 1.0)

    def slopes(self, z: Array) -> tuple[Array, Array]:
        """Return the ends of the subdifferential."""
        slope = self._slope(z)
        return slope, slope

    def _slope(self, z: Array) -> Array:
        return np.minimum(np.maximum(2 * self.weight * z, self.left), self.right)


@dataclass(eq=False)
class NegativeLog(Proximable):
    """``-weight @ log(z)``."""

    weight: Array
    width = 1

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        scaled = step * self.weight
        larger = (np.abs(v) + np.sqrt(v * v + 4 * scaled)) / 2
        return np.where(v > 0, larger, scaled / (larger + TINY))

    def value(self, z: Array) -> float:
        return -float(xlogy(self.weight, z).sum())


@dataclass(eq=False)
class Logistic(Proximable):
    """``weight @ log(1 + exp(z))``."""

    weight: Array
    width = 1

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        # From the inflection at zero, Newton's method moves monotonically to the root.
        scaled, z = step * self.weight, np.zeros(v.size)
        for _ in range(NEWTON_STEPS):
            slope = expit(z)
            change = (z - v + scaled * slope) / (1 + scaled * slope * (1 - slope))
            z -= change
            if np.abs(change).max() <= np.sqrt(EPSILON):
                break
        return z

    def value(self, z: Array) -> float:
        return float(self.weight @ np.logaddexp(0, z))


@dataclass(eq=False)
class Translated(Proximable):
    """``inner(z - centre)``."""

    inner: Huber
    centre: Array
    width = 1

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        return self.centre + self.inner.prox(v - self.centre, step)

    def value(self, z: Array) -> float:
        return self.inner.value(z - self.centre)

    def derivative(self, v: Array, step: Array) -> Array:
        """Return the derivative of the prox."""
        return self.inner.derivative(v - self.centre, step)

    def slopes(self, z: Array) -> tuple[Array, Array]:
        """Return the ends of the subdifferential."""
        return self.inner.slopes(z - self.centre)


@dataclass(eq=False)
class Layers(Proximable):
    """A sum of kinks and a Huber loss over a box, whose proxes are applied in turn.

    That is exact when the kinks are single points that ascend, all but the first are flat on their
    left, and a Huber loss comes last and meets kinks only at its own centre.
    """

    layers: list[Kinked | Translated]
    box: Intervals
    width = 1

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        for layer in self.layers:
            v = layer.prox(v, step)
        return self.box.prox(v, step)

    def value(self, z: Array) -> float:
        return sum((layer.value(z) for layer in self.layers), 0.0)

    def jacobian(self, v: Array, step: Array) -> ProxJacobian:
        diagonal = np.ones(v.shape)
        parts = [*self.layers, self.box] if any(self.box.finite_sides) else self.layers
        for part in parts:
            diagonal *= part.derivative(v, step)
            if part is not parts[-1]:
                v = part.prox(v, step)
        return ProxJacobian(diagonal)

    def multipliers(self, v: Array, step: Array) -> list[Array]:
        """Return those of the upper bounds, and minus those of the lower ones."""
        z = self.prox(v, step)
        above = below = (v - z) / step
        for layer in self.layers:
            least, greatest = layer.slopes(z)
            above, below = above - greatest, below - least
        return [
            np.where(z >= self.box.high, np.maximum(above, 0), 0),
            np.where(z <= self.box.low, np.minimum(below, 0), 0),
        ]

    def homogeneous_about(self, origin: Array | float) -> Array:
        """Return the entries in which the function is positively homogeneous about ``origin``."""
        low, high = self.box.low, self.box.high
        result = (np.isinf(low) | same(low, origin)) & (np.isinf(high) | same(high, origin))
        for layer in self.layers:
            if isinstance(layer, Kinked):
                result &= (layer.left == layer.right) | same(layer.low, origin)
            else:
                result &= layer.inner.weight == 0
        return result

    def even_about(self, origin: Array) -> Array:
        """Return the entries in which the function is symmetric about ``origin``."""
        result = same(origin - self.box.low, self.box.high - origin)
        for layer in self.layers:
            if isinstance(layer, Kinked):
                result &= same(layer.low, origin) & same(-layer.left, layer.right)
            else:
                result &= same(layer.centre, origin)
        return result

    def is_only_bounded(self) -> Array:
        """Return the entries in which the function is zero on the box."""
        result = np.ones(self.box.low.shape, dtype=bool)
        for layer in self.layers:
            if isinstance(layer, Kinked):
                result &= (layer.left == 0) & (layer.right == 0)
            else:
                result &= layer.inner.weight == 0
        return result

    def profile(self, origin: Array) -> Array:
        """Return a row of numbers per entry; equal rows mean equal functions of ``z - origin``."""
        columns = [self.box.low - origin, self.box.high - origin]
        for layer in self.layers:
            if isinstance(layer, Kinked):
                columns += [layer.low - origin, layer.left, layer.right]
            else:
                columns += [layer.centre - origin, layer.inner.weight, layer.inner.right]
        return np.column_stack(columns)
