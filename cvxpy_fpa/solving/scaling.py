"""The units of a model, read from its data: a diagonal metric and a typical length."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from cvxpy_fpa.algorithms.functions import AffineMap, Function
from cvxpy_fpa.arrays import Array, Point, norm

MOST_FUNCTIONS = 16
DECADES = 32.0


def diagonal_metric(maps: Sequence[AffineMap], size: int) -> Array:
    """Return weights, with median one, that even out the columns of these maps."""
    metric = np.zeros(size)
    for inner in sorted(maps, key=lambda inner: -inner.size)[:MOST_FUNCTIONS]:
        squares = inner.column_squares()
        if squares.any():
            metric += squares / np.median(squares[squares > 0])
    if not metric.any():
        return np.ones(size)
    metric /= np.median(metric[metric > 0])
    return np.where(metric > 0, np.clip(metric, 1e-30, 1e30), 1.0)


def typical_length(
    functions: Sequence[Function],
    rivals: tuple[Function, Function],
    bounds: tuple[Array, Array],
    origin: Point,
    unit: Point,
) -> float:
    """Return the multiple of ``unit`` at which the variables start to outweigh the constants.

    Each function gives one estimate, as do the bounds and the point where the objective's two
    ``rivals`` balance. The lower median ignores the odd huge bound.
    """
    functions = list(functions[:MOST_FUNCTIONS])
    maps = list(dict.fromkeys(inner for f in (*rivals, *functions) for inner in f.inner()))
    lengths = []
    for function in (*maps[:MOST_FUNCTIONS], *functions):
        start = function.value(origin)
        rows = np.isfinite(start) & (start != 0)
        if rows.any():
            function.value(unit)
            lengths.append(_outgrows(_growth(function, origin, unit, rows), norm(start[rows])))
    everywhere = np.ones(1, dtype=bool)
    first, second = (_growth(rival, origin, unit, everywhere) for rival in rivals)
    if first(1.0) and second(1.0):
        lengths.append(
            _crossing(lambda t: first(t) > 1e3 * second(t), lambda t: second(t) > 1e3 * first(t))
        )
    limits = np.abs(np.concatenate(bounds) / np.tile(unit.z, 2))
    limits = limits[np.isfinite(limits) & (limits > 0)]
    if limits.size:
        lengths.append(float(np.median(limits)))
    found = sorted(length for length in lengths if length is not None)
    return found[(len(found) - 1) // 2] if found else 1.0


def _growth(
    function: Function, origin: Point, unit: Point, rows: Array
) -> Callable[[float], float]:
    start = function.value(origin)[rows]
    return lambda t: norm(function.value(origin.towards(unit, t))[rows] - start)


def _outgrows(growth: Callable[[float], float], size: float) -> float | None:
    """Return roughly the least ``t`` with ``growth(t) > size``, or None."""
    if 0.3 < growth(1.0) / size < 3:
        return 1.0
    exponent = _switch(lambda t: not growth(t) <= size)
    return None if exponent is None else 10.0**exponent


def _crossing(one: Callable[[float], bool], other: Callable[[float], bool]) -> float | None:
    """Return the middle of the range between one function's dominance and the other's."""
    ends = _switch(one, 12.0), _switch(other, 12.0)
    return None if ends[0] is None or ends[1] is None else 10.0 ** ((ends[0] + ends[1]) / 2)


def _switch(test: Callable[[float], bool], decades: float = DECADES) -> float | None:
    """Return the exponent of ten at which a test changes its answer, by bisection."""
    low, high = -decades, decades
    at_low = test(10.0**low)
    if at_low == test(10.0**high):
        return None
    while high - low > 0.3:
        middle = (low + high) / 2
        low, high = (middle, high) if test(10.0**middle) == at_low else (low, middle)
    return (low + high) / 2
