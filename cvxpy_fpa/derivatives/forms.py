"""Sparse affine forms: what the affine atoms of an expression compile to."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import Array

Shape: TypeAlias = tuple[int, ...]

# A column names one real entry of one source: ``source << SOURCE_SHIFT | entry``. Source 0 is z.
SOURCE_SHIFT = 36
ENTRY_MASK = (1 << SOURCE_SHIFT) - 1
_SCIPY_PRODUCT_FROM = 20_000
_SHARED_FROM = 1_000  # entries from which it pays to notice that a selection takes them all


def flatten(array: Any, is_complex: bool) -> Array:
    """Return an array as a real vector: interleaved if ``is_complex``, else its real part."""
    if is_complex:
        return np.ascontiguousarray(array, dtype=complex).reshape(-1).view(float)
    return np.asarray(array).real.ravel()


def unflatten(vector: Array, shape: Shape, is_complex: bool) -> Array:
    """Undo `flatten`."""
    return (np.ascontiguousarray(vector).view(complex) if is_complex else vector).reshape(shape)


def numbered(shape: Shape) -> Array:
    """Return the array whose entries are their own flat positions."""
    return np.arange(math.prod(shape)).reshape(shape)


class AffineForm:
    """An array whose entries are affine in real sources.

    Flat entry ``rows[k]`` holds the term ``weights[k] * columns[k]``. Rows are sorted, no pair of
    row and column repeats, and no weight is zero. ``offset`` has the form's shape, and is complex
    if the form is.
    """

    def __init__(self, rows: Array, columns: Array, weights: Array, offset: Array) -> None:
        if np.count_nonzero(weights) < weights.size:
            kept = weights != 0
            rows, columns, weights = rows[kept], columns[kept], weights[kept]
        self.rows, self.columns, self.weights = rows, columns, weights
        self.offset = np.asarray(offset)
        self.shape: Shape = self.offset.shape
        self.size = self.offset.size
        self.is_complex = self.offset.dtype.kind == "c"

    @classmethod
    def constant(cls, value: Array) -> AffineForm:
        """Return the form with no terms."""
        nothing = np.empty(0, dtype=np.int64)
        return cls(nothing, nothing, np.empty(0), value)

    @classmethod
    def source(cls, number: int, shape: Shape, is_complex: bool) -> AffineForm:
        """Return the form that reads a whole source."""
        size = math.prod(shape)
        entries = np.arange(2 * size if is_complex else size)
        columns = entries + (number << SOURCE_SHIFT)
        if is_complex:
            return cls(entries // 2, columns, np.tile([1, 1j], size), np.zeros(shape, complex))
        return cls(entries, columns, np.ones(size), np.zeros(shape))

    @classmethod
    def merged(cls, rows: Array, columns: Array, weights: Array, offset: Array) -> AffineForm:
        """Return the form of triplets that come in any order and may repeat."""
        if rows.size > 1:
            order = np.lexsort((columns, rows))
            rows, columns, weights = rows[order], columns[order], weights[order]
            fresh = (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])
            if not fresh.all():
                starts = np.flatnonzero(np.append(True, fresh))
                rows, columns = rows[starts], columns[starts]
                weights = np.add.reduceat(weights, starts)
        return cls(rows, columns, weights, offset)

    @cached_property
    def positions(self) -> Array:
        """The flat position of each entry. Cached, so that indexing costs what it selects."""
        return numbered(self.shape)

    @cached_property
    def counts(self) -> Array:
        """The number of terms in each entry."""
        return np.bincount(self.rows, minlength=self.size)

    @cached_property
    def _starts(self) -> Array:
        return self.counts.cumsum() - self.counts

    @cached_property
    def _flat_offset(self) -> Array:
        return self.offset.ravel()

    def with_offset(self, offset: Array) -> AffineForm:
        """Return the same terms with another offset, whose shape and type the result takes."""
        return AffineForm(self.rows, self.columns, self.weights, offset)

    def reshape(self, shape: Shape) -> AffineForm:
        """Return the same entries in another shape."""
        return self if shape == self.shape else self.with_offset(self.offset.reshape(shape))

    def span(self, position: int) -> slice:
        """Return where the terms of one flat entry lie."""
        start = int(self._starts[position])
        return slice(start, start + int(self.counts[position]))

    def restrict(self, kept: Array, offset: Array) -> AffineForm:
        """Return the terms marked in ``kept``, with the given offset."""
        if kept.all():
            return self.with_offset(offset)
        return AffineForm(self.rows[kept], self.columns[kept], self.weights[kept], offset)

    def take(self, positions: Array) -> AffineForm:
        """Return the entries at the flat ``positions``, in the shape of ``positions``."""
        entries = positions.ravel()
        if entries.size == self.size > _SHARED_FROM and (np.diff(entries) == 1).all():
            return self.reshape(positions.shape)
        counts = self.counts[entries]
        rows = np.arange(entries.size).repeat(counts)
        terms = np.arange(rows.size) + (self._starts[entries] - counts.cumsum() + counts)[rows]
        return AffineForm(
            rows, self.columns[terms], self.weights[terms], self._flat_offset[positions]
        )

    def scale(self, factor: Any) -> AffineForm:
        """Return the entrywise product with a number or with an array of the same shape."""
        factors = np.ravel(factor)[self.rows] if np.ndim(factor) else factor
        return AffineForm(self.rows, self.columns, self.weights * factors, self.offset * factor)

    def entrywise(self, part: Any) -> AffineForm:
        """Return the image under ``np.real``, ``np.imag``, ``np.conj`` or ``np.negative``."""
        return AffineForm(self.rows, self.columns, part(self.weights), part(self.offset))

    def mix(self, rows: Array, entries: Array, weights: Array, shape: Shape) -> AffineForm:
        """Return the form of ``output[rows[k]] += weights[k] * self[entries[k]]``."""
        size = math.prod(shape)
        offset = np.zeros(size, np.result_type(weights, self.offset))
        np.add.at(offset, rows, weights * self._flat_offset[entries])
        offset = offset.reshape(shape)
        if self.counts[entries].sum() < _SCIPY_PRODUCT_FROM:
            taken = self.take(entries)
            products = taken.weights * weights[taken.rows]
            return AffineForm.merged(rows[taken.rows], taken.columns, products, offset)
        used, local = np.unique(self.columns, return_inverse=True)
        left = sp.csr_array((weights, (rows, entries)), shape=(size, self.size))
        right = sp.csr_array((self.weights, (self.rows, local)), shape=(self.size, used.size))
        product = (left @ right).sorted_indices().tocoo()
        return AffineForm(product.row.astype(np.int64), used[product.col], product.data, offset)

    def interleaved(self) -> AffineForm:
        """Return the real, flat form of the same numbers."""
        if not self.is_complex:
            return self.reshape((self.size,))
        return AffineForm.merged(
            np.concatenate([2 * self.rows, 2 * self.rows + 1]),
            np.tile(self.columns, 2),
            np.concatenate([self.weights.real, self.weights.imag]),
            flatten(self.offset, True),
        )


def add(forms: Sequence[AffineForm]) -> AffineForm:
    """Return the sum of forms of one shape."""
    offset = sum((form.offset for form in forms[1:]), forms[0].offset)
    varying = [form for form in forms if form.rows.size] or forms[:1]
    if len(varying) == 1:
        return varying[0].with_offset(offset)
    return AffineForm.merged(
        np.concatenate([form.rows for form in varying]),
        np.concatenate([form.columns for form in varying]),
        np.concatenate([form.weights for form in varying]),
        offset,
    )


def concatenate(forms: Sequence[AffineForm]) -> AffineForm:
    """Return the flat entries of the forms, one form after another."""
    forms = forms or [AffineForm.constant(np.empty(0))]
    starts = np.cumsum([0] + [form.size for form in forms[:-1]])
    return AffineForm(
        np.concatenate([form.rows + start for form, start in zip(forms, starts, strict=True)]),
        np.concatenate([form.columns for form in forms]),
        np.concatenate([form.weights for form in forms]),
        np.concatenate([form.offset.ravel() for form in forms]),
    )
