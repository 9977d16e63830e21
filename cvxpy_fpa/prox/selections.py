"""The case that a joint prox needs: functions whose affine maps are scaled selections.

Each becomes a table of functions of the coordinates, or a link of its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives import Function, Term
from cvxpy_fpa.derivatives.forms import ENTRY_MASK, AffineForm, concatenate, unflatten
from cvxpy_fpa.errors import quote
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.prox.catalogue import unregistered
from cvxpy_fpa.prox.indexing import run_starts, runs_by_length
from cvxpy_fpa.prox.links import Link, Side
from cvxpy_fpa.prox.operators import (
    Embedded,
    Embedding,
    GroupNorms,
    Huber,
    Kinked,
    Routine,
    SortedSum,
    Spectral,
    Squared,
)
from cvxpy_fpa.prox.operators.base import same
from cvxpy_fpa.prox.operators.spectral import adjoint
from cvxpy_fpa.prox.pieces import (
    ConstantTable,
    DifferenceTable,
    HuberTable,
    KinkTable,
    NoProx,
    NormTable,
    Piece,
    SquareTable,
    Table,
)
from cvxpy_fpa.prox.reader import Reader
from cvxpy_fpa.prox.registry import Summand


@dataclass(frozen=True)
class Entries(Table):
    """Real numbers ``coef * z[index] + offset``. A constant has no ``coef``."""

    index: Array
    coef: Array
    offset: Array

    @classmethod
    def of(cls, form: AffineForm, source: Any) -> Entries:
        """Return the entries of a flat form, which must be a scaled selection."""
        if not is_selection(form):
            inner = source.args[0] if hasattr(source, "args") else source
            raise NoProx(f"the entries of {quote(inner)} are not scaled and shifted variables")
        index, coef = np.full(form.size, -1), np.zeros(form.size)
        index[form.rows], coef[form.rows] = form.columns, form.weights
        return cls(source, index, coef, form.offset)

    @property
    def varies(self) -> Array:
        """Which entries depend on a coordinate."""
        return self.coef != 0

    @property
    def centre(self) -> Array:
        """Where each entry vanishes, or zero for a constant."""
        return 0.0 - np.divide(self.offset, self.coef, out=np.zeros(len(self)), where=self.varies)


def is_selection(form: AffineForm) -> bool:
    """Return whether each entry of a form reads at most one coordinate, and no product."""
    return not ((form.columns > ENTRY_MASK).any() or (form.rows[1:] == form.rows[:-1]).any())


def tabulate(reader: Reader, terms: Sequence[Term]) -> list[Piece]:
    """Return the pieces whose sum is that of convex terms, or raise ``NoProx``."""
    pieces: list[Piece] = []
    for function, form, rows, source, affine in _joined(reader.summands(terms)):
        match function:
            case None if not form.rows.size:
                pieces.append(ConstantTable(source, rows, form.offset))
            case None:
                raise NoProx(f"{quote(source)} mixes nonlinear and linear terms")
            case Kinked() if not is_selection(form):
                pieces += _differences(function, reader.compiler.of_form(form), rows, source)
            case Kinked():
                linear = None if affine is None else Entries.of(affine, source)
                pieces += _kinks(function, Entries.of(form, source), rows, linear)
            case GroupNorms():
                groups = np.arange(rows.size).repeat(function.width)
                pieces += norm_pieces(Entries.of(form, source), groups, rows, function.weight)
            case Squared():
                pieces += _squares(function, Entries.of(form, source), rows)
            case Huber() if np.array_equal(-function.left, function.right):
                pieces += _hubers(function, Entries.of(form, source), rows)
            case SortedSum():
                pieces.append(_sorted_sum(function, Entries.of(form, source)))
            case Spectral():
                pieces.append(embed(function, Entries.of(form, source), "nuclear norm"))
            case Routine():
                pieces += _routines(function, Entries.of(form, source))
            case _:
                raise unregistered(source)
    return pieces


def _joined(summands: list[Summand]) -> Iterator[Summand]:
    """Join the kinks, norms and squares of each kind, of which a loop may write thousands."""
    batches: dict[Any, list[Any]] = {}
    for summand in summands:
        function, form, _, _, affine = summand
        selects = is_selection(form) and (affine is None or is_selection(affine))
        if affine is not None and not selects:
            raise _several_variables(summand.source)
        if isinstance(function, Kinked) and function.has_dead_zone:
            raise unregistered(summand.source)
        if selects and isinstance(function, Kinked | GroupNorms | Squared):
            batches.setdefault((type(function), function.width, affine is None), []).append(summand)
        else:
            yield summand
    for (kind, _, plain), batch in batches.items():
        if len(batch) == 1:
            yield batch[0]
            continue
        functions, forms, rows, sources, affines = zip(*batch, strict=True)
        form, affine = concatenate(forms), None if plain else concatenate(affines)
        yield Summand(kind.join(functions), form, np.concatenate(rows), sources[0], affine)


def _several_variables(source: Any) -> NoProx:
    return NoProx(f"an entry of {quote(source)} depends on several variables")


def _kinks(function: Kinked, entries: Entries, rows: Array, linear: Entries | None) -> list[Piece]:
    """Return kinks at zero of the entries, each plus a linear function of the same coordinate."""
    index, at, varies = entries.index, entries.centre, entries.varies
    one, other = function.left * entries.coef, function.right * entries.coef
    left, right = np.minimum(one, other), np.maximum(one, other)
    fixed = np.where(varies, 0.0, entries.offset)
    height = np.maximum(function.left * fixed, function.right * fixed)
    if linear is not None:
        if (varies & linear.varies & (index != linear.index)).any():
            raise _several_variables(entries.source)
        index, varies = np.where(varies, index, linear.index), varies | linear.varies
        left, right = left + linear.coef, right + linear.coef
        height = height + linear.coef * at + linear.offset
    kinks = KinkTable(entries.source, rows, index, at, left, right)
    return [kinks[varies], ConstantTable(entries.source, rows, height)]


def _differences(function: Kinked, affine: Function, rows: Array, source: Any) -> list[Piece]:
    """Return magnitudes of an affine map whose rows hold one coordinate or a difference of two."""
    fault = NoProx(
        f"the entries of {quote(source.args[0])} are not variables or differences of two"
    )
    for product in affine.products:
        # A look at one row spares a large dense matrix from being copied.
        if product.matrix_free or (product.matrix[[0]] != 0).sum() > 2:
            raise fault
    matrix = sp.csr_array(affine.matrix(), copy=True)
    matrix.eliminate_zeros()
    counts, offset = np.diff(matrix.indptr), affine.offset
    pair, lone = counts == 2, counts < 2
    head = matrix.indptr[:-1][pair]
    coef = matrix.data[head]
    if counts.max() > 2 or not same(coef, -matrix.data[head + 1]).all():
        raise fault
    gap, weight = -offset[pair] / coef, function.right[pair] * np.abs(coef)
    index = np.full(len(counts), -1)
    index[counts > 0] = matrix.indices[matrix.indptr[:-1][counts > 0]]
    singles = Entries(source, index, matrix.sum(axis=1), offset)[lone]
    magnitudes = Kinked.at_zero(function.left[lone], function.right[lone])
    return [
        DifferenceTable(source, matrix.indices[head], matrix.indices[head + 1], gap, weight),
        *_kinks(magnitudes, singles, rows[lone], None),
    ]


def norm_pieces(entries: Entries, groups: Array, rows: Array, weights: Array) -> list[Piece]:
    """Return ``weights[k]`` times the Euclidean norm of the entries where ``groups == k``."""
    source, varies = entries.source, entries.varies
    fixed = np.sqrt(np.bincount(groups, ~varies * entries.offset**2, len(rows)))
    if fixed[groups[varies]].any():
        raise NoProx(f"{quote(source)} has constant entries inside a norm")
    pieces: list[Piece] = [ConstantTable(source, rows, weights * fixed)]
    groups, index, centre, scale = _merge_repeats(entries[varies], groups[varies])
    for run in runs_by_length(groups):
        coef, group = scale[run], groups[run[:, 0]]
        if not same(coef, coef[:, :1]).all():
            raise NoProx(f"{quote(source)} scales the entries of one norm by different amounts")
        weight = weights[group] * coef[:, 0]
        if run.shape[1] == 1:
            at = run[:, 0]
            pieces.append(KinkTable(source, rows[group], index[at], centre[at], -weight, weight))
        else:
            pieces.append(NormTable(source, rows[group], index[run], centre[run], weight))
    return pieces


def _merge_repeats(entries: Entries, groups: Array) -> tuple[Array, Array, Array, Array]:
    """Sort varying entries by group and coordinate, and merge repeats in the Euclidean norm.

    Returns the group, the coordinate, the centre and the positive scale of each merged entry.
    """
    order = np.lexsort((entries.index, groups))
    entries, groups = entries[order], groups[order]
    starts, centre = run_starts(groups, entries.index), entries.centre
    run = np.cumsum(starts) - 1
    if not same(centre, centre[starts][run]).all():
        raise NoProx(f"{quote(entries.source)} shifts one variable by different amounts")
    scale = np.sqrt(np.bincount(run, entries.coef**2))
    return groups[starts], entries.index[starts], centre[starts], scale


def _squares(function: Squared, entries: Entries, rows: Array) -> list[Piece]:
    source, varies, weight = entries.source, entries.varies, function.weight
    squares = SquareTable(source, rows, entries.index, entries.centre, weight * entries.coef**2)
    return [squares[varies], ConstantTable(source, rows, weight * entries.offset**2)[~varies]]


def _hubers(function: Huber, entries: Entries, rows: Array) -> list[Piece]:
    varies, live = entries.varies, entries[entries.varies]
    weight = function.weight[varies] * live.coef**2
    width = function.right[varies] / (2 * function.weight[varies]) / np.abs(live.coef)
    return [
        HuberTable(entries.source, rows[varies], live.index, live.centre, weight, width),
        ConstantTable(entries.source, rows, function.values(np.where(varies, 0.0, entries.offset))),
    ]


def _sorted_sum(function: SortedSum, entries: Entries) -> Link:
    shape = function.weight.shape
    scale = np.abs(entries.coef).reshape(shape)
    if not same(scale, scale[:, :1]).all():
        raise NoProx(f"{quote(entries.source)} scales its entries by different amounts")
    name = "sum of largest magnitudes" if function.weight[:, 1:].any() else "infinity norm"
    index, centre = entries.index.reshape(shape), entries.centre.reshape(shape)
    scaled = SortedSum(function.weight * scale[:, :1], magnitudes=True)
    return Link(scaled, index, centre, name, entries.source)


def _routines(function: Routine, entries: Entries) -> Iterator[Link]:
    """Yield a link for each array that the routine sees, since each may have its own scale."""
    count = 1 if function.elementwise else function.weight.size
    weights, positions = function.weight.reshape(count, -1), np.arange(len(entries))
    for weight, own in zip(weights, positions.reshape(count, -1), strict=True):
        yield embed(replace(function, weight=weight), entries[own], function.name)


def embed(function: Spectral | Routine, entries: Entries, name: str, *sides: Side) -> Link:
    """Place a function of an array on entries that form a free or Hermitian one, of one scale."""
    shape, varies, is_complex = function.shape, entries.varies, function.is_complex
    size, elementwise = int(np.prod(shape)), isinstance(function, Routine) and function.elementwise
    fault = NoProx(f"{quote(entries.source)} repeats or fixes entries of a variable")
    if entries.offset[~varies].any() or not varies.any():
        raise fault
    _, index, centre, scale = _merge_repeats(entries[varies], np.zeros(varies.sum(), int))
    if elementwise and index.size < size:
        raise NoProx(f"the entries of {quote(entries.source)} are not distinct variables")
    if not (elementwise or same(scale, scale[0]).all()):
        raise NoProx(f"{quote(entries.source)} scales its entries by different amounts")
    position = np.where(varies, np.searchsorted(index, entries.index), 0)
    embedding = Embedding(position, entries.coef, scale**2)
    if index.size < len(entries):
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise fault
        probe = unflatten(
            embedding.lift(np.sqrt(np.arange(2.0, index.size + 2))), shape, is_complex
        )
        freedom = size if is_complex else (size + size // shape[-1]) // 2
        if index.size != freedom or not same(probe, adjoint(probe)).all():
            raise fault
    embedded = Embedded(
        function, embedding, elementwise, homogeneous=isinstance(function, Spectral)
    )
    return Link(embedded, index[None], centre[None], name, entries.source, sides)
