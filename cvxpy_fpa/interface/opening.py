"""A run's first feasible point, from the user's values, a default or a random guess."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.analysis.formulation import Formulation
from cvxpy_fpa.analysis.infeasibility import prove_infeasible
from cvxpy_fpa.arrays import Point
from cvxpy_fpa.core import initial_point
from cvxpy_fpa.core.approach import approach, pays_to_approach
from cvxpy_fpa.core.feasibility import is_feasible, is_interior, meets_rows
from cvxpy_fpa.core.initial_point import NoStart, clear_of_poles, enter_domain, on_its_side
from cvxpy_fpa.core.jumps import has_isolated_roots
from cvxpy_fpa.core.model import Model
from cvxpy_fpa.core.penalty import penalised_guess
from cvxpy_fpa.core.presets import Start, takes_newton_steps
from cvxpy_fpa.core.relaxation import relaxed_guess
from cvxpy_fpa.core.steps import Settings
from cvxpy_fpa.errors import OptionError, SolveError
from cvxpy_fpa.interface.choices import Choices
from cvxpy_fpa.interface.dccp_start.search import dccp_point
from cvxpy_fpa.interface.guesses import Guess
from cvxpy_fpa.interface.hints import Hints

_NO_POINT = ("PrimalInfeasible", "an empty set", cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)


class Opening:
    """Searches for a start: in the first formulation, in its successors, and then with dccp.

    Attributes
    ----------
    dccp_iterations : int
    """

    def __init__(
        self,
        choices: Choices,
        guess: Guess,
        slater: Point | None,
        hints: Hints,
        settings: Settings,
    ) -> None:
        self.choices, self.guess, self.slater, self.hints = choices, guess, slater, hints
        self.options, self.settings = choices.options, settings
        self.rng = np.random.default_rng([self.options.seed, guess.number])
        self.dccp_iterations = 0

    def open(self, first: Formulation) -> tuple[Formulation, Model, Start]:
        """Return the formulation to go on with, its model and a start, or raise ``NoStart``."""
        try:
            return first, *self._start_in(first, self.slater)
        except NoStart:
            # Only constraints with no interior, or a subproblem that fails, need another form.
            whole = self.choices.whole() if self._is_form_at_fault(first) else None
            if whole is None or whole is first or self.is_hopeless():
                raise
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
        self.choices.mark_tried(whole)
        return whole, model, start

    @cached_property
    def proof(self) -> dict[int, Any] | None:
        """Farkas multipliers if the model is proven infeasible, which may be none at all."""
        options, choices = self.options, self.choices
        solver = (options.solver, options.solver_opts, options.conic_limit)
        return prove_infeasible(choices.analysis, *solver, choices.clock)

    def is_hopeless(self) -> bool:
        return self.proof is not None

    def explained(self, failure: NoStart, first: Formulation) -> Exception:
        """Return the error to raise if the conic solver, and not the model, was at fault."""
        model = first.model
        stalled = "stalled" in str(failure) or not model.failures
        if stalled or model.projection.accuracy < model.subproblem.accuracy or first.name == "prox":
            return failure
        if str(model.failures[-1]).endswith(_NO_POINT):  # a verdict on the model, though no proof
            return failure
        if first.name == "splitting":
            return SolveError(
                f"No feasible point was found, because {model.failures[-1]}. "
                'Try subproblem="conic", or a feasible start.'
            )
        return SolveError(
            f"The conic solver failed before a feasible point was found: {model.failures[-1]}. "
            "Try another solver, other solver_opts, or a feasible start."
        )

    def _is_form_at_fault(self, first: Formulation) -> bool:
        return first.model.constraints.convex or not takes_newton_steps(first.model)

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
        if may_step and (start := initial_point.rough_start(model, x, settings, guess.may_relax)):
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
            return self._on_equalities(model, x, guess)
        wants_slater = slater or not (accelerate and takes_newton_steps(model))
        if constraints.size and constraints.has_convex_majorants and wants_slater:
            hint = self.hints.slater if guess.warm else None
            far = not (hint and is_interior(constraints, hint) or meets_rows(model, x))
            if may_step and far and pays_to_approach(model):
                predicted = self.hints.prediction() if guess.warm else None
                found = approach(model, predicted or x, self.hints.beta, settings)
                if isinstance(found, Start):
                    return model, found
                x = found
            return initial_point.find_slater_start(model, x, slater, hint, settings, self)
        if slater is not None and not is_feasible(model, x):
            return on_its_side(model, slater), Start(slater, slater)
        return initial_point.find_start(model, x, settings, self)

    def _on_equalities(self, model: Model, x: Point, guess: Guess) -> tuple[Model, Start]:
        """Where feasible points are isolated the start is the answer, so the objective picks it."""
        try:
            point: Point | None = initial_point.find_start(model, x, self.settings, self)[1].point
        except NoStart:
            if self.is_hopeless():
                raise
            point = None
        objective = self.choices.analysis.objective
        matters = bool(objective.terms) or not objective.affine.is_constant
        choosy = (
            point is not None and matters and not guess.warm and has_isolated_roots(model, point)
        )
        if (point is None or choosy) and (conic := self.choices.conic()):
            boldness = self.rng.random() if guess.number else float(not guess.warm)
            other, iterations = dccp_point(conic, model, x, boldness, self.settings)
            self.dccp_iterations += iterations
            other = other and clear_of_poles(model, other)
            point = min(filter(None, (other, point)), key=model.objective, default=None)
        if point is None:
            raise NoStart("the search for a feasible point stalled")
        return on_its_side(model, point), Start(point, point)


def _has_holes(formulation: Formulation) -> bool:
    """Whether the rows are inequalities between convex functions, and not all of them convex."""
    parts = [item.parts for item in formulation.items if item.parts]
    irregular = formulation.model.constraints.two_sided.any() or any(p.smooth for p in parts)
    return not irregular and any(p.concave for p in parts)
