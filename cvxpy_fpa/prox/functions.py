"""The built-in patterns: from CVXPY's atoms to elementary functions of the coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.special

from cvxpy_fpa import dcp, kinds
from cvxpy_fpa.arrays import Array
from cvxpy_fpa.errors import quote
from cvxpy_fpa.oracles import Function, Term
from cvxpy_fpa.prox.entries import (
    Entries,
    Members,
    affine_constant,
    collect,
    destinations,
    embed,
    entries_of,
    is_norm2,
    magnitudes,
    merge_repeats,
    on_argument,
    origins,
    sparse_matrix,
)
from cvxpy_fpa.prox.links import Link
from cvxpy_fpa.prox.operators import Kinked, SortedSum, Spectral
from cvxpy_fpa.prox.operators.base import same
from cvxpy_fpa.prox.pieces import (
    Constants,
    Differences,
    Hubers,
    Kinks,
    NoProx,
    Norms,
    Piece,
    Squares,
    runs_by_length,
)
from cvxpy_fpa.prox.registry import Reader, rule


def norm_pieces(entries: Entries, rows: Array, weights: Array) -> list[Piece]:
    """Return ``weights[k]`` times the Euclidean norm of the entries that ``k`` owns."""
    source, varies = entries.source, entries.varies
    fixed = np.sqrt(np.bincount(entries.owner, ~varies * entries.offset**2, len(rows)))
    if fixed[entries.owner[varies]].any():
        raise NoProx(f"{quote(source)} has constant entries inside a norm")
    pieces: list[Piece] = [Constants(source, rows, weights * fixed)]
    merged, centre = merge_repeats(entries[varies])
    for group in runs_by_length(merged.owner):
        coef, owner = merged.coef[group], merged.owner[group[:, 0]]
        if not same(coef, coef[:, :1]).all():
            raise NoProx(f"{quote(source)} scales the entries of one norm by different amounts")
        weight = weights[owner] * coef[:, 0]
        if group.shape[1] == 1:
            at = group[:, 0]
            pieces.append(Kinks(source, rows[owner], merged.index[at], centre[at], -weight, weight))
        else:
            pieces.append(Norms(source, rows[owner], merged.index[group], centre[group], weight))
    return pieces


@rule("norm2", is_norm2)
def read_norms(reader: Reader, terms: list[Term]) -> list[Piece]:
    """Read Euclidean norms, and magnitudes, of groups of coordinates."""
    return norm_pieces(*collect(reader.compiler, terms))


@rule("norm1", kinds.norm1)
@rule("abs", kinds.abs)
def read_magnitudes(reader: Reader, terms: list[Term]) -> list[Piece]:
    """Read sums of magnitudes: of coordinates, of their differences, or of other atoms."""
    pieces: list[Piece] = []
    plain = []
    for term in map(on_argument, terms):
        if not dcp.is_affine(term.expr) and term.expr.is_nonneg():
            pieces += _look_inside(reader, term)
            continue
        function = reader.compiler.function(term.expr)
        if function.is_affine and not function.is_complex and function.gather() is None:
            pieces += _differences(function, term)
        else:
            plain.append(term)
    return pieces + (read_norms(reader, plain) if plain else [])


def _look_inside(reader: Reader, term: Term) -> list[Piece]:
    """Read a term whose expression is a sum of atoms."""
    split = reader.compiler.split(term.expr)
    constant = affine_constant(split, term.expr)[term.entries]
    uses, inner = Members(term.entries), []
    for part in split.terms:
        which, use = uses(part.rows)
        weights = part.weights[which] * term.weights[use]
        inner.append(Term(part.expr, term.rows[use], part.entries[which], weights))
    return [Constants(term.expr, term.rows, term.weights * constant), *reader.read(inner)]


def _differences(function: Function, term: Term) -> list[Piece]:
    """Read magnitudes of an affine map whose rows hold one coordinate or a difference of two."""
    fault = NoProx(f"the entries of {quote(term.expr)} are not variables or differences of two")
    for product in function.products:
        # A look at one row spares a large dense matrix from being copied.
        if product.matrix_free or (product.matrix[[0]] != 0).sum() > 2:
            raise fault
    matrix, offset = sparse_matrix(function)[term.entries], function.offset[term.entries]
    counts = np.diff(matrix.indptr)
    pair, lone = counts == 2, counts < 2
    head = matrix.indptr[:-1][pair]
    coef = matrix.data[head]
    if counts.max() > 2 or not same(coef, -matrix.data[head + 1]).all():
        raise fault
    gap, weight = -offset[pair] / coef, term.weights[pair] * np.abs(coef)
    index = np.full(len(counts), -1)
    index[counts > 0] = matrix.indices[matrix.indptr[:-1][counts > 0]]
    singles = Entries(term.expr, np.arange(len(counts)), index, matrix.sum(axis=1), offset)
    return [
        Differences(term.expr, matrix.indices[head], matrix.indices[head + 1], gap, weight),
        *norm_pieces(singles[lone], term.rows, term.weights),
    ]


@rule("minimum", kinds.minimum)
@rule("maximum", kinds.maximum)
def read_hinges(reader: Reader, terms: list[Term]) -> list[Piece]:
    """Read the greater of two affine functions of one coordinate."""
    pieces: list[Piece] = []
    for term in terms:
        atom = term.expr
        if len(atom.args) != 2:
            raise NoProx(f"{quote(atom)} has more than two arguments")
        # The weights of a minimum are negative, which makes it a maximum too.
        one, other = (
            entries_of(reader.compiler, side)[origins(atom, side)[term.entries]].scaled(
                term.weights
            )
            for side in atom.args
        )
        if (one.varies & other.varies & (one.index != other.index)).any():
            raise NoProx(f"{quote(atom)} compares different variables")
        slope, other_slope = one.coef * one.varies, other.coef * other.varies
        bends = slope != other_slope
        at = (other.offset - one.offset) * bends / np.where(bends, slope - other_slope, 1) + 0.0
        height = np.maximum(slope * at + one.offset, other_slope * at + other.offset)
        index = np.where(one.varies, one.index, other.index)
        left, right = np.minimum(slope, other_slope), np.maximum(slope, other_slope)
        kinks = Kinks(atom, term.rows, index, at, left, right)
        pieces += [kinks[one.varies | other.varies], Constants(atom, term.rows, height)]
    return pieces


def _squares(reader: Reader, terms: list[Term]) -> list[Piece]:
    """Read the squared magnitudes of the terms' expressions."""
    entries, rows, weights = collect(reader.compiler, terms)
    live, fixed = entries[entries.varies], entries[~entries.varies]
    weight = weights[live.owner] * live.coef**2
    return [
        Squares(entries.source, rows[live.owner], live.index, live.centre, weight),
        Constants(entries.source, rows[fixed.owner], weights[fixed.owner] * fixed.offset**2),
    ]


