"""From any guess to a first feasible point: into C, into the domains, then phase I."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from cvxpy_fpa.arrays import Point
from cvxpy_fpa.core import parameters as tuned
from cvxpy_fpa.core.constraints import Shape
from cvxpy_fpa.core.feasibility import is_feasible, is_interior, meets_rows
from cvxpy_fpa.core.functions import ONE, Budget, SquaresBudget
from cvxpy_fpa.core.least_squares import fit_residual
from cvxpy_fpa.core.model import Model
from cvxpy_fpa.core.presets import Start, default
from cvxpy_fpa.core.retraction import first_feasible, project, restore
from cvxpy_fpa.core.steps import Settings
from cvxpy_fpa.core.violation import reach_feasibility, reach_interior


class NoStart(Exception):
    """No feasible point was found, which does not prove that there is none."""


class Search(Protocol):
    """Where further guesses come from, and whether it is proven that none can succeed."""

    rng: np.random.Generator

    def is_hopeless(self) -> bool: ...


def enter_domain(
    model: Model, guess: Point, rng: np.random.Generator, chosen: bool = False
) -> tuple[Model, Point]:
    """Move the guess into C, to where the model is differentiable and far from overflow.

    A guess that the user has ``chosen`` moves no further than it must. Any other that lies
    outside C goes well inside, since poles are often next to the boundary.
    """
    scaling = model.scaling
    if not model.has_domain and not np.all(scaling.bounds):
        # A variable's own sign may stand for a domain, as in sqrt(x) with a nonnegative x.
        edged = replace(model, has_domain=True)
        model = model if _is_regular(edged, scaling.probes[0]) else edged
    guess = _away_from_overflow(model, guess)
    x = project(model, guess)
    singular = model.has_domain or model.denominators is not None
    if x is not None and not singular and _is_regular(model, x):
        return model, x

    # The mean of projections from opposite sides lies inside C, and so inside the domains.
    centre = x or guess
    radii, seen = np.maximum(np.abs(centre.z), scaling.units), [] if x is None else [x.z]
    for attempt in range(tuned.DOMAIN_ATTEMPTS):
        move = radii * rng.standard_normal(radii.size) / 4 ** (attempt // 4)
        pair = [project(model, Point(centre.z + sign * move)) for sign in (1, -1)]
        seen += [point.z for point in pair if point is not None]
        if not seen and attempt:
            raise NoStart("no point of C was found")
        if not seen or attempt < model.has_domain:
            continue
        for candidate in (Point(np.mean(seen, axis=0)), *pair):
            if candidate is not None and _is_regular(model, candidate):
                if x is None or not ((chosen or x is guess) and _is_regular(model, x)):
                    x = candidate
                return replace(model, interior=candidate), x
    raise NoStart("the objective or a constraint is not finite at any point tried")


def _is_regular(model: Model, x: Point) -> bool:
    if not np.isfinite(model.objective(x) + model.constraints.values(x).sum()):
        return False
    if model.denominators is not None:
        # Within rounding of a pole, it is not known which side a point is on.
        below = model.denominators
        if (np.abs(below.value(x)) <= tuned.CLEAR_OF_POLE * below.magnitudes(x)).any():
            return False
    # A model with no domain has finite gradients wherever it is finite.
    if not model.has_domain:
        return True
    slopes = model.linearised.pullback(x, ONE), model.constraints.jacobian(x)
    return bool(np.isfinite(slopes[0].sum() + slopes[1].sum()))


def _away_from_overflow(model: Model, x: Point) -> Point:
    """Return ``x``, or a point far less extreme if an exponential has all but overflowed."""

    def largest(point: Point) -> float:
        values = np.abs(np.append(model.constraints.values(point), model.magnitude(point)))
        # Outside a domain there is no value to go by.
        undefined = 0.0 if model.has_domain else np.inf
        return float(np.nan_to_num(values, nan=undefined, posinf=undefined).max())

    too_far = not model.scaling.spread(x) < tuned.NEAR_OVERFLOW * model.scaling.length
    x = model.scaling.probes[1] if too_far else x
    if largest(x) < tuned.HUGE:
        return x
    centre = _centred(model, x)
    calmer = largest(centre) < largest(x) / np.sqrt(tuned.HUGE)
    return centre if calmer and np.isfinite(model.objective(centre)) else x


def _centred(model: Model, x: Point) -> Point:
    """Return a point where the atoms' arguments are small, one least-squares fit after another."""
    functions = [*model.terms, *(block.function for block in model.constraints.blocks)]
    maps = list(dict.fromkeys(inner for function in functions for inner in function.inner()))
    for inner in maps[: tuned.CENTRED_MAPS]:
        if np.isfinite(inner.value(x) @ inner.value(x)):
            x = fit_residual(SquaresBudget(inner, 0.0, np.ones(inner.size)), x, model.clock)
    return x


def direct_start(model: Model, x: Point, settings: Settings) -> Start | None:
    """If the subproblem is the whole problem, its solution is feasible wherever it is centred."""
    if not model.method.whole or model.has_domain or is_feasible(model, x):
        return None
    parts, local = default(model, Start(x, x), settings), model.linearise(x)
    curvature = parts.curvature(local, None)
    solution = model.solve(local, curvature, parts.step_size.first(local, curvature), 0.0)
    step = parts.retraction(solution) if solution else None
    if step is None or not is_feasible(model, step.point):
        return None
    return Start(step.point, step.point, step=step)


