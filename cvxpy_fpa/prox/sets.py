"""The patterns for constraints: bounds, balls, sums that may be simplices, and the PSD cone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa import dcp, kinds
from cvxpy_fpa.arrays import Array
from cvxpy_fpa.errors import quote
from cvxpy_fpa.oracles import Function, Term
from cvxpy_fpa.prox.entries import (
    Entries,
    as_entries,
    destinations,
    embed,
    entries_of,
    origins,
)
from cvxpy_fpa.prox.functions import norm_pieces
from cvxpy_fpa.prox.links import Link, Side
from cvxpy_fpa.prox.operators import Intervals, L1Ball, NormSumBall, Spectral
from cvxpy_fpa.prox.operators.base import same
from cvxpy_fpa.prox.pieces import (
    Balls,
    Bounds,
    Centred,
    Constants,
    EmptySet,
    Kinks,
    NoProx,
    Norms,
    Piece,
    SetConstraint,
    Squares,
    Sums,
    least_per_key,
    pick,
    run_starts,
    runs_by_length,
)
from cvxpy_fpa.prox.registry import Reader


@dataclass(frozen=True)
class SetReader:
    """Reads one constraint, whose duals go to ``slots``.

    A condition ``expr <= limit`` is passed down as a ``Side``, with a limit for every entry of
    ``expr`` that is infinite where there is no condition.
    """

    reader: Reader
    constraint: SetConstraint
    slots: Array

    def read(self) -> list[Piece]:
        """Return the sets whose intersection is the constraint; none for a general affine one."""
        kind, expr, label = self.constraint.kind, self.constraint.expr, self.constraint.label
        compiler = self.reader.compiler
        side = Side(np.zeros(len(self.slots)), self.slots, np.ones(len(self.slots)))
        if kind == "psd":
            whole, count = (
                replace(entries_of(compiler, expr), source=label),
                expr.size // expr.shape[-1],
            )
            positive = Intervals(np.zeros(count), np.full(count, np.inf))
            cone = Spectral(positive, expr.shape, len(whole) > expr.size, singular=False)
            return [embed(cone, whole, "PSD cone", side)]
        if kind != "cone" and dcp.is_affine(expr):
            function = compiler.function(expr)
            entries = as_entries(function, label)
            if entries is None:
                return self._sums(function)
            pieces = self._bounds(entries, side)
            if kind == "equality":
                opposite = Side(side.limit, side.slot, -side.factor)
                pieces += self._bounds(entries.scaled(-side.factor), opposite)
            return pieces
        if kind != "inequality":
            raise NoProx("no projection onto it is known")
        return self._sublevel(expr, side)

    def _bounds(self, entries: Entries, side: Side) -> list[Piece]:
        """Read ``entries <= side.limit``."""
        present = np.isfinite(side.limit) & (entries.offset > -np.inf)
        entries, side = entries[present], side[present]
        room, varies = _room(side.limit, entries.offset), entries.varies
        if (room[~varies] < 0).any() or np.isinf(room).any():
            raise EmptySet
        live, side = entries[varies], side[varies]
        limit, factor = room[varies] / live.coef + 0.0, side.factor / live.coef
        return [Bounds(self.constraint.label, live.index, limit, live.coef > 0, side.slot, factor)]

    def _sums(self, function: Function) -> list[Piece]:
        """Read rows that add up disjoint coordinates, each with weights of one sign."""
        if function.depth:
            return []
        rows, index, data = function.form.rows, function.form.columns, function.form.weights
        is_equality = self.constraint.kind == "equality"
        sums = np.bincount(rows, data, function.size)
        signs = np.sign(sums) if is_equality else np.ones(function.size)
        weight, total = data * signs[rows], -function.offset * signs
        if (weight <= 0).any() or not sums.all() or np.isinf(total).any():
            return []
        if len(np.unique(index)) < len(index):
            return []
        pieces: list[Piece] = []
        for group in runs_by_length(rows):
            row = rows[group[:, 0]]
            columns = (total[row], np.full(len(row), is_equality), self.slots[row], signs[row])
            pieces.append(Sums(self.constraint.label, index[group], weight[group], *columns))
        return pieces

    def _sublevel(self, expr: Any, side: Side) -> list[Piece]:
        """Read ``expr <= side.limit`` for a convex expression."""
        split = self.reader.compiler.split(expr)
        affine = as_entries(split.affine, expr)
        rows = [term.rows[term.weights != 0] for term in split.terms]
        counts = np.bincount(np.concatenate([np.zeros(0, int), *rows]), minlength=expr.size)
        curved = counts > 0
        if affine is None or affine.varies[curved].any():
            raise NoProx(f"{quote(expr)} is not a box or a ball")
        pieces = self._bounds(affine[~curved], side[~curved])
        side = Side(_room(side.limit, affine.offset), side.slot, side.factor)
        if (side.limit[curved] == -np.inf).any():
            raise EmptySet
        summed = []
        for term in split.terms:
            used = np.isfinite(side.limit[term.rows]) & (term.weights != 0)
            term = Term(term.expr, term.rows[used], term.entries[used], term.weights[used])
            if isinstance(term.expr, EXTREMES) and (counts[term.rows] == 1).all():
                pieces += self._extreme(term, side[term.rows])
            else:
                summed.append(term)
        return pieces + (self._balls(self.reader.read(summed), side) if summed else [])

    def _extreme(self, term: Term, side: Side) -> list[Piece]:
        """Pass a limit on a maximum down to everything that it compares."""
        atom, weights = term.expr, np.abs(term.weights)
        side = Side(side.limit / weights, side.slot, side.factor / weights)
        side = tightest(term.entries, side, atom.size)
        pieces: list[Piece] = []
        for argument in atom.args:
            if isinstance(atom, kinds.maximum | kinds.minimum):
                passed = tightest(origins(atom, argument), side, argument.size)
            else:
                passed = side[destinations(atom)]
            if isinstance(atom, kinds.minimum | kinds.min):
                argument = -argument
            elif isinstance(atom, kinds.norm_inf):
                argument = cp.abs(argument)
            pieces += self._sublevel(argument, passed)
        return pieces

    def _balls(self, pieces: list[Piece], side: Side) -> list[Piece]:
        """Read ``sum of the pieces <= side.limit`` in each row."""
        spent = np.zeros(len(side.limit))
        for constants in pick(pieces, Constants):
            np.add.at(spent, constants.rows, constants.value)
        side = Side(_room(side.limit, spent), side.slot, side.factor)
        kinks, norms, squares = pick(pieces, Kinks), pick(pieces, Norms), pick(pieces, Squares)
        if (
            not all(isinstance(piece, Constants | Kinks | Norms | Squares) for piece in pieces)
            or not all(same(-table.left, table.right).all() for table in kinks)
            or (squares and (kinks or norms))
        ):
            raise NoProx("it is not a box or a ball")
        tables = [piece for piece in pieces if isinstance(piece, Centred | Constants)]
        if any((side.limit[table.rows] < 0).any() for table in tables):
            raise EmptySet
        if squares:
            return self._balls(*_square_roots(Squares.join(squares), side))
        groups = norms + [_as_norms(Kinks.join(kinks))] if kinks else norms
        return self._norm_balls(groups, side) if groups else []

    def _norm_balls(self, groups: list[Norms], side: Side) -> list[Piece]:
        """Read ``sum of weighted norms <= side.limit`` in each row."""
        label, size = self.constraint.label, len(side.limit)
        counts = np.bincount(np.concatenate([table.rows for table in groups]), minlength=size)
        grouped = np.zeros(size, dtype=bool)
        pieces: list[Piece] = []
        for table in groups:
            grouped[table.rows] |= table.index.shape[1] > 1
            alone = table[counts[table.rows] == 1]
            own = side[alone.rows]
            radius, factor = own.limit / alone.weight, own.factor / alone.weight
            if table.index.shape[1] > 1:
                pieces.append(Balls(label, alone.index, alone.centre, radius, own.slot, factor))
                continue
            for sign in (1, -1):
                limit, is_upper = alone.centre[:, 0] + sign * radius, np.full(len(alone), sign > 0)
                pieces.append(
                    Bounds(label, alone.index[:, 0], limit, is_upper, own.slot, sign * factor)
                )
        if groups[-1].index.shape[1] == 1:
            table = groups[-1][((counts > 1) & ~grouped)[groups[-1].rows]]
            for block in runs_by_length(table.rows):
                index, centre = table.index[block, 0], table.centre[block, 0]
                budget = side[table.rows[block[:, 0]]]
                ball = L1Ball(table.weight[block], budget.limit)
                pieces.append(Link(ball, index, centre, "l1 ball", label, [budget]))
        for row in np.flatnonzero((counts > 1) & grouped):
            parts = [table[table.rows == row] for table in groups]
            index = np.concatenate([part.index.ravel() for part in parts])[None]
            centre = np.concatenate([part.centre.ravel() for part in parts])[None]
            sizes = np.repeat([part.index.shape[1] for part in parts], list(map(len, parts)))
            weight = np.concatenate([part.weight for part in parts])[None]
            budget = side[np.array([row])]
            function = NormSumBall(sizes, weight, budget.limit)
            pieces.append(Link(function, index, centre, "group-l1 ball", label, [budget]))
        return pieces


EXTREMES = (kinds.max, kinds.min, kinds.maximum, kinds.minimum, kinds.norm_inf)


def tightest(keys: Array, side: Side, size: int) -> Side:
    """Return the least limit for each key below ``size``, and infinity where there is none."""
    result = Side(np.full(size, np.inf), np.full(size, -1), np.zeros(size))
    best = least_per_key(keys, side.limit)
    at = keys[best]
    result.limit[at], result.slot[at], result.factor[at] = (
        side.limit[best],
        side.slot[best],
        side.factor[best],
    )
    return result


def _room(limit: Array, spent: Array) -> Array:
    """Return ``limit - spent``; no limit stays no limit."""
    return limit - np.where(np.isfinite(limit), spent, 0)


def _as_norms(kinks: Kinks) -> Norms:
    """Return symmetric kinks as groups of one, sorted by row, with repeats merged."""
    kinks = kinks[np.lexsort((kinks.centre, kinks.index, kinks.rows))]
    starts = run_starts(kinks.rows, kinks.index, kinks.centre)
    first, weight = kinks[starts], np.add.reduceat(kinks.right, np.flatnonzero(starts))
    return Norms(kinks.source, first.rows, first.index[:, None], first.centre[:, None], weight)


def _square_roots(squares: Squares, side: Side) -> tuple[list[Piece], Side]:
    """Rewrite ``sum of squares <= limit`` as ``norm <= sqrt(limit)``."""
    coef = np.sqrt(squares.weight)
    entries = Entries(squares.source, squares.rows, squares.index, coef, -coef * squares.centre)
    radius = np.sqrt(np.maximum(side.limit, 0))
    # At radius zero the squared form has no multiplier.
    factor = side.factor / np.where(radius > 0, 2 * radius, np.inf)
    pieces = norm_pieces(entries, np.arange(len(radius)), np.ones(len(radius)))
    return pieces, Side(radius, side.slot, factor)
