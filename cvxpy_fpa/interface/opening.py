"""A run's first feasible point, from the user's values, a default or a random guess."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.analysis.formulation import Formulation
from cvxpy_fpa.analysis.infeasibility import prove_infeasible
from cvxpy_fpa.analysis.plan import whole_plan
from cvxpy_fpa.arrays import Point
from cvxpy_fpa.core import initial_point
from cvxpy_fpa.core.accelerators.proximal_gradient import (
    UNREPORTED_STEPS,
    ProximalGradient,
    starts_infeasible,
)
from cvxpy_fpa.core.feasibility import is_feasible, is_interior, meets_rows
from cvxpy_fpa.core.initial_point import NoStart, enter_domain, on_its_side
from cvxpy_fpa.core.method import Hessian
from cvxpy_fpa.core.model import Model
from cvxpy_fpa.core.penalty import penalised_guess
from cvxpy_fpa.core.presets import Start, default_step_size
from cvxpy_fpa.core.relaxation import relaxed_guess
from cvxpy_fpa.core.steps import Settings
from cvxpy_fpa.errors import OptionError, SolveError
from cvxpy_fpa.interface.guesses import Guess
from cvxpy_fpa.interface.hints import Hints

_NO_POINT = ("PrimalInfeasible", "an empty set", cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)


class Opening:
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

    def open(self) -> tuple[Formulation, Model, Start]:
        """Return the formulation to go on with, its model and a start, or raise ``NoStart``."""
        first = self.first
        try:
            return first, *self._start_in(first, self.slater)
        except NoStart:
            # Only constraints with no interior, or a subproblem that fails, need another form.
            plan = whole_plan(first.plan) if self._is_form_at_fault(first) else None
            if plan is None or self.is_hopeless():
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

    def is_hopeless(self) -> bool:
        return self.proof is not None

    def explained(self, failure: NoStart, first: Formulation) -> Exception:
        """Return the error to raise if the conic solver, and not the model, was at fault."""
        model = first.model
        stalled = "stalled" in str(failure) or not model.failures
        if (
            stalled
            or model.projection.accuracy < model.subproblem.accuracy
            or first.plan.name == "prox"
        ):
            return failure
        if str(model.failures[-1]).endswith(_NO_POINT):  # a verdict on the model, though no proof
            return failure
        if first.plan.name == "splitting":
            return SolveError(
                f"No feasible point was found, because {model.failures[-1]}. "
                'Try subproblem="conic", or a feasible start.'
            )
        return SolveError(
            f"The conic solver failed before a feasible point was found: {model.failures[-1]}. "
            "Try another solver, other solver_opts, or a feasible start."
        )

    def _is_form_at_fault(self, first: Formulation) -> bool:
        return first.model.constraints.convex or first.plan.method.hessian is Hessian.NONE

    def _start_in(self, formulation: Formulation, slater: Point | None) -> tuple[Model, Start]:
        guess = self.guess
        try:
            return self._from_guess(formulation, guess, slater)
        except NoStart:
            if not guess.warm or self.is_hopeless():
                raise
        return self._from_guess(formulation, guess.cold(), slater)

    def _from_guess(
        self, formulation: Formulation, guess: Guess, slater: Point | None
    ) -> tuple[Model, Start]:
        model, rng, settings = formulation.model, self.rng, self.settings
        accelerate = self.options.accelerate
        # Without acceleration there is no escape from a saddle, so do not start on one.
        x = guess.point(formulation, rng, jitter=not accelerate)
        may_step = accelerate and self.options.max_iter and slater is None
        if may_step and (start := initial_point.direct_start(model, x, settings)):
            return model, start
        model, x = enter_domain(model, x, rng, guess.warm)
        guess.check_gradients(formulation.analysis, x)
        if accelerate and guess.may_relax:
            relaxed = relaxed_guess(model, x, settings, rng)
            if relaxed is not None:
                model, x = enter_domain(model, guess.near(model, relaxed, rng), rng)
            if _has_holes(formulation):
                linear = not formulation.analysis.objective.terms
                haste = rng.random() if guess.number else 0.0
                x = penalised_guess(model, x, settings, linear, haste)

        constraints = model.constraints
        if constraints.two_sided.any():
            return initial_point.find_start(model, x, settings, self)
        wants_slater = slater or not (
            model.method.hessian is Hessian.EXACT or accelerate and model.method.whole
        )
        if constraints.size and constraints.has_convex_majorants and wants_slater:
            hint = self.hints.slater if guess.warm else None
            far = not (hint and is_interior(constraints, hint) or meets_rows(model, x))
            if may_step and far and starts_infeasible(model):
                predicted = self.hints.prediction() if guess.warm else None
                step_size = default_step_size(model, settings, self.hints.beta)
                method = ProximalGradient(model, step_size, settings.aim, UNREPORTED_STEPS)
                found = method.first_point(predicted or x)
                if isinstance(found, Start):
                    return model, found
                x = found
            return initial_point.find_slater_start(model, x, slater, hint, settings, self)
        if slater is not None and not is_feasible(model, x):
            return on_its_side(model, slater), Start(slater, slater)
        return initial_point.find_start(model, x, settings, self)


def _has_holes(formulation: Formulation) -> bool:
    """Whether the rows are inequalities between convex functions, and not all of them convex."""
    parts = [item.parts for item in formulation.arranged.items if item.parts]
    irregular = formulation.model.constraints.two_sided.any() or any(p.smooth for p in parts)
    return not irregular and any(p.concave for p in parts)
