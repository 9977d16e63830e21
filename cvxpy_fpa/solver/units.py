"""The units that a model's data suggests: a diagonal metric and a typical length."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, Point, norm
from cvxpy_fpa.solver.functions import AffineMap, Function
from cvxpy_fpa.solver.scaling import Scaling

IDLE = 1e4  # a limit this far beyond all other lengths in the data says nothing about the units
FAR_TARGET = 1e2  # in typical lengths
_LENGTHS = np.logspace(-14, 14, 29)
_MOST_FUNCTIONS = 16  # enough votes on the typical length; each costs a bisection
_DECADES = 32.0  # the range of lengths searched, either side of one
_BALANCING_ROUNDS = 12  # each round takes the square root of what is left


def diagonal_metric(maps: Sequence[AffineMap], size: int) -> Array:
    """Return weights, with median one, that even out the columns of these maps."""
    metric = np.zeros(size)
    for inner in sorted(maps, key=lambda inner: -inner.size)[:_MOST_FUNCTIONS]:
        squares = inner.column_squares()
        if squares.any():
            metric += squares / np.median(squares[squares > 0])
    if not metric.any():
        return np.ones(size)
    metric /= np.median(metric[metric > 0])
    return np.where(metric > 0, np.clip(metric, 1e-30, 1e30), 1.0)


def equilibrating_metric(maps: Sequence[AffineMap], size: int) -> Array:
    """Return weights under which each map's columns are as alike as they can be made.

    This is Curtis and Reid's least squares on logarithms, with each map as one row. A map whose
    columns are all equal, such as a plain variable, was written without a thought of units.
    """
    largest = sorted(maps, key=lambda inner: -inner.size)[: 2 * _MOST_FUNCTIONS]
    squares = np.reshape([inner.column_squares() for inner in largest], (len(largest), size))
    squares = squares[[np.ptp(row[row > 0]) > 0 if row.any() else False for row in squares]]
    present, columns = squares > 0, np.zeros(size)
    logs = np.log(np.where(present, squares, 1.0))
    for _ in range(_BALANCING_ROUNDS if present.any() else 0):
        rows = ((logs - columns) * present).sum(axis=1) / present.sum(axis=1)
        columns = ((logs - rows[:, None]) * present).sum(axis=0) / np.maximum(
            present.sum(axis=0), 1
        )
    return np.exp(columns)


def read_scaling(
    constraints: Sequence[tuple[Function, Array | bool]],
    rivals: tuple[Function, Function],
    bounds: tuple[Array, Array],
    metric: Array,
    starts: Array,
    balancing: Callable[[], Array],
    centre: Array | None = None,
) -> Scaling:
    """Return the scaling whose length is where the variables start to outweigh the constants.

    Each function gives one estimate, as do the bounds and the point where the objective's two
    ``rivals`` balance. ``constraints`` come with a mask of their inequalities.
    """
    direction = np.abs(np.random.default_rng(0).standard_normal(metric.size)) + 0.2
    direction /= np.sqrt(metric)
    origin = Point(np.zeros(metric.size) if centre is None else centre)
    unit = Point(origin.z + direction)
    inequalities = dict(constraints[:_MOST_FUNCTIONS])
    maps = list(dict.fromkeys(inner for f in (*rivals, *inequalities) for inner in f.inner()))
    # In `square(x * y - c)` the constant lies deeper than the affine maps.
    nested = [rival for rival in rivals if not any(inner.offset.any() for inner in rival.inner())]
    lengths: list[float | None] = []
    ceilings: list[float | None] = []
    for function in (*maps[:_MOST_FUNCTIONS], *inequalities, *nested):
        start = function.value(origin)
        rows = np.isfinite(start) & (start**2 > 0)
        if (start == np.inf).any():
            lengths += [] if function in nested else [_valley(_profile(function, origin, unit))]
        elif rows.any():
            slack = inequalities.get(function, False) & (start < 0)
            usual = np.quantile(np.abs(start[rows]), 0.5, method="lower")
            rows &= ~(slack & (-start > IDLE**2 * usual))
            function.value(unit)
            # An affine function cannot overflow on the way, so any far target is found.
            decades = _DECADES * (8 if function.is_affine else 1)
            length = _outgrows(_growth(function, origin, unit, rows), norm(start[rows]), decades)
            (ceilings if slack[rows].all() else lengths).append(length)
    if not all(np.isfinite(rival.value(origin)[0]) for rival in rivals):
        profiles = [_profile(rival, origin, unit) for rival in rivals]
        lengths.append(_valley(profiles[0] + profiles[1]) or _valley(profiles[0]))
    for rival in rivals:
        rival.value(unit)  # so that the points on the way need no products
    everywhere = np.ones(1, dtype=bool)
    first, second = (_growth(rival, origin, unit, everywhere) for rival in rivals)
    if first(1.0) and second(1.0):
        # Growth that is lost to rounding must not pass for none.
        values = np.abs([rival.value(origin)[0] for rival in rivals])
        noise = 1e-12 * values[np.isfinite(values)].sum()
        lengths.append(
            _crossing(
                lambda t: first(t) > 1e3 * (second(t) + noise),
                lambda t: second(t) > 1e3 * (first(t) + noise),
            )
        )
    # A bound that shuts out the origin, such as x >= 1e-6, says how small x is not.
    limits = np.concatenate([origin.z - bounds[0], bounds[1] - origin.z]) / np.tile(direction, 2)
    limits = limits[np.isfinite(limits) & (limits > 0)]
    of_bounds = [float(np.median(limits))] if limits.size else []
    found, above = ([length for length in each if length] for each in (lengths, ceilings))
    # A constraint that holds at the origin only says that x is no larger, and may be idle.
    tightest = min(above + of_bounds, default=1.0)
    cap = IDLE * (max(*found, min(tightest, 1.0)) if found else tightest)
    found += [length for length in above if length <= cap]
    longest = max(found, default=0.0)
    found = sorted(found + [length for length in of_bounds if length <= cap])
    typical = found[(len(found) - 1) // 2] if found else 1.0
    if centre is None:
        # Far bounds vote too, and may be the majority, so they are set against the least length.
        far, least = FAR_TARGET * direction, min(found, default=typical)
        centre = np.clip(
            _far_targets(rivals[0], [*maps, *inequalities], far * typical),
            *_far_bounds(inequalities, bounds, far * least),
        )
        if centre.any():
            return read_scaling(constraints, rivals, bounds, metric, starts, balancing, centre)
    probes = (origin, origin.towards(unit, typical))
    return Scaling(metric, typical, max(typical, longest), bounds, probes, starts, balancing)


def _far_targets(convex: Function, others: list[Any], limits: Array) -> Array:
    """Return ``c`` for each coordinate whose terms are all like ``abs(x - c)``, with ``c`` far out.

    From zero, such a term would dwarf the rest of the objective, and every step would be short.
    """
    targets, near = np.zeros(limits.size), np.zeros(limits.size, dtype=bool)
    for inner in convex.inner():
        if (gather := inner.gather()) is not None and (used := gather.coef != 0).any():
            own, index = -gather.offset[used] / gather.coef[used], gather.index[used]
            targets[index] = own
            near[index[np.abs(own) <= limits[index]]] = True
    targets[near] = 0.0
    for other in others if targets.any() else ():
        if other.is_affine and other.gather() is None:
            targets[other.column_squares() > 0] = 0.0
    pays = targets.any() and convex.value(Point(targets)) < convex.value(Point(0 * targets))
    return targets * pays


def _far_bounds(
    constraints: dict[Any, Array | bool], bounds: tuple[Array, Array], limits: Array
) -> tuple[Array, Array]:
    """Return the bounds on single coordinates, without those that hold them only near zero."""
    lower, upper = (bound.copy() for bound in bounds)
    for function, inequality in constraints.items():
        if function.is_affine and (gather := function.gather()) is not None:
            for side, tighten, sign in ((lower, np.maximum, -1), (upper, np.minimum, 1)):
                rows = (sign * gather.coef > 0) | (~np.asarray(inequality) & (gather.coef != 0))
                tighten.at(side, gather.index[rows], -gather.offset[rows] / gather.coef[rows])
    lower = np.where((lower > 0) & (lower <= limits), 0.0, lower)
    return lower, np.where((-limits <= upper) & (upper < 0), 0.0, upper)


def _growth(
    function: Function, origin: Point, unit: Point, rows: Array
) -> Callable[[float], float]:
    start = np.nan_to_num(
        function.value(origin)[rows], posinf=0.0, neginf=0.0
    )  # a pole is no start
    return lambda t: norm(function.value(origin.towards(unit, t))[rows] - start)


def _outgrows(growth: Callable[[float], float], size: float, decades: float) -> float | None:
    """Return roughly the least ``t`` with ``growth(t) > size``, or None."""
    if 0.3 < growth(1.0) / size < 3:
        return 1.0
    exponent = _switch(lambda t: not growth(t) <= size, decades)
    return None if exponent is None else 10.0**exponent


def _profile(function: Function, origin: Point, unit: Point) -> Array:
    """Return the function's sum at each of ``_LENGTHS`` along the way to ``unit``."""
    function.value(unit)  # so that the points on the way need no products
    return np.array([function.value(origin.towards(unit, t)).sum() for t in _LENGTHS])


def _valley(profile: Array) -> float | None:
    """Return the length at which a function with a pole at the origin is least, if there is one."""
    least = int(np.argmin(np.nan_to_num(profile, nan=np.inf, posinf=np.inf)))
    return float(_LENGTHS[least]) if 0 < least < _LENGTHS.size - 1 else None


def _crossing(one: Callable[[float], bool], other: Callable[[float], bool]) -> float | None:
    """Return the middle of the range between one function's dominance and the other's."""
    ends = _switch(one, 12.0), _switch(other, 12.0)
    return None if ends[0] is None or ends[1] is None else 10.0 ** ((ends[0] + ends[1]) / 2)


def _switch(test: Callable[[float], bool], decades: float) -> float | None:
    """Return the exponent of ten at which a test changes its answer, by bisection."""
    low, high = -decades, decades
    at_low = test(10.0**low)
    if at_low == test(10.0**high):
        return None
    while high - low > 0.3:
        middle = (low + high) / 2
        low, high = (middle, high) if test(10.0**middle) == at_low else (low, middle)
    return (low + high) / 2
