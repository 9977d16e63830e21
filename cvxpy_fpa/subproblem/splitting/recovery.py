"""From an iterate of ADMM to a point with exact zeros that meets the bounds and the equalities."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxpy_fpa.numerics.arrays import NOISE, Array
from cvxpy_fpa.numerics.linalg import iterative_least_squares
from cvxpy_fpa.prox.operators import GroupNorms, Intervals, Kinked
from cvxpy_fpa.subproblem.splitting.admm import SplitIterate
from cvxpy_fpa.subproblem.splitting.program import SplitProgram

LSQR_TOLERANCE, LSQR_STEPS = 1e-12, 100  # for a larger one: the aim, and the most steps


class Recovery:
    """Reads unknowns from the proxes that act on them directly, then restores the equalities.

    Attributes
    ----------
    steps : int
        LSQR's steps in the last search, each of which costs about an iteration of ADMM.
    """

    def __init__(self, program: SplitProgram, units: Array, ties: bool) -> None:
        self.program, self.units, self.steps = program, units, 0
        rows, columns, coefficients = program.stack.selection
        self._direct = []
        for function, own, direct in sorted(program.blocks, key=lambda b: b.function.width == 1):
            if direct:
                inside = (own.start <= rows) & (rows < own.stop)
                self._direct.append(
                    (function, own, rows[inside], columns[inside], coefficients[inside])
                )
        self._direct.sort(key=lambda entry: entry[0].is_set)
        self._lower, self._upper = np.full(units.size, -np.inf), np.full(units.size, np.inf)
        for function, own, at, column, coefficient in self._direct:
            if isinstance(function, Intervals):
                ends = np.array([function.low, function.high])[:, at - own.start]
                ends = np.sort((ends - program.offset[at]) / coefficient, axis=0) + 0.0
                np.maximum.at(self._lower, column, ends[0])
                np.minimum.at(self._upper, column, ends[1])
        self._differences = _differences(program) if ties else None
        squares = program.stack.row_squares(units) if program.equalities.any() else 1.0
        self._scales = program.equalities / np.sqrt(np.where(squares > 0, squares, 1.0))

    def points(self, now: SplitIterate) -> Iterator[Array]:
        """Yield candidates: first with the zeros kept, then with those that the equalities move."""
        x, offset, self.steps = now.x.copy(), self.program.offset, 0
        held, values = np.zeros(x.size, dtype=bool), np.zeros(x.size)
        for function, own, rows, columns, coefficients in self._direct:
            copies = (now.z[rows] - offset[rows]) / coefficients
            if isinstance(function, Kinked | Intervals):
                at = rows - own.start
                exact = (now.z[rows] == function.low[at]) | (now.z[rows] == function.high[at])
            else:
                exact = (now.z[rows] == 0) & (isinstance(function, GroupNorms) or function.is_set)
                x[columns] = copies if function.width is None or function.is_set else x[columns]
            held[columns[exact]], values[columns[exact]] = True, copies[exact] + 0.0
        x = np.where(held, values, x)
        x, held = self._levelled(np.clip(x, self._lower, self._upper), now.z, held)
        yield self._on_equalities(x, now.z, ~held)
        inside = (self._lower < x) & (x < self._upper)
        if self._scales.any() and (inside & held).any():
            yield self._on_equalities(x, now.z, inside)

    def _levelled(self, x: Array, z: Array, held: Array) -> tuple[Array, Array]:
        """Give one value to unknowns whose differences the proxes set to zero, and hold them."""
        if self._differences is None:
            return x, held
        rows, pairs = self._differences
        if not (pairs := pairs[z[rows] == 0]).size:
            return x, held
        graph = sp.coo_array((np.ones(len(pairs), dtype=bool), pairs.T), (x.size, x.size))
        count, piece = connected_components(graph, directed=False)
        sizes = np.bincount(piece)
        levels = np.bincount(piece, x, count) / sizes
        levels[piece[held]] = x[held]
        x = np.clip(np.where(held, x, levels[piece]), self._lower, self._upper)
        return x, held | (sizes > 1)[piece]

    def _on_equalities(self, x: Array, z: Array, free: Array) -> Array:
        stack, scales, units = self.program.stack, self._scales, self.units * free
        if not scales.any():
            return x
        residual = scales * (z - stack.forward(x) - self.program.offset)
        size, length = np.abs(x / self.units).max(), np.linalg.norm(residual)
        if length <= NOISE * size:
            return x
        move, steps = iterative_least_squares(
            lambda d: scales * stack.forward(units * d),
            lambda r: units * stack.adjoint(scales * r),
            residual,
            stack.columns,
            LSQR_STEPS,
            target=LSQR_TOLERANCE * size,
            tolerance=LSQR_TOLERANCE,
        )
        self.steps += steps
        return np.clip(x + units * move, self._lower, self._upper)


def _differences(program: SplitProgram) -> tuple[Array, Array]:
    """Return the rows that are a multiple of the difference of two unknowns, and those pairs."""
    sparse = program.stack.sparse
    rows = np.flatnonzero(np.diff(sparse.indptr) == 2)
    at = sparse.indptr[rows][:, None] + np.arange(2)
    plain = (sparse.data[at].sum(axis=1) == 0) & (program.offset[rows] == 0)
    return rows[plain], sparse.indices[at[plain]]