@rule("square", lambda atom: isinstance(atom, kinds.power) and atom.p.value == 2)
def read_squares(reader: Reader, terms: list[Term]) -> list[Piece]:
    """Read squares of coordinates or of their norms."""
    return _squares(reader, list(map(on_argument, terms)))


@rule(
    "sum_squares", lambda atom: isinstance(atom, kinds.quad_over_lin) and atom.args[1].is_constant()
)
def read_sums_of_squares(reader: Reader, terms: list[Term]) -> list[Piece]:
    """Read sums of squares over a constant."""
    divided = [
        Term(t.expr, t.rows, t.entries, t.weights / np.ravel(t.expr.args[1].value)) for t in terms
    ]
    return read_squares(reader, divided)


@rule("quad_form", lambda atom: isinstance(atom, kinds.quad_form) and atom.args[1].is_constant())
def read_diagonal_forms(reader: Reader, terms: list[Term]) -> list[Piece]:
    """Read quadratic forms with a diagonal matrix."""
    weighted = []
    for term in terms:
        matrix = term.expr.args[1].value
        matrix = matrix if sp.issparse(matrix) else np.atleast_2d(matrix)
        diagonal, inner = matrix.diagonal().real, on_argument(term)
        weights = inner.weights * diagonal[inner.entries]
        if (matrix != 0).sum() > np.count_nonzero(diagonal) or (weights < 0).any():
            raise NoProx(f"the matrix of {quote(term.expr)} is not diagonal and nonnegative")
        weighted.append(Term(inner.expr, inner.rows, inner.entries, weights))
    return _squares(reader, weighted)


