"""Before stopping, look for descent that the last step hid: far off, at kinks and at saddles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxpy_fpa.algorithms.model import Model, SubproblemFailure
from cvxpy_fpa.algorithms.search import LineSearch
from cvxpy_fpa.algorithms.steps import Step
from cvxpy_fpa.algorithms.stopping import Reading
from cvxpy_fpa.arrays import Array, Point, norm

KINK_RADIUS, SADDLE_RADIUS = 1e-7, 1e-2
SADDLE_STEPS = 8
LONG_STEP_DECADES = 14
SMALL_MODEL = 500


def escape(search: LineSearch, x: Point, value: float, reading: Reading, k: int) -> Step | None:
    """Return a clearly better feasible point near the critical ``x``, if a few probes find one."""
    model = search.model
    if (step := long_step(search, x, value, reading)) is not None:
        search.beta = step.beta
        return step
    if model.convex:
        return None
    rng = np.random.default_rng(k)
    gain = 1e-7 * max(model.magnitude(x), search.gauge.floor) + 10 * reading.noise

    def offsets(radius: float, pairs: int) -> list[Array]:
        directions = [model.random_direction(rng) for _ in range(pairs)]
        length = radius * model.reach(x) / np.sqrt(x.z.size)
        return [sign * length * direction for direction in directions for sign in (1, -1)]

    small = x.z.size <= SMALL_MODEL
    kinks = offsets(KINK_RADIUS, 3 if small else 1) if model.kinked else []
    probes = [(offset, 0) for offset in kinks if crosses_a_kink(model, x, offset)]
    # A large model that has moved is unlikely to sit on a saddle, and probing it is costly.
    if small or k <= 3:
        probes += [(offset, SADDLE_STEPS) for offset in offsets(SADDLE_RADIUS, 1)]
        # If some of the data is far larger than x, a slope near x is lost in the objective's size.
        beyond = model.longest * np.sqrt(x.z.size) / model.reach(x)
        if beyond > 30 and model.curved is not None:
            probes += [(offset, SADDLE_STEPS) for offset in offsets(0.1 * beyond, 2)]

    beta = search.beta
    for offset, steps in probes:
        try:
            step = _probe(search, x, offset, steps, value - gain)
        except SubproblemFailure:
            step = None
        if step is not None:
            return step
        search.beta = beta
    return None


def long_step(search: LineSearch, x: Point, value: float, reading: Reading) -> Step | None:
    """Return a clearly better point far from ``x``, in case the typical length was misjudged."""
    model, beta = search.model, reading.telling_beta
    if not search.beta < beta < np.inf:
        return None
    local = model.linearise(x, model.constraints.majorants(x))
    try:
        solution = model.subproblem.solve(local, beta)
    except SubproblemFailure:
        return None
    trial = search.retractor.restore(local, solution, beta, nearby=False)
    if trial is None:
        return None
    gain = 10 * search.settings.tol * max(model.magnitude(x), search.gauge.floor)
    # Where the objective curves downwards, the gain comes far sooner than the slope promises.
    for fraction in 0.1 ** np.arange(1 if model.convex else LONG_STEP_DECADES):
        point = x.towards(trial.point, fraction) if fraction < 1 else trial.point
        if not (objective := model.objective(point)) < value - gain:
            continue
        feasible = fraction == 1 or (model.constraints.values(point) <= 0).all()
        if feasible and model.set_violation(point) <= 1e2 * model.subproblem.accuracy:
            size = beta * fraction
            return Step(
                point, objective, local, solution, size, trial.tau, trial.anchor, np.inf, "escape"
            )
    return None


def crosses_a_kink(model: Model, x: Point, offset: Array) -> bool:
    """Whether the subgradient of P2, or of a subtracted term, jumps along the offset."""
    nearby = Point(x.z + offset)
    for function in model.kinked:
        ones = np.ones(function.size)
        here, there = function.pullback(x, ones), function.pullback(nearby, ones)
        if norm(there - here) > 1e-4 * (norm(here) + norm(there)):
            return True
    return False


def _probe(search: LineSearch, x: Point, offset: Array, steps: int, target: float) -> Step | None:
    """Linearise at ``x + offset``, descend from there, and return a step below ``target``."""
    model = search.model
    local = model.linearise(Point(x.z + offset), model.constraints.majorants(x))
    if not local.finite:
        return None
    beta = search.beta
    # The first step size was never tested if x is the start, so allow it to be far off.
    for _ in range(8):
        search.clock.check()
        solution = model.subproblem.solve(local, beta)
        trial = search.retractor.restore(local, solution, beta, nearby=True)
        error = model.objective_error(local, solution.point)
        if (
            trial is not None
            and error <= model.squared_length(solution.point.z - local.center.z) / beta
        ):
            break
        beta /= 8
    else:
        return None

    objective = model.objective(trial.point)
    step = Step(trial.point, objective, local, solution, beta, trial.tau, trial.anchor, np.inf, "")
    search.beta = beta
    for _ in range(steps):
        returned = model.squared_length(step.point.z - x.z) < 1e-3 * model.squared_length(offset)
        if step.objective < target or returned or step.objective == np.inf:
            break
        following = search.step(step.point, step.objective).step
        if following is None:
            break
        step = following
    return replace(step, kind="escape") if -np.inf < step.objective < target else None
