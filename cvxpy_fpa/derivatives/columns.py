"""A single-precision copy of some of a dense matrix's columns, updated in place."""

from __future__ import annotations

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, doubles

LARGEST_SHARE = 0.45  # of the columns; more would cost memory and save little
_ROWS_AT_ONCE = 128


class ColumnSubset:
    """``rows[k]`` is the matrix's column ``columns[k]``."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        height, width = matrix.shape
        single = np.complex64 if matrix.dtype.kind == "c" else np.float32
        # Pages are claimed only as they are filled.
        self._store: Array = np.empty((int(LARGEST_SHARE * width), height), single)
        self._outside = np.ones(width, dtype=bool)
        self.columns = np.empty(0, dtype=int)
        self.rows = self._store[:0]

    def covers(self, vector: Array) -> bool:
        """Whether the vector is zero outside the columns held."""
        return not np.logical_and(vector, self._outside).any()

    def forward(self, operand: Array) -> Array:
        """Return the matrix times a vector that the columns cover."""
        return _single_product(self.rows.T, operand[self.columns])

    def adjoint(self, cotangent: Array) -> Array:
        """Return the conjugate transpose of the columns, times a vector."""
        return _single_product(self.rows, cotangent.conj()).conj()

    def hold(self, wanted: Array) -> bool:
        """Hold the columns of a mask, or return False if they are too many."""
        count = int(wanted.sum())
        if count > len(self._store):
            return False
        new = np.flatnonzero(wanted & self._outside)
        held = self.columns.size
        if held + new.size > min(1.2 * count, len(self._store)):
            held = self._drop(~wanted[self.columns])
        target = self._store[held : held + new.size]
        self._copy(new, target)
        self.columns = np.concatenate([self.columns[:held], new])
        self.rows = self._store[: self.columns.size]
        self._outside[:] = True
        self._outside[self.columns] = False
        return True

    def _copy(self, new: Array, target: Array) -> None:
        """Read the matrix in its own order, in blocks that stay in the cache."""
        matrix = self._matrix
        if matrix.flags.f_contiguous:
            for row, column in zip(target, new, strict=True):
                row[:] = matrix[:, column]
            return
        for start in range(0, matrix.shape[0], _ROWS_AT_ONCE):
            block = slice(start, start + _ROWS_AT_ONCE)
            target[:, block] = matrix[block].take(new, axis=1).T

    def _drop(self, unwanted: Array) -> int:
        """Move the last wanted columns into the gaps, and return how many remain."""
        held = int((~unwanted).sum())
        gaps, late = np.flatnonzero(unwanted[:held]), held + np.flatnonzero(~unwanted[held:])
        self._store[gaps] = self._store[late]
        self.columns[gaps] = self.columns[late]
        return held


def _single_product(matrix: Array, vector: Array) -> Array:
    size = np.abs(vector).max(initial=0) or 1.0  # keeps the vector within single precision's range
    if vector.dtype.kind == "c" and matrix.dtype.kind != "c":
        return _single_product(matrix, vector.real) + 1j * _single_product(matrix, vector.imag)
    return size * doubles(matrix @ (vector / size).astype(matrix.dtype))
