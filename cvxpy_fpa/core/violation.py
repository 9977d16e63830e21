"""Phase I: the loop itself, on the model that minimises the squared violation over C."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.arrays import Array, Point
from cvxpy_fpa.core import parameters as tuned
from cvxpy_fpa.core.accelerators.base import Acceleration
from cvxpy_fpa.core.feasibility import is_interior, meets_rows
from cvxpy_fpa.core.fpa import fpa
from cvxpy_fpa.core.method import Hessian, Solver
from cvxpy_fpa.core.model import Model, Solution
from cvxpy_fpa.core.presets import Start, default
from cvxpy_fpa.core.retraction import inside_domain, restore
from cvxpy_fpa.core.steps import Settings, Step
from cvxpy_fpa.core.subproblem import Curvature, LocalModel, Minimiser, Slacks


def reach_feasibility(model: Model, x: Point, settings: Settings) -> Point | None:
    """Return a feasible point, by descent on the violation until Newton's method can finish."""
    for _ in range(tuned.RESCALINGS):
        first = tried = np.inf
        for x, violation in _descent(model, x, settings, 0.0):  # noqa: B020
            first = violation if first == np.inf else first
            if violation <= tried * tuned.NEXT_FINISH:
                tried = violation
                if (found := _finish(model, x)) is not None:
                    return found
        if (found := _finish(model, x) if violation < tried else None) is not None:
            return found
        if not violation < first * tuned.WORTH_RESCALING:
            break
    return None


def reach_interior(model: Model, x: Point, settings: Settings) -> Point | None:
    """Return a Slater point, some way inside the constraints if there is room."""
    for depth in tuned.DEPTHS:
        entered = None
        for k, (x, violation) in enumerate(_descent(model, x, settings, depth)):  # noqa: B020
            if is_interior(model.constraints, x):
                entered = k if entered is None else entered
                if violation < depth**2 / 8 or k > 2 * entered + tuned.DEEPER_STEPS:
                    return x
        if is_interior(model.constraints, x):
            return x
    return None


def _finish(model: Model, x: Point) -> Point | None:
    if meets_rows(model, x) and not model.constraints.equality.any():
        return x
    strides = np.maximum(np.abs(x.z), model.scaling.units)
    metric = model.scaling.metric if model.restoration.solver is Solver.PROX else strides**-2
    # A convex constraint that is held whole is met by the first correction, however far it is.
    whole = model.constraints.convex and model.constraints.held.all()
    longest = np.inf if whole else tuned.LONGEST_FINISH * np.sqrt(metric @ strides**2)
    return restore(model, x, metric, longest)


def _descent(
    model: Model, x: Point, settings: Settings, depth: float
) -> Iterator[tuple[Point, float]]:
    """Yield points with their violation, from ``x`` itself until the descent levels off."""
    elastic = _elastic_model(model, x, depth)
    values = [elastic.objective(x)]
    yield x, values[0]
    own = replace(settings, aim=tuned.ROUGH_AIM, beta_min=None, beta_max=None)
    parts = default(elastic, Start(x, x), own, retraction=Unretracted(model))
    newton = elastic.method.hessian is Hessian.EXACT
    parts = replace(parts, acceleration=Acceleration()) if newton else parts
    parts.step_size.boldness = min(parts.step_size.boldness, tuned.PHASE_ONE_BOLDNESS)
    window = tuned.PHASE_ONE_WINDOW * (1 if newton else tuned.FIRST_ORDER_ALLOWANCE)
    with closing(fpa(elastic, x, parts)) as steps:
        for step in islice(steps, tuned.PHASE_ONE_WINDOWS * window):
            values.append(elastic.objective(step.point))
            yield step.point, values[-1]
            levelled = len(values) > window and values[-1] > tuned.LEVELLED * values[-1 - window]
            if levelled or not values[-1]:
                return


def _elastic_model(model: Model, x: Point, depth: float) -> Model:
    """Return the model whose objective is half the squared violation of ``g / scales + depth``."""
    flat = (model.unrelaxed or model).flat
    constraints = flat.constraints
    slopes = abs(flat.linearise(x).jacobian) @ np.maximum(np.abs(x.z), model.scaling.units)
    scales = np.abs(constraints.values(x)) + tuned.LEAST_STRIDE * np.nan_to_num(slopes, posinf=0.0)
    scales = np.where(scales > 0, scales, 1.0)

    def violation(point: Point) -> float:
        rows = constraints.values(point) / scales + depth
        rows = np.where(constraints.equality, rows, np.maximum(rows, 0))
        return float(rows @ rows) / 2

    # The rows are scaled at x. Anywhere else, their size says nothing of this objective's.
    scaling = replace(flat.scaling, probes=(x, x))
    elastic = Elastic(flat, scales, depth)
    return replace(flat, kept=violation, subproblem=elastic, scaling=scaling, convex=False)


class Elastic:
    """A subproblem whose rows may be violated at a quadratic cost: Levenberg-Marquardt's step."""

    def __init__(self, model: Model, scales: Array, depth: float) -> None:
        self.model, self.margins, inner = model, depth * scales, model.subproblem
        self.slacks = Slacks(sp.diags_array(scales, format="csr"))
        self.accuracy = inner.accuracy
        self.longest_step, self.systems = inner.longest_step, inner.systems

    def solve(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float = 0.0,
        slacks: Slacks | None = None,
    ) -> Minimiser:
        if not local.values.size:
            return self.model.subproblem.solve(local, curvature, beta)
        try:
            found = self.model.subproblem.solve(local, curvature, beta, self.margins, self.slacks)
        finally:
            self.systems = self.model.subproblem.systems
        assert found.slacks is not None
        kept = self.model.kept_value(found.point) if found.kept is None else found.kept
        return found._replace(kept=kept + float(found.slacks @ found.slacks) / 2)


class Unretracted:
    """Every point of C is feasible in phase I."""

    def __init__(self, model: Model) -> None:
        self.model = model.flat

    def __call__(self, solution: Solution) -> Step:
        return Step(solution, inside_domain(self.model, solution.point))
