"""The window of ``plot_path``, an array ``[[left, bottom], [right, top]]``."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from cvxpy_fpa.display.plane import Plane, Survey
from cvxpy_fpa.numerics.arrays import Array

COARSE = 31  # grid points a side, in the search for a window
FARTHEST = 4  # how far to look for the set, in sizes of the points
CLOSER_LOOKS = 10  # a set that is a point or a segment would shrink its box for ever
LONGEST_ASPECT = 4  # up to this ratio of its sides, a window is drawn to scale
LOPSIDED = 10  # the axes get units of their own if the median function favours one by this factor
_CORNERS = np.array([[-1.0], [1.0]])


def window_around(plane: Plane, points: Array) -> Array:
    """Return a window on the points, and on what is close by of the set's parts, holes and edge."""
    units = _units(plane, points)
    middle, span, size = _extent(points, units)
    reaches, farthest = [1.5 * span], FARTHEST * max(span, size)
    while reaches[-1] < farthest:
        reaches.append(min(3 * reaches[-1], farthest))
    surveys = [plane.survey(middle + reach * units * _CORNERS, COARSE) for reach in reaches]

    boxes = [box for survey in surveys if (box := _closed_shapes(plane, survey)) is not None]
    if boxes:
        return _padded(np.vstack([points, *boxes]), 0.08)
    span = span if span > size / 100 else size
    around = np.vstack([points, middle + span / 2 * units * _CORNERS])
    edges = (_nearest_outside(survey, middle, units) for survey in surveys)
    edge = next((edge for edge in edges if edge is not None), middle)
    return _padded(np.vstack([around, edge]), 0.3)


def is_to_scale(window: Array) -> bool:
    sides = np.abs(window[1] - window[0])
    return bool(sides.max() <= LONGEST_ASPECT * sides.min())


def _extent(points: Array, units: Array) -> tuple[Array, float, float]:
    """Return the points' middle, and their span and size in these units."""
    size = np.abs(points / units).max() or 1.0
    span = max(np.ptp(points / units, axis=0).max(), 1e-4 * size)
    return (points.min(axis=0) + points.max(axis=0)) / 2, span, size


def _units(plane: Plane, points: Array) -> Array:
    """Return a length for each axis, along which the model's functions change about equally."""

    def leanings(exponent: float) -> Array:
        units = np.array([1, 10.0**exponent])
        middle, span, size = _extent(points, units)
        values = plane.functions(middle + max(span, size) / 2 * units * _CORNERS, 7)
        with np.errstate(all="ignore"):
            up, across = (np.nansum(abs(np.diff(values, axis=k)), axis=(0, 1)) for k in (0, 1))
            ratios = np.log(up / across)
        return ratios[np.isfinite(ratios)]  # a function of one variable says nothing

    plain = leanings(0.0)
    if not (plain.size and abs(np.median(plain)) > np.log(LOPSIDED)):
        return np.ones(2)
    low, high = -16.0, 16.0
    while high - low > 0.1:
        exponent = (low + high) / 2
        found = leanings(exponent)
        too_tall = np.median(found) > 0 if found.size else exponent > 0
        low, high = (low, exponent) if too_tall else (exponent, high)
    return np.array([1, 10.0**low])


def _closed_shapes(plane: Plane, survey: Survey) -> Array | None:
    """Return a tight box on the set's bounded parts and holes, if a closer look confirms it."""
    box = _box(survey)
    if box is None:
        return None
    for _ in range(CLOSER_LOOKS):
        sides = box[1] - box[0]
        closer = _box(plane.survey(box + 0.1 * sides * _CORNERS, COARSE))
        if closer is None:
            return None
        box, settled = closer, (closer[1] - closer[0] > 0.7 * sides).all()
        if settled:
            break
    return box


def _box(survey: Survey) -> Array | None:
    """Return a box on the regions, feasible or not, that stay clear of the grid's border."""
    xs, ys, _, excess, curves = survey
    near = (3, 3, 1)
    crossed = ndimage.minimum_filter(curves, near) * ndimage.maximum_filter(curves, near) <= 0
    closed = np.zeros(excess.shape, dtype=bool)
    for region in ((excess <= 0) & crossed.all(axis=2), excess > 0):
        labels, _ = ndimage.label(region, np.ones((3, 3)))
        border = np.concatenate([labels[[0, -1]], labels.T[[0, -1]]])
        closed |= region & ~np.isin(labels, border)
    rows, columns = np.nonzero(closed)
    if not rows.size:
        return None
    low, high = (columns.min() - 1, rows.min() - 1), (columns.max() + 1, rows.max() + 1)
    return np.array([[xs[i], ys[j]] for i, j in (low, high)])


def _nearest_outside(survey: Survey, middle: Array, units: Array) -> Array | None:
    rows, columns = np.nonzero(survey.excess > 0)
    outside = np.column_stack([survey.xs[columns], survey.ys[rows]])
    distances = np.linalg.norm((outside - middle) / units, axis=1)
    return outside[distances.argmin()] if rows.size else None


def _padded(points: Array, margin: float) -> Array:
    window = np.array([points.min(axis=0), points.max(axis=0)])
    sides = window[1] - window[0]
    return window + margin * (sides.max() if is_to_scale(window) else sides) * _CORNERS
