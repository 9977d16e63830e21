"""The subproblem's quadratic term: a diagonal metric, or the Lagrangian's Hessian made convex."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import Array, Matrix, Point, dense, scale_rows, stack_rows
from cvxpy_fpa.numerics.linalg import FLOPS_PER_ENTRY
from cvxpy_fpa.solver.constraints import Constraints, Shape
from cvxpy_fpa.solver.convexify import convexify, factor, least_curvature
from cvxpy_fpa.solver.functions import ONE, Function
from cvxpy_fpa.solver.method import Solver
from cvxpy_fpa.solver.model import Model, Solution
from cvxpy_fpa.solver.steps import Step
from cvxpy_fpa.solver.subproblem import Curvature, Face, LocalModel

_DENSE_UNKNOWNS = 150  # up to here a dense Hessian costs less than the steps that it saves
_FACTORED_UNKNOWNS = 60  # up to here the prox takes the exact Hessian's factor
_SMALL_SYSTEM_COST = 0.5  # a small Newton system, in first-order steps: both are Python's overhead
_STEP_OVERHEAD = 1e6  # Python's share of a step, in matrix entries read

_LARGEST_SYSTEM = 2500  # orders whose dense solve takes under a second
_LARGEST_FACTOR = 1e7  # entries of a dense factor: 80 MB
_MOST_MAPS = 50  # more separate affine maps cost more to stack than a Newton step saves


class Diagonal:
    """``|d|^2 / (2 beta)`` in the data's metric. With unit weights it is the paper's term."""

    def __init__(self, model: Model) -> None:
        self.fixed = Curvature(model.scaling.metric)

    def __call__(self, local: LocalModel, last: Step | None) -> Curvature:
        return self.fixed

    def escapes(self, x: Point, solution: Solution) -> list[Array] | None:
        """Return directions in which a critical point may be a saddle. None stands for any."""
        return None


class Newton(Diagonal):
    """The Hessian of the Lagrangian, with the proximal term as its regularisation.

    Parameters
    ----------
    relative : bool
        Whether the metric follows the point, so that each coordinate moves by a share of its size.
    """

    def __init__(self, model: Model, relative: bool) -> None:
        super().__init__(model)
        self.model, self.relative = model, relative

    def __call__(self, local: LocalModel, last: Step | None) -> Curvature:
        metric = self._metric(local.center)
        hessian, face = self._hessian(local, last.solution if last else None)
        return Curvature(metric, convexify(hessian, face, metric**-0.5))

    def escapes(self, x: Point, solution: Solution) -> list[Array] | None:
        if solution.minimiser.face is None:
            return None
        hessian, face = self._hessian(self.model.linearise(x), solution)
        sign, direction = least_curvature(hessian, face, self._metric(x) ** -0.5)
        return [] if sign > 0 else None if direction is None else [direction]

    def _metric(self, x: Point) -> Array:
        if not self.relative:
            return self.fixed.metric
        return self.model.scaling.strides(x) ** -2

    def _hessian(self, local: LocalModel, last: Solution | None) -> tuple[Matrix, Face]:
        """Return the Hessian for the last multipliers, and the constraints that were active."""
        constraints, x = local.constraints, local.center
        multipliers = np.zeros(constraints.size) if last is None else last.multipliers
        parts = [(self.model.linearised, ONE)] + [
            (block.linearised, multipliers[rows])
            for block, rows in zip(constraints.blocks, constraints.slices, strict=True)
        ]
        parts += last.minimiser.kinks.arguments if last and last.minimiser.kinks else ()
        face = last.minimiser.face if last else None
        if face is None:
            face = Face(np.zeros(x.z.size, dtype=bool), np.empty((0, x.z.size)))
        active = np.flatnonzero((constraints.equality | (multipliers != 0)) & ~constraints.held)
        normals = stack_rows([local.jacobian[active], face.normals], x.z.size)
        return _sum_of_hessians(self.model, parts, x), Face(face.fixed, normals)


def _sum_of_hessians(model: Model, parts: list[tuple[Function, Array]], x: Point) -> Matrix:
    def at(point: Point) -> Matrix:
        terms = [
            f.hessian(point, weights) for f, weights in parts if weights.any() and not f.is_affine
        ]
        if terms and all(map(sp.issparse, terms)):
            return sum(terms[1:], terms[0])
        if terms or x.z.size <= _DENSE_UNKNOWNS:
            return sum(map(dense, terms), np.zeros((x.z.size, x.z.size)))
        return sp.csr_array((x.z.size, x.z.size))

    hessian = at(x)
    if not np.isfinite(hessian.sum()):
        hessian = at(model.just_inside(x))
        entries = hessian.data if sp.issparse(hessian) else hessian
        entries[~np.isfinite(entries)] = 0.0
    return hessian


def _upward_parts(
    model: Model, constraints: Constraints, multipliers: Array
) -> list[tuple[Function, Array]]:
    """Return the functions that may bend the Lagrangian upwards, with their weights."""
    parts = [] if model.curved is None else [(model.curved, ONE)]
    for block, rows in zip(constraints.blocks, constraints.slices, strict=True):
        if block.shape is not Shape.CONCAVE and not block.linearised.is_affine:
            parts.append((block.linearised, multipliers[rows]))
    return parts


def newton_cost(model: Model) -> float:
    """Estimate what one system with `factored_hessian` costs, in first-order steps."""
    size = model.scaling.metric.size
    parts = _upward_parts(model, model.constraints, np.ones(model.constraints.size))
    if not parts or model.method.solver is not Solver.PROX:
        return np.inf
    if any(product.matrix_free for product in model.products):
        return np.inf
    if size <= _FACTORED_UNKNOWNS:
        return _SMALL_SYSTEM_COST
    maps = [inner for function, _ in parts for inner in function.inner()]
    rows = sum(inner.size for inner in maps)
    system = min(rows, size)
    largest = _LARGEST_SYSTEM
    if len(maps) > _MOST_MAPS or rows * size > _LARGEST_FACTOR or system > largest:
        return np.inf
    first_order = _STEP_OVERHEAD + 2 * sum(product.entries for product in model.products)
    return (_STEP_OVERHEAD + 4 * rows * size + system**3 / FLOPS_PER_ENTRY) / first_order


def factored_hessian(
    model: Model, constraints: Constraints, x: Point, multipliers: Array
) -> Curvature:
    """Return the upward curvature as rows, which is the form that a prox can take.

    In a large model these are the rows of the data, weighted by the atoms' second derivatives.
    """
    parts, size = _upward_parts(model, constraints, multipliers), x.z.size
    if size <= _FACTORED_UNKNOWNS:
        return Curvature(
            model.scaling.metric, rows=factor(dense(_sum_of_hessians(model, parts, x)))
        )
    blocks = []
    for function, cotangent in parts:
        weights = function.inner_curvatures(x, cotangent)
        for inner, roots in zip(function.inner(), map(_roots, weights), strict=True):
            scaled = scale_rows(inner.matrix(), roots)
            blocks.append(scaled if roots.all() else scaled[np.flatnonzero(roots)])
    rows = dense(stack_rows(blocks, size))
    if rows.shape[0] > size:
        return Curvature(model.scaling.metric, rows=factor(rows.T @ rows))
    usable = rows.size and np.isfinite(rows.sum())
    return Curvature(model.scaling.metric, rows=rows if usable else None)


def _roots(weights: Array) -> Array:
    return np.sqrt(np.maximum(weights, 0))
