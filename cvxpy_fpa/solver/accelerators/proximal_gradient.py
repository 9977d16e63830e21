"""The accelerated proximal gradient method: Beck and Teboulle's FISTA with adaptive restarts.

Each iteration solves the loop's subproblem, but at an extrapolated point, and is not retracted. So
its points may be infeasible, and it can start before any feasible point is known. It runs under
continuation, on a working set of columns, and with the Hessian once that pays.
"""

from __future__ import annotations

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxpy_fpa.numerics.arrays import NEAR_OVERFLOW, Point
from cvxpy_fpa.solver.accelerators.backtracking import Backtracking
from cvxpy_fpa.solver.accelerators.base import Acceleration, Proposals
from cvxpy_fpa.solver.accelerators.continuation import Continuation
from cvxpy_fpa.solver.accelerators.newton_schedule import FAILURE_COST, NewtonSchedule
from cvxpy_fpa.solver.accelerators.working_set import WorkingSet, large_products
from cvxpy_fpa.solver.curvature import newton_cost
from cvxpy_fpa.solver.feasibility import is_feasible
from cvxpy_fpa.solver.functions import Budget
from cvxpy_fpa.solver.method import Solver
from cvxpy_fpa.solver.model import Model, Solution
from cvxpy_fpa.solver.progress import progress
from cvxpy_fpa.solver.retraction import MovingBalls, Retract, TowardsSlater
from cvxpy_fpa.solver.step_size import StepSize
from cvxpy_fpa.solver.steps import Start, Step

PATIENCE, SHORT_PATIENCE = 60, 6  # iterations without progress before the loop has its turn
PROGRESS = 0.9  # the share of its least value that the residual must fall below
NARROW_TARGET = 0.1  # a refused certificate costs as much as another decade on a working set
TIGHTENING = 5  # how much further the next run goes, if the certificate wants more
EXACT_AGAIN = 1e-2  # fall in the residual after which single precision's error is cleared
UNREPORTED_STEPS = 300  # a run that needs more to reach a first point should have feasible iterates


class _Iteration(NamedTuple):
    """A subproblem's solution, whether its products are exact, and whether it is the last."""

    solution: Solution
    exact: bool
    final: bool


def starts_infeasible(model: Model) -> bool:
    """Whether `ProximalGradient.first_point` pays: under one budget on a large residual.

    A Slater point would cost dozens of products with the whole matrix, and this method needs none.
    """
    blocks = model.constraints.blocks
    alone = len(blocks) == 1 and isinstance(blocks[0].function, Budget)
    regular = not model.has_domain and model.denominators is None
    return alone and regular and bool(large_products(model))