def find_start(model: Model, x: Point, settings: Settings, search: Search) -> tuple[Model, Start]:
    """Return a feasible start near ``x``, a point of C, and the model on that side of its poles."""
    if meets_rows(model, x) and not model.constraints.equality.any():
        return on_its_side(model, x), Start(x, x)
    for guess in _guesses(model, x, search):
        inner = _inside_budget(model, guess)
        found = inner and first_feasible(model.constraints, guess, inner)
        point = found[0] if found else reach_feasibility(model, guess, settings)
        if point is not None and (point := clear_of_poles(model, point)) is not None:
            return on_its_side(model, point), Start(point, point)
    raise NoStart("the search for a feasible point stalled")


def find_slater_start(
    model: Model,
    x: Point,
    slater: Point | None,
    hint: Point | None,
    settings: Settings,
    search: Search,
) -> tuple[Model, Start]:
    """Return a start with a Slater point, for constraints with convex majorants.

    ``hint`` is the Slater point of an earlier solve, which may no longer be one.
    """
    constraints = model.constraints
    slater = slater or _inside_budget(model, hint or x)
    for guess in _guesses(model, x, search) if slater is None else ():
        if (slater := reach_interior(model, guess, settings)) is not None:
            break
    if slater is None:
        if constraints.convex and not constraints.held.all():
            raise NoStart("the constraints have no interior point")
        return find_start(model, x, settings, search)
    found = (x, 0.0) if meets_rows(model, x) else first_feasible(constraints, x, slater)
    usable = found is not None and np.isfinite(model.objective(found[0]))
    point = clear_of_poles(model, found[0] if found and usable else slater)
    if point is None:
        raise NoStart("the objective is not finite at the feasible points found")
    return on_its_side(model, point), Start(point, x, slater)


def on_its_side(model: Model, x: Point) -> Model:
    """Return the model in which no step leaves the side of each pole that ``x`` is on."""
    if model.denominators is None:
        return model
    sides = np.sign(model.denominators.value(x))
    interior = model.interior
    if interior is None or (sides * model.denominators.value(interior) <= 0).any():
        interior = x
    return replace(model, sides=sides, interior=interior)


def clear_of_poles(model: Model, x: Point) -> Point | None:
    """Return ``x``, or a feasible point nearby if phase I has ended on a pole of the objective."""
    if model.interior is None or _is_regular(model, x):
        return x if np.isfinite(model.objective(x)) else None
    for fraction in tuned.INWARD_FRACTIONS:
        inside = restore(model, x.towards(model.interior, fraction), model.scaling.metric, np.inf)
        if inside is not None and _is_regular(model, inside):
            return inside
    return x if np.isfinite(model.objective(x)) and model.denominators is None else None


def _guesses(model: Model, x: Point, search: Search) -> Iterator[Point]:
    """Yield ``x``, and other points of C if descent on the violation can end in a local minimum."""
    yield x
    if model.constraints.convex or search.is_hopeless():
        return
    scaling, size, rng = model.scaling, x.z.size, search.rng
    radii = np.maximum(np.abs(x.z), scaling.units)
    for attempt in range(
        1, tuned.PHASE_ONE_GUESSES if size > tuned.TINY else 3 * tuned.PHASE_ONE_GUESSES
    ):
        move, metric = radii * rng.standard_normal(size), None
        if attempt == 1:
            guess = Point(x.z + tuned.SADDLE_RADIUS * move)
        elif attempt == 2:
            guess = _centred(model, x)
        elif attempt % 4 == 3 and model.kinked:
            # A subtracted kink at zero, as in a count of nonzeros, is felt only from near zero.
            # How many nonzeros there is room for is not known, so each scale has its chance.
            guess = Point(move * (rng.permutation(size) < int(size ** rng.random())))
            metric = scaling.sizes(guess) ** -2
        else:
            guess = Point(x.z + 2.0 ** (attempt // 2 % 5 - 1) * move)
        inside = project(model, guess, metric)
        if inside is not None and model.interior is not None and not _is_regular(model, inside):
            # The interior point may be as far out as the guess that has just failed.
            distance = max(scaling.spread(Point(model.interior.z - inside.z)) / scaling.length, 1)
            inside = inside.towards(model.interior, tuned.LEAST_STRIDE / distance)
        if inside is not None and _is_regular(model, inside):
            yield inside


def _inside_budget(model: Model, x: Point) -> Point | None:
    """Return a Slater point by least squares, if one budget is the only constraint."""
    blocks = model.constraints.blocks
    if len(blocks) != 1 or not isinstance(budget := blocks[0].function, Budget):
        return None
    # This quadratic lies above the loss everywhere.
    weights = budget.weights_at(np.zeros(budget.residual.size))
    point = fit_residual(SquaresBudget(budget.residual, budget.level, weights), x, model.clock)
    value = budget.value(point)[0]
    for _ in range(tuned.REWEIGHTINGS if blocks[0].shape is Shape.LOSS else 0):
        if value < -budget.level / 2:
            break
        point = fit_residual(budget.majorant(point), point, model.clock)
        before, value = value, budget.value(point)[0]
        if before - value < (1 - tuned.LEVELLED) * abs(value):
            break
    inside = project(model, point)
    if inside is None or not (
        budget.value(inside)[0] < value / 2 and is_interior(model.constraints, inside)
    ):
        return None
    return inside if np.isfinite(model.objective(inside)) else None
