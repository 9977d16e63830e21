"""Moves along the edges of a polyhedron, at whose far end a concave objective may be lower."""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr

from cvxpy_fpa.numerics.arrays import Array, Point, dense, row_norms
from cvxpy_fpa.solver.model import Model

_INEQUALITY_WEIGHT = 1e-4  # beside an equality, which every basis has to hold
_MOST_UNKNOWNS = 150  # up to here dense algebra finds the edges in less than a step
_DEPENDENT = 1e-10  # a singular value of unit normals below this is a repeated constraint
_AT_LIMIT = 1e-7  # relative slack below which a row or a bound is active, for a conic solver too
_MOST_FACETS = 1000  # affine rows up to which edges are found by dense algebra


def adjacent_points(model: Model, x: Point) -> list[Point]:
    """Release each active inequality of C in turn, and go on until another one blocks the way.

    At a vertex these are the simplex method's pivots.
    """
    size, units = x.z.size, model.scaling.units
    if size > _MOST_UNKNOWNS or model.constraints.size:
        return []
    facets = model.facets()
    if facets is None or not 0 < facets.offset.size <= _MOST_FACETS:
        return []
    matrix = np.vstack([dense(facets.matrix), -np.eye(size), np.eye(size)])
    offset = np.concatenate([facets.offset, facets.lower, -facets.upper])
    norms = row_norms(matrix * units)
    normals, slack = matrix * units / norms[:, None], -(matrix @ x.z + offset) / norms
    equality = np.append(facets.equality, np.zeros(2 * size, dtype=bool))
    active = equality | (slack <= _AT_LIMIT)

    basis = _independent(normals, np.flatnonzero(active), equality)
    edges = -np.linalg.pinv(normals[basis])[:, ~equality[basis]]
    rates = normals @ edges
    blocking = rates > _DEPENDENT * np.abs(edges).max(axis=0, initial=0)
    lengths = np.where(blocking, np.where(active, 0.0, slack)[:, None] / rates, np.inf).min(axis=0)
    ends = x.z + (edges * lengths).T[(lengths > 0) & (lengths < np.inf)] * units
    return [Point(np.clip(end, facets.lower, facets.upper)) for end in ends]


def _independent(normals: Array, rows: Array, equality: Array) -> Array:
    """Return a basis among these rows, with as many equalities as it can hold."""
    if not rows.size:
        return rows
    weights = np.where(equality[rows], 1 / _INEQUALITY_WEIGHT, 1.0)
    triangle, order = qr(normals[rows].T * weights, mode="r", pivoting=True)
    return rows[order[: np.count_nonzero(np.abs(triangle.diagonal()) > _AT_LIMIT)]]
