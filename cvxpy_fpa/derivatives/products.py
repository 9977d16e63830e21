"""Products with a large constant matrix or a matrix-free operator."""

from __future__ import annotations

from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives.blocks import chain, real_matrix
from cvxpy_fpa.derivatives.columns import ColumnSubset
from cvxpy_fpa.derivatives.forms import flatten, unflatten
from cvxpy_fpa.derivatives.sources import Argument, Gather, Source
from cvxpy_fpa.numerics.arrays import Array, Matrix, Point, doubles

_PROBES = 2
_TINY_CHANGE = 1e-7  # single precision's error in such a change is double's in the whole
# Shares of the columns that are gathered faster than the whole matrix is read.
_FEW_COLUMNS, _FEW_STRIDED_COLUMNS = 0.15, 0.03
_WORTH_GATHERING = 1e6


def column_squares(matrix: Matrix, weights: Array | None = None) -> Array:
    """Return ``sum_i weights[i] * abs(matrix[i, j])**2``, with no temporary of a dense matrix."""
    if sp.issparse(matrix):
        return (np.ones(matrix.shape[0]) if weights is None else weights) @ abs(matrix).power(2)
    if matrix.dtype.kind == "c":
        if matrix.flags.c_contiguous:
            return column_squares(matrix.view(float), weights).reshape(-1, 2).sum(axis=1)
        return column_squares(matrix.real, weights) + column_squares(matrix.imag, weights)
    if weights is None:
        return np.einsum("ij,ij->j", matrix, matrix)
    return np.einsum("i,ij,ij->j", weights, matrix, matrix)


def multiply(matrix: Matrix, operand: Array) -> Array:
    """Return ``matrix @ operand`` without casting a real matrix to complex."""
    if operand.dtype.kind != "c" or matrix.dtype.kind == "c":
        return matrix @ operand
    return matrix @ operand.real.copy() + 1j * (matrix @ operand.imag.copy())


