"""What splitting holds of a model, and the subproblems that it makes of that."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import numpy as np

from cvxpy_fpa.derivatives import Term
from cvxpy_fpa.derivatives.forms import AffineForm, concatenate
from cvxpy_fpa.errors import quote
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.model import Analysis
from cvxpy_fpa.frontend.roles import Item, Role
from cvxpy_fpa.numerics.clock import checkpoint
from cvxpy_fpa.prox import NoProx, ProxPlan, SetConstraint, match_prox
from cvxpy_fpa.prox.operators import Ellipsoid
from cvxpy_fpa.solver.functions import Budget
from cvxpy_fpa.subproblem.cone_program import ConvexRows
from cvxpy_fpa.subproblem.splitting.assembly import assemble
from cvxpy_fpa.subproblem.splitting.epigraphs import Composite, EpigraphReader
from cvxpy_fpa.subproblem.splitting.program import SplitProgram

FEW_AFFINE_ROWS = 30  # up to here Newton's method on the multipliers projects faster than ADMM


class SplittingPlan:
    """Reads a model for splitting, or raises ``NoProx``.

    Parameters
    ----------
    sets : dict
        The items that must be in C.
    smooth_too : bool
        Whether to hold the smooth convex terms and constraints that are in the catalogue.

    Attributes
    ----------
    held : list of Term
        P1.
    sets : dict
        The items in C, each with the key of its duals.
    """

    def __init__(
        self, analysis: Analysis, sets: dict[Item, SetConstraint], smooth_too: bool
    ) -> None:
        self.analysis, self.sets = analysis, dict(sets)
        compositions = analysis.compositions
        for cut in (cut for cut in compositions.cuts if cut.ties or cut in compositions.row_cuts):
            raise NoProx(f"{quote(cut.atom)} needs a cone in its composition")
        objective, self._reader = analysis.objective, EpigraphReader(analysis.compiler)
        self.held = list(objective.rough)
        self._reader.minimise(self.held)
        for term in objective.convex if smooth_too else ():
            with suppress(NoProx), self._reader.all_or_nothing():
                self._reader.minimise([term])
                self.held.append(term)
        # The prox of a logarithm stays inside its domain.
        logarithms = [t.expr for t in self.held if isinstance(t.expr, kinds.log | kinds.log_det)]
        whole = {id(t.expr) for t in self.held if np.count_nonzero(t.weights) == t.expr.size}
        guarded = whole.intersection(map(id, logarithms))
        implied = {id(each.expr) for each in analysis.restrictions if id(each.atom) in guarded}
        for item, key in sets.items():
            if item.source is not None or id(item.expr) not in implied:
                _constrain(self._reader, item, key)
        for item in analysis.with_role(Role.CONVEX) if smooth_too else ():
            if item not in sets:
                with suppress(NoProx), self._reader.all_or_nothing():
                    _constrain(self._reader, item, key := item.as_set())
                    self.sets[item] = key
        trial = self._reader.copy()
        for item in analysis.items:
            if item not in self.sets and item.parts is not None and item.balls is None:
                trial.bound_sum(
                    item.parts.rough, AffineForm.constant(np.zeros(item.parts.affine.size))
                )
        samples = compositions.objective.sample_terms()
        trial.minimise(samples)
        self._plain = self.reweighted((), samples)

    def program(self, lifted: Sequence[ConvexRows] = ()) -> Callable[[], SplitProgram]:
        """Return what builds the program of P1 and C, when it is first needed."""
        return self.reweighted(lifted, ()) if lifted else self._plain

    def reweighted(
        self, lifted: Sequence[ConvexRows], kinks: Sequence[Term]
    ) -> Callable[[], SplitProgram]:
        """Return the same with the kinks of the compositions, under one step's weights."""

        def build() -> SplitProgram:
            reader = self._reader.copy()
            reader.minimise(kinks)
            return self._assemble(reader, lifted)

        return cache(build)

    def with_budgets(self, budgets: Sequence[Budget]) -> Callable[[], SplitProgram]:
        """Return the same with an ellipsoid on each budget's residual."""

        def build() -> SplitProgram:
            reader = self._reader.copy()
            residuals: list[Any] = [budget.residual for budget in budgets]
            reader.pieces += [Composite(Ellipsoid(r.size), r.form) for r in residuals]
            return self._assemble(reader, ())

        return cache(build)

    def projection(self, lifted: Sequence[ConvexRows]) -> Callable[[], SplitProgram]:
        """Return the same for C alone."""

        def build() -> SplitProgram:
            reader = EpigraphReader(self.analysis.compiler)
            for item, key in self.sets.items():
                _constrain(reader, item, key)
            return self._assemble(reader, lifted)

        return cache(build)

    @cached_property
    def exact_projection(self) -> ProxPlan | None:
        """The prox path's projection onto C, if that leaves it only a few affine rows."""
        compiler = self.analysis.compiler
        try:
            plan = match_prox(compiler, [], [], list(self.sets.values()))
        except NoProx:
            return None
        if plan.empty:
            return None
        left = [compiler.function(constraint.expr) for constraint in plan.left_constraints]
        matrix_free = any(product.matrix_free for function in left for product in function.products)
        few = sum(function.size for function in left) <= FEW_AFFINE_ROWS
        return plan if few and not matrix_free else None

    def _assemble(self, reader: EpigraphReader, lifted: Sequence[ConvexRows]) -> SplitProgram:
        bounds = [
            reader.bound_sum(rows.terms, AffineForm.constant(np.zeros(rows.size)))
            for rows in lifted
        ]
        lift = concatenate(bounds) if bounds else None
        return assemble(reader, self.analysis.layout.bounds(), lift)


def _constrain(reader: EpigraphReader, item: Item, key: Any) -> None:
    checkpoint()
    try:
        reader.constrain(key, item.kind, item.expr, item.source if item.kind == "cone" else None)
    except NoProx as obstacle:
        raise NoProx(f"{item.label} has no projection: {obstacle}") from None
