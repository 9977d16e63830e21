"""Evidence that the objective falls without bound."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from cvxpy_fpa.algorithms.model import Model
from cvxpy_fpa.algorithms.steps import GAVE_UP, Ending, Steps, Stop
from cvxpy_fpa.arrays import Array, Point

GROWTH = 10.0  # a ray is tried only once the iterates have outgrown the start this much
RAY_ACCURACY = 1e-7


def watch_for_rays(
    model: Model, start: Point, steps: Steps, solver_ray: Callable[[], Array | None]
) -> Steps:
    """Pass a loop's steps on, and correct its ending by what lies beyond its last iterate.

    ``solver_ray`` asks the conic solver for a direction along which the model is unbounded.
    """

    def proven() -> bool:
        ray = solver_ray()
        return ray is not None and _follow(model, start, start, ray) is not None

    x, move, next_test = start, start.z, 1e2 * max(model.reach(start), model.reach(model.probes[1]))
    with closing(steps):
        while True:
            try:
                step = next(steps)
            except StopIteration as finished:
                ending: Ending = finished.value
                break
            yield step
            x, move = step.point, step.point.z - step.local.center.z
            if model.reach(x) > next_test:
                next_test = 30 * model.reach(x)
                stop = _follow_rays(model, start, x, move)
                very_far = model.reach(x) > 1e9 * model.reach(start)
                if stop is Stop.DIVERGED or proven():
                    return Ending(Stop.DIVERGED)
                if stop and very_far:
                    return Ending(stop)

    if ending.stop is Stop.DIVERGED and not _falls_without_bound(model, start, x):
        return Ending(Stop.COLLAPSED, detail="the iterates grow while the objective levels off")
    if _sinks_at_boundary(model, x) or _touches_a_pole(model, x):
        return Ending(Stop.SEEMS_UNBOUNDED)
    if ending.stop is Stop.DIVERGED and model.reach(x) < 1e9 * model.reach(start):
        # An exponential nears overflow on a bounded set too.
        if stop := _follow(model, start, x, move) or _follow_rays(model, start, x, move):
            return Ending(stop)
        return Ending(Stop.COLLAPSED, detail="the objective nears overflow, and may be unbounded")
    if ending.stop in (Stop.COLLAPSED, Stop.SUBPROBLEM_FAILED) and proven():
        return Ending(Stop.DIVERGED)
    stop = _follow_rays(model, start, x, move) if ending.stop in GAVE_UP else None
    if stop is None and ending.stop in GAVE_UP and model.reach(x) > 1e6 * model.reach(start):
        if solver_ray() is not None:
            return Ending(Stop.SEEMS_UNBOUNDED)
        return replace(ending, detail="the iterates ran far out, so the model may be unbounded")
    return Ending(stop) if stop else ending


def _falls_without_bound(model: Model, start: Point, end: Point) -> bool:
    """Whether the far half of the way, counted in decades, gained as much as the near half."""
    first, middle, last = (model.objective(p) for p in (start, start.towards(end, 1e-9), end))
    return last == -np.inf or middle - last >= (first - middle) / 2 > 0


def _follow_rays(model: Model, start: Point, x: Point, last_move: Array) -> Stop | None:
    """Extend the path of a run to where a subproblem could not follow it."""
    if model.reach(x) < GROWTH * model.reach(start):
        return None
    verdict = None
    for move in (last_move, x.z - start.z):
        # Coordinates that merely settle would leave their domain along the ray.
        major = np.abs(move) > 1e-3 * np.abs(move).max()
        for direction in (move, move * major):
            verdict = _follow(model, start, x, direction) or verdict
            if verdict is Stop.DIVERGED:
                return verdict
    return verdict


def _follow(model: Model, start: Point, x: Point, direction: Array) -> Stop | None:
    unit = direction * model.reach(x) / np.sqrt(model.squared_length(direction))
    points = [Point(x.z + 10.0**decades * unit) for decades in range(0, 19, 3)]
    values = [model.objective(point) for point in (x, *points)]
    if not (np.diff(np.maximum(values, -1e300)) <= 0).all():
        return None
    if not _falls_without_bound(model, x, points[-1]):
        return None
    outside = max(map(model.set_violation, points))
    if outside == 0 and all((model.constraints.values(point) <= 0).all() for point in points):
        return Stop.DIVERGED
    # Slight violations must not be what makes the objective fall.
    steep = values[0] - values[-1] >= 1e15 * (model.objective(start) - values[0])
    nearly = outside <= RAY_ACCURACY and all(_nearly_meets(model, point) for point in points)
    return Stop.SEEMS_UNBOUNDED if steep and nearly else None


def _nearly_meets(model: Model, x: Point) -> bool:
    functions = [block.function for block in model.constraints.blocks]
    return all(
        (f.value(x) <= np.nan_to_num(RAY_ACCURACY * abs(f.jacobian(x)) @ np.abs(x.z))).all()
        for f in functions
    )


def _sinks_at_boundary(model: Model, x: Point) -> bool:
    """Whether ``x`` lies at the edge of a domain where the objective falls like a logarithm."""
    if model.interior is None:
        return False
    values = [model.objective(x.towards(model.interior, t)) for t in (1e-12, 1e-10, 1e-8)]
    near, far = np.diff(values)
    return bool(near > 0.8 * far > 1e-6 * model.magnitude(x))


def _touches_a_pole(model: Model, x: Point) -> bool:
    """Whether the objective is hugely negative, and loses half of that within rounding of ``x``."""
    ordinary, value = model.interior or model.probes[1], model.objective(x)
    if model.convex or not value < -1e3 * abs(model.objective(ordinary)):
        return False
    return value / 2 < model.objective(x.towards(ordinary, 1e-14)) < np.inf
