"""A run's first feasible point: a guess, moved into C and the domains, and then restored."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxpy_fpa.errors import OptionError, SolveError
from cvxpy_fpa.frontend.formulation import Formulation
from cvxpy_fpa.frontend.infeasibility import prove_infeasible
from cvxpy_fpa.frontend.plan import whole_plan
from cvxpy_fpa.interface.guesses import Guess
from cvxpy_fpa.interface.hints import Hints
from cvxpy_fpa.numerics.arrays import Point
from cvxpy_fpa.solver.accelerators.proximal_gradient import (
    UNREPORTED_STEPS,
    ProximalGradient,
    starts_infeasible,
)
from cvxpy_fpa.solver.escapes.jumps import has_isolated_roots
from cvxpy_fpa.solver.feasibility import is_feasible, is_interior, meets_rows
from cvxpy_fpa.solver.initial_point import (
    NoStart,
    direct_start,
    enter_domain,
    find_slater,
    find_start,
    on_its_side,
)
from cvxpy_fpa.solver.method import Hessian, Solver
from cvxpy_fpa.solver.model import Model
from cvxpy_fpa.solver.presets import default_step_size
from cvxpy_fpa.solver.relaxation import relaxed_guess
from cvxpy_fpa.solver.restoration import penalty_path
from cvxpy_fpa.solver.steps import Settings, Start
from cvxpy_fpa.solver.subproblem import SubproblemInfeasible


class Initialisation:
    """Searches for a start in the first formulation, and then with every convex part held."""

    def __init__(
        self,
        first: Formulation,
        guess: Guess,
        slater: Point | None,
        hints: Hints,
        settings: Settings,
    ) -> None:
        self.first, self.guess, self.slater, self.hints = first, guess, slater, hints
        self.options, self.settings = first.options, settings
        self.rng = np.random.default_rng([self.options.seed, guess.number])

    def start(self) -> tuple[Formulation, Model, Start]:
        """Return the formulation to go on with, its model and a start, or raise ``NoStart``."""
        first = self.first
        try:
            return first, *self._start_in(first, self.slater)
        except NoStart:
            # Holding more helps convex constraints with no interior, and first-order steps.
            helps = first.model.constraints.convex or first.plan.method.hessian is Hessian.NONE
            plan = whole_plan(first.plan) if helps else None
            if plan is None or self.is_proven_infeasible():
                raise
        whole = Formulation(plan, first.clock)
        model, start = self._start_in(whole, None)
        if self.options.subproblem == "prox" or not self.options.accelerate:
            own = on_its_side(replace(first.model, interior=model.interior), start.point)
            inside = is_interior(own.constraints, start.point) or not own.constraints.convex
            if inside and is_feasible(own, start.point):
                return first, own, replace(start, step=None)
        if self.options.subproblem == "prox":
            raise OptionError(
                'subproblem="prox" does not fit: the convex constraints have no interior point to '
                'retract towards. Use subproblem="auto".'
            )
        return whole, model, start

    @cached_property
    def proof(self) -> dict[int, Any] | None:
        """Farkas multipliers if the model is proven infeasible, which may be none at all."""
        options, first = self.options, self.first
        solver = (options.solver, options.solver_opts, options.conic_limit)
        return prove_infeasible(first.analysis, *solver, first.clock)

    def is_proven_infeasible(self) -> bool:
        return self.proof is not None

    def solver_error(self, failure: NoStart) -> SolveError | None:
        """Return the error to raise if a solver broke down. Calling C empty is no breakdown."""
        cause, solver = failure.solver_failure, self.first.plan.restoration.solver
        if cause is None or isinstance(cause, SubproblemInfeasible):
            return None
        if solver is Solver.ADMM:
            return SolveError(
                f"No feasible point was found, because {cause}. "
                'Try subproblem="conic", or a feasible start.'
            )
        if solver is Solver.CONIC:
            return SolveError(
                f"The conic solver failed before a feasible point was found: {cause}. "
                "Try another solver, other solver_opts, or a feasible start."
            )
        return None

    def _start_in(self, formulation: Formulation, slater: Point | None) -> tuple[Model, Start]:
        """Start from the user's values, or from the default guess if those lead nowhere."""
        try:
            return self._from_guess(formulation, self.guess, slater)
        except NoStart:
            if not self.guess.warm or self.is_proven_infeasible():
                raise
        return self._from_guess(formulation, self.guess.cold(), slater)

    def _from_guess(
        self, formulation: Formulation, guess: Guess, slater: Point | None
    ) -> tuple[Model, Start]:
        model, settings, accelerate = formulation.model, self.settings, self.options.accelerate
        may_step = accelerate and self.options.max_iter and slater is None

        # 1. A guess. Without acceleration there is no escape from a saddle, so avoid one.
        x = guess.point(formulation, self.rng, jitter=not accelerate)
        if may_step and (direct := direct_start(model, x, settings)):
            return direct

        # 2. Into C and the domains.
        model, x = enter_domain(model, x, self.rng, guess.warm)
        guess.check_gradients(formulation.analysis, x)
        if accelerate and guess.may_relax:
            model, x = self._led_by_the_objective(formulation, model, x, guess)

        # 3. Restoration, by way of a Slater point if the retraction needs one.
        if slater is None and self._needs_slater(model):
            hint = self.hints.slater if guess.warm else None
            far = not (hint and is_interior(model.constraints, hint) or meets_rows(model, x))
            if may_step and far and starts_infeasible(model):
                predicted = self.hints.prediction() if guess.warm else None
                step_size = default_step_size(model, settings, self.hints.beta)
                method = ProximalGradient(model, step_size, settings.aim, UNREPORTED_STEPS)
                found = method.first_point(predicted or x)
                if isinstance(found, Start):
                    return model, found
                x = found
            slater = find_slater(model, x, hint, settings, self)
        return find_start(model, x, slater, settings, self)

    def _led_by_the_objective(
        self, formulation: Formulation, model: Model, x: Point, guess: Guess
    ) -> tuple[Model, Point]:
        """Move to the relaxation's optimum, and on along the penalty path where that pays."""
        rng = self.rng
        if (relaxed := relaxed_guess(model, x, self.settings, rng)) is not None:
            model, x = enter_domain(model, guess.near(model, relaxed, rng), rng)
        if _has_holes(formulation) or has_isolated_roots(model, x):
            linear = not formulation.analysis.objective.terms
            x = penalty_path(model, x, self.settings, linear, rng.random() if guess.number else 0.0)
        return model, x

    def _needs_slater(self, model: Model) -> bool:
        rows, method = model.constraints, model.method
        by_newton = method.hessian is Hessian.EXACT or self.options.accelerate and method.whole
        may_have_one = rows.has_convex_majorants and not rows.two_sided.any()
        return bool(rows.size) and may_have_one and not by_newton


def _has_holes(formulation: Formulation) -> bool:
    """Whether the rows are inequalities between convex functions, and not all of them convex."""
    parts = [item.parts for item in formulation.arranged.items if item.parts]
    irregular = formulation.model.constraints.two_sided.any() or any(p.smooth for p in parts)
    return not irregular and any(p.concave for p in parts)
