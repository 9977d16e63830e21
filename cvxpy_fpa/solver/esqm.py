"""The paper's Algorithm 3: the extended sequential quadratic method with a line search."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from cvxpy_fpa.numerics.arrays import Point
from cvxpy_fpa.numerics.clock import OutOfTime
from cvxpy_fpa.solver.certificate import Multipliers, certify
from cvxpy_fpa.solver.feasibility import SOLVER_SLACK, meets_rows, row_scales
from cvxpy_fpa.solver.model import Model, Solution
from cvxpy_fpa.solver.progress import progress
from cvxpy_fpa.solver.retraction import MovingBalls, TowardsSlater
from cvxpy_fpa.solver.step_size import PAPER_SMALLEST_BETA
from cvxpy_fpa.solver.steps import Ending, Settings, Step, Steps, Stop
from cvxpy_fpa.solver.subproblem import Curvature, Slacks
from cvxpy_fpa.solver.unbounded import UnboundednessTest

_ESQM_REFUSALS = 50  # line searches that may fail in a row while the penalty still rises


def esqm(
    model: Model,
    x: Point,
    slater: Point | None,
    settings: Settings,
    unboundedness: UnboundednessTest,
) -> Steps:
    """Yield iterates in C, which may violate the other constraints.

    The verdict is on the retraction of the last one, which `feasible_near` returns.
    """
    constraints, curvature = model.constraints, Curvature(model.scaling.metric)
    shared_slack = np.ones((constraints.size, 1))
    beta, refusals, last = 1.0, 0, None

    def merit(point: Point) -> float:
        return model.objective(point) + float(constraints.values(point).max(initial=0)) / beta

    while True:
        # Step 1. Solve the subproblem, with one slack that loosens every linearised row.
        local = model.linearise(x)
        solution = model.solve(local, curvature, beta, 0.0, Slacks(shared_slack, price=1 / beta))
        if solution is None:
            return Ending(Stop.SUBPROBLEM_FAILED, detail=str(model.failures[-1]))
        slack = 0.0 if solution.minimiser.slacks is None else solution.minimiser.slacks.sum()
        scales = row_scales(model, local, x)
        relaxed = slack > SOLVER_SLACK * model.subproblem.accuracy * scales.max(initial=0)

        # Step 2. Search the segment to its solution for a decrease of the merit function.
        t, decrease = 1.0, settings.c * solution.squared_length / beta
        trial = solution.point
        while t > PAPER_SMALLEST_BETA and not merit(trial) <= merit(x) - t * decrease:
            model.clock.check("line-search trials")
            t *= settings.eta
            trial = x.towards(solution.point, t)
        refusals = 0 if t > PAPER_SMALLEST_BETA else refusals + 1
        last = Step(solution, x if refusals else trial, kind="esqm")
        if not refusals:
            x = trial
            yield last
            if meets_rows(model, x) and (ending := unboundedness.passed(last)):
                return ending

        # Ours: the paper gives the algorithm no end, and the certificate does.
        stuck = refusals > _ESQM_REFUSALS * relaxed or _has_no_gradient(solution, x, relaxed)
        if stuck or (not relaxed and progress(solution).distance <= settings.aim):
            ending = _verdict(model, slater, last, settings)
            if ending.stop is Stop.CONVERGED:
                return unboundedness.review(ending, x)
            model.clock.check()  # a verdict that the limit cut short is no stall
            if stuck:
                return ending

        # Step 3. Raise the penalty if the slack was used.
        if relaxed:
            beta = 1 / (1 / beta + settings.delta)


def _has_no_gradient(solution: Solution, x: Point, relaxed: bool) -> bool:
    local = solution.local
    if not (relaxed and np.array_equal(x.z, local.center.z)):
        return False
    return not abs(local.jacobian[np.flatnonzero(local.constraints.values(x) > 0)]).sum()


def _verdict(model: Model, slater: Point | None, last: Step, settings: Settings) -> Ending:
    point = feasible_near(model, slater, last)
    if point is None:
        return Ending(Stop.COLLAPSED, np.inf, last.solution, "its last point is infeasible")
    solution = last.solution
    if not solution.speaks_for(point):
        anew = model.solve(model.linearise(point), solution.curvature, solution.beta, 0.0)
        solution = anew or solution
    certificate = certify(model, point, Multipliers.of(solution), settings)
    stop = Stop.CONVERGED if certificate.critical else Stop.COLLAPSED
    return Ending(stop, certificate.residual, solution, point=point)


def feasible_near(model: Model, slater: Point | None, step: Step) -> Point | None:
    """Return a feasible point close to a step's, or None."""
    if meets_rows(model, step.point):
        return step.point
    retracted = None
    # Past the time limit the segment still serves, since it solves no subproblem.
    with suppress(OutOfTime):
        retracted = MovingBalls(model)(step.solution)
    retracted = retracted or TowardsSlater(model, slater, lambda solution: None)(step.solution)
    return None if retracted is None else retracted.point
