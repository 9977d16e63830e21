"""Second derivatives of the Lagrangian, as rows ``R`` with Hessian ``R.T @ R``."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.algorithms.functions import AffineMap, Function
from cvxpy_fpa.algorithms.model import ONE, Constraints, Model, Shape
from cvxpy_fpa.arrays import Array, Matrix, Point, dense, stack_rows

FINITE_DIFFERENCE_SIZE = 60
LARGEST_MATRIX = 1e7
LARGEST_SYSTEM = 2500
MOST_MAPS = 50


def curved_parts(
    model: Model, constraints: Constraints, multipliers: Array
) -> list[tuple[Function, Array]]:
    """Return the functions that bend the Lagrangian upwards, with their weights."""
    parts = [] if model.curved is None else [(model.curved, ONE)]
    for block, rows in zip(constraints.blocks, constraints.slices, strict=True):
        if block.shape is not Shape.CONCAVE and block.linearised.inner():
            parts.append((block.linearised, multipliers[rows]))
    return parts


def newton_cost(model: Model) -> float:
    """Estimate what one Newton system costs, in first-order steps. Infinite if unfit."""
    size = model.subproblem.metric.size
    parts = curved_parts(model, model.constraints, np.ones(model.constraints.size))
    if not parts:
        return np.inf
    if size <= FINITE_DIFFERENCE_SIZE:
        return 0.5
    maps = [inner for function, _ in parts for inner in function.inner()]
    rows = sum(inner.size for inner in maps)
    system = min(rows, size)
    if (
        any(product.matrix_free for inner in maps for product in inner.products)
        or len(maps) > MOST_MAPS
        or rows * size > LARGEST_MATRIX
        or system > (LARGEST_SYSTEM if model.subproblem.cheap else LARGEST_SYSTEM / 5)
    ):
        return np.inf
    # In units of one matrix entry read; factorisations run about twenty times faster per flop.
    first_order = 1e6 + 2 * sum(product.entries for product in model.products)
    return (1e6 + 4 * rows * size + system**3 / 10) / first_order


def curvature_rows(
    model: Model, constraints: Constraints, point: Point, multipliers: Array
) -> Matrix | None:
    """Return ``R``, or None where the second derivatives are zero or not finite."""
    parts = curved_parts(model, constraints, multipliers)
    size = point.z.size
    if size <= FINITE_DIFFERENCE_SIZE:
        return _factor(_hessian_by_differences(model, parts, point))
    blocks = [
        _weighted_rows(inner, weights)
        for function, cotangent in parts
        for inner, weights in zip(
            function.inner(), function.inner_curvatures(point, cotangent), strict=True
        )
    ]
    blocks += [model.extra_curvature(point)] if model.extra_curvature else []
    rows = dense(stack_rows(blocks, size))
    if rows.shape[0] > size:
        return _factor(rows.T @ rows)
    return rows if rows.size and np.isfinite(rows.sum()) else None


def _weighted_rows(inner: AffineMap, weights: Array) -> Matrix:
    roots, matrix = np.sqrt(np.maximum(weights, 0)), inner.matrix()
    rows = sp.diags_array(roots) @ matrix if sp.issparse(matrix) else roots[:, None] * matrix
    return rows if roots.all() else rows[np.flatnonzero(roots)]


def _hessian_by_differences(
    model: Model, parts: list[tuple[Function, Array]], point: Point
) -> Array:
    def gradient(at: Point) -> Array:
        return np.sum([function.pullback(at, weights) for function, weights in parts], axis=0)

    size = point.z.size
    widths = 1e-7 * model.reach(point) / np.sqrt(model.subproblem.metric)
    here = gradient(point)
    columns = [gradient(Point(point.z + move)) - here for move in np.diag(widths)]
    hessian = np.reshape(columns, (size, size)) / widths[:, None]
    return (hessian + hessian.T) / 2


def _factor(hessian: Array) -> Array | None:
    """Return a factor of the positive part of a symmetric matrix."""
    diagonal = np.abs(np.diag(hessian))
    if not np.isfinite(hessian).all() or not hessian.any():
        return None
    scale = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(hessian).max()))
    values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
    keep = values > 1e-14 * np.abs(values).max()
    return (vectors[:, keep] * np.sqrt(values[keep])).T * scale if keep.any() else None
