"""The reader for splitting, which takes any affine map and may add unknowns.

An atom inside another gets an unknown that bounds it, as in a cone program. The outermost atom
needs none: it is a function with a prox, or its bound is a set with a projection.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpy_fpa.compat import dcp
from cvxpy_fpa.derivatives import Compiler, Term
from cvxpy_fpa.derivatives.forms import SOURCE_SHIFT, AffineForm, add, concatenate
from cvxpy_fpa.errors import quote
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.prox.catalogue import by_width, is_norm, magnitudes
from cvxpy_fpa.prox.indexing import has_repeats, on_argument
from cvxpy_fpa.prox.operators import GroupBalls, Intervals, LevelSet, Proximable, Spectral, Squared
from cvxpy_fpa.prox.pieces import NoProx
from cvxpy_fpa.prox.reader import DualMap, Reader, is_maximum, second_order_cones, with_unit_weights
from cvxpy_fpa.prox.registry import RULES

ADDED = 1 << 26  # the source number of the added unknowns, beyond any node's
MOST_LEVEL_SETS = 32  # each is projected on by a search of its own


class Composite(NamedTuple):
    """A function of a form. ``read`` turns its subgradient into multipliers for ``key``."""

    function: Proximable
    form: AffineForm
    key: Any = None
    read: Callable[[Array], Any] | None = None


class EpigraphReader(Reader):
    """Collects the functions and sets of one program.

    Attributes
    ----------
    added : int
        The number of added unknowns.
    linear : list of Form
        Scalars that add to the objective.
    """

    adds_unknowns = True

    def __init__(self, compiler: Compiler) -> None:
        super().__init__(compiler, list(RULES))
        self.added = 0
        self.pieces: list[Composite] = []
        self.linear: list[AffineForm] = []
        self._epigraphs: dict[int, tuple[cp.Expression, AffineForm]] = {}

    def copy(self) -> EpigraphReader:
        """Return a reader that goes on from here on its own."""
        other = copy(self)
        other.pieces, other.linear = list(self.pieces), list(self.linear)
        other._epigraphs = dict(self._epigraphs)
        return other

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Forget what was read inside, if that ends in ``NoProx``."""
        before = self.copy()
        try:
            yield
        except NoProx:
            vars(self).update(vars(before))
            raise

    def minimise(self, terms: Sequence[Term]) -> None:
        """Add scalar terms to the objective."""
        parts, linear = self._sum(terms)
        self.pieces += parts
        self.linear += linear

    def unknowns(self, count: int) -> AffineForm:
        entries, self.added = np.arange(count), self.added + count
        columns = entries + (self.added - count) + (ADDED << SOURCE_SHIFT)
        return AffineForm(entries, columns, np.ones(count), np.zeros(count))

    def epigraph(self, atom: cp.Expression) -> AffineForm:
        if id(atom) not in self._epigraphs:
            sign, top = 1.0 if dcp.is_convex(atom) else -1.0, self.unknowns(atom.size)
            term = Term(atom, top.rows, top.rows, np.full(atom.size, sign))
            self.at_most([term], top.scale(-sign), DualMap.of(None, atom.size))
            self._epigraphs[id(atom)] = (atom, top)
        return self._epigraphs[id(atom)][1]

    def add_set(
        self, function: Proximable, form: AffineForm, dual: DualMap, read: Callable[[Array], Array]
    ) -> None:
        if isinstance(function, Spectral) and len(function.shape) > 2:
            raise NoProx("it holds a stack of matrices")
        if form.size:
            self.pieces.append(Composite(function, form, dual.key, lambda y: dual.duals(read(y))))

    def add_sublevel(self, terms: Sequence[Term], affine: AffineForm, dual: DualMap) -> None:
        if len(terms) == 1 and terms[0].rows.size == affine.size:
            self._bound_entries(*with_unit_weights(terms[0], affine, dual))
        elif affine.size == 1:
            self._level_set(terms, affine, dual)
        else:
            self.at_most([], self.bound_sum(terms, affine), dual)

    def _sum(self, terms: Sequence[Term]) -> tuple[list[Composite], list[AffineForm]]:
        """Return the functions and the scalar forms that add up to all the terms' rows."""
        parts, linear = [], []
        for function, form, _, _, affine in self.summands(terms):
            if function is not None:
                parts.append(Composite(function, form))
            if (rest := form if function is None else affine) is not None:
                every = np.arange(rest.size)
                linear.append(rest.mix(0 * every, every, np.ones(rest.size), (1,)))
        return parts, linear

    def _bound_entries(self, term: Term, affine: AffineForm, dual: DualMap) -> None:
        """Bound one entry of an atom in each row."""
        atom, count = term.expr, affine.size
        conic = is_norm(atom) and not isinstance(atom, kinds.norm1)
        if has_repeats(term.entries) and (
            conic or is_maximum(atom) or atom.size <= MOST_LEVEL_SETS
        ):
            self.at_most([], self.bound_sum([term], affine), dual)
        elif conic:
            form, labels = magnitudes(self, atom, term.entries)
            for groups, rows, width in by_width(form, labels):
                self._bound_norms(groups, width, affine.take(rows), dual.at(rows))
            zero = np.flatnonzero(np.bincount(labels, minlength=count) == 0)
            self.at_most([], affine.take(zero), dual.at(zero))
        elif count <= MOST_LEVEL_SETS:
            for row in term.rows[:, None]:
                own = Term(atom, 0 * row, term.entries[row], term.weights[row])
                self._level_set([own], affine.take(row), dual.at(row))
        elif isinstance(atom, kinds.norm1):
            inner = on_argument(term)
            self.at_most(
                [Term(cp.abs(inner.expr), inner.rows, inner.entries, inner.weights)], affine, dual
            )
        else:
            raise NoProx(f"no projection onto {count} bounds on {quote(atom)} is known")

    def _bound_norms(
        self, groups: AffineForm, width: int, affine: AffineForm, dual: DualMap
    ) -> None:
        """Require each group's Euclidean norm plus its row of ``affine`` to be at most zero."""
        if not affine.rows.size and width == 1:
            self.add_set(Intervals(affine.offset, -affine.offset), groups, dual, np.abs)
        elif not affine.rows.size:
            balls = GroupBalls(-affine.offset, width)
            self.add_set(balls, groups, dual, balls.norms)
        elif width == 1:
            for sign in (-1.0, 1.0):
                self.at_most([], add([affine, groups.scale(sign)]), dual)
        else:
            cones, form = second_order_cones(affine.scale(-1.0), groups)
            self.add_set(cones, form, dual, lambda y: -y[:: width + 1])

    def _level_set(self, terms: Sequence[Term], affine: AffineForm, dual: DualMap) -> None:
        """Bound a scalar sum. A constant bound on a sum of squares is a ball."""
        parts, linear = self._sum(terms)
        affine = add([affine, *linear])
        limit = None if affine.rows.size else -float(affine.offset[0])
        squares = [
            p.form.scale(np.sqrt(f.weight)) for p in parts if isinstance(f := p.function, Squared)
        ]
        if not parts:
            self.at_most([], affine, dual)
        elif len(squares) == len(parts) and limit is not None and limit > 0:
            radius, ball = np.sqrt(-affine.offset), concatenate(squares)
            dual = dual.at(np.arange(1), 1 / (2 * radius))
            self._bound_norms(ball, ball.size, AffineForm.constant(-radius), dual)
        else:
            function = LevelSet([(part.function, part.form.size) for part in parts], limit)
            form = concatenate([p.form for p in parts] + [affine.scale(-1.0)] * (limit is None))
            self.add_set(function, form, dual, lambda y: np.full(1, function.multiplier))
