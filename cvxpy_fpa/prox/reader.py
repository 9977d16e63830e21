"""Reads convex terms and constraints as proximable functions and sets of affine maps.

Both kinds of subproblem read with it. The prox path then needs every map to be a scaled selection
of coordinates. Splitting takes any map, and may add unknowns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from cvxpy_fpa.compat import dcp
from cvxpy_fpa.derivatives import Compiler, Term
from cvxpy_fpa.derivatives.forms import AffineForm, add, concatenate
from cvxpy_fpa.errors import quote
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.prox.catalogue import unregistered
from cvxpy_fpa.prox.indexing import Positions, has_repeats, least_per_key, members, merged, origins
from cvxpy_fpa.prox.operators import Intervals, Proximable, SecondOrderCones, Spectral
from cvxpy_fpa.prox.pieces import NoProx
from cvxpy_fpa.prox.registry import AtomRule, Summand


class DualMap(NamedTuple):
    """Where multipliers go: entry ``k`` times ``factors[k]`` adds to a constraint's ``rows[k]``."""

    key: Any
    size: int
    rows: Array
    factors: Array

    @classmethod
    def of(cls, key: Any, size: int) -> DualMap:
        """Return the map of a constraint's own rows."""
        return cls(key, size, np.arange(size), np.ones(size))

    def at(self, index: Array, factor: Array | float = 1.0) -> DualMap:
        """Return the map for some of the rows, each multiplied by a factor."""
        return DualMap(self.key, self.size, self.rows[index], self.factors[index] * factor)

    def duals(self, multipliers: Array) -> Array:
        """Return what the multipliers add to the constraint's duals."""
        return np.bincount(self.rows, self.factors * multipliers, self.size)


Inequality: TypeAlias = tuple[Sequence[Term], AffineForm, DualMap]  # sum(terms) + affine <= 0


class Reader:
    """Applies rules to one compiled model. Its methods raise ``NoProx`` outside the catalogue.

    A subclass that reads constraints receives them in `add_set` and `add_sublevel`.

    Attributes
    ----------
    adds_unknowns : bool
        Whether `unknowns` and `epigraph` may be used.
    """

    adds_unknowns = False

    def __init__(self, compiler: Compiler, rules: Sequence[AtomRule]) -> None:
        self.compiler, self.rules = compiler, rules

    def unknowns(self, count: int) -> AffineForm:
        """Return new unknowns."""
        raise NotImplementedError

    def epigraph(self, atom: cp.Expression) -> AffineForm:
        """Return unknowns that lie above a convex atom, or below a concave one."""
        raise NoProx(f"{quote(atom)} is nested in another atom, in place of a variable")

    def add_set(
        self, function: Proximable, form: AffineForm, dual: DualMap, read: Callable[[Array], Array]
    ) -> None:
        """Require a form to lie in a set. ``read`` turns the set's normal into multipliers."""
        raise NotImplementedError

    def add_sublevel(self, terms: Sequence[Term], affine: AffineForm, dual: DualMap) -> None:
        """Require ``sum(terms) + affine <= 0``, where every row has a term."""
        raise NotImplementedError

    def summands(self, terms: Sequence[Term]) -> list[Summand]:
        """Return the functions whose sum is that of convex terms."""
        matched = [(self._rule(t.expr), t) for t in map(merged, terms) if t.rows.size]
        return [summand for rule, term in matched for summand in rule.read(self, term)]

    def _rule(self, atom: cp.Expression) -> AtomRule:
        for rule in reversed(self.rules):
            if rule.fits(atom):
                return rule
        raise unregistered(atom)

    def select(self, expr: Any, entries: Array, scale: Any = 1.0) -> tuple[list[Term], AffineForm]:
        """Return the terms and the affine part of ``scale * flat(expr)[entries]``."""
        affine, terms = self.compiler.split(expr)
        return _in_rows(terms, entries, scale), affine.form.take(entries).scale(scale)

    def bound(self, expr: cp.Expression) -> AffineForm:
        """Return a flat real form above a convex expression, or below a concave one."""
        function = self.compiler.function(expr)
        if function.is_affine:
            return function.form
        if function.is_complex:
            raise NoProx(f"{quote(expr)} is complex and not affine")
        affine, terms = self.compiler.split(expr)
        return self.bound_sum(terms, affine.form)

    def bound_sum(self, terms: Sequence[Term], affine: AffineForm) -> AffineForm:
        """Return a form above the sum of convex terms and a flat affine part."""
        parts = [
            self.epigraph(t.expr).mix(t.rows, t.entries, t.weights, affine.shape) for t in terms
        ]
        return add([affine, *parts]) if parts else affine

    def constrain(self, key: Any, kind: str, expr: cp.Expression, cone: Any = None) -> None:
        """Require ``expr <= 0``, ``expr == 0``, ``expr >> 0`` or a ``cone``."""
        function = self.compiler.function(expr)
        if not function.size:
            return
        dual = DualMap.of(key, function.size)
        if kind == "inequality":
            affine, terms = self.compiler.split(expr)
            self.at_most(terms, affine.form, dual)
        elif kind == "equality" and function.is_affine:
            zero = np.zeros(function.size)
            self.add_set(Intervals(zero, zero), function.form, dual, np.asarray)
        elif kind == "psd":
            count = expr.size // expr.shape[-1]
            positive = Intervals(np.zeros(count), np.full(count, np.inf))
            spectral = Spectral(positive, expr.shape, function.is_complex, singular=False)
            self.add_set(spectral, function.form, dual, np.negative)
        elif isinstance(cone, kinds.SOC) and not function.is_complex:
            top, rest = (self.compiler.function(arg).form for arg in cone.args)
            groups = np.arange(rest.size).reshape(cone.args[1].shape or (1,))
            groups = groups.T if groups.ndim == 2 and cone.axis == 0 else groups
            self.add_set(*second_order_cones(top, rest.take(groups.ravel())), dual, np.negative)
        else:
            raise NoProx("no projection onto it is known")

    def at_most(self, terms: Sequence[Term], affine: AffineForm, dual: DualMap) -> None:
        """Require ``sum(terms) + affine <= 0``, row by row."""
        pending: list[Inequality] = [(terms, affine, dual)]
        while pending:
            pending += reversed(self._reduce(*pending.pop()))

    def _reduce(self, terms: Sequence[Term], affine: AffineForm, dual: DualMap) -> list[Inequality]:
        """Add an inequality, except for the simpler ones that are returned."""
        # A row such as x <= inf says nothing.
        if (idle := affine.offset == -np.inf).any():
            terms, affine, dual = _restricted(terms, affine, dual, ~idle)
        if not terms:
            below = Intervals(np.full(affine.size, -np.inf), np.zeros(affine.size))
            self.add_set(below, affine, dual, np.asarray)
            return []
        counts = np.bincount(np.concatenate([term.rows for term in terms]), minlength=affine.size)
        simpler = [] if counts.all() else [_restricted([], affine, dual, counts == 0)]
        summed = []
        for term in terms:
            # Many varying bounds on one maximum are cheaper through its epigraph.
            shared = affine.counts[term.rows].any() and has_repeats(term.entries)
            if is_maximum(term.expr) and (counts[term.rows] == 1).all() and not shared:
                simpler += self._compared(*with_unit_weights(term, affine, dual))
                counts[term.rows] = 0
            else:
                summed.append(term)
        if not simpler:
            self.add_sublevel(terms, affine, dual)
        elif summed:
            # The simple rows go first, since they may show that the set is empty.
            simpler.append(_restricted(summed, affine, dual, counts > 0))
        return simpler

    def _compared(self, term: Term, affine: AffineForm, dual: DualMap) -> Iterator[Inequality]:
        """Pass a bound on a maximum down to everything that it compares."""
        atom, inner, entries, sign = term.expr, term.expr.args[0], term.entries, term.weights[0]
        if isinstance(atom, kinds.maximum | kinds.minimum):
            compared = [(argument, origins(atom, argument)[entries]) for argument in atom.args]
        elif isinstance(atom, kinds.abs):
            compared, sign = [(inner, entries)], 1.0 if inner.is_nonneg() else -1.0
        else:
            behind = members(atom, entries)
            rows = np.arange(entries.size).repeat(behind.shape[1])
            affine, dual = affine.take(rows), dual.at(rows)
            compared = [
                (cp.abs(inner) if isinstance(atom, kinds.norm_inf) else inner, behind.ravel())
            ]
        for expr, own in compared:
            own, limit, own_dual = _tightest(own, affine, dual)
            terms, rest = self.select(expr, own, sign)
            yield terms, add([limit, rest]), own_dual


