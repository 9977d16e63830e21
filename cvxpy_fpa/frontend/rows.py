"""Groups the constraints outside C into blocks, and maps their multipliers back."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from cvxpy_fpa.derivatives import Term
from cvxpy_fpa.frontend.model import Analysis
from cvxpy_fpa.frontend.parts import CurvatureParts, is_quadratic
from cvxpy_fpa.frontend.path import polyhedral_kinks
from cvxpy_fpa.frontend.roles import Item, Role
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.solver.constraints import Block, Constraints, Shape
from cvxpy_fpa.subproblem.cone_program import ConvexRows

FEW_BUDGETS = 8  # more are evaluated as one vector


class Form(Enum):
    """What the subproblem holds exactly, and who solves it."""

    PROX = "a prox, with a root in the rows' multipliers"
    QUADRATIC = "a quadratic program"
    SPLITTING = "ADMM"
    CONIC = "a conic solve of the nonsmooth convex parts"
    WHOLE = "a conic solve of every convex part"
    RELAXED = "a conic solve of every convex part, with the convex side of each kinked equality"


class _Entry(NamedTuple):
    """One constraint's rows, or one side of them. ``factor`` gives its dual from a multiplier.

    If ``linearised`` has cut atoms, it is the sum of the ``opened`` terms and the ``rest``.
    """

    item: Item
    function: Any
    linearised: Any
    shape: Shape
    held: Sequence[Term] = ()
    factor: Array | float = 1.0
    equality: bool = False
    opened: Sequence[Term] = ()
    rest: Any = None


class Rows:
    """The constraints outside C, as a form of the subproblem sees them.

    Attributes
    ----------
    constraints : Constraints
    lifted : list of ConvexRows
        The convex part that the subproblem holds for each constraint, if it holds any.
    kinked : list of Parts
        The splits in which to look for subtracted kinks.
    composed : dict
        For each block with cut atoms, by position: its opened terms, and the rest of it.
    """

    def __init__(self, analysis: Analysis, items: Sequence[Item], form: Form) -> None:
        self.analysis, self.compiler, self.form = analysis, analysis.compiler, form
        self._few = sum(item.budget is not None for item in items) <= FEW_BUDGETS
        self.kinked = [item.parts for item in items if item.parts]
        groups: dict[Any, list[_Entry]] = defaultdict(list)
        for item in items:
            read = self._equality if item.role is Role.EQUALITY else self._inequality
            for entry in read(item):
                # Newton steps treat all shapes alike, and one block is evaluated fastest.
                shape = Shape.OTHER if form is Form.QUADRATIC else entry.shape
                alone = entry.function is item.budget
                groups[item if alone else (shape, bool(entry.held), bool(entry.opened))].append(
                    entry
                )
        self._entries = [entry for group in groups.values() for entry in group]
        self.constraints = Constraints([self._block(group) for group in groups.values()])
        self.composed = {
            k: self._composed(group) for k, group in enumerate(groups.values()) if group[0].opened
        }
        lifted = [
            ConvexRows(None, e.function.size, e.held, levels=_levels(e)) for e in self._entries
        ]
        self.lifted = lifted if any(rows.terms for rows in lifted) else []

    def multipliers(self, flat: Array) -> dict[Item, Array]:
        """Return each constraint's flat multipliers, for it as written."""
        result: dict[Item, Array] = {}
        start = 0
        for entry in self._entries:
            own = entry.factor * flat[start : start + entry.function.size]
            result[entry.item] = result.get(entry.item, 0.0) + own
            start += entry.function.size
        return result

    def _block(self, group: list[_Entry]) -> Block:
        function, linearised, shapes = (
            group[0].function,
            group[0].linearised,
            {e.shape for e in group},
        )
        if len(group) > 1:
            function = linearised = self.compiler.stack(entry.function for entry in group)
            if group[0].held:
                linearised = self.compiler.stack(entry.linearised for entry in group)
        convex = shapes == {Shape.QUADRATIC, Shape.CONVEX}
        shape = shapes.pop() if len(shapes) == 1 else Shape.CONVEX if convex else Shape.OTHER
        flags = [(e.equality, e.item.role is Role.EQUALITY, self._is_kinked(e.item)) for e in group]
        masks = np.repeat(flags, [e.function.size for e in group], axis=0).T
        return Block(function, linearised, shape, *masks)

    def _is_kinked(self, item: Item) -> bool:
        if item.parts is None or self.form is Form.QUADRATIC:
            return False
        terms = item.parts.concave + (item.parts.rough if item.role is Role.EQUALITY else [])
        return any(not self.analysis.splitter.traits(term.expr).smooth for term in terms)

    def _composed(self, group: list[_Entry]) -> tuple[list[Term], Any]:
        terms, start = [], 0
        for entry in group:
            terms += [replace(term, rows=term.rows + start) for term in entry.opened]
            start += entry.function.size
        return terms, self.compiler.stack(entry.rest for entry in group)

    def _has_cone(self, term: Term) -> bool:
        return self.analysis.splitter.traits(term.expr).conic

    def _inequality(self, item: Item) -> list[_Entry]:
        parts = item.parts
        assert parts is not None
        held = parts.rough if item.balls is None else []
        if self.form in (Form.WHOLE, Form.RELAXED) and item.role is not Role.LOSS:
            held = held + list(filter(self._has_cone, parts.convex))
            held = parts.rough if item.balls and self._has_cone(parts.rough[0]) else held
        function = self.compiler.function(item.expr)
        if held or any(map(self.analysis.compositions.inequalities.opens, parts.composed)):
            return [self._holding(item, function, parts, held)]
        factor = item.balls.dual_factor if item.balls else 1.0
        if item.budget is not None and (self._few or item.role is Role.LOSS):
            shape = Shape.LOSS if item.role is Role.LOSS else Shape.QUADRATIC
            return [_Entry(item, item.budget, item.budget, shape, factor=factor)]
        function = item.balls.squared(self.compiler) if item.balls else function
        return [_Entry(item, function, function, self._shape(item, parts), factor=factor)]

    def _shape(self, item: Item, parts: CurvatureParts) -> Shape:
        quadratic = parts.is_convex and all(is_quadratic(t, self.compiler) for t in parts.convex)
        if item.balls or quadratic:
            return Shape.QUADRATIC
        if parts.is_convex:
            return Shape.CONVEX
        return Shape.OTHER if parts.convex or parts.smooth else Shape.CONCAVE

    def _holding(
        self, item: Item, function: Any, parts: CurvatureParts, held: list[Term]
    ) -> _Entry:
        rest = [term for term in parts.terms if term not in held]
        linearised = self.compiler.assemble(function.size, rest, parts.affine) if held else function
        bent = any(term not in parts.concave for term in rest)
        convex = parts.is_convex and item.role is not Role.EQUALITY
        shape = Shape.CONVEX if convex else Shape.OTHER if bent else Shape.CONCAVE
        entry, found = _Entry(item, function, linearised, shape, held), self.analysis.compositions
        kinks = found.equalities if item.role is Role.EQUALITY else found.inequalities
        if not (opened := kinks.opened(parts.composed)):
            return entry
        others = [term for term in rest if not kinks.opens(term)]
        return entry._replace(
            opened=opened, rest=self.compiler.assemble(function.size, others, parts.affine)
        )

    def _equality(self, item: Item) -> list[_Entry]:
        """Return its linearisation or, if it has kinks, a pair of inequalities that hold them.

        A curved term is linearised on both sides. Held on one, it would leave the subproblem a
        single point, and every feasible point would pass for critical.
        """
        function = self.compiler.function(item.expr)
        relaxed = self.form is Form.RELAXED and convex_side(item, self.analysis)
        flat = {id(term.expr) for term in polyhedral_kinks(item, self.analysis)}
        assert item.parts is not None
        opens = any(map(self.analysis.compositions.equalities.opens, item.parts.composed))
        if not (flat or relaxed or opens):
            return [_Entry(item, function, function, Shape.OTHER, equality=True)]
        entries = []
        for sign in (relaxed,) if relaxed else (1, -1):
            expr = item.expr if sign > 0 else -item.expr
            parts = self.analysis.splitter.split(expr)
            held = [term for term in parts.rough if relaxed or id(term.expr) in flat]
            entry = self._holding(item, self.compiler.function(expr), parts, held)
            entries.append(entry._replace(factor=sign, shape=Shape.OTHER))
            self.kinked.append(parts)
        return entries


def _levels(entry: _Entry) -> Array | None:
    """Return the constants that bound the held terms, if these are nonnegative and stand alone."""
    nonnegative = all(t.expr.is_nonneg() and (t.weights > 0).all() for t in entry.held)
    if not (entry.held and nonnegative and entry.linearised.is_constant):
        return None
    return -entry.linearised.offset if (entry.linearised.offset < 0).all() else None


def convex_side(item: Item, analysis: Analysis) -> int:
    """Return the sign that makes an equality's curved kinks convex, or 0 if there is none.

    A feasible point that is critical with only that side, as in ``normNuc(X) <= 1``, is critical.
    """
    if item.role is not Role.EQUALITY or item.parts is None or item.expr.is_complex():
        return 0
    if item.parts.composed:
        return 0
    traits, flat = analysis.splitter.traits, polyhedral_kinks(item, analysis)
    curved = [t for t in item.parts.terms if not traits(t.expr).smooth and t not in flat]
    signs = {1 if term in item.parts.rough else -1 for term in curved}
    return signs.pop() if len(signs) == 1 and all(traits(t.expr).conic for t in curved) else 0
