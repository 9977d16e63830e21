"""Extrapolation along a step, as in the boosted DC algorithm of Aragon, Fleming and Vuong."""

from __future__ import annotations

import numpy as np

from cvxpy_fpa.numerics.arrays import Point
from cvxpy_fpa.solver.accelerators.base import Acceleration, Proposals
from cvxpy_fpa.solver.model import Model
from cvxpy_fpa.solver.retraction import project, restore
from cvxpy_fpa.solver.steps import Step

_SURPRISE = 1.1  # a step that beats its promise by this factor may go further
_DOUBLINGS = 12  # three decades and a half for one step
_BLOCKED = 1e-2  # squared share of a doubling that is left when constraints stop it


class Extrapolation(Acceleration):
    """Doubles a step that gained more than its model promised, while that pays.

    The subproblem sees neither downward curvature, nor curvature that fades as a pole's does.
    """

    def __init__(self, model: Model) -> None:
        self.model = model

    def __call__(self, x: Point, last: Step | None) -> Proposals:
        if last is None:
            return x
        model, solution = self.model, last.solution
        centre, metric = solution.local.center, solution.curvature.metric
        gain = model.objective(centre) - model.objective(x)
        promised = solution.drop - solution.second_order_term
        if not gain > _SURPRISE * promised + solution.noise + solution.minimiser.error:
            return x
        best = x
        for _ in range(_DOUBLINGS):
            length = solution.curvature.squared_length(best.z - centre.z)
            further = project(model, centre.towards(best, 2.0), metric)
            further = further and restore(model, further, metric, np.sqrt(length))
            if further is None or not model.objective(further) <= model.objective(best):
                break
            # Once the constraints stop the move, doubling it changes little.
            moved, best = solution.curvature.squared_length(further.z - best.z), further
            if moved <= _BLOCKED * length:
                break
        if not model.objective(best) < model.objective(x) - solution.noise:
            return x
        yield Step(solution, best, 1.0, best, "momentum")
        return best
