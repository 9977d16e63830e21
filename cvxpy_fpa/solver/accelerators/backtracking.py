"""Step sizes for steps that need not descend: backtracking on the Lagrangian's curvature."""

from __future__ import annotations

import numpy as np

from cvxpy_fpa.numerics.arrays import NOISE, Array
from cvxpy_fpa.solver.accelerators.newton_schedule import NewtonSchedule
from cvxpy_fpa.solver.accelerators.working_set import WorkingSet
from cvxpy_fpa.solver.curvature import factored_hessian
from cvxpy_fpa.solver.model import Model, Solution
from cvxpy_fpa.solver.step_size import AFTER_FAILURE, MOST_TRIALS, StepSize
from cvxpy_fpa.solver.subproblem import Curvature, LocalModel

SAFETY = 0.9  # share of the measured limit that is used
OVERSHOOT = 1.25  # momentum stays stable up to 4/3 of the step size that curvature allows
CUTS = (0.1, 0.7)  # the range of the factor after a failed trial
FAST_GROWTH, SLOW_GROWTH = 4.0, 1.2  # a step size that swings costs momentum more than it gains
AMPLE = 100  # with the limit this far off, it grows fast
RESOLVED = 5  # multiples of rounding from which values measure curvature
NEWTON_STRETCH, NEWTON_CUT = 30, 0.2  # a Newton step size over the first-order one; its cut
NEWTON_GROWTH = (5, 8, 12, 20), (10, 4, 2, 0.7)  # by the systems that the multipliers took


class Backtracking:
    """Solves the subproblem with a step size for which the descent lemma holds along the step.

    The first-order step size is the loop's own, so that each starts where the other left off.
    """

    def __init__(
        self, model: Model, step_size: StepSize, schedule: NewtonSchedule, columns: WorkingSet
    ) -> None:
        self.model, self.step_size = model, step_size
        self.schedule, self.columns = schedule, columns
        self.diagonal = Curvature(model.scaling.metric)
        self._multipliers = np.zeros(model.constraints.size)
        self._newton_beta, self._growth = 0.0, FAST_GROWTH
        self._systems = 0  # the subproblem's count before the current step

    def solve(self, local: LocalModel, slack: Array | float) -> Solution | None:
        """Return the step from the local model's centre, with the rows loosened by ``slack``."""
        self._systems = self.model.subproblem.systems
        search = self._newton if self.schedule.uses_newton else self._first_order
        solution = search(local, -slack)
        if solution is None:
            self.schedule.failure(self.model.subproblem.systems - self._systems)
            self._newton_beta *= AFTER_FAILURE
        return solution

    def count(self, longest_beta: float, residual: float) -> None:
        """Count the step's work, and keep the step sizes within what the subproblem resolves."""
        if self.schedule.uses_newton:
            systems = self.model.subproblem.systems - self._systems
            self.schedule.newton_step(systems)
            self._newton_beta *= np.interp(systems, *NEWTON_GROWTH)
        else:
            self._newton_beta *= SAFETY
            self.schedule.first_order_step(residual)
        self.step_size.beta = min(self.step_size.beta or np.inf, longest_beta)
        self._newton_beta = min(self._newton_beta, longest_beta)

    def _first_order(self, local: LocalModel, margins: Array | float) -> Solution | None:
        model, step_size = self.model, self.step_size
        beta = step_size.first(local, self.diagonal)
        if self.columns.is_due:
            trial = model.solve(local, self.diagonal, beta, margins)
            local = local if trial is None else self.columns.choose(trial)
        for _ in range(MOST_TRIALS):
            if (solution := model.solve(local, self.diagonal, beta, margins)) is None:
                return None
            ratio = self._curvature_ratio(solution)
            if ratio * OVERSHOOT >= 1:
                factor = np.clip(SAFETY * ratio, SAFETY, self._growth)
                step_size.beta = float(np.clip(beta * factor, *step_size.rule.bounds))
                self._growth = FAST_GROWTH if ratio > AMPLE else SLOW_GROWTH
                return solution
            self._growth = SLOW_GROWTH
            step_size.beta = beta = beta * float(np.clip(SAFETY * ratio, *CUTS))
        return None

    def _newton(self, local: LocalModel, margins: Array | float) -> Solution | None:
        beta = max(self._newton_beta, NEWTON_STRETCH * self.step_size.first(local, self.diagonal))
        for _ in range(MOST_TRIALS):
            hessian = factored_hessian(
                self.model, local.constraints, local.center, self._multipliers
            )
            solution = self.model.solve(local, hessian, beta, margins)
            if solution is None or self._curvature_ratio(solution) >= 1:
                self._newton_beta = beta
                return solution
            beta *= NEWTON_CUT
        return None

    def _curvature_ratio(self, solution: Solution) -> float:
        """Return the quadratic term over the Lagrangian's rise above its linearisation."""
        self._multipliers = solution.multipliers
        quadratic = solution.squared_length / (2 * solution.beta)
        quadratic += 2 * SAFETY * solution.second_order_term
        rise = self._rise(solution, quadratic)
        return quadratic / rise if rise > 0 else np.inf

    def _rise(self, solution: Solution, quadratic: float) -> float:
        model, local, u = self.model, solution.local, solution.point
        change = model.linearised.value(u)[0] - model.linearised.value(local.center)[0]
        rise = change - local.slope @ solution.move + solution.multipliers @ solution.row_errors(u)
        rise -= solution.minimiser.kinks.objective if solution.minimiser.kinks else 0.0
        if not (np.isfinite(rise) and model.objective(u) < np.inf):
            return np.inf
        of_rows = np.abs(solution.multipliers) @ local.constraints.magnitudes(local.center)
        rounding = solution.noise + NOISE * of_rows
        if max(quadratic, abs(rise)) > RESOLVED * rounding:
            return float(rise)
        # Values no longer resolve the step, but gradients do.
        there = model.linearise(u.towards(u, 0.0), local.constraints)
        change = (
            there.slope - local.slope + solution.multipliers @ (there.jacobian - local.jacobian)
        )
        return float(change @ solution.move) / 2 if there.finite else np.inf
