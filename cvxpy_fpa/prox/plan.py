"""Matching the objective's terms and the set C, as a pair, to one exact prox."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import cast

import numpy as np

from cvxpy_fpa.compat import dcp
from cvxpy_fpa.derivatives import Compiler, Term
from cvxpy_fpa.numerics.arrays import Array, ProxJacobian
from cvxpy_fpa.numerics.clock import checkpoint
from cvxpy_fpa.prox.chain import Chain, coupling_links
from cvxpy_fpa.prox.operators import Kinked, Layers
from cvxpy_fpa.prox.pieces import (
    BoundTable,
    EmptySet,
    NoProx,
    Piece,
    SetConstraint,
    SumTable,
    Table,
    pick,
)
from cvxpy_fpa.prox.reader import Reader
from cvxpy_fpa.prox.registry import RULES
from cvxpy_fpa.prox.selections import tabulate
from cvxpy_fpa.prox.sets import SetReader

MAX_LEFT_BOUNDS = 50  # each bound left to the caller costs it a multiplier
MAX_TRIALS = 16  # each optional term tried on its own costs an assembly


class ProxPlan:
    """The prox of a convex function ``f`` over a set ``C``, as ``match_prox`` returns it.

    Every ``step`` is an array with an entry per coordinate, a multiple of ``1 / metric(d)``.

    Attributes
    ----------
    absorbed_terms : list of Term
        The optional terms that are part of ``f``.
    left_constraints : list of SetConstraint
        The affine constraints that are not part of ``C``.
    empty : bool
        ``C`` has no point. The methods then mean nothing.
    constrained : bool
        ``C`` is not the whole space.
    description : str
        What the prox consists of, such as ``"l1 norm + box"``.
    """

    def __init__(self, matcher: _Matcher, empty: bool) -> None:
        self._matcher, self._chain = matcher, matcher.chain
        self.empty, self.reader = empty, matcher.reader
        self.absorbed_terms = matcher.absorbed
        taken = {*matcher.sets, *self._chain.simplices}
        self.left_constraints = [] if empty else [c for c in matcher.slots if c not in taken]
        self._slots = {c: slots for c, slots in matcher.slots.items() if c in taken}
        self.constrained = empty or any(
            not isinstance(piece, Table) or len(piece) for piece in matcher.set_pieces()
        )
        self.description = "empty set" if empty else " + ".join(self._chain.names) or "identity"

    @cached_property
    def _projection(self) -> Chain:
        return Chain(self._matcher.set_pieces(), self._chain.simplices, self._matcher.size)

    def with_functions(self, pieces: Sequence[Piece]) -> ProxPlan:
        """Return the plan for the same set, and for an ``f`` that differs only in its weights."""
        plan, matcher = copy(self), self._matcher
        plan._chain = Chain([*pieces, *matcher.set_pieces()], self._chain.simplices, matcher.size)
        return plan

    @property
    def has_one_kink(self) -> bool:
        """Whether the prox treats each coordinate alone, and meets one kink there."""
        links = self._chain.links
        if len(links) != 1 or not isinstance(links[0].function, Layers):
            return False
        return [type(layer) for layer in links[0].function.layers] == [Kinked]

    def with_slopes(self, left: Array, right: Array) -> ProxPlan:
        """Return a plan that `has_one_kink`, with other slopes there for its prox."""
        plan, only = copy(self), copy(self._chain.links[0])
        old = cast(Layers, only.function)
        at, take = cast(Kinked, old.layers[0]).low, only.selector.take
        only.function = Layers([Kinked(at, at, take(left), take(right))], old.box)
        plan._chain = copy(self._chain)
        plan._chain.links = [only]
        return plan

    def value(self, z: Array) -> float:
        """Return ``f(z)``."""
        return self._chain.value(z)

    def metric(self, d: Array) -> Array:
        """Return the diagonal metric nearest to ``d`` under which the prox is exact."""
        return self._chain.metric(d)

    def prox(self, v: Array, step: Array) -> Array:
        """Return the ``u`` in ``C`` that minimises ``f(u) + sum((u - v)**2 / (2 * step))``."""
        return self._chain.prox(v, step)

    def project(self, v: Array, step: Array) -> Array:
        """Return the ``u`` in ``C`` that minimises ``sum((u - v)**2 / step)``."""
        return self._projection.prox(v, step)

    def jacobian(self, v: Array, step: Array) -> ProxJacobian | None:
        """Return the derivative of ``prox`` in ``v``, or None if it has no such form."""
        return self._chain.jacobian(v, step)

    def projection_jacobian(self, v: Array, step: Array) -> ProxJacobian | None:
        """Return the derivative of ``project`` in ``v``, or None if it has no such form."""
        return self._projection.jacobian(v, step)

    def duals(self, v: Array, step: Array) -> dict[SetConstraint, Array]:
        """Return the flat real multipliers of the constraints in ``C`` at ``prox(v, step)``."""
        duals = self._chain.multipliers(v, step, self._matcher.slot_count)
        return {constraint: duals[slots] for constraint, slots in self._slots.items()}


class _Matcher:
    """The pieces taken so far, and ``chain``, their prox."""

    chain: Chain

    def __init__(self, compiler: Compiler) -> None:
        self.reader = Reader(compiler, [rule for rule in RULES if rule.joint])
        self.size = compiler.layout.size
        limits = np.concatenate(compiler.layout.bounds())
        finite = np.flatnonzero(np.isfinite(limits))
        no_dual = np.full(len(finite), -1), np.zeros(len(finite))
        self.attributes = BoundTable(
            "attributes", finite % self.size, limits[finite], finite >= self.size, *no_dual
        )
        self.functions: list[Piece] = []
        self.absorbed: list[Term] = []
        self.sets: dict[SetConstraint, list[Piece]] = {}
        self.candidates: dict[SetConstraint, list[SumTable]] = {}
        self.slots: dict[SetConstraint, Array] = {}
        self.slot_count = 0

    def set_pieces(self) -> list[Piece]:
        return [self.attributes, *(piece for pieces in self.sets.values() for piece in pieces)]

    def build(self, extra: Sequence[Piece] = ()) -> None:
        """Set ``chain`` to the prox of everything taken and ``extra``, or raise ``NoProx``."""
        pieces = [*self.functions, *extra, *self.set_pieces()]
        self.chain = Chain(pieces, self.candidates, self.size)
        self.functions += extra

    def read_constraints(self, constraints: Sequence[SetConstraint]) -> None:
        # A user's routine is the prox of a function, and says nothing about its level sets.
        compiler, rules = (
            self.reader.compiler,
            [rule for rule in self.reader.rules if rule.built_in],
        )
        for constraint in constraints:
            checkpoint()
            count = compiler.function(constraint.expr).size
            self.slots[constraint] = self.slot_count + np.arange(count)
            self.slot_count += count
            try:
                pieces = SetReader(compiler, rules, constraint, self.slots[constraint]).read()
            except NoProx as obstacle:
                raise NoProx(f"{constraint.label} has no prox: {obstacle}") from None
            if pieces and isinstance(pieces[0], SumTable):
                self.candidates[constraint] = pick(pieces, SumTable)
            elif pieces or not dcp.is_affine(constraint.expr):
                self.sets[constraint] = pieces

    def build_leaving_bounds(self) -> None:
        """Build the prox, without a few affine bounds if they are what stands in the way."""
        try:
            return self.build()
        except NoProx as error:
            obstacle = str(error)  # the error itself would keep the failed attempt's arrays alive
        coupled = np.zeros(self.size, dtype=bool)
        for link in coupling_links(self.functions + self.set_pieces(), self.size):
            coupled[link.index] = True
        left, rows = {}, 0
        for constraint in sorted(self.sets, key=lambda c: len(self.slots[c])):
            tables = pick(self.sets[constraint], BoundTable)
            if dcp.is_affine(constraint.expr) and any(coupled[t.index].any() for t in tables):
                rows += len(self.slots[constraint])
                if rows <= MAX_LEFT_BOUNDS:
                    left[constraint] = self.sets.pop(constraint)
        if not left:
            raise NoProx(obstacle)
        self.build()
        for constraint, pieces in reversed(left.items()):
            self.sets[constraint] = pieces
            try:
                self.build()
            except NoProx:
                del self.sets[constraint]

    def absorb(self, terms: Sequence[Term]) -> None:
        """Take all the optional terms that have a prox, or failing that as many as fit."""
        readable = []
        for term in terms:
            with suppress(NoProx):
                readable.append((term, tabulate(self.reader, [term])))
        singles = [[pair] for pair in readable[:MAX_TRIALS]] if len(readable) > 1 else []
        for batch in (readable, *singles):
            if len(self.absorbed) == len(readable):
                return
            with suppress(NoProx):
                self.build([piece for _, pieces in batch for piece in pieces])
                self.absorbed += [term for term, _ in batch]


def match_prox(
    compiler: Compiler,
    terms: Sequence[Term],
    optional_terms: Sequence[Term],
    constraints: Sequence[SetConstraint],
) -> ProxPlan:
    """Find the exact prox of a sum of terms over a set.

    Parameters
    ----------
    compiler : Compiler
        The compiler of the model. The bounds of its variables belong to the set.
    terms : sequence of Term
        Convex terms that must be in the prox.
    optional_terms : sequence of Term
        Smooth convex terms, taken only where the prox stays exact.
    constraints : sequence of SetConstraint
        The set. Affine constraints that do not fit are left to the caller.

    Returns
    -------
    ProxPlan

    Raises
    ------
    NoProx
        If a term, a nonaffine constraint or a pair of them has no known prox.
    """
    matcher = _Matcher(compiler)
    try:
        matcher.read_constraints(constraints)
        matcher.functions = tabulate(matcher.reader, terms)
        matcher.build_leaving_bounds()
        matcher.absorb(optional_terms)
    except EmptySet:
        matcher = _Matcher(compiler)
        matcher.attributes = matcher.attributes[np.arange(0)]  # they may be what is empty
        matcher.build()
        return ProxPlan(matcher, empty=True)
    return ProxPlan(matcher, empty=False)
