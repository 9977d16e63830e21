"""Restoration: from a point of C to a feasible one, by the loop itself on one elastic model.

    minimise   objective(x) + |violations(x) / scales|^2 / 2   over C

With the objective left out, this is phase I. With the rows tightened too, it finds a Slater point.
With the objective in, and scales that shrink, it is a penalty method, whose iterates may cross the
infeasible regions that would stop a feasible method.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, Point, norm
from cvxpy_fpa.solver.accelerators.base import Acceleration
from cvxpy_fpa.solver.elastic_mode import ElasticSubproblem, QuadraticPenalty
from cvxpy_fpa.solver.feasibility import is_interior, meets_rows
from cvxpy_fpa.solver.fpa import fpa
from cvxpy_fpa.solver.method import Hessian, Solver
from cvxpy_fpa.solver.model import Model, Solution
from cvxpy_fpa.solver.presets import default
from cvxpy_fpa.solver.progress import progress
from cvxpy_fpa.solver.relaxation import ROUGH_AIM, has_run_away, rough_settings
from cvxpy_fpa.solver.retraction import inside_domain, restore
from cvxpy_fpa.solver.steps import Settings, Start, Step

# Phase I
SCALING_MOVE = 0.1  # a row's scale is its value plus its change over this share of the point's size
WINDOW, STAGNATION = 8, 0.98  # Newton steps in which the violation must fall below this share
FIRST_ORDER_WINDOW = 64  # the same for first-order steps
MOST_WINDOWS = 15  # the longest descent
RESCALINGS, WORTH_RESCALING = 4, 0.5  # a descent that got this far goes on with new row scales
NEXT_PROJECTION = 0.1  # fall in the violation after which Gauss-Newton is tried again
LONGEST_PROJECTION = 3.0  # its first correction, in lengths of the point
DEPTHS = (0.1, 1e-3, 1e-6)  # how far inside to aim for a Slater point, in each row's scale
DEEPER_STEPS = 5  # further steps towards that depth, once a point is interior

# The penalty method. Penalties are in multiples of the objective's size.
L1_PENALTIES = np.geomspace(1e-3, 1.0, 18)  # each is half as large again, and gets one step
L1_FLOOR = 0.05  # share of the worst violation below which the l1 penalty is quadratic
SETTLED = 0.03  # share of the first violation at which the basin is taken as chosen
LONG_STEP = 1e3  # a lone step cannot grow, so its first trial is this many lengths of the point
QUADRATIC_PENALTIES = (3.0, 30.0)  # rows give way by a third of a long step, and then hardly
QUADRATIC_STEPS = 15  # for each; enough for Newton's method to settle roughly


def feasible_point(model: Model, x: Point, settings: Settings) -> Point | None:
    """Descend on the violation, until Gauss-Newton's projection reaches the constraints."""
    for _ in range(RESCALINGS):
        first = tried = np.inf
        for x, violation in _phase_one(model, x, settings, 0.0):  # noqa: B020
            first = violation if first == np.inf else first
            if violation <= tried * NEXT_PROJECTION:
                tried = violation
                if (found := _projected(model, x)) is not None:
                    return found
        if violation < tried and (found := _projected(model, x)) is not None:
            return found
        if not violation < first * WORTH_RESCALING:
            break
    return None


def interior_point(model: Model, x: Point, settings: Settings) -> Point | None:
    """Return a Slater point, some way inside the constraints if there is room."""
    for depth in DEPTHS:
        entered = None
        for k, (x, violation) in enumerate(_phase_one(model, x, settings, depth)):  # noqa: B020
            if is_interior(model.constraints, x):
                entered = k if entered is None else entered
                if violation < depth**2 / 8 or k > 2 * entered + DEEPER_STEPS:
                    return x
        if is_interior(model.constraints, x):
            return x
    return None


