"""The subproblem of a smooth model over a polyhedron, which is a quadratic program."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import (
    EPSILON,
    Array,
    Matrix,
    Point,
    dense,
    row_norms,
    scale_columns,
    scale_rows,
)
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.solver.subproblem import (
    Curvature,
    Face,
    LocalModel,
    Minimiser,
    Slacks,
    Subgradient,
    SubproblemFailure,
)
from cvxpy_fpa.subproblem.polyhedron import Polyhedron
from cvxpy_fpa.subproblem.qp import ActiveSet, Optimum, Program, minimise

DENSE_ORDER = 500  # unknowns and rows, up to which dense algebra beats sparse algebra's overhead
LEAST_CURVATURE = 1e-14  # share of the Hessian's diagonal that rounding leaves no meaning below
LARGEST_VALUE = 1e25  # of a scaled row; the QP libraries take 1e30 for infinite


class QuadraticSubproblem:
    """Takes the Hessian as it is, and finds the active set exactly, starting from the last one.

    A row of C on one coordinate becomes a bound, which the answer then meets exactly.
    """

    accuracy = 8 * EPSILON
    longest_step = 1e40
    systems = 0

    def __init__(self, polyhedron: Polyhedron, bounds: tuple[Array, Array], clock: Clock) -> None:
        self.polyhedron, self.clock = polyhedron, clock
        matrix, size = polyhedron.matrix, bounds[0].size
        counts = np.asarray((matrix != 0).sum(axis=1)).ravel()
        self.general, single = np.flatnonzero(counts > 1), np.flatnonzero(counts == 1)
        self.matrix = matrix[self.general]
        self.limits = np.array(bounds)
        # The row behind each bound, and its coefficient. Attributes have no dual.
        self.owners, self.factors = np.full((2, size), -1), np.ones((2, size))
        rows, columns = matrix[single].nonzero()
        factors = (matrix[single] @ np.ones(size))[rows]
        for row, column, factor in zip(single[rows], columns, factors, strict=True):
            limit = -polyhedron.offset[row] / factor
            for side in (0, 1) if polyhedron.equality[row] else (int(factor > 0),):
                if (limit - self.limits[side, column]) * (1 - 2 * side) >= 0:
                    self.limits[side, column] = limit
                    self.owners[side, column], self.factors[side, column] = row, factor
        self._guesses: dict[tuple[int, int], ActiveSet] = {}

    def solve(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float = 0.0,
        slacks: Slacks | None = None,
    ) -> Minimiser:
        x, count = local.center.z, local.values.size
        crossing = self.limits[0] - self.limits[1]
        if (crossing > self.accuracy * np.abs(self.limits[0])).any():
            raise SubproblemFailure("the bounds leave no point")
        program, units, norms, cost = self._program(local, curvature, beta, margins, slacks)
        key = (program.slope.size, count)
        optimum = minimise(program, self._guesses.get(key), self.clock)
        self._guesses[key] = optimum.active

        step, sides = units * optimum.d, optimum.active.sides[: x.size]
        z = np.clip(x + step[: x.size], *self.limits)
        if not optimum.error:
            z = np.where(sides == 0, z, np.where(sides < 0, *self.limits))
        multipliers = cost * optimum.multipliers / norms
        at_bounds = (cost * optimum.at_bounds / units)[: x.size]
        return Minimiser(
            Point(z),
            multipliers[:count],
            lambda: self._duals(multipliers[count:], at_bounds),
            cost * optimum.error,
            self._face(optimum, count),
            step[x.size :],
            subgradient=lambda: self._normal(z, multipliers[count:], at_bounds),
        )

    def _normal(self, z: Array, of_rows: Array, at_bounds: Array) -> Subgradient:
        """Return the normal to C that these multipliers give."""
        limits = np.where(at_bounds == 0, z, np.where(at_bounds < 0, *self.limits))
        values = self.matrix @ z + self.polyhedron.offset[self.general]
        gap = np.abs(of_rows) @ np.abs(values) + np.abs(at_bounds) @ np.abs(z - limits)
        terms = np.abs(of_rows) @ abs(self.matrix) + np.abs(at_bounds)
        return Subgradient(of_rows @ self.matrix + at_bounds, terms, gap=float(gap))

    def _program(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float,
        slacks: Slacks | None,
    ) -> tuple[Program, Array, Array, float]:
        """Return the program in units near one, and those of its unknowns, rows and cost."""
        x, affine = local.center.z, self.polyhedron
        extra = 0 if slacks is None else slacks.matrix.shape[1]
        rows = local.values.size + self.general.size
        small = (
            x.size + extra + rows <= DENSE_ORDER
            or not sp.issparse(curvature.hessian)
            and x.size + extra <= DENSE_ORDER / 3
        )
        form: Any = dense if small else sp.csr_array
        matrix = (np.vstack if small else sp.vstack)([form(local.jacobian), form(self.matrix)])
        offset = affine.offset[self.general]
        values = np.concatenate([local.values + margins, self.matrix @ x + offset])
        rounding = 4 * EPSILON * (abs(matrix) @ np.abs(x))

        units, slope = curvature.metric**-0.5, local.slope
        hessian = curvature.hessian if curvature.rows is None else curvature.rows.T @ curvature.rows
        diagonal, (lower, upper) = np.full(x.size, 1 / beta), self.limits - x
        if hessian is not None:
            hessian = scale_rows(scale_columns(form(hessian), units), units)
            diagonal = np.maximum(diagonal, LEAST_CURVATURE * hessian.diagonal())
        if slacks is not None:
            assert slacks.price is None
            matrix = _beside(matrix, -form(slacks.matrix))
            units, slope = np.append(units, np.ones(extra)), np.append(slope, np.zeros(extra))
            lower, upper = np.append(lower, [-np.inf] * extra), np.append(upper, [np.inf] * extra)
            diagonal = np.append(diagonal, np.ones(extra))
        hessian, slope = _plus_diagonal(hessian, diagonal, small), slope * units
        cost = max(np.abs(slope).max(initial=0), hessian.diagonal().max(initial=0))

        matrix = scale_columns(matrix, units)
        # A gradient that has all but underflowed must not make its row overflow.
        norms = np.maximum(row_norms(matrix), np.abs(values) / LARGEST_VALUE + np.finfo(float).tiny)
        if not np.isfinite(cost + norms.sum() + values.sum()):
            raise SubproblemFailure("the subproblem's data is not finite")
        program = Program(
            hessian / cost,
            slope / cost,
            scale_rows(matrix, 1 / norms),
            values / norms,
            np.concatenate([local.constraints.equality, affine.equality[self.general]]),
            rounding / norms,
            np.minimum(lower, upper) / units,
            upper / units,
        )
        return program, units, norms, cost

    def _face(self, optimum: Optimum, count: int) -> Face:
        size = self.limits.shape[1]
        fixed = (optimum.active.sides != 0) & (optimum.at_bounds != 0)
        active = (optimum.active.rows & (optimum.multipliers != 0))[count:]
        normals = self.matrix[np.flatnonzero(active | self.polyhedron.equality[self.general])]
        return Face(fixed[:size] | (self.limits[0] == self.limits[1]), normals)

    def _duals(self, of_rows: Array, at_bounds: Array) -> dict[Any, Array]:
        multipliers = np.zeros(self.polyhedron.size)
        multipliers[self.general] = of_rows
        for side, active in enumerate((at_bounds < 0, at_bounds > 0)):
            owned = active & (self.owners[side] >= 0)
            multipliers[self.owners[side, owned]] = (at_bounds / self.factors[side])[owned]
        return self.polyhedron.duals(multipliers)


def _beside(matrix: Matrix, columns: Matrix) -> Matrix:
    """Append columns that reach only the first rows."""
    missing = (matrix.shape[0] - columns.shape[0], columns.shape[1])
    if sp.issparse(matrix):
        return sp.hstack([matrix, sp.vstack([columns, sp.csr_array(missing)])], format="csr")
    return np.hstack([matrix, np.vstack([columns, np.zeros(missing)])])


def _plus_diagonal(hessian: Matrix | None, diagonal: Array, small: bool) -> Matrix:
    """Return the sum, with the Hessian padded to the diagonal's length."""
    if small:
        total = np.diag(diagonal)
        if hessian is not None:
            total[: len(hessian), : len(hessian)] += hessian
        return total
    total = sp.diags_array(diagonal, format="csr")
    if hessian is None:
        return total
    hessian.resize(total.shape)
    return total + hessian
