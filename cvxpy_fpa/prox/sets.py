"""The sets that a joint prox can hold: bounds, balls, sums that may be simplices, the PSD cone."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from cvxpy_fpa.compat import dcp
from cvxpy_fpa.derivatives import Compiler, Term
from cvxpy_fpa.derivatives.forms import ENTRY_MASK, AffineForm
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.prox.indexing import run_starts, runs_by_length
from cvxpy_fpa.prox.links import Link, Side
from cvxpy_fpa.prox.operators import L1Ball, NormSumBall, Proximable, Spectral
from cvxpy_fpa.prox.operators.base import same
from cvxpy_fpa.prox.pieces import (
    BallTable,
    BoundTable,
    ConstantTable,
    EmptySet,
    KinkTable,
    NoProx,
    NormTable,
    Piece,
    SetConstraint,
    SquareTable,
    SumTable,
    pick,
)
from cvxpy_fpa.prox.reader import DualMap, Inequality, Reader
from cvxpy_fpa.prox.registry import AtomRule
from cvxpy_fpa.prox.selections import Entries, embed, is_selection, norm_pieces, tabulate

_NO_BALL = "it is not a box or a ball"


class SetReader(Reader):
    """Reads one constraint as sets of coordinates, whose duals go to ``slots``."""

    def __init__(
        self, compiler: Compiler, rules: Sequence[AtomRule], constraint: SetConstraint, slots: Array
    ) -> None:
        super().__init__(compiler, rules)
        self.constraint, self.slots = constraint, slots
        self._pieces: list[Piece] = []

    def read(self) -> list[Piece]:
        """Return the sets whose intersection is the constraint; none for a general affine one."""
        self.constrain(None, self.constraint.kind, self.constraint.expr)
        return self._pieces

    def _reduce(self, terms: Sequence[Term], affine: AffineForm, dual: DualMap) -> list[Inequality]:
        if affine.rows.size and any(affine.counts[term.rows].any() for term in terms):
            raise NoProx(_NO_BALL)
        return super()._reduce(terms, affine, dual)

    def add_set(
        self, function: Proximable, form: AffineForm, dual: DualMap, read: Callable[[Array], Array]
    ) -> None:
        label, side = self.constraint.label, self._side(form, dual)
        if isinstance(function, Spectral):
            self._pieces.append(embed(function, Entries.of(form, label), "PSD cone", side))
        elif is_selection(form):
            entries = Entries.of(form, label)
            self._pieces.append(_bounds(entries, side, 1.0))
            if self.constraint.kind == "equality":
                self._pieces.append(_bounds(entries, side, -1.0))
        elif dcp.is_affine(self.constraint.expr):
            self._pieces += self._sums(form, side)
        else:
            raise NoProx(_NO_BALL)

    def add_sublevel(self, terms: Sequence[Term], affine: AffineForm, dual: DualMap) -> None:
        self._pieces += self._balls(tabulate(self, terms), self._side(affine, dual))

    def _side(self, affine: AffineForm, dual: DualMap) -> Side:
        return Side(0.0 - affine.offset, self.slots[dual.rows], dual.factors)

    def _sums(self, form: AffineForm, side: Side) -> list[Piece]:
        """Read rows that add up disjoint coordinates, each with weights of one sign."""
        rows, index, is_equality = form.rows, form.columns, self.constraint.kind == "equality"
        if (index > ENTRY_MASK).any():
            return []
        sums = np.bincount(rows, form.weights, form.size)
        signs = np.sign(sums) if is_equality else np.ones(form.size)
        weight, total = form.weights * signs[rows], side.limit * signs
        if (weight <= 0).any() or not sums.all() or np.isinf(total).any():
            return []
        if len(np.unique(index)) < len(index):
            return []
        pieces: list[Piece] = []
        for group in runs_by_length(rows):
            row = rows[group[:, 0]]
            columns = (total[row], np.full(len(row), is_equality), side.slot[row], signs[row])
            pieces.append(SumTable(self.constraint.label, index[group], weight[group], *columns))
        return pieces

    def _balls(self, pieces: list[Piece], side: Side) -> list[Piece]:
        """Read ``sum of the pieces <= side.limit`` in each row."""
        limit = side.limit.copy()
        for constants in pick(pieces, ConstantTable):
            np.subtract.at(limit, constants.rows, constants.value)
        side = Side(limit, side.slot, side.factor)
        kinks, norms, squares = (
            pick(pieces, KinkTable),
            pick(pieces, NormTable),
            pick(pieces, SquareTable),
        )
        if (
            not all(
                isinstance(piece, ConstantTable | KinkTable | NormTable | SquareTable)
                for piece in pieces
            )
            or not all(same(-table.left, table.right).all() for table in kinks)
            or (squares and (kinks or norms))
        ):
            raise NoProx(_NO_BALL)
        if (limit < 0).any():
            raise EmptySet
        if squares:
            return self._balls(*_square_roots(SquareTable.join(squares), side))
        groups = norms + [_as_norms(KinkTable.join(kinks))] if kinks else norms
        return self._norm_balls(groups, side) if groups else []

    def _norm_balls(self, groups: list[NormTable], side: Side) -> list[Piece]:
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
                pieces.append(BallTable(label, alone.index, alone.centre, radius, own.slot, factor))
                continue
            for sign in (1, -1):
                limit, is_upper = alone.centre[:, 0] + sign * radius, np.full(len(alone), sign > 0)
                pieces.append(
                    BoundTable(label, alone.index[:, 0], limit, is_upper, own.slot, sign * factor)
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


def _bounds(entries: Entries, side: Side, sign: float) -> BoundTable:
    """Return the bounds that say ``sign * entries <= 0``."""
    varies, room = entries.varies, sign * side.limit
    if (room[~varies] < 0).any() or np.isinf(room).any():
        raise EmptySet
    live, side = entries[varies], side[varies]
    is_upper, factor = sign * live.coef > 0, side.factor / live.coef
    return BoundTable(entries.source, live.index, live.centre, is_upper, side.slot, factor)


def _as_norms(kinks: KinkTable) -> NormTable:
    """Return symmetric kinks as groups of one, sorted by row, with repeats merged."""
    kinks = kinks[np.lexsort((kinks.centre, kinks.index, kinks.rows))]
    starts = run_starts(kinks.rows, kinks.index, kinks.centre)
    first, weight = kinks[starts], np.add.reduceat(kinks.right, np.flatnonzero(starts))
    return NormTable(kinks.source, first.rows, first.index[:, None], first.centre[:, None], weight)


def _square_roots(squares: SquareTable, side: Side) -> tuple[list[Piece], Side]:
    """Rewrite ``sum of squares <= limit`` as ``norm <= sqrt(limit)``."""
    coef = np.sqrt(squares.weight)
    entries = Entries(squares.source, squares.index, coef, -coef * squares.centre)
    radius = np.sqrt(side.limit)
    # At radius zero the squared form has no multiplier.
    factor = side.factor / np.where(radius > 0, 2 * radius, np.inf)
    pieces = norm_pieces(entries, squares.rows, np.arange(len(radius)), np.ones(len(radius)))
    return pieces, Side(radius, side.slot, factor)
