"""The nodes made so far, and the linear operations that may need a new one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives.constants import non_finite, require_moderate
from cvxpy_fpa.derivatives.forms import AffineForm, Shape, numbered
from cvxpy_fpa.derivatives.function import Function
from cvxpy_fpa.derivatives.products import Product, column_squares
from cvxpy_fpa.derivatives.sources import Source
from cvxpy_fpa.numerics.arrays import Array, Matrix

PRODUCT_ENTRIES = 2_000
_EXPANDED_TERMS = 50_000
_GROWTH = 16


class Graph:
    """The sources that forms refer to by number. Source 0 is ``z``.

    Attributes
    ----------
    transient : bool
        Whether `refresh` drops the nodes being made.
    """

    def __init__(self, size: int) -> None:
        self.sources: dict[int, Source] = {0: Source((size,), False, [])}
        self.transient = False
        self._numbers = itertools.count(1)
        self._dropped: set[int] = set()
        self._squares: dict[Hashable, Array] = {}

    def function(self, form: AffineForm) -> Function:
        """Return the function that evaluates a form."""
        return Function(form, self.sources)

    def number(self, node: Source) -> int:
        """Keep a node, and return its number."""
        number = next(self._numbers)
        self.sources[number] = node
        if self.transient:
            self._dropped.add(number)
        return number

    def add(self, node: Source) -> AffineForm:
        """Keep a node, and return the form that reads it."""
        return AffineForm.source(self.number(node), node.shape, node.is_complex)

    def refresh(self) -> None:
        """Drop the transient nodes. Existing functions keep theirs."""
        self.sources = {k: node for k, node in self.sources.items() if k not in self._dropped}
        self._dropped.clear()

    def take(self, form: AffineForm, positions: Array) -> AffineForm:
        """Return `Form.take`, in space linear in the sizes."""
        return self._repeatable(form, positions).take(positions)

    def mix(
        self, form: AffineForm, rows: Array, entries: Array, weights: Array, shape: Shape
    ) -> AffineForm:
        """Return `Form.mix`, in space linear in the sizes."""
        return self._repeatable(form, entries).mix(rows, entries, weights, shape)

    def broadcast(self, form: AffineForm, shape: Shape) -> AffineForm:
        """Return a form broadcast to a shape."""
        if form.size == math.prod(shape):
            return form.reshape(shape)
        return self.take(form, np.broadcast_to(form.positions, shape))

    def matmul(
        self, matrix: Matrix, operand: AffineForm, name: object, key: Hashable = None
    ) -> AffineForm:
        """Return ``matrix @ operand``, written out if that is small and as a node otherwise.

        ``name`` stands for the matrix in errors. Matrices with one ``key`` share column norms.
        """
        width = operand.size // matrix.shape[1]
        large = matrix.size > PRODUCT_ENTRIES or matrix.size * width > _EXPANDED_TERMS
        if large and min(matrix.shape) > 1 and not _selects(matrix):
            squares = self._squares.get(key)
            if squares is None:
                squares = column_squares(matrix)
                if not np.isfinite(squares).all():
                    entries = matrix.data if sp.issparse(matrix) else matrix
                    require_moderate(entries[np.isfinite(entries)], name)
                    raise non_finite(name)
                if key is not None:
                    self._squares[key] = squares
            return self.product(matrix, operand, squares)
        if sp.issparse(matrix):
            triplets = matrix.tocoo()
            row, column, data = triplets.row, triplets.col, triplets.data
        else:
            row, column = matrix.nonzero()
            data = matrix[row, column]
        if not np.isfinite(data).all():
            raise non_finite(name)
        shape = (matrix.shape[0], *operand.shape[1:])
        rows, entries = numbered(shape)[row].ravel(), operand.positions[column].ravel()
        return self.mix(operand, rows, entries, data.repeat(width), shape)

    def product(self, matrix: Any, operand: AffineForm, squares: Array | None = None) -> AffineForm:
        """Return ``matrix @ operand`` as a linear node, with the offset outside it."""
        linear = operand.with_offset(np.zeros_like(operand.offset))
        node = Product(matrix, self.function(linear), squares)
        form = self.add(node)
        if operand.offset.any():
            return form.with_offset(form.offset + node.forward(operand.offset))
        return form

    def _repeatable(self, form: AffineForm, entries: Array) -> AffineForm:
        """Put a form behind a node if its long entries are about to be repeated many times."""
        if entries.size * form.rows.size <= _EXPANDED_TERMS:
            return form
        terms = form.counts[entries].sum()
        if terms <= max(_EXPANDED_TERMS, _GROWTH * (entries.size + form.rows.size)):
            return form
        identity = sp.eye_array(form.size, format="csr")
        return self.product(identity, form.reshape((form.size,))).reshape(form.shape)


def _selects(matrix: Matrix) -> bool:
    """Return whether each row has at most one nonzero, so that the product is a scaled index."""
    if sp.issparse(matrix):
        return bool(np.diff(matrix.tocsr().indptr).max() <= 1)
    return all(np.count_nonzero(row) <= 1 for row in matrix)
