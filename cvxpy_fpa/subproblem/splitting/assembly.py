"""From the reader's pieces to a program: each form becomes a sparse, dense or matrix-free map."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives import Compiler, Function
from cvxpy_fpa.derivatives.forms import ENTRY_MASK, SOURCE_SHIFT, AffineForm, add, concatenate
from cvxpy_fpa.numerics.arrays import Array, Matrix, Point
from cvxpy_fpa.prox.operators import Intervals, Squared
from cvxpy_fpa.subproblem.splitting.epigraphs import ADDED, Composite, EpigraphReader
from cvxpy_fpa.subproblem.splitting.program import (
    MOST_BLOCKS,
    DualReader,
    Part,
    SeparableQuadratic,
    SplitProgram,
)
from cvxpy_fpa.subproblem.splitting.stack import Implicit, stored

LONG_ROW = 32  # entries beyond which a row would fill in the sparse factor of the rows it joins
EXPANSION = 4  # growth in stored entries that writing a product out may cause
SMALL_EXPANSION = 1e5  # entries that are always cheap to write out


def assemble(
    reader: EpigraphReader, bounds: tuple[Array, Array], lift: AffineForm | None = None
) -> SplitProgram:
    """Return the program of all that was read, within the coordinates' ``bounds``.

    ``lift`` holds the added unknowns that bound the convex parts of the linearised rows.
    """
    maps = _Maps(reader.compiler, reader.added)
    pieces: list[Composite] = []
    squares: list[Composite] = []
    for piece in [*reader.pieces, *_bounds(*bounds)]:
        folds = isinstance(piece.function, Squared) and _is_direct(piece.form)
        (squares if folds else pieces).append(piece)
    kinds: dict[Any, list[Composite]] = defaultdict(list)
    for k, piece in enumerate(pieces):
        # Each function has a penalty of its own, until there are too many to visit one by one.
        joins = len(pieces) > MOST_BLOCKS and piece.function.width is not None
        kinds[_kind(piece) if joins else k].append(piece)
    parts = [maps.part(group) for group in kinds.values()]
    linear = add([AffineForm.constant(np.zeros(1)), *reader.linear])
    separable = maps.separable(squares, linear)
    return SplitProgram(parts, separable, None if lift is None else maps.plain(lift))


def _bounds(lower: Array, upper: Array) -> list[Composite]:
    index = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    form = AffineForm(np.arange(index.size), index, np.ones(index.size), np.zeros(index.size))
    return [Composite(Intervals(lower[index], upper[index]), form)] if index.size else []


def _is_plain(form: AffineForm) -> Array:
    """Return which terms read an unknown, and not a product."""
    sources = form.columns >> SOURCE_SHIFT
    return (sources == 0) | (sources == ADDED)


def _is_direct(form: AffineForm) -> bool:
    return bool(form.counts.max(initial=0) <= 1 and _is_plain(form).all())


def _kind(piece: Composite) -> tuple[Any, ...]:
    function, form = piece.function, piece.form
    fixed = isinstance(function, Intervals) and bool((function.low == function.high).all())
    long_rows = form.counts.max(initial=0) > LONG_ROW or not _is_plain(form).all()
    return type(function), function.width, fixed, _is_direct(form), bool(long_rows)


class _Maps:
    """Writes forms as maps of the coordinates and the added unknowns."""

    def __init__(self, compiler: Compiler, added: int) -> None:
        self.compiler, self.coordinates = compiler, compiler.layout.size
        self.columns = self.coordinates + added

    def plain(self, form: AffineForm) -> Matrix:
        """Return the terms that read no product, as a sparse matrix."""
        own = form.restrict(_is_plain(form), form.offset)
        columns = (own.columns & ENTRY_MASK) + self.coordinates * (own.columns > ENTRY_MASK)
        index = np.int32 if max(columns.size, self.columns) < 2**31 else np.int64
        starts = np.append(0, np.cumsum(own.counts)).astype(index)
        return sp.csr_array((own.weights, columns.astype(index), starts), (own.size, self.columns))

    def _products(self, form: AffineForm) -> Function:
        return self.compiler.of_form(form.restrict(~_is_plain(form), np.zeros(form.size)))

    def matrix(self, form: AffineForm) -> Matrix | Implicit:
        plain = self.plain(form)
        if plain.nnz == form.rows.size:
            return stored(plain)
        function = self._products(form)
        entries = sum(product.entries for product in function.products) + form.size
        if function.jacobian_entries > max(EXPANSION * entries, SMALL_EXPANSION):
            return Implicit(function, plain, self.coordinates)
        matrix = function.matrix()
        if sp.issparse(matrix) or form.size * self.columns > EXPANSION * matrix.size:
            matrix = sp.csr_array(matrix, copy=True)
            matrix.resize(plain.shape)
            return stored(matrix + plain)
        if not plain.nnz and plain.shape == matrix.shape:
            return matrix
        whole = plain.toarray()
        whole[:, : self.coordinates] += matrix
        return whole

    def part(self, pieces: Sequence[Composite]) -> Part:
        function, form = pieces[0].function, pieces[0].form
        if len(pieces) > 1:
            function = type(function).join([piece.function for piece in pieces])
            form = concatenate([piece.form for piece in pieces])
        ends = np.cumsum([piece.form.size for piece in pieces])
        readers = [
            DualReader(piece.key, slice(end - piece.form.size, end), piece.read)
            for piece, end in zip(pieces, ends, strict=True)
            if piece.key is not None and piece.read is not None
        ]
        return Part(function, self.matrix(form), form.offset, readers)

    def separable(self, squares: Sequence[Composite], linear: AffineForm) -> SeparableQuadratic:
        """Return the sum of a scalar form and of squares of single unknowns."""
        form = concatenate([piece.form for piece in squares])
        weights = np.concatenate([np.empty(0), *(p.function.weight for p in squares)])  # type: ignore[attr-defined]
        matrix = self.plain(form)
        curvature = 2 * weights @ matrix.power(2)
        centre = -2 * (weights * form.offset) @ matrix / np.where(curvature > 0, curvature, 1.0)
        constant = weights @ (matrix @ centre + form.offset) ** 2 + linear.offset[0]
        slope, origin = self.plain(linear).toarray()[0], Point(np.zeros(self.coordinates))
        slope[: self.coordinates] += self._products(linear).pullback(origin, np.ones(1))
        return SeparableQuadratic(curvature, centre, slope, float(constant))