@rule("huber", kinds.huber)
def read_hubers(reader: Reader, terms: list[Term]) -> list[Piece]:
    """Read Huber losses of coordinates."""
    pieces: list[Piece] = []
    for term in terms:
        atom, width = term.expr, float(term.expr.M.value)
        entries = entries_of(reader.compiler, atom.args[0])[term.entries]
        varies = entries.varies
        live = entries[varies]
        weight, widths = term.weights[varies] * live.coef**2, width / np.abs(live.coef)
        fixed = 2 * ~varies * term.weights * scipy.special.huber(width, entries.offset)
        pieces += [
            Hubers(atom, term.rows[varies], live.index, live.centre, weight, widths),
            Constants(atom, term.rows, fixed),
        ]
    return pieces


def _is_of_magnitudes(atom: Any) -> bool:
    return atom.args[0].is_nonneg() and not dcp.is_affine(atom.args[0])


@rule("sum_largest", lambda atom: isinstance(atom, kinds.sum_largest) and _is_of_magnitudes(atom))
@rule("max", lambda atom: isinstance(atom, kinds.max) and _is_of_magnitudes(atom))
@rule("norm_inf", kinds.norm_inf)
def read_largest(reader: Reader, terms: list[Term]) -> list[Piece]:
    """Read sums of the largest magnitudes of coordinates."""
    pieces: list[Piece] = []
    for term in terms:
        # CVXPY writes the 1-norm of a column as the maximum of one number.
        if isinstance(term.expr, kinds.max) and term.expr.args[0].size == 1:
            pieces += _look_inside(reader, on_argument(term))
        else:
            pieces += _sorted_norms(reader, term)
    return pieces


def _sorted_norms(reader: Reader, term: Term) -> Iterator[Link]:
    atom = term.expr
    entries = magnitudes(reader.compiler, atom.args[0])
    if not entries.varies.all() or np.bincount(entries.owner).max() > 1:
        raise NoProx(f"{quote(atom)} ranks norms or constants, not real variables")
    weights = np.bincount(term.entries, term.weights, atom.size)
    entries = replace(entries, owner=destinations(atom)[entries.owner])
    entries = entries[np.lexsort((entries.index, entries.owner))]
    for group in runs_by_length(entries.owner):
        group = group[weights[entries.owner[group[:, 0]]] != 0]
        scale = np.abs(entries.coef[group])
        if not same(scale, scale[:, :1]).all():
            raise NoProx(f"{quote(atom)} scales its entries by different amounts")
        counted = np.clip(getattr(atom, "k", 1) - np.arange(group.shape[1]), 0, 1)
        weight = weights[entries.owner[group]] * scale[:, :1] * counted
        if len(group):
            name = "sum of largest magnitudes" if weight[:, 1:].any() else "infinity norm"
            yield Link(
                SortedSum(weight, True), entries.index[group], entries.centre[group], name, atom
            )


@rule("normNuc", kinds.normNuc)
def read_nuclear_norms(reader: Reader, terms: list[Term]) -> list[Piece]:
    """Read nuclear norms of free, symmetric or Hermitian matrices."""
    pieces: list[Piece] = []
    for term in terms:
        matrix = term.expr.args[0]
        entries = replace(entries_of(reader.compiler, matrix), source=term.expr)
        slopes, is_complex = (
            np.full(min(matrix.shape), term.weights.sum()),
            len(entries) > matrix.size,
        )
        function = Spectral(Kinked.at_zero(-slopes, slopes), matrix.shape, is_complex, True)
        pieces.append(embed(function, entries, "nuclear norm"))
    return pieces