class Product(Source):
    """The node ``matrix @ argument``.

    Parameters
    ----------
    matrix : ndarray, sparse array or linear map
        Never copied. A linear map has ``shape``, ``dtype``, ``forward`` and ``adjoint``.
    argument : Function
        A vector or a matrix, with no offset.
    squares : ndarray, optional
        The squared norms of the matrix's columns, if they are known.

    Attributes
    ----------
    matrix_free : bool
    entries : int
        The number of stored entries; 0 if matrix-free.
    seconds : float
        The time spent in `forward` and `adjoint`.
    """

    def __init__(self, matrix: Any, argument: Argument, squares: Array | None = None) -> None:
        self._complex_matrix = np.dtype(matrix.dtype).kind == "c"
        shape = (matrix.shape[0], *argument.shape[1:])
        super().__init__(shape, self._complex_matrix or argument.is_complex, [argument])
        self.matrix, self.argument = matrix, argument
        self.is_affine = argument.is_affine
        self.matrix_free = not (isinstance(matrix, np.ndarray) or sp.issparse(matrix))
        self.entries: int = 0 if self.matrix_free else matrix.size
        self.seconds = 0.0
        self._transpose: Any = None if self.matrix_free else matrix.T
        self._working_set: ColumnSubset | None = None
        self._narrow: ColumnSubset | None = None
        self._last_forward: tuple[Array, Array] | None = None
        self._latest: tuple[Array, Array] | None = None  # the last forward product, if narrow
        self._last_adjoint: tuple[Array, Array] | None = None
        if squares is not None:
            self.squares = squares

    def forward(self, operand: Array) -> Array:
        """Return ``matrix @ operand``, for a real or complex vector or matrix."""
        start = perf_counter()
        subset, known = self._narrow, self._latest
        if not operand.any():
            image = np.zeros(self.shape, np.result_type(self.matrix.dtype, operand))
        elif self.matrix_free:
            image = doubles(self.matrix.forward(operand))
        elif subset and known and subset.covers(change := operand - known[0]):
            image = known[1] + subset.forward(change)
        else:
            image = self._exact_forward(operand)
        self._latest = self._reference(operand, image) if subset else None
        self.seconds += perf_counter() - start
        return image

    def _exact_forward(self, operand: Array) -> Array:
        if self._gather is None:
            return multiply(self.matrix, operand)
        subset, known = self._working_set, self._last_forward
        if subset and known and subset.covers(change := operand - known[0]):
            lengths = [self.squares @ np.abs(vector) ** 2 for vector in (change, operand)]
            if lengths[0] <= _TINY_CHANGE**2 * lengths[1]:
                return known[1] + subset.forward(change)
        share = _FEW_COLUMNS if self.matrix.flags.f_contiguous else _FEW_STRIDED_COLUMNS
        if self.entries >= _WORTH_GATHERING and np.count_nonzero(operand) <= share * operand.size:
            used = np.flatnonzero(operand)
            image = multiply(self.matrix[:, used], operand[used])
        else:
            image = multiply(self.matrix, operand)
        self._last_forward = self._reference(operand, image)
        return image

    def adjoint(self, cotangent: Array) -> Array:
        """Return the conjugate transpose of the matrix times ``cotangent``."""
        start = perf_counter()
        subset, known = self._narrow, self._last_adjoint
        if self.matrix_free:
            image = doubles(self.matrix.adjoint(cotangent))
        elif subset and known:
            part = known[1][subset.columns] + subset.adjoint(cotangent - known[0])
            image = np.zeros(self.matrix.shape[1], part.dtype)
            image[subset.columns] = part
        else:
            image = self._exact_adjoint(cotangent)
            self._last_adjoint = self._reference(cotangent, image)
        self.seconds += perf_counter() - start
        return image

    def _exact_adjoint(self, cotangent: Array) -> Array:
        if self._complex_matrix:
            return (self._transpose @ cotangent.conj()).conj()
        return multiply(self._transpose, cotangent)

    def _reference(self, vector: Array, image: Array) -> tuple[Array, Array] | None:
        """Copy a product for narrow ones to build on, if there can be any."""
        return None if self._gather is None else (vector.copy(), image.copy())

    def narrow(self, coordinates: Array, point: Point) -> bool:
        """Skip the columns that a mask over ``z`` does not reach, if that pays.

        Products are then taken in single precision, but only of the change since ``point``, and
        then since the last one. So the error between two points shrinks with the steps.
        """
        gather = self._gather
        if gather is None or not 1e-50 < self.squares.max() < 1e50:
            return False
        self._latest = self._reference(
            self.argument.shaped(point, self.argument.shape),
            unflatten(self.output(point), self.shape, self.is_complex),
        )
        start = perf_counter()
        wanted: Any = coordinates[gather.index].reshape(self.matrix.shape[1], -1).any(axis=1)
        subset = self._working_set = self._working_set or ColumnSubset(self.matrix)
        self._narrow = subset if subset.hold(wanted) else None
        self.seconds += perf_counter() - start
        return self._narrow is not None

    def widen(self) -> None:
        """Make products exact again."""
        self._narrow = None

    def release(self, keep_columns: bool = False) -> None:
        """End a run, and free the copy of the working set's columns unless a re-solve is likely."""
        self._narrow = self._latest = self._last_forward = self._last_adjoint = None
        self._working_set = self._working_set if keep_columns else None

    @cached_property
    def _gather(self) -> Gather | None:
        suitable = isinstance(self.matrix, np.ndarray) and len(self.shape) == 1 and self.is_affine
        return self.argument.gather() if suitable else None

    def output(self, point: Point) -> Array:
        store: dict[Any, Any] = point.products if self.is_affine else point.memo
        image = store.get(self)
        if image is None:
            image = flatten(
                self.forward(self.argument.shaped(point, self.argument.shape)), self.is_complex
            )
            store[self] = image
        return image

    def pull(self, point: Point, cotangent: Array) -> list[tuple[Argument, Array]]:
        image = self.adjoint(unflatten(cotangent, self.shape, self.is_complex))
        return [(self.argument, flatten(image, self.argument.is_complex))]

    def pull_rows(self, point: Point, rows: Matrix | None) -> list[tuple[Argument, Matrix]]:
        if not self.matrix_free:
            return [(self.argument, chain(rows, self.explicit))]
        seeds = np.eye(self.size) if rows is None else doubles(rows)
        return [(self.argument, np.array([self.pull(point, seed)[0][1] for seed in seeds]))]

    @cached_property
    def squares(self) -> Array:
        """The squared norms of the columns. If matrix-free, an estimate of their mean."""
        if not self.matrix_free:
            return column_squares(self.matrix)
        width = self.matrix.shape[1]
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, width))
        energy = np.mean([np.linalg.norm(self.forward(probe)) ** 2 for probe in probes])
        return np.full(width, energy / width)

    def pull_squares(self, weights: Array) -> Array:
        """Return the weighted sums of squares of the real map's columns.

        Weights are averaged over real and imaginary parts and over the operand's columns.
        """
        by_row = weights.reshape(self.shape[0], -1).mean(axis=1)
        if self.matrix_free or np.ptp(by_row) == 0:
            squares = by_row.mean() * self.squares
        else:
            squares = column_squares(self.matrix, by_row)
        return squares.repeat(self.argument.size // squares.size)

    @cached_property
    def explicit(self) -> Matrix:
        """The real matrix that maps the flat argument to the flat output. Not if matrix-free."""
        matrix = self.matrix
        if self.shape[1:] not in ((), (1,)):
            matrix = sp.kron(sp.csr_array(matrix), sp.eye_array(self.shape[1]), format="csr")
        return real_matrix(matrix, self.argument.is_complex) if self.is_complex else matrix
