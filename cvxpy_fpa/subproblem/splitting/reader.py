"""Reads convex terms and constraints as catalogue functions and sets of affine forms.

An atom inside another gets an unknown that bounds it, as in a cone program. The outermost atom
needs none: it is a function with a prox, or its bound is a set with a projection.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpy_fpa import dcp, kinds
from cvxpy_fpa.arrays import Array
from cvxpy_fpa.errors import quote
from cvxpy_fpa.oracles import Compiler, Term
from cvxpy_fpa.oracles.forms import SOURCE_SHIFT, Form, add, concatenate
from cvxpy_fpa.prox.entries import Members, destinations, is_norm2, origins
from cvxpy_fpa.prox.operators import (
    GroupBalls,
    Intervals,
    LevelSet,
    Proximable,
    SecondOrderCones,
    Spectral,
    Squared,
)
from cvxpy_fpa.prox.operators.radial import group_norms
from cvxpy_fpa.prox.pieces import NoProx
from cvxpy_fpa.subproblem.splitting import catalogue
from cvxpy_fpa.subproblem.splitting.catalogue import Summand

ADDED = 1 << 26  # the source number of the added unknowns, beyond any node's
MOST_LEVEL_SETS = 32  # each is projected on by a search of its own


class Owner(NamedTuple):
    """Where multipliers go: entry ``k`` times ``factors[k]`` adds to a constraint's ``rows[k]``."""

    key: Any
    size: int
    rows: Array
    factors: Array

    @classmethod
    def of(cls, key: Any, size: int) -> Owner:
        return cls(key, size, np.arange(size), np.ones(size))

    def at(self, index: Array, factor: Array | float = 1.0) -> Owner:
        return self._replace(rows=self.rows[index], factors=self.factors[index] * factor)

    def reader(self, multipliers: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda y: np.bincount(self.rows, self.factors * multipliers(y), self.size)


class Piece(NamedTuple):
    """A function of a form. ``read`` turns its subgradient into multipliers for ``key``."""

    function: Proximable
    form: Form
    key: Any = None
    read: Callable[[Array], Any] | None = None


class Reader:
    """Collects the pieces of one program. Its methods raise ``NoProx`` outside the catalogue.

    Attributes
    ----------
    added : int
        The number of added unknowns.
    linear : list of Form
        Scalars that add to the objective.
    """

    def __init__(self, compiler: Compiler) -> None:
        self.compiler, self.added = compiler, 0
        self.pieces: list[Piece] = []
        self.linear: list[Form] = []
        self._bounds: dict[int, tuple[cp.Expression, Form]] = {}

    def copy(self) -> Reader:
        """Return a reader that goes on from here on its own."""
        other = Reader(self.compiler)
        other.added, other._bounds = self.added, dict(self._bounds)
        other.pieces, other.linear = list(self.pieces), list(self.linear)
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
        for function, form in catalogue.summands(self, terms):
            if function is None:
                self.linear.append(form)
            else:
                self.pieces.append(Piece(function, form))

    def constrain(self, key: Any, kind: str, expr: cp.Expression, cone: Any = None) -> None:
        """Add ``expr <= 0``, ``expr == 0``, ``expr >> 0`` or a ``cone``."""
        function = self.compiler.function(expr)
        owner, zero = Owner.of(key, function.size), np.zeros(function.size)
        if kind == "inequality":
            affine, terms = self.compiler.split(expr)
            self.at_most(terms, affine.form.scale(-1.0), owner)
        elif kind == "equality":
            self.pieces.append(Piece(Intervals(zero, zero), function.form, key, np.copy))
        elif kind == "psd" and expr.ndim == 2:
            order = expr.shape[0]
            positive = Intervals(np.zeros(order), np.full(order, np.inf))
            spectral = Spectral(positive, expr.shape, function.is_complex, singular=False)
            self.pieces.append(Piece(spectral, function.form, key, np.negative))
        elif isinstance(cone, kinds.SOC):
            self._second_order_cones(key, cone)
        else:
            raise NoProx(f"no projection onto {quote(cone or expr)} is known")

    def _second_order_cones(self, key: Any, cone: Any) -> None:
        top, rest = (self.compiler.function(arg).form for arg in cone.args)
        groups = np.arange(rest.size).reshape(cone.args[1].shape or (1,))
        groups = groups.T if groups.ndim == 2 and cone.axis == 0 else groups
        form, width = _grouped(top, rest.take(groups.reshape(top.size, -1)))
        self.pieces.append(Piece(SecondOrderCones(width), form, key, np.negative))

    def unknowns(self, count: int) -> Form:
        """Return new unknowns."""
        entries, self.added = np.arange(count), self.added + count
        columns = entries + (self.added - count) + (ADDED << SOURCE_SHIFT)
        return Form(entries, columns, np.ones(count), np.zeros(count))

    def bound(self, expr: cp.Expression) -> Form:
        """Return a flat real form above a convex expression, or below a concave one."""
        function = self.compiler.function(expr)
        if function.is_affine:
            return function.form
        if function.is_complex:
            raise NoProx(f"{quote(expr)} is complex and not affine")
        affine, terms = self.compiler.split(expr)
        return add([affine.form, self.bound_terms(terms, affine.size)])

    def bound_terms(self, terms: Sequence[Term], size: int) -> Form:
        """Return a form above the sum of convex terms."""
        parts = [self._epigraph(t.expr).mix(t.rows, t.entries, t.weights, (size,)) for t in terms]
        return add([Form.constant(np.zeros(size)), *parts])

    def _epigraph(self, atom: cp.Expression) -> Form:
        if id(atom) not in self._bounds:
            sign, top = 1.0 if dcp.is_convex(atom) else -1.0, self.unknowns(atom.size)
            every = np.arange(atom.size)
            self._limit(atom, sign, every, top.scale(sign), Owner.of(None, atom.size))
            self._bounds[id(atom)] = (atom, top)
        return self._bounds[id(atom)][1]

    def select(self, expr: cp.Expression, entries: Array, scale: Any) -> tuple[list[Term], Form]:
        """Return the terms and the affine part of ``scale * flat(expr)[entries]``."""
        affine, terms = self.compiler.split(expr)
        scale, uses, selected = np.broadcast_to(scale, entries.shape), Members(entries), []
        for term in terms:
            which, rows = uses(term.rows)
            if rows.size:
                weights = term.weights[which] * scale[rows]
                selected.append(Term(term.expr, rows, term.entries[which], weights))
        return selected, affine.form.take(entries).scale(scale)

    def at_most(self, terms: Sequence[Term], level: Form, owner: Owner) -> None:
        """Add the rows ``sum(terms) <= level``."""
        if len(terms) == 1 and np.array_equal(terms[0].rows, np.arange(level.size)):
            term, scale = terms[0], 1 / np.abs(terms[0].weights)
            sign, owner = np.sign(term.weights[0]), owner.at(term.rows, scale)
            self._limit(term.expr, sign, term.entries, level.scale(scale), owner)
        elif terms and level.size == 1:
            self._level_set(terms, level, owner)
        else:
            form = add([self.bound_terms(terms, level.size), level.scale(-1.0)])
            # A row such as x <= inf says nothing.
            used = np.flatnonzero(form.offset > -np.inf)
            form, owner = form.take(used), owner.at(used)
            below = Intervals(np.full(used.size, -np.inf), np.zeros(used.size))
            self._add(below, form, owner, np.asarray)

    def _limit(self, atom: Any, sign: float, entries: Array, level: Form, owner: Owner) -> None:
        """Add ``sign * flat(atom)[entries] <= level``."""
        inner, count = atom.args[0], entries.size
        every = np.arange(count)
        if isinstance(atom, kinds.maximum | kinds.minimum):
            for argument in atom.args:
                self._pass_down(argument, origins(atom, argument)[entries], sign, level, owner)
        elif isinstance(atom, kinds.max | kinds.min | kinds.norm_inf):
            which, members = Members(destinations(atom))(entries)
            inner = cp.abs(inner) if isinstance(atom, kinds.norm_inf) else inner
            self._pass_down(inner, members, sign, level.take(which), owner.at(which))
        elif isinstance(atom, kinds.abs) and not dcp.is_affine(inner):
            self._pass_down(inner, entries, 1.0 if inner.is_nonneg() else -1.0, level, owner)
        elif isinstance(atom, kinds.abs) or is_norm2(atom):
            self._norms(catalogue.groups(self, atom, entries), level, owner)
        elif count <= MOST_LEVEL_SETS:
            for row in every[:, None]:
                term = Term(atom, 0 * row, entries[row], np.full(1, sign))
                self._level_set([term], level.take(row), owner.at(row))
        elif isinstance(atom, kinds.norm1):
            which, members = Members(destinations(atom))(entries)
            self.at_most([Term(cp.abs(inner), which, members, np.ones(which.size))], level, owner)
        else:
            raise NoProx(f"no projection onto {count} bounds on {quote(atom)} is known")

    def _pass_down(self, expr: Any, entries: Array, sign: float, level: Form, owner: Owner) -> None:
        terms, affine = self.select(expr, entries, sign)
        self.at_most(terms, add([level, affine.scale(-1.0)]), owner)

    def _norms(self, groups: Form, level: Form, owner: Owner) -> None:
        """Bound the Euclidean norm of each row of ``groups``."""
        width, flat, radius = groups.shape[1], groups.reshape((groups.size,)), level.offset
        if not level.rows.size and width == 1:
            self._add(Intervals(-radius, radius), flat, owner, np.abs)
        elif not level.rows.size:
            self._add(
                GroupBalls(radius, width), flat, owner, lambda y: group_norms(y.reshape(-1, width))
            )
        elif width == 1:
            for sign in (1.0, -1.0):
                self.at_most([], add([level, flat.scale(sign)]), owner)
        else:
            form, width = _grouped(level, groups)
            self._add(SecondOrderCones(width), form, owner, lambda y: -y[::width])

    def _level_set(self, terms: Sequence[Term], level: Form, owner: Owner) -> None:
        found = catalogue.summands(self, terms)
        level = add([level, *(form.scale(-1.0) for function, form in found if function is None)])
        parts = [Summand(function, form) for function, form in found if function is not None]
        limit = None if level.rows.size else float(level.offset[0])
        squares = [form.scale(np.sqrt(f.weight)) for f, form in parts if isinstance(f, Squared)]
        if not parts:
            self.at_most([], level, owner)
        elif len(squares) == len(parts) and limit is not None and limit > 0:
            radius = np.sqrt(level.offset)
            ball = concatenate(squares)
            owner = owner.at(np.arange(1), 1 / (2 * radius))
            self._norms(ball.reshape((1, ball.size)), Form.constant(radius), owner)
        else:
            function = LevelSet([(f, form.size) for f, form in parts if f is not None], limit)
            form = concatenate([form for _, form in parts] + [level] * (limit is None))
            self._add(function, form, owner, lambda y: np.full(1, function.multiplier))

    def _add(
        self, function: Proximable, form: Form, owner: Owner, read: Callable[..., Array]
    ) -> None:
        if form.size:
            self.pieces.append(Piece(function, form, owner.key, owner.reader(read)))


def _grouped(top: Form, groups: Form) -> tuple[Form, int]:
    """Return each entry of ``top`` followed by its row of ``groups``, and the length of that."""
    order = np.column_stack([np.arange(top.size), top.size + groups.positions])
    return concatenate([top, groups]).take(order.ravel()), order.shape[1]
