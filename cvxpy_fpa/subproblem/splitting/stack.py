"""A linear map as sparse rows, then dense rows, then matrix-free ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives import Function
from cvxpy_fpa.numerics.arrays import Array, Matrix, Point, norm
from cvxpy_fpa.numerics.clock import checkpoint

PROBES = 4  # random products that estimate a matrix-free map's row norms
POWER_STEPS, POWER_SAFETY = 20, 1.1  # the power method approaches a norm from below
DENSE_SPEEDUP = 10  # dense algebra is this much faster for each entry
FEW_ROWS, LONG_ROW = 4, 32  # so few long rows, such as a trace, are cheaper beside a band


@dataclass(frozen=True, eq=False)
class Implicit:
    """The linear ``function`` of the first unknowns, plus ``rest`` times them all."""

    function: Function
    rest: Matrix
    coordinates: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rest.shape

    def forward(self, x: Array) -> Array:
        image = self.function.value(Point(x[: self.coordinates]))
        return image + self.rest @ x if self.rest.nnz else image

    def adjoint(self, y: Array) -> Array:
        total = y @ self.rest if self.rest.nnz else np.zeros(self.shape[1])
        total[: self.coordinates] += self.function.pullback(self._origin, y)
        return total

    def restricted(self, rows: Array, columns: Array) -> Array:
        """Write out what two masks select, with one product for each row or each column."""
        by_rows = np.count_nonzero(rows) < np.count_nonzero(columns)
        seeds, read = (rows, columns) if by_rows else (columns, rows)
        lines = np.empty((np.count_nonzero(seeds), np.count_nonzero(read)))
        for line, k in zip(lines, np.flatnonzero(seeds), strict=True):
            checkpoint()
            seed = 1.0 * (np.arange(seeds.size) == k)
            line[:] = (self.adjoint(seed) if by_rows else self.forward(seed))[read]
        return lines if by_rows else lines.T

    @cached_property
    def _origin(self) -> Point:
        return Point(np.zeros(self.coordinates))

    def majorant(self, weights: Array, units: Array) -> Array:
        """Return a diagonal that is at least ``K' diag(weights) K``."""
        return majorant(lambda x: self.adjoint(weights * self.forward(x)), units)


def majorant(times: Callable[[Array], Array], units: Array) -> Array:
    """Return a diagonal above a positive semidefinite map, by the power method."""
    x = np.random.default_rng(0).standard_normal(units.size)
    for _ in range(POWER_STEPS):
        x = units * times(units * x / (norm(x) or 1.0))
    return POWER_SAFETY * norm(x) * (x != 0) / units**2


def stored(matrix: Matrix) -> Matrix:
    """Return a sparse matrix as it is, or dense if it would fill in ``K' K``."""
    counts, cells = np.diff(matrix.indptr).astype(float), matrix.shape[0] * matrix.shape[1]
    full = counts.max() > 3 and counts @ counts > cells and cells <= DENSE_SPEEDUP * matrix.nnz
    border = counts.size <= FEW_ROWS and counts.max() > LONG_ROW
    return matrix.toarray() if full or border else matrix


def _widened(matrix: Matrix | Implicit, columns: int) -> Any:
    if matrix.shape[1] == columns:
        return matrix
    if isinstance(matrix, Implicit):
        return replace(matrix, rest=_widened(matrix.rest, columns))
    if sp.issparse(matrix):
        return sp.csr_array(
            (matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], columns)
        )
    return np.pad(matrix, ((0, 0), (0, columns - matrix.shape[1])))


class Stack:
    """The map ``K``. Any of its three parts may have no rows.

    Attributes
    ----------
    places : list of slice
        The rows of each map given to `of`.
    """

    places: list[slice]

    @classmethod
    def of(cls, maps: Sequence[Matrix | Implicit], columns: int) -> Stack:
        """Return the stack of maps of any kind, in any order."""
        kinds = [2 if isinstance(m, Implicit) else 0 if sp.issparse(m) else 1 for m in maps]
        sparse, dense, implicit = (
            [_widened(m, columns) for m, kind in zip(maps, kinds, strict=True) if kind == wanted]
            for wanted in range(3)
        )
        stack = cls(
            sp.vstack(sparse, format="csr") if sparse else sp.csr_array((0, columns)),
            dense[0] if len(dense) == 1 else np.vstack([np.empty((0, columns)), *dense]),
            implicit,
        )
        order, sizes = np.argsort(kinds, kind="stable"), np.array([m.shape[0] for m in maps], int)
        ends = np.cumsum(sizes[order])[np.argsort(order)]
        stack.places = list(map(slice, (ends - sizes).tolist(), ends.tolist()))
        return stack

    def __init__(self, sparse: Matrix, dense: Array, implicit: Sequence[Implicit] = ()) -> None:
        self.sparse, self.dense, self.implicit = sparse, dense, implicit
        self.transposed = sparse.T.tocsr()
        ends = np.cumsum([0] + [part.shape[0] for part in (sparse, dense, *implicit)]).tolist()
        self.sparse_rows, self.dense_rows, *self.implicit_rows = map(slice, ends, ends[1:])
        self.rows, self.columns = ends[-1], sparse.shape[1]

    def forward(self, x: Array) -> Array:
        if self.rows == self.sparse.shape[0]:
            return self.sparse @ x
        others = [part.forward(x) for part in self.implicit]
        return np.concatenate([self.sparse @ x, self.dense @ x, *others])

    def adjoint(self, y: Array) -> Array:
        total = self.transposed @ y[self.sparse_rows]
        if len(self.dense):
            total += y[self.dense_rows] @ self.dense
        for part, rows in zip(self.implicit, self.implicit_rows, strict=True):
            total += part.adjoint(y[rows])
        return total

    def row_squares(self, units: Array) -> Array:
        """Return each row's squared norm when the unknowns count in ``units``, or estimate it."""
        squares = [self.sparse.power(2) @ units**2]
        squares.append(np.einsum("ij,ij,j->i", self.dense, self.dense, units**2))
        rng = np.random.default_rng(0)
        for part in self.implicit:
            probes = (units * rng.choice([-1.0, 1.0], units.size) for _ in range(PROBES))
            mean = np.mean([np.mean(part.forward(probe) ** 2) for probe in probes])
            squares.append(np.full(part.shape[0], mean))
        return np.concatenate(squares)

    def restricted(self, rows: Array, columns: Array) -> Stack:
        """Return the rows and the columns that two masks select, all written out."""
        dense = [self.dense[np.ix_(rows[self.dense_rows], columns)]]
        for part, own in zip(self.implicit, self.implicit_rows, strict=True):
            dense.append(part.restricted(rows[own], columns))
        return Stack(self.sparse[rows[self.sparse_rows]][:, columns], np.vstack(dense))

    @cached_property
    def selection(self) -> tuple[Array, Array, Array]:
        """The rows that read one unknown alone, with that unknown and its coefficient."""
        rows = np.flatnonzero(np.diff(self.sparse.indptr) == 1)
        at = self.sparse.indptr[rows]
        return rows, self.sparse.indices[at], self.sparse.data[at]
