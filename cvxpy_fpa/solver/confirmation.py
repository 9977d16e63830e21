"""A status is confirmed once: a fresh step from the point must gain nothing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxpy_fpa.numerics.arrays import EPSILON, Point, norm
from cvxpy_fpa.solver.method import Hessian, Solver
from cvxpy_fpa.solver.model import Model, Solution
from cvxpy_fpa.solver.retraction import Retract
from cvxpy_fpa.solver.steps import Step

LONGEST_VALLEY = 1e7  # in sizes of the point: a Hessian's rounding hides any flatter direction


def fresh_step(
    model: Model, x: Point, last: Solution, retraction: Retract, tol: float
) -> Step | None:
    """Return a step whose scales are read at ``x``, if it gains more than ``tol`` allows."""
    size, lengths = model.size(x), np.where(x.z == 0, model.scaling.lengths(x), np.abs(x.z))
    lengths = np.maximum(lengths, EPSILON * model.scaling.units)
    held_back = norm(lengths * last.curvature.metric * last.move / last.beta) / size
    curvature = replace(last.curvature, metric=lengths**-2)
    for reach in _reaches(model, held_back, tol):
        local = model.linearise(x, model.constraints.majorants(x))
        beta = reach**2 / size
        while (solution := model.solve(local, curvature, beta)) is not None:
            needed = tol * size + solution.noise + solution.minimiser.error
            if not solution.drop - solution.second_order_term > needed:
                break
            step = retraction(solution)
            if step is not None and model.objective(step.point) < model.objective(x) - needed:
                return step
            beta /= 10
    return None


def _reaches(model: Model, held_back: float, tol: float) -> Iterator[float]:
    """Yield how far each coordinate may move, in its own size, whatever the run's step size was.

    ``held_back`` is the relative slope that the last proximal term balanced.
    """
    if not model.convex:
        yield 1.0
    # An undamped step follows a valley that no gradient shows, as in a fit to timestamps.
    method = model.method
    exact = method.hessian is Hessian.EXACT or method.whole and method.solver is Solver.CONIC
    if exact and (held_back * LONGEST_VALLEY) ** 2 > tol:
        yield LONGEST_VALLEY
