"""Before stopping, look for descent that the gradients hide: at kinks, saddles and corners."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, Point, norm
from cvxpy_fpa.solver.accelerators.base import Acceleration
from cvxpy_fpa.solver.escapes.edges import adjacent_points
from cvxpy_fpa.solver.escapes.jumps import jump_downhill
from cvxpy_fpa.solver.escapes.spectral import SADDLE_RADIUS, leading_direction
from cvxpy_fpa.solver.feasibility import SOLVER_SLACK, is_feasible
from cvxpy_fpa.solver.fpa import fpa
from cvxpy_fpa.solver.functions import ONE
from cvxpy_fpa.solver.method import Solver
from cvxpy_fpa.solver.model import Model, Solution
from cvxpy_fpa.solver.presets import Parts
from cvxpy_fpa.solver.retraction import inside_domain, project, restore
from cvxpy_fpa.solver.scaling import LEAST_STRIDE
from cvxpy_fpa.solver.step_size import StepSize
from cvxpy_fpa.solver.steps import Step

_DEAR_GRADIENT = 200_000  # matrix entries from which a kink is probed in one direction only
_TIE = 100  # multiples of rounding within which two objectives are one
_CLEAR_GAIN = 1e-7  # share of the objective that an escape must gain
_KINK_RADIUS, _KINK_PROBES = 1e-7, 3  # just across a kink, in a few random directions
_JUMP = 1e-4  # a gradient that changes this much over that radius has met a kink
_STEADY = 0.1  # unless it goes on at that rate, to within this share, for this share further
_SADDLE_STEPS = 8  # steps for the slope beside a saddle to show
_FAR_RADIUS = 3.0  # in the data's lengths, which are known to about this factor
_RETURNED = 1e-3  # squared share of the radius within which a probe has come back
_PROBED_UNKNOWNS, BARELY_MOVED = 500, 3  # larger models are probed only if they took so few steps


def escape(
    model: Model, x: Point, solution: Solution, parts: Parts, taken: int, searches_globally: bool
) -> Step | None:
    """Return a clearly better point, if a jump or a few steps from near ``x`` reach one."""
    size = model.size(x)
    target = model.objective(x) - _CLEAR_GAIN * size - _TIE * solution.noise
    target -= solution.minimiser.error
    for point in _far_points(model, x, parts, searches_globally):
        if model.objective(point) < target and is_feasible(model, point):
            return Step(solution, point, 1.0, point, "escape")
    for offset, steps in _offsets(model, x, solution, parts, taken):
        if step := _probe(model, x, offset, parts, steps, target):
            return replace(step, kind="escape")
    return None


def _far_points(model: Model, x: Point, parts: Parts, searches_globally: bool) -> Iterator[Point]:
    """Yield points in other basins."""
    # With no slope at all, as at the origin of a homogeneous model, nothing has chosen the basin.
    if not model.linearise(x).slope.any() and (leading := leading_direction(model, x)) is not None:
        far = leading * _FAR_RADIUS * model.scaling.longest
        far /= model.scaling.spread(Point(leading))
        yield from sorted(_ends(model, x, [far, -far], parts), key=model.objective)
    if searches_globally:
        yield jump_downhill(model, x)
        yield from sorted(adjacent_points(model, x), key=model.objective)[:1]


def _ends(model: Model, x: Point, offsets: list[Array], parts: Parts) -> Iterator[Point]:
    """Yield where a short descent from each offset ends, or first gets below ``x``."""
    for offset in offsets:
        if (point := _feasible_near(model, x, offset)) is not None:
            for step in islice(fpa(model, point, _plain(model, parts, None)), _SADDLE_STEPS):
                point = step.point
                if model.objective(point) < model.objective(x):
                    break
            yield point


def _offsets(
    model: Model, x: Point, solution: Solution, parts: Parts, taken: int
) -> Iterator[tuple[Array, int]]:
    """Yield moves off ``x``, each with the number of steps to take from there."""
    rng, scaling = np.random.default_rng(0), model.scaling
    spread = max(scaling.distance(x), LEAST_STRIDE * scaling.length)
    small = x.z.size <= _PROBED_UNKNOWNS

    def both_ways(directions: list[Array], radius: float) -> list[Array]:
        lengths = [radius * spread / scaling.spread(Point(d)) for d in directions]
        return [s * t * d for d, t in zip(directions, lengths, strict=True) for s in (1, -1)]

    def random(count: int) -> list[Array]:
        return [scaling.random_move(rng) for _ in range(count)]

    if (move := _best_of_a_tie(model, x, solution, _KINK_RADIUS * spread)) is not None:
        yield move, 2
    entries = sum(inner.size for function in model.kinked for inner in function.inner())
    count = _KINK_PROBES if small and entries <= _DEAR_GRADIENT else 1
    for offset in both_ways(random(count), _KINK_RADIUS):
        if crosses_a_kink(model, x, offset):
            yield offset, 2
    # A large model that has moved is unlikely to sit on a saddle, and probing it is costly.
    if small or taken <= BARELY_MOVED:
        known = parts.curvature.escapes(x, solution)
        for offset in both_ways(random(1) if known is None else known, SADDLE_RADIUS):
            yield offset, _SADDLE_STEPS


def _best_of_a_tie(model: Model, x: Point, solution: Solution, radius: float) -> Array | None:
    """Return the step with the piece of P2 that the other terms pull towards, if it gains.

    That piece is read outside C, since a projection would restore a tie among zeros at a bound.
    """
    if not model.kinked or model.convex_part is None:
        return None
    slope = model.terms[0].pullback(x, ONE) + model.convex_part.pullback(x, ONE)
    pull = -(slope + solution.row_gradient) / model.scaling.metric
    if not 0 < (length := model.scaling.spread(Point(pull))) < np.inf:
        return None
    offset = pull * radius / length
    if not crosses_a_kink(model, x, offset):
        return None
    local = replace(model.linearise(x), slope=model.linearised.pullback(Point(x.z + offset), ONE))
    found = model.solve(local, solution.curvature, solution.beta) if local.finite else None
    gains = found is not None and found.drop > _CLEAR_GAIN * model.magnitude(x)
    return found.move if found and gains else None


def crosses_a_kink(model: Model, x: Point, offset: Array) -> bool:
    """Whether the subgradient of P2, or of a subtracted term, jumps along the offset."""
    nearby = Point(x.z + offset)
    for function in model.kinked:
        ones = np.ones(function.size)
        here, there = function.pullback(x, ones), function.pullback(nearby, ones)
        if not norm(there - here) > _JUMP * (norm(here) + norm(there)):
            continue
        # Beside a gradient near zero any change is large, but a smooth one goes on at its rate.
        further = function.pullback(Point(nearby.z + _STEADY * offset), ones)
        surprise = (further - there) / _STEADY - (there - here)
        if not norm(surprise) <= _STEADY * norm(there - here):
            return True
    return False


def _probe(
    model: Model, x: Point, offset: Array, parts: Parts, steps: int, target: float
) -> Step | None:
    """Descend from a feasible point near ``x + offset``, and return a step below ``target``."""
    if (nearby := _feasible_near(model, x, offset)) is None:
        return None
    metric, own = model.scaling.metric, parts.step_size
    plain = _plain(model, parts, own.beta if model.method.solver is Solver.PROX else None)
    for step in islice(fpa(model, nearby, plain), steps):
        if model.objective(step.point) < target:
            own.beta = plain.step_size.beta
            return step
        if metric @ (step.point.z - x.z) ** 2 < _RETURNED * (metric @ offset**2):
            break
    return None


def _feasible_near(model: Model, x: Point, offset: Array) -> Point | None:
    metric, nearby = model.scaling.metric, project(model, Point(x.z + offset))
    # A conic solver finds points only to the root of its accuracy, which a tiny offset is below.
    blur = SOLVER_SLACK * model.projection.accuracy * model.scaling.sizes(x) ** 2
    longest = 2 * np.sqrt(metric @ (offset**2 + blur))
    nearby = nearby and restore(model, inside_domain(model, nearby), metric, longest)
    return nearby if nearby is not None and np.isfinite(model.objective(nearby)) else None


def _plain(model: Model, parts: Parts, beta: float | None) -> Parts:
    """Return the parts with a step size of their own, and no acceleration."""
    step_size = StepSize(model, parts.step_size.rule, beta, parts.step_size.first_length)
    return replace(parts, step_size=step_size, acceleration=Acceleration())
