"""Factorisations of ``diag(d) + K' diag(w) K``, chosen by the structure of ``K``."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxpy_fpa.numerics.arrays import Array, Matrix
from cvxpy_fpa.numerics.linalg import (
    FLOPS_PER_ENTRY,
    SPARSE_ENTRY_COST,
    LinearMap,
    SparseLDL,
    banded_cholesky,
    cholesky,
)
from cvxpy_fpa.subproblem.splitting.stack import Stack, majorant

SMALL_ORDER = 150  # up to here a dense factorisation beats sparse algebra's overhead
LARGEST_ORDER = 2500  # a dense factorisation of this order takes under a second
NARROW_BAND = 32  # up to here a band's dense factor beats a sparse one
FILLED_BAND = 4  # a band wider than the matrix over this fills in, so dense factors are faster
LARGEST_ENVELOPE = 2e7  # unknowns times bandwidth that is factorised: a 256 x 256 image
LARGEST_PATTERN = 1e7  # products that form the sparse part's entries: 80 MB
PLANAR_FILL = 2.5  # a row of a planar graph's factor, over the root of the bandwidth


class SplitSystem:
    """What the weights do not change: the ordering, the pattern and the costs.

    Parts that cannot be factorised cheaply are replaced by a diagonal that is no smaller, which
    turns ADMM into the primal-dual method of Chambolle and Pock (2011).

    Parameters
    ----------
    wide : bool
        Whether to factorise a sparse part that is no narrow band.

    Attributes
    ----------
    exact : bool
        Whether no part is replaced.
    factor_cost, solve_cost : float
        In matrix entries read.
    """

    def __init__(self, stack: Stack, units: Array, wide: bool = True) -> None:
        self.stack, self.units = stack, units
        size, rows = stack.columns, len(stack.dense)
        self._factors = SparseLDL()
        self._norms: dict[int, Array] = {}
        self._whole = size <= min(LARGEST_ORDER, max(2 * rows, SMALL_ORDER))
        self._dense_exact = self._whole or rows <= LARGEST_ORDER
        self._order: Array | None = None
        self.band: int = size
        if not self._whole:
            self._order, self.band = ordering(stack.sparse)
        if wide and size <= min(LARGEST_ORDER, FILLED_BAND * self.band):
            self._whole, self._dense_exact, self._order = True, True, None
        fits = wide and size * self.band <= LARGEST_ENVELOPE
        self._sparse_exact = self._whole or self.band <= NARROW_BAND or fits
        self.exact = self._dense_exact and self._sparse_exact and not stack.implicit
        if self._whole:
            self.solve_cost = float(size**2)
            self.factor_cost = size**2 * (rows + size / 3) / FLOPS_PER_ENTRY
        else:
            # The band is about as wide as the largest separator, whose factor is dense.
            band = self.band * self._sparse_exact
            depth = min(band, PLANAR_FILL * np.sqrt(band) + band**2 / size)
            self.solve_cost = SPARSE_ENTRY_COST * size * (1 + depth) + 2 * rows * size
            self.factor_cost = SPARSE_ENTRY_COST * (size * (1 + depth) * (1 + depth / 2) + band**3)
            self.factor_cost += rows**2 * (size + rows) / FLOPS_PER_ENTRY

    def factor(self, diagonal: Array, weights: Array) -> LinearMap:
        """Return the solver for these weights, or raise ``LinAlgError``."""
        stack = self.stack
        for k, (part, rows) in enumerate(zip(stack.implicit, stack.implicit_rows, strict=True)):
            # A block's weights only ever change by a common factor.
            scale = weights[rows][0]
            if k not in self._norms:
                self._norms[k] = part.majorant(weights[rows] / scale, self.units)
            diagonal = diagonal + scale * self._norms[k]
        of_sparse, of_dense = weights[stack.sparse_rows], weights[stack.dense_rows]
        if not self._dense_exact:
            return self._sparse_solver(diagonal + self._dense_majorant(of_dense), of_sparse)
        scaled = np.sqrt(of_dense)[:, None] * stack.dense
        if self._whole:
            matrix = scaled.T @ scaled
            row, column, products = self._pattern
            matrix[row, column] += products @ of_sparse
            matrix.flat[:: len(matrix) + 1] += diagonal
            return cholesky(matrix)
        inner = self._sparse_solver(diagonal, of_sparse)
        if not len(scaled):
            return inner
        # Woodbury's identity
        solved = inner(scaled.T)
        outer = cholesky(scaled @ solved + np.eye(len(scaled)))
        return lambda rhs: inner(rhs) - solved @ outer(rhs @ solved)

    def row_shares(self, move: Array, of_rows: Array, weights: Array) -> Array:
        """Return each row's share of a move's squared length in the matrix, or in its stand-in."""
        stack, shares = self.stack, weights * of_rows**2
        if not self._sparse_exact:
            magnitudes, rows = abs(stack.sparse), stack.sparse_rows
            spread = (magnitudes @ self.units) * (magnitudes @ (move**2 / self.units))
            shares[rows] = weights[rows] * spread
        for k, rows in enumerate(stack.implicit_rows):
            shares[rows] = weights[rows][0] * (self._norms[k] @ move**2) / (rows.stop - rows.start)
        return shares

    def _dense_majorant(self, weights: Array) -> Array:
        dense = self.stack.dense
        return majorant(lambda x: (weights * (dense @ x)) @ dense, self.units)

    def _sparse_solver(self, diagonal: Array, weights: Array) -> LinearMap:
        sparse, size = self.stack.sparse, self.stack.columns
        if not (self.band and self._sparse_exact):
            magnitudes = abs(sparse)
            total = diagonal + (weights * (magnitudes @ self.units)) @ magnitudes / self.units
            return lambda rhs: (rhs.T / total).T
        if self.band > NARROW_BAND:
            return self._sparse_factors(diagonal, weights)
        order, place = self._order, self._place
        row, column, products = self._pattern
        bands = np.zeros((self.band + 1, size), order="F")
        bands[row - column, column] = products @ weights
        bands[0] += diagonal[order]
        solve = banded_cholesky(bands)
        return lambda rhs: solve(rhs[order])[place]

    def _sparse_factors(self, diagonal: Array, weights: Array) -> LinearMap:
        """Factorise in place of the last factors, whose ordering and pattern are kept."""
        row, column, products = self._pattern
        entries, size = products @ weights, diagonal.size
        entries[row == column] += diagonal
        upper = sp.csc_array((entries, column, np.searchsorted(row, np.arange(size + 1))))
        return self._factors.factorise(upper)

    @cached_property
    def _place(self) -> Array:
        return np.arange(self.stack.columns) if self._order is None else np.argsort(self._order)

    @cached_property
    def _pattern(self) -> tuple[Array, Array, Matrix]:
        """The sparse part's lower triangle, and the matrix that maps weights to its entries."""
        sparse, size = self.stack.sparse, self.stack.columns
        counts, columns = np.diff(sparse.indptr), self._place[sparse.indices]
        rows = np.arange(counts.size).repeat(counts)
        partners = counts[rows]
        first = np.arange(rows.size).repeat(partners)
        shift = sparse.indptr[rows] - np.cumsum(partners) + partners
        second = np.arange(first.size) + shift[first]
        lower = columns[first] >= columns[second]
        first, second = first[lower], second[lower]
        cells = np.append(columns[first] * size + columns[second], np.arange(size) * (size + 1))
        cells, cell = np.unique(cells, return_inverse=True)
        entries = (sparse.data[first] * sparse.data[second], (cell[: first.size], rows[first]))
        return cells // size, cells % size, sp.csr_array(entries, (cells.size, counts.size))


def ordering(sparse: Matrix) -> tuple[Array | None, int]:
    """Return an order of the unknowns in which ``K' K`` has a narrow band, and its half width."""
    counts = np.diff(sparse.indptr)
    if counts.max(initial=0) <= 1:
        return None, 0
    if counts @ counts.astype(float) > LARGEST_PATTERN:
        return None, sparse.shape[1]
    pattern = sp.csr_array(abs(sparse).T @ abs(sparse))
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.intp)
    place, (row, column) = np.argsort(order), pattern.nonzero()
    band = int(np.abs(place[row] - place[column]).max())
    return order if band <= NARROW_BAND else None, band