class ProximalGradient(Acceleration):
    """Runs until it settles or stalls, and keeps its step sizes and columns for the next run.

    Parameters
    ----------
    target : float
        The estimated residual at which a run has settled.
    patience : float
        The first-order iterations after which it is `exhausted`.
    """

    def __init__(self, model: Model, step_size: StepSize, target: float, patience: float) -> None:
        self.model, self.columns = model, WorkingSet(model)
        self.schedule = NewtonSchedule(newton_cost(model), patience, target)
        self.search = Backtracking(model, step_size, self.schedule, self.columns)
        self.target = target * (NARROW_TARGET if self.columns.products else 1)
        self._majorants, self._idle, self._settled = model.constraints, 0, False
        self._exact_at = np.inf  # the estimated residual at the last exact product

    @property
    def exhausted(self) -> bool:
        return self.schedule.exhausted

    @property
    def steps(self) -> int:
        return self.schedule.steps

    def begin_at(self, start: Start, retraction: Retract, waiting: int) -> None:
        """Prepare to propose points, once the loop has taken ``waiting`` steps of its own."""
        self._origin: Point | None = start.origin
        self._retraction = TowardsSlater(self.model, start.slater, retraction)
        self._waiting = waiting

    def __call__(self, x: Point, last: Step | None) -> Proposals:
        model, origin, self._origin = self.model, self._origin, None
        if self._waiting:
            self._waiting -= 1
            return x
        self._majorants, slater = model.constraints.majorants(x), self._retraction.slater
        with closing(self._run(origin or x, slater, reports=True)) as iterations:
            for iteration in iterations:
                if (step := self._retracted(iteration)) is None:
                    continue
                self._majorants = model.constraints.majorants(step.point)
                if not iteration.exact:
                    continue
                gain, noise = model.objective(x) - model.objective(step.point), step.solution.noise
                if gain > noise or (iteration.final and gain >= -noise):
                    self._idle, x = 0 if gain > noise else self._idle, step.point
                    yield step
        return x

    def first_point(self, x: Point) -> Start | Point:
        """Run from an infeasible ``x``, and return the retracted end, or else a better guess."""
        model, u, final = self.model, x, None
        self._majorants = model.constraints.shrunk_majorants(x)
        with closing(self._run(x, None, reports=False)) as iterations:
            for solution, _, is_final in iterations:
                u, final = solution.point, solution if is_final else None
                # The restoration may need the other half of the time.
                if model.clock.remaining() < model.clock.elapsed():
                    break
        step = MovingBalls(model)(final) if final is not None and self._settled else None
        if step is not None and is_feasible(model, step.point):
            step, beta = replace(step, kind="momentum"), self.search.step_size.beta
            return Start(step.point, step.point, None, step, beta, self.steps)
        u = Point(u.z)  # with exact products
        nearer = model.constraints.values(u)[0] < model.constraints.values(x)[0]
        return u if nearer and np.isfinite(model.objective(u)) else x

    def _retracted(self, iteration: _Iteration) -> Step | None:
        """Retract a solution. The final one goes to a nearby anchor, which keeps its zeros."""
        solution, majorants = iteration.solution, iteration.solution.local.constraints
        # On a working set, a retraction only serves to weight a concave loss.
        weighted = majorants is not self.model.constraints
        if not (iteration.exact or weighted and self._retraction.fits(majorants)):
            return None
        step = (self._retraction.otherwise if iteration.final else self._retraction)(solution)
        if step is None or not self.model.objective(step.point) < np.inf:
            return None
        return replace(step, kind="newton" if solution.curvature.second_order else "momentum")

    def _run(
        self, u: Point, slater: Point | None, reports: bool
    ) -> Generator[_Iteration, None, None]:
        """Yield the iterations from ``u``. If it ``reports``, each working set ends exactly."""
        self._idle, self._settled = 0, False
        try:
            yield from self._iterations(u, slater, reports)
        finally:
            self.columns.widen()
            self.columns.exact = True

    def _iterations(
        self, u: Point, slater: Point | None, reports: bool
    ) -> Generator[_Iteration, None, None]:
        model, columns, schedule = self.model, self.columns, self.schedule
        steady = model.constraints.has_convex_majorants and model.method.solver is Solver.PROX
        levels = Continuation(slater, enabled=slater is not None or not reports)
        y, streak, least, residual = u, 0, np.inf, 0.0
        while True:
            # The proximal step from the extrapolated point.
            newton, looser = schedule.uses_newton, levels.factor
            slack = levels.slack(self._majorants, y, residual, newton)
            solution = self.search.solve(model.linearise(y, self._majorants), slack)
            if solution is None:
                return
            previous, u = u, solution.point
            estimate = progress(solution, abs(model.objective(u) - model.objective(previous)))
            if not np.isfinite(residual := estimate.residual):
                return
            distance = estimate.distance if levels.done else np.inf
            self.search.count(estimate.longest_beta, residual if levels.done else np.inf)

            # The tests for having settled or stalled.
            advancing = 1 < levels.factor < looser or residual < PROGRESS * least
            least = residual if advancing and levels.done else least
            self._idle = 0 if advancing else self._idle + (FAILURE_COST if newton else 1)
            self._settled = distance <= self.target and (newton or columns.complete)
            stalled = self._idle >= (PATIENCE if steady else SHORT_PATIENCE) or schedule.exhausted
            final = self._settled or stalled

            # Single precision's error grows with the way travelled, and must not decide the answer.
            columns.count(u)
            if distance <= self.target:
                columns.widen()
            drifted = reports or distance < EXACT_AGAIN * min(self._exact_at, 1.0)
            if final or schedule.uses_newton or (columns.is_due and drifted):
                solution, previous = columns.made_exact(solution, previous)
                u, self._exact_at = solution.point, distance
            self.target /= TIGHTENING if self._settled else 1
            if slater is None and not (columns.exact and reports):
                self._majorants = model.constraints.shrunk_majorants(u, self._majorants)
            yield _Iteration(solution, columns.exact, final)
            if final or not model.objective(u) > -NEAR_OVERFLOW:
                return

            # Momentum, with O'Donoghue and Candes's restart when it points uphill.
            uphill = (model.scaling.metric * (y.z - u.z)) @ (u.z - previous.z) > 0
            streak = 0 if uphill or newton else streak + 1
            # Always a new point, so that no narrow product is remembered at a reported one.
            y = u.towards(previous, -(streak - 1) / streak if streak else 0.0)
            if not np.isfinite(model.objective(y)):
                y, streak = u.towards(previous, 0.0), 0
