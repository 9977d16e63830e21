"""The part of an affine form that reads one source, set up for fast products."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives.sources import Source
from cvxpy_fpa.numerics.arrays import Array, Matrix

_CSR_FROM = 1_000


def distinct(keys: Array) -> tuple[Array, Array]:
    """Return the distinct keys in order, and the position of each key among them."""
    order = keys.argsort(kind="stable")  # quick on keys that are nearly in order
    keys, fresh = keys[order], np.ones(keys.size, dtype=bool)
    fresh[1:] = keys[1:] != keys[:-1]
    positions = np.empty_like(order)
    positions[order] = fresh.cumsum() - 1
    return keys[fresh], positions


def _selector(indices: Array) -> slice | Array:
    """Return distinct indices as a slice if they are consecutive."""
    first, last = int(indices[0]), int(indices[-1])
    if last - first + 1 == indices.size and (indices.size < 3 or (np.diff(indices) == 1).all()):
        return slice(first, last + 1)
    return indices


class LinearBlock:
    """The map ``output[rows[k]] += weights[k] * source[entries[k]]``, with sorted rows.

    ``forward`` maps ``source[reads]`` to ``output[writes]``, and ``backward`` is its transpose.
    Both may return their argument. Neither multiplies by a zero, so an infinite entry stays in
    its own rows.
    """

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]

    def __init__(
        self, source: Source, size: int, rows: Array, entries: Array, weights: Array
    ) -> None:
        self.source, self.size = source, size
        self.rows, self.entries, self.weights = rows, entries, weights
        (written, local_rows), (read, local_entries) = distinct(rows), distinct(entries)
        shape = (written.size, read.size)
        self.copies = False
        if shape == (weights.size, weights.size):
            read = entries
            self.copies = bool((weights == 1).all())
            self.forward = self.backward = np.asarray if self.copies else weights.__mul__
        elif written.size * read.size == weights.size:
            core = np.empty(shape)
            core[local_rows, local_entries] = weights
            self.forward, self.backward = core.dot, core.T.dot
        elif weights.size < _CSR_FROM:
            self.forward = lambda x: np.bincount(local_rows, weights * x[local_entries])
            self.backward = lambda y: np.bincount(local_entries, weights * y[local_rows])
        else:
            index = np.int32 if weights.size < 2**31 else np.int64
            places = local_rows.astype(index), local_entries.astype(index)
            sparse = sp.csr_array((weights, places), shape=shape)
            self.forward, self.backward = sparse.dot, sparse.T.dot
        self.writes, self.reads = _selector(written), _selector(read)
        self.writes_all = written.size == size
        self.reads_all = read.size == source.size and isinstance(self.reads, slice)

    def pull(self, cotangent: Array, totals: dict[Source, Array]) -> None:
        """Add the transpose's image to the source's total, which shares no memory."""
        image = self.backward(cotangent if self.writes_all else cotangent[self.writes])
        total = totals.get(self.source)
        if total is None:
            if self.reads_all:
                totals[self.source] = image.copy() if self.copies else image
                return
            total = totals[self.source] = np.zeros(self.source.size)
        total[self.reads] += image

    def pull_squares(self, row_weights: Array, totals: dict[Source, Array]) -> None:
        """Add the weighted sums of squares of the columns to the source's total."""
        if self.source not in totals:
            totals[self.source] = np.zeros(self.source.size)
        np.add.at(totals[self.source], self.entries, row_weights[self.rows] * self.weights**2)

    @cached_property
    def matrix(self) -> Matrix | None:
        """The map as a CSR array, or None if it is the identity."""
        if self.copies and self.reads_all and self.writes_all:
            return None
        shape = (self.size, self.source.size)
        return sp.csr_array((self.weights, (self.rows, self.entries)), shape=shape)


def chain(left: Matrix | None, right: Matrix | None) -> Matrix | None:
    """Return ``left @ right``, where None is the identity."""
    if left is None:
        return right
    return left if right is None else left @ right


def real_matrix(matrix: Matrix, complex_operand: bool) -> Matrix:
    """Return the real matrix that maps a flat operand to its interleaved complex image."""
    kron = sp.kron if sp.issparse(matrix) else np.kron
    parts = slice(2 if complex_operand else 1)
    rotation = np.array([[0.0, -1.0], [1.0, 0.0]])
    real = kron(matrix.real, np.eye(2)[:, parts]) + kron(matrix.imag, rotation[:, parts])
    return sp.csr_array(real) if sp.issparse(real) else real


def total(matrices: list[Matrix | None], shape: tuple[int, int]) -> Matrix | None:
    """Return the sum of dense and sparse matrices, where None is the identity."""
    if len(matrices) == 1:
        return matrices[0]
    parts = [sp.eye_array(shape[0]) if matrix is None else matrix for matrix in matrices]
    sparse = [part.tocoo() for part in parts if sp.issparse(part)] or [sp.coo_array(shape)]
    data, row, column = (
        np.concatenate([getattr(part, name) for part in sparse]) for name in ("data", "row", "col")
    )
    result = sp.csr_array((data, (row, column)), shape=shape)
    return sum((part for part in parts if not sp.issparse(part)), result)
