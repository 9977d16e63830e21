"""Faster proposals for the loop, from a sequence that may leave the feasible set.

The free sequence takes the same subproblem steps as the loop, but from extrapolated points, with
step sizes from the Lagrangian's curvature, and with second derivatives once those pay. Its
points are retracted, and proposed only if that beats the loop's iterate. So it can speed the loop
up but not mislead it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_fpa.algorithms.curvature import curvature_rows, newton_cost
from cvxpy_fpa.algorithms.model import Constraints, LocalModel, Solution, SubproblemFailure
from cvxpy_fpa.algorithms.pace import Pace
from cvxpy_fpa.algorithms.search import LineSearch
from cvxpy_fpa.algorithms.steps import Step
from cvxpy_fpa.algorithms.stopping import Reading
from cvxpy_fpa.algorithms.working_set import WorkingSet
from cvxpy_fpa.arrays import EPSILON, Array, Matrix, Point

CONTINUATION = 0.65  # how fast a relaxed level returns to the true one
SLOWEST_CONTINUATION = 0.9  # while the iterates lag behind it
NEWTON_CONTINUATION = 0.2
OVERSHOOT = 1.25  # momentum stays stable up to 4/3 of the step size that curvature allows
CONIC_PLAIN_STEPS = 4  # a conic subproblem often finishes in this many steps unaided


@dataclass(frozen=True)
class _Move:
    local: LocalModel
    solution: Solution
    beta: float
    curvature: Matrix | None


class Accelerator:
    """Runs the free sequence between the loop's steps.

    Parameters
    ----------
    search : LineSearch
        The loop's own search. Its step size is shared.
    origin : Point
        Where the free sequence begins. It need not be feasible.
    budget : float
        The number of first-order steps after which the run counts as slow.
    """

    def __init__(self, search: LineSearch, origin: Point, budget: float = np.inf) -> None:
        self.search, self.model = search, search.model
        self.origin: Point | None = origin
        self.working_set = WorkingSet(self.model)
        self.waiting = 0 if self.model.subproblem.cheap else CONIC_PLAIN_STEPS
        self.pace = Pace(newton_cost(self.model), budget, search.settings.tol)
        self.newton_beta = 0.0
        self._systems = 0  # the subproblem's count before the current step
        self.growth = 4.0
        self.multipliers = np.zeros(self.model.constraints.size)

    def run(self, x: Point, value: float) -> Iterator[Step]:
        """Yield feasible points that improve on ``x``, until the sequence settles or stalls."""
        origin, self.origin = self.origin, None
        if self.waiting:
            self.waiting -= 1
            return
        try:
            yield from self._run(x, value, origin or x)
        except SubproblemFailure:
            self.pace.failure(self.model.subproblem.systems - self._systems)
            self.newton_beta /= 100
        finally:
            self.working_set.widen()

    def _run(self, x: Point, value: float, u: Point) -> Iterator[Step]:
        model, search = self.model, self.search
        patience = 60 if model.constraints.has_convex_majorants and model.subproblem.cheap else 6
        feasible, y = x, u
        looseness = np.inf
        streak = idle = 0
        best_residual, residual = np.inf, 0.0
        while True:
            search.clock.check()
            # Weights of a concave loss taken at an infeasible point mislead.
            majorants = model.constraints.majorants(feasible)
            looseness, relaxation = self._relax(majorants, y, looseness, residual)
            newton, self._systems = self.pace.uses_newton, model.subproblem.systems
            move = self._advance(y, majorants, relaxation, newton)
            previous, u = u, move.solution.point
            drop = abs(model.objective(u) - model.objective(previous))
            reading = search.gauge.read(move.local, move.solution, self._effective(move), drop)
            residual = reading.residual
            if newton:
                systems = model.subproblem.systems - self._systems
                self.pace.newton_step(systems)
                # Longer steps gain more, but make the multipliers harder to find.
                self.newton_beta *= np.interp(systems, (5, 8, 12, 20), (10, 4, 2, 0.7))
            else:
                self.newton_beta *= 0.9
                self.pace.first_order_step(residual if looseness == 1 else np.inf)
            self._limit_step_sizes(reading)

            arrived = looseness == 1 and reading.settled
            progress = looseness > 1 or reading.residual < 0.9 * best_residual
            best_residual = reading.residual if progress and looseness == 1 else best_residual
            idle = 0 if progress else idle + (1 if move.curvature is None else 10)
            last = idle >= patience or self.pace.exhausted or arrived

            if last and not self.working_set.exact:
                self.working_set.widen()
                move = replace(move, solution=replace(move.solution, point=Point(u.z)))
            # After a narrow step, a retraction only serves to weight a concave loss.
            wanted = self.working_set.exact or majorants is not model.constraints
            step = self._candidate(move, reading, value, nearby=last) if wanted else None
            feasible = feasible if step is None else step.point
            if step is not None and self.working_set.exact:
                objective = model.objective(step.point)
                if objective < value - reading.noise or (
                    last and objective <= value + 1e2 * reading.noise
                ):
                    idle = 0 if objective < value - reading.noise else idle
                    value = step.objective
                    yield step
            if last or search.gauge.diverged(u):
                return

            if not self.pace.uses_newton:
                self.working_set.next_step(move.local, move.solution, move.beta)
            uphill = (model.subproblem.metric * (y.z - u.z)) @ (u.z - previous.z) > 0
            streak = 0 if uphill or newton else streak + 1
            y = u.towards(previous, -(streak - 1) / streak) if streak > 1 else u
            if not np.isfinite(model.objective(y)):
                y, streak = u, 0

    def _relax(
        self, majorants: Constraints, y: Point, looseness: float, residual: float
    ) -> tuple[float, Array | float]:
        """Loosen the levels so that ``y`` nearly meets them; sparse iterates then stay sparse."""
        retractor = self.search.retractor
        if looseness == 1 or retractor.slater is None or not retractor.slater_fits(majorants):
            return 1.0, 0.0
        depths = -majorants.values(retractor.slater)
        needed = float((majorants.values(y) / depths).max(initial=0)) + 1
        # Following each dip of an extrapolated point would let in columns that leave again.
        needed *= 1.3 if looseness < np.inf else 1
        rate = min(CONTINUATION + residual, SLOWEST_CONTINUATION)
        rate = NEWTON_CONTINUATION if self.pace.uses_newton else rate
        looseness = max(1.0, rate * min(looseness, needed, 1e16))
        return looseness, (looseness - 1) * depths

    def _advance(
        self, y: Point, majorants: Constraints, relaxation: Array | float, newton: bool
    ) -> _Move:
        """Solve the subproblem at ``y`` with a step size that fits the Lagrangian's curvature."""
        model, search = self.model, self.search
        if newton:
            self.working_set.widen()
        local = model.linearise(y, majorants)
        if not local.finite:
            raise SubproblemFailure("the free sequence left the domain")
        beta = max(self.newton_beta, 30 * search.beta) if newton else search.beta
        for _ in range(30):
            rows = curvature_rows(model, majorants, y, self.multipliers) if newton else None
            solution = model.subproblem.solve(local, beta, -relaxation, rows)
            self.multipliers = solution.multipliers
            move = solution.point.z - y.z
            room = model.squared_length(move) / (2 * beta)
            if rows is not None:
                room += 0.9 * float(np.sum((rows @ move) ** 2))
            bend = self._bend(local, solution, room)
            if bend <= room * (1 if newton else OVERSHOOT):
                break
            search.clock.check()
            self.growth = 1.2
            beta *= min(0.7, max(0.9 * room / bend, 0.02)) if rows is None else 0.2
        else:
            raise SubproblemFailure("no step size fits the curvature")

        ceiling = 0.9 * room / bend if bend > 0 else np.inf
        if rows is not None:
            self.newton_beta = beta
        elif not newton:
            search.beta = search.clip(beta * min(self.growth, max(ceiling, 0.9)))
            self.growth = min(4.0, self.growth * 1.1) if ceiling > 100 else min(self.growth, 1.2)
        return _Move(local, solution, beta, rows)

    def _bend(self, local: LocalModel, solution: Solution, room: float) -> float:
        """Return how far the Lagrangian lies above its linearisation at the solution."""
        model, u, multipliers = self.model, solution.point, solution.multipliers
        bend = model.objective_error(local, u) + multipliers @ local.row_errors(u)
        if not np.isfinite(bend):
            return np.inf
        rounding = 8 * EPSILON * (model.magnitude(u) + multipliers @ local.row_scales(u))
        rounding += self.working_set.value_error(local, solution)
        if room > 10 * rounding or abs(bend) > 10 * rounding:
            return float(bend)
        # Values no longer resolve the step, but gradients do.
        there = model.linearise(u, local.constraints)
        change = there.slope - local.slope + multipliers @ (there.jacobian - local.jacobian)
        return float(change @ (u.z - local.center.z)) / 2 if there.finite else np.inf

    def _effective(self, move: _Move) -> float:
        """Return the step size of a first-order step that is as long and pushed as hard."""
        model, rows = self.model, move.curvature
        d = move.solution.point.z - move.local.center.z
        if rows is None or not d.any():
            return move.beta
        force = model.subproblem.metric * d / move.beta + (rows @ d) @ rows
        return float(np.sqrt(model.squared_length(d)) / model.gradient_size(force))

    def _limit_step_sizes(self, reading: Reading) -> None:
        if not np.isfinite(reading.residual):
            raise SubproblemFailure("the free sequence overflowed")
        self.search.beta = self.search.clip(min(self.search.beta, reading.longest_beta))
        self.newton_beta = min(self.newton_beta, reading.longest_beta)

    def _candidate(self, move: _Move, reading: Reading, value: float, nearby: bool) -> Step | None:
        local, solution = move.local, move.solution
        trial = self.search.retractor.restore(local, solution, move.beta, nearby, move.curvature)
        if trial is None or not np.isfinite(objective := self.model.objective(trial.point)):
            return None
        return Step(
            trial.point,
            min(objective, value),
            local,
            solution,
            move.beta,
            trial.tau,
            trial.anchor,
            reading.residual,
            "momentum" if move.curvature is None else "newton",
        )
