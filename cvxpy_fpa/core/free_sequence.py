"""A sequence with Nesterov's momentum, which is free to leave the feasible set.

It takes the loop's subproblem steps, but from extrapolated points, under levels that start loose,
on a working set of columns, and with second derivatives once those pay.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from cvxpy_fpa.arrays import EPSILON, Array, Point
from cvxpy_fpa.core import parameters as tuned
from cvxpy_fpa.core.constraints import Constraints
from cvxpy_fpa.core.curvature import factored_hessian, newton_cost
from cvxpy_fpa.core.method import Solver
from cvxpy_fpa.core.model import Model, Solution
from cvxpy_fpa.core.progress import progress
from cvxpy_fpa.core.schedule import NewtonSchedule
from cvxpy_fpa.core.step_size import StepSize
from cvxpy_fpa.core.subproblem import Curvature, LocalModel
from cvxpy_fpa.core.working_set import WorkingSet


class Stride(NamedTuple):
    """One step of the sequence: whether its products are exact, and whether it is the last."""

    solution: Solution
    exact: bool
    final: bool


class FreeSequence:
    """Runs until it settles or stalls, and keeps its step sizes and columns for the next run.

    Parameters
    ----------
    aim : float
        The residual at which it has arrived.
    budget : float
        The number of first-order steps after which it counts as slow.
    reports : bool
        Whether each choice of columns should come with an exact point.

    Attributes
    ----------
    majorants : Constraints
        Those of the next step. A caller who knows a feasible point takes them there.
    idle : int
        The steps since the last sign of progress. A caller who sees one resets it.
    """

    majorants: Constraints

    def __init__(
        self, model: Model, step_size: StepSize, aim: float, budget: float, reports: bool = True
    ) -> None:
        self.model, self.step_size, self.reports = model, step_size, reports
        self.diagonal, self.working_set = Curvature(model.scaling.metric), WorkingSet(model)
        self.aim = aim * (tuned.NARROW_AIM if self.working_set.products else 1)
        self.schedule = NewtonSchedule(newton_cost(model), budget, aim)
        self.idle, self.arrived, self.newton_beta = 0, False, 0.0
        self.multipliers = np.zeros(model.constraints.size)
        self._systems = 0  # the subproblem's count before the current step
        self._exact_at = np.inf  # the distance from a critical point at the last exact product

    def run(
        self, u: Point, majorants: Constraints, slater: Point | None
    ) -> Generator[Stride, None, None]:
        """Yield the steps from ``u``."""
        self.majorants, self.idle, self.arrived = majorants, 0, False
        try:
            yield from self._strides(u, slater)
        finally:
            self.working_set.widen()
            self.working_set.exact = True

    def _strides(self, u: Point, slater: Point | None) -> Generator[Stride, None, None]:
        model, working_set, schedule = self.model, self.working_set, self.schedule
        steady = model.constraints.has_convex_majorants and model.method.solver is Solver.PROX
        patience = tuned.MOMENTUM_PATIENCE if steady else tuned.UNSTEADY_PATIENCE
        y, streak = u, 0
        looseness, best_residual, residual = np.inf, np.inf, 0.0
        while True:
            looser = looseness
            looseness, relaxation = self._relax(slater, y, looseness, residual)
            solution = self._advance(y, self.majorants, relaxation)
            if solution is None:
                return
            previous, u, newton = u, solution.point, schedule.uses_newton
            estimate = progress(solution, abs(model.objective(u) - model.objective(previous)))
            if not np.isfinite(residual := estimate.residual):
                return
            distance = estimate.distance if looseness == 1 else np.inf
            self._account(estimate.longest_beta, residual if looseness == 1 else np.inf)

            advancing = 1 < looseness < looser or residual < tuned.SAFETY * best_residual
            best_residual = residual if advancing and looseness == 1 else best_residual
            self.idle = 0 if advancing else self.idle + (tuned.FAILURE_COST if newton else 1)
            self.arrived = distance <= self.aim and (newton or working_set.complete)
            final = self.idle >= patience or schedule.exhausted or self.arrived

            working_set.count(u)
            if distance <= self.aim:
                working_set.widen()
            if (
                final
                or schedule.uses_newton
                or (working_set.is_due and self._wants_exact(distance))
            ):
                solution, previous = working_set.made_exact(solution, previous)
                u, self._exact_at = solution.point, distance
            # If the certificate wants more, so will the next run.
            self.aim /= tuned.NEXT_AIM if self.arrived else 1
            if slater is None and not (working_set.exact and self.reports):
                self.majorants = model.constraints.shrunk_majorants(u, self.majorants)
            yield Stride(solution, working_set.exact, final)
            if final or not model.objective(u) > -tuned.NEAR_OVERFLOW:
                return

            uphill = (self.diagonal.metric * (y.z - u.z)) @ (u.z - previous.z) > 0
            streak = 0 if uphill or newton else streak + 1
            # Always a new point, so that no narrow product is remembered at a reported one.
            y = u.towards(previous, -(streak - 1) / streak if streak else 0.0)
            if not np.isfinite(model.objective(y)):
                y, streak = u.towards(previous, 0.0), 0

    def _wants_exact(self, distance: float) -> bool:
        """Single precision's error grows with the way travelled, and must not decide the answer."""
        return self.reports or distance < tuned.EXACT_AGAIN * min(self._exact_at, 1.0)

    def _relax(
        self, slater: Point | None, y: Point, looseness: float, residual: float
    ) -> tuple[float, Array | float]:
        """Loosen the levels so that ``y`` nearly meets them; sparse iterates then stay sparse."""
        if looseness == 1 or (slater is None and self.reports):
            return 1.0, 0.0
        majorants = self.majorants
        depths = majorants.levels if slater is None else -majorants.values(slater)
        if not (depths > 0).all() or majorants.equality.any():
            return 1.0, 0.0
        needed = float((majorants.values(y) / depths).max(initial=0)) + 1
        needed *= tuned.CONTINUATION_LAG if looseness < np.inf else 1
        # Steps that only chase a falling level pile up columns, so the level waits for them.
        rate = min(tuned.CONTINUATION + residual, 1.0)
        rate = tuned.NEWTON_CONTINUATION if self.schedule.uses_newton else rate
        looseness = max(1.0, rate * min(looseness, needed, 1 / EPSILON))
        return looseness, (looseness - 1) * depths

    def _advance(
        self, y: Point, majorants: Constraints, relaxation: Array | float
    ) -> Solution | None:
        """Solve the subproblem at ``y`` with a step size that fits the Lagrangian's curvature."""
        model, newton = self.model, self.schedule.uses_newton
        self._systems = model.subproblem.systems
        local = model.linearise(y, majorants)
        search = self._newton_search if newton else self._first_order_search
        solution = search(local, relaxation)
        if solution is None:
            self.schedule.failure(model.subproblem.systems - self._systems)
            self.newton_beta *= tuned.AFTER_FAILURE
        return solution

    def _first_order_search(self, local: LocalModel, relaxation: Array | float) -> Solution | None:
        beta = self.step_size.first(local, self.diagonal)
        if self.working_set.is_due:
            trial = self.model.solve(local, self.diagonal, beta, -relaxation)
            local = local if trial is None else self.working_set.choose(trial)
        for _ in range(tuned.MOST_TRIALS):
            solution = self.model.solve(local, self.diagonal, beta, -relaxation)
            if solution is None or self.step_size.fits(beta, self._room(solution)):
                return solution
            assert self.step_size.beta is not None
            beta = self.step_size.beta
        return None

    def _newton_search(self, local: LocalModel, relaxation: Array | float) -> Solution | None:
        first_order = self.step_size.first(local, self.diagonal)
        beta = max(self.newton_beta, tuned.NEWTON_STRETCH * first_order)
        for _ in range(tuned.MOST_TRIALS):
            hessian = factored_hessian(
                self.model, local.constraints, local.center, self.multipliers
            )
            solution = self.model.solve(local, hessian, beta, -relaxation)
            if solution is None or self._room(solution) >= 1:
                self.newton_beta = beta
                return solution
            beta *= tuned.NEWTON_CUT
        return None

    def _account(self, longest_beta: float, residual: float) -> None:
        """Count the step's work, and keep the step sizes within what the subproblem resolves."""
        if self.schedule.uses_newton:
            systems = self.model.subproblem.systems - self._systems
            self.schedule.newton_step(systems)
            self.newton_beta *= np.interp(systems, *tuned.NEWTON_GROWTH)
        else:
            self.newton_beta *= tuned.SAFETY
            self.schedule.first_order_step(residual)
        self.step_size.beta = min(self.step_size.beta or np.inf, longest_beta)
        self.newton_beta = min(self.newton_beta, longest_beta)

    def _room(self, solution: Solution) -> float:
        """Return the quadratic term over the Lagrangian's rise above its linearisation."""
        self.multipliers = solution.multipliers
        room = solution.squared_length / (2 * solution.beta)
        room += 2 * tuned.SAFETY * solution.second_order_term
        rise = self._rise(solution, room)
        return room / rise if rise > 0 else np.inf

    def _rise(self, solution: Solution, room: float) -> float:
        model, local, u = self.model, solution.local, solution.point
        change = model.linearised.value(u)[0] - model.linearised.value(local.center)[0]
        rise = change - local.slope @ solution.move + solution.multipliers @ solution.row_errors(u)
        rise -= solution.minimiser.kinks.objective if solution.minimiser.kinks else 0.0
        if not (np.isfinite(rise) and model.objective(u) < np.inf):
            return np.inf
        of_rows = np.abs(solution.multipliers) @ local.constraints.magnitudes(local.center)
        rounding = solution.noise + tuned.NOISE * EPSILON * of_rows
        if max(room, abs(rise)) > tuned.RESOLVED * rounding:
            return float(rise)
        # Values no longer resolve the step, but gradients do.
        there = model.linearise(u.towards(u, 0.0), local.constraints)
        change = (
            there.slope - local.slope + solution.multipliers @ (there.jacobian - local.jacobian)
        )
        return float(change @ solution.move) / 2 if there.finite else np.inf