def penalty_path(model: Model, x: Point, settings: Settings, linear: bool, skip: float) -> Point:
    """Follow the minimiser as the penalty rises, so that the objective chooses the basin.

    This is the penalty convex-concave procedure (Lipp and Boyd, 2016), with Newton steps. Its last
    point need not be feasible.

    Parameters
    ----------
    linear : bool
        Whether the objective is linear. An l1 penalty's minimiser then jumps from corner to corner
        and leaves no path to follow, so the penalty is quadratic.
    skip : float
        The share of the weakest l1 penalties to leave out, from 0 to 1.
    """
    if model.method.hessian is Hessian.NONE or not model.constraints.violations(x).any():
        return x
    local, scaling, guess = model.linearise(x), model.scaling, x
    strides = scaling.units * max(1.0, norm(x.z / scaling.units) / np.sqrt(x.z.size))
    scales = np.sqrt(np.nan_to_num(abs(local.jacobian) ** 2 @ strides**2, posinf=0.0))
    # An equality is flat between its roots, so the entries of one constraint share their scale.
    for rows in model.constraints.slices:
        if model.constraints.two_sided[rows].any():
            scales[rows] = np.sqrt(np.mean(scales[rows] ** 2))
    scales = np.where(scales > 0, scales, 1.0)
    size = max(model.magnitude(x), float(np.abs(local.slope) @ strides)) or model.typical_objective
    if linear:
        for penalty in size * np.array(QUADRATIC_PENALTIES):
            elastic = _elastic_model(model, scales / np.sqrt(penalty))
            with closing(_steps(elastic, x, settings)) as steps:
                for step in islice(steps, QUADRATIC_STEPS):
                    x = step.point
                    if progress(step.solution).distance <= ROUGH_AIM:
                        break
    else:
        penalties = size * L1_PENALTIES[int(skip * L1_PENALTIES.size) :]
        x = _l1_path(model, x, settings, scales, penalties)
    return guess if has_run_away(model, x) else x


def _l1_path(model: Model, x: Point, settings: Settings, scales: Array, penalties: Array) -> Point:
    """Take one step for each penalty, with reweighted squares for the sum of the violations.

    Plain squares are steepest in the middle of an excluded region, and so bar the way across.
    """
    first = excess = np.abs(model.constraints.violations(x)) / scales
    for penalty in penalties:
        weights = penalty / np.maximum(excess, L1_FLOOR * excess.max())
        elastic = _elastic_model(model, scales / np.sqrt(weights))
        with closing(_steps(elastic, x, settings, LONG_STEP)) as steps:
            trial = next((step.point for step in steps), x)
        # Too weak a penalty leads back to the relaxation's optimum, and to its symmetries.
        if (after := np.abs(model.constraints.violations(trial)) / scales).sum() < excess.sum():
            x, excess = trial, after
        if excess.max() <= SETTLED * first.max():
            break
    return x


def _phase_one(
    model: Model, x: Point, settings: Settings, depth: float
) -> Iterator[tuple[Point, float]]:
    """Yield points with their violation, from ``x`` itself until the descent stagnates."""
    flat = (model.unrelaxed or model).flat
    slopes = abs(flat.linearise(x).jacobian) @ np.maximum(np.abs(x.z), model.scaling.units)
    scales = np.abs(flat.constraints.values(x)) + SCALING_MOVE * np.nan_to_num(slopes, posinf=0.0)
    # The rows are scaled at x, so only there is the size of this objective known.
    flat = replace(flat, scaling=replace(flat.scaling, probes=(x, x)))
    elastic = _elastic_model(flat, np.where(scales > 0, scales, 1.0), depth)
    values = [elastic.objective(x)]
    yield x, values[0]
    window = WINDOW if elastic.method.hessian is Hessian.EXACT else FIRST_ORDER_WINDOW
    with closing(_steps(elastic, x, settings)) as steps:
        for step in islice(steps, MOST_WINDOWS * window):
            values.append(elastic.objective(step.point))
            yield step.point, values[-1]
            stagnant = len(values) > window and values[-1] > STAGNATION * values[-1 - window]
            if stagnant or not values[-1]:
                return


def _elastic_model(model: Model, scales: Array, depth: float = 0.0) -> Model:
    penalty = QuadraticPenalty(model, scales, depth)
    subproblem = ElasticSubproblem(model.subproblem, penalty)
    return replace(model, kept=penalty.added_to_p1, subproblem=subproblem, convex=False)


def _steps(
    elastic: Model, x: Point, settings: Settings, length: float = 1.0
) -> Generator[Step, None, None]:
    """Run the loop with no retraction. Its first trial is ``length`` times as long as the point.

    Short steps keep a nonconvex model near its guess.
    """

    def unretracted(solution: Solution) -> Step:
        return Step(solution, inside_domain(elastic, solution.point))

    parts = default(elastic, Start(x, x), rough_settings(settings), retraction=unretracted)
    if elastic.method.hessian is Hessian.EXACT:
        parts = replace(parts, acceleration=Acceleration())
    parts.step_size.first_length = length
    return fpa(elastic, x, parts)


def _projected(model: Model, x: Point) -> Point | None:
    """Return a feasible point, if Gauss-Newton's method contracts to one from ``x``."""
    if meets_rows(model, x) and not model.constraints.equality.any():
        return x
    strides = np.maximum(np.abs(x.z), model.scaling.units)
    metric = model.scaling.metric if model.restoration.solver is Solver.PROX else strides**-2
    # A convex constraint that is held whole is met by the first correction, however far it is.
    whole = model.constraints.convex and model.constraints.held.all()
    longest = np.inf if whole else LONGEST_PROJECTION * np.sqrt(metric @ strides**2)
    return restore(model, x, metric, longest)
