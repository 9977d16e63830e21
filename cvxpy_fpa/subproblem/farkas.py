"""Farkas rays, which prove that ``offset - matrix @ v`` lies in a cone for no ``v``.

A ray ``y`` lies in the dual cone, and has ``matrix.T @ y == 0`` and ``offset @ y < 0``. A solver
tests this in norms, which depend on units. Here each sum is compared with the terms that cancel
in it, so a ray that passes is exact for a matrix whose entries differ only by rounding.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.compat.internals import ConeForm
from cvxpy_fpa.compat.reductions import Cone, cones_of
from cvxpy_fpa.numerics.arrays import Array, Matrix, norm
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.numerics.linalg import iterative_least_squares, solve_kkt

ROUNDING = 1e-14  # a sum this small, against its terms, is zero
MARGIN = 1e-10  # a strict inequality must hold by this much, which rounding cannot fake
REFINEMENTS = 12  # of a ray; one that is nearly right needs two or three
VANISHING = 0.1  # an entry that a refinement shrinks to this share should be zero
SCALING_STEPS, SCALING_TOLERANCE = 200, 1e-8  # of LSQR; a rough scaling serves as well


def find_ray(form: ConeForm, options: dict[str, Any], clock: Clock) -> Array | None:
    """Return a verified ray for a cone program's rows, or None."""
    matrix, offset, cones = sp.csr_array(form.matrix), form.offset, cones_of(form)
    blocks = _blocks(cones)
    inequality = np.repeat([cone.kind == "nonneg" for cone in cones], [c.size for c in cones])
    units = column_units(matrix, np.where(inequality & (offset > 0), 0.0, offset), blocks)
    scaled, largest = matrix @ sp.diags_array(units), np.zeros(offset.size)
    np.maximum.at(largest, blocks, np.maximum(abs(scaled) @ np.ones(units.size), np.abs(offset)))
    rows = 1 / np.where(largest > 0, largest, 1.0)[blocks]

    clock.check()
    answer = form.solve(
        sp.csc_array((units.size, units.size)),
        np.zeros(units.size),
        sp.csc_array(sp.diags_array(rows) @ scaled),
        rows * offset,
        0,
        {"time_limit": max(clock.remaining(), 1e-3)} | options,
    )
    return refine_ray(matrix, offset, cones, rows * np.asarray(answer.z), clock)


def column_units(matrix: Matrix, offset: Array, blocks: Array) -> Array:
    """Return the columns' scaling of Curtis and Reid (1972), in which the offsets are near one.

    Rows with the same entry in ``blocks`` share a scale.
    """
    entries, size = sp.coo_array(sp.hstack([matrix, sp.coo_array(offset[:, None])])), offset.size
    entries.eliminate_zeros()
    count, ones = np.arange(entries.nnz), np.ones(entries.nnz)
    in_row = sp.csc_array((ones, (count, blocks[entries.row])), shape=(count.size, size))
    in_column = sp.csc_array((ones, (count, entries.col)), shape=(count.size, entries.shape[1]))
    incidence = sp.hstack([in_row, in_column[:, :-1]], format="csr")
    weights = 1 / np.sqrt(np.maximum(incidence.sum(axis=0), 1))
    system, logarithms = incidence @ sp.diags_array(weights), np.log(np.abs(entries.data))
    fit, _ = iterative_least_squares(
        system.dot, system.T.dot, -logarithms, weights.size, SCALING_STEPS, 0.0, SCALING_TOLERANCE
    )
    return np.exp(weights * fit)[size:]


def refine_ray(
    matrix: Matrix, offset: Array, cones: Sequence[Cone], ray: Array, clock: Clock
) -> Array | None:
    """Turn an approximate ray into one that is exact to rounding, or return None."""
    for _ in range(REFINEMENTS):
        ray = np.where(_in_dual_cone(ray, cones), ray, 0.0)
        if not offset @ ray < -MARGIN * (np.abs(offset) @ np.abs(ray)):
            return None
        ray = ray / -(offset @ ray)
        terms = sp.csr_array(matrix.T @ sp.diags_array(ray))
        sizes = abs(terms) @ np.ones(ray.size)
        terms = sp.diags_array(1 / sizes[sizes > 0]) @ terms[np.flatnonzero(sizes)]
        sums = terms @ np.ones(ray.size)
        if (np.abs(sums) <= ROUNDING).all():
            return ray
        if not np.isfinite(sums).all():
            return None
        clock.check()
        # An interior-point method leaves no exact zeros. The entries that should be zero are
        # those that the least relative correction all but removes (Tapia's indicator).
        try:
            factors = 1 - _least_norm_solution(terms, sums)
        except np.linalg.LinAlgError:
            return None
        ray = np.where(np.abs(factors) < VANISHING, 0.0, factors * ray)
    return None


def _least_norm_solution(matrix: Matrix, rhs: Array) -> Array:
    """Solve a consistent system of any rank."""
    columns = matrix.shape[1]
    # A small Hessian lets the regularisation hide only singular values that are rounding.
    hessian = ROUNDING * sp.eye_array(columns)
    return solve_kkt(hessian, matrix, np.concatenate([np.zeros(columns), rhs]))[:columns]


def _blocks(cones: Sequence[Cone]) -> Array:
    """Number the rows, so that those which must share a scale share a number."""
    starts = np.cumsum([0, *(cone.size for cone in cones)])
    numbers = np.arange(starts[-1])
    for cone, start in zip(cones, starts, strict=False):
        if cone.kind not in ("zero", "nonneg"):
            numbers[start : start + cone.size] = start
    return numbers


def _in_dual_cone(ray: Array, cones: Sequence[Cone]) -> Array:
    """Mark the rows whose part of the ray is in the dual cone, and clear of its curved boundary."""
    inside, start = np.isfinite(ray), 0
    for cone in cones:
        rows = slice(start, start + cone.size)
        if inside[rows].all():
            inside[rows] = _holds(cone, ray[rows])
        start += cone.size
    return inside


def _holds(cone: Cone, y: Array) -> Any:
    if cone.kind == "zero":
        return True
    if cone.kind == "nonneg":
        return y >= 0
    if cone.kind == "soc":
        return norm(y[1:]) < (1 - MARGIN) * y[0]
    if cone.kind == "exp":
        u, v, w = y
        if u == 0:
            return v >= 0 and w >= 0
        return u < 0 < w and np.log(-u / w) + v / u < 1 - MARGIN
    if cone.kind == "power":
        powers = np.asarray(cone.powers)
        mean = np.prod((y[:-1] / powers) ** powers) if (y[:-1] >= 0).all() else -1.0
        return abs(y[-1]) <= (1 - MARGIN) * mean
    order = int(np.sqrt(2 * cone.size))
    square = np.zeros((order, order))
    square[np.tril_indices(order)] = y / np.sqrt(2)
    square += square.T
    np.fill_diagonal(square, square.diagonal() / np.sqrt(2))
    used = square.any(axis=0)
    if (square.diagonal()[used] <= 0).any():
        return False
    roots = np.sqrt(square.diagonal()[used])
    return (np.linalg.eigvalsh(square[used][:, used] / np.outer(roots, roots)) > MARGIN).all()