def second_order_cones(top: AffineForm, groups: AffineForm) -> tuple[SecondOrderCones, AffineForm]:
    """Return the set where each entry of ``top`` bounds the norm of its share of ``groups``."""
    order = np.column_stack([top.positions, top.size + groups.positions.reshape(top.size, -1)])
    return SecondOrderCones(order.shape[1]), concatenate([top, groups]).take(order.ravel())


def with_unit_weights(
    term: Term, affine: AffineForm, dual: DualMap
) -> tuple[Term, AffineForm, DualMap]:
    """Return the rows of a term that is alone in each, divided by the size of its weights."""
    size, own = np.abs(term.weights), affine.take(term.rows)
    own, dual = own.scale(1 / size).with_offset(own.offset / size), dual.at(term.rows, 1 / size)
    entries, own, dual = _tightest(term.entries, own, dual)
    signs = np.full(entries.size, np.sign(term.weights[0]))
    return Term(term.expr, np.arange(entries.size), entries, signs), own, dual


def is_maximum(atom: Any) -> bool:
    """Return whether a bound on an atom is a bound on each of several expressions."""
    if isinstance(atom, kinds.abs):
        return not dcp.is_affine(atom.args[0])
    return isinstance(atom, kinds.max | kinds.min | kinds.maximum | kinds.minimum | kinds.norm_inf)


def _in_rows(terms: Sequence[Term], rows: Array, scale: Any = 1.0) -> list[Term]:
    """Return the terms of ``scale * sum(terms)[rows]``."""
    if not terms:
        return []
    scale, positions, selected = np.broadcast_to(scale, rows.shape), Positions(rows), []
    for term in terms:
        which, new = positions(term.rows)
        if new.size:
            selected.append(
                Term(term.expr, new, term.entries[which], term.weights[which] * scale[new])
            )
    return selected


def _restricted(
    terms: Sequence[Term], affine: AffineForm, dual: DualMap, kept: Array
) -> Inequality:
    if kept.all():
        return terms, affine, dual
    rows = np.flatnonzero(kept)
    return _in_rows(terms, rows), affine.take(rows), dual.at(rows)


def _tightest(
    entries: Array, affine: AffineForm, dual: DualMap
) -> tuple[Array, AffineForm, DualMap]:
    """Keep one of the constant bounds that broadcasting puts on the same entry."""
    if affine.rows.size or not has_repeats(entries):
        return entries, affine, dual
    rows = least_per_key(entries, -affine.offset)
    return entries[rows], affine.take(rows), dual.at(rows)
