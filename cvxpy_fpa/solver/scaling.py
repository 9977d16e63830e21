"""The one notion of size: the data's unit for each coordinate, and its size at a point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, Point

NEAR_ZERO = 1e-3  # below this share of its unit, a coordinate is measured against the unit
POINT_ROUNDING = 1e-13  # relative error of a computed point: a few hundred roundings
BEYOND_THE_DATA = 1e4  # in the data's longest length
_FAR_BEYOND = 1e9  # the same, for a point that can only have run away
LEAST_STRIDE = 0.1  # share of its unit that a coordinate at zero moves in one long step


@dataclass(frozen=True, eq=False)
class Scaling:
    """A diagonal metric, and lengths in it. `units.read_scaling` reads them from a model's data.

    Attributes
    ----------
    length, longest : float
        The size of a coordinate: the typical estimate, and the largest.
    probes : pair of Point
        The origin, and a point at the typical distance from it. The origin is zero, but for
        coordinates that a target or a bound holds far from there.
    starts : ndarray
        The first coordinate of each variable.
    balancing : callable
        Returns the metric that evens out the data's columns, which the steps need not use.
    of_data : Scaling or None
        The data's own scaling, if this one was fitted to a point. A far point is no new data.
    """

    metric: Array
    length: float
    longest: float
    bounds: tuple[Array, Array]
    probes: tuple[Point, Point]
    starts: Array
    balancing: Callable[[], Array]
    of_data: Scaling | None = None

    @cached_property
    def units(self) -> Array:
        """The typical size of each coordinate, within what its bounds allow."""
        allowed = np.maximum(*np.abs(self.bounds))
        needed = np.maximum(self.bounds[0], -self.bounds[1])
        return np.clip(
            self.length / np.sqrt(self.metric), needed, np.where(allowed > 0, allowed, np.inf)
        )

    @cached_property
    def extent(self) -> Array:
        """The longest move that the data, without its bounds, suggests for each coordinate."""
        if self.of_data is not None:
            return self.of_data.extent
        return np.maximum(self.longest / np.sqrt(self.metric), self.units)

    @cached_property
    def reach(self) -> Array:
        """The same, longer for coordinates whose columns are weaker than the metric knows."""
        ratios = self.balancing() / (self.of_data or self).metric
        return self.extent * np.sqrt(ratios.max(initial=0) / ratios)

    @cached_property
    def longest_units(self) -> Array:
        """The largest size that the data, bounds included, suggests for each coordinate."""
        finite = np.nan_to_num(np.abs(self.bounds), posinf=0.0).max(axis=0)
        return np.maximum(self.longest / np.sqrt(self.metric), finite)

    @cached_property
    def pattern(self) -> Array:
        """Fixed numbers of about one, with no pattern that a model could share."""
        rng, size = np.random.default_rng(0), self.metric.size
        return rng.uniform(0.5, 1, size) * (2 * rng.integers(2, size=size) - 1)

    def local_units(self, point: Point) -> Array:
        """Return the units, capped by one or by the largest entry of each variable.

        A huge constant anywhere may have set the units, and must not excuse an error elsewhere.
        """
        return np.minimum(self.units, np.maximum(self._largest(point), 1.0))

    def variable_sizes(self, point: Point) -> Array:
        """Return the size of the variable that each coordinate belongs to, up to its unit."""
        return np.clip(self._largest(point), NEAR_ZERO * self.local_units(point), self.units)

    def _largest(self, point: Point) -> Array:
        if (key := (self, "largest")) not in point.memo:
            counts = np.diff(self.starts, append=point.z.size)
            point.memo[key] = np.maximum.reduceat(np.abs(point.z), self.starts).repeat(counts)
        return point.memo[key]

    def sizes(self, point: Point) -> Array:
        """Return each coordinate's size: its own, or near zero a small share of its unit."""
        if self not in point.memo:
            point.memo[self] = np.maximum(np.abs(point.z), NEAR_ZERO * self.local_units(point))
        return point.memo[self]

    def lengths(self, point: Point) -> Array:
        """Return how far each coordinate may move: its own size, or near zero its whole unit."""
        own = np.abs(point.z)
        return np.where(own < self.sizes(point), self.local_units(point), own)

    def resolution(self, point: Point) -> Array:
        """Return the share of its size to which a computed coordinate is known.

        Far beyond the data it is none: there a slope that is lost to rounding may gain much.
        """
        return POINT_ROUNDING * (np.abs(self.offset(point)) <= BEYOND_THE_DATA * self.extent)

    def strides(self, point: Point) -> Array:
        """Return how far each coordinate moves in a long step: its size, or a share of its unit."""
        return np.maximum(np.abs(point.z), LEAST_STRIDE * self.units)

    def is_far_beyond_the_data(self, point: Point) -> bool:
        """Whether rounding, and not the model, is likely to hold a run up at such a point."""
        return bool((np.abs(point.z) > _FAR_BEYOND * self.longest_units).any())

    def spread(self, point: Point) -> float:
        """Return the point's length in the metric, per coordinate."""
        return float(np.sqrt(np.mean(self.metric * point.z**2))) if point.z.size else 0.0

    def offset(self, point: Point) -> Array:
        """Return the point's coordinates from the origin."""
        return point.z - self.probes[0].z

    def distance(self, point: Point) -> float:
        """Return the point's `spread` about the origin."""
        return self.spread(Point(self.offset(point)))

    def random_move(self, rng: np.random.Generator) -> Array:
        """Return a normal vector of unit size in the metric, in each coordinate."""
        return rng.standard_normal(self.metric.size) / np.sqrt(self.metric)

    def fitted_to(self, point: Point, metric: Array) -> Scaling:
        """Return the scaling with another metric, in which a point is of the typical length."""
        length = float(np.sqrt(np.mean(metric * self.sizes(Point(self.offset(point))) ** 2)))
        longest = float(np.median(self.longest_units * np.sqrt(metric)))
        return replace(self, metric=metric, length=length, longest=longest, of_data=self)
