"""From any guess to a first feasible point: into C and the domains, and then by restoration."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, Point
from cvxpy_fpa.solver.constraints import Shape
from cvxpy_fpa.solver.feasibility import is_feasible, is_interior, meets_rows
from cvxpy_fpa.solver.functions import ONE, Budget, SquaresBudget
from cvxpy_fpa.solver.least_squares import fit_residual
from cvxpy_fpa.solver.model import Model
from cvxpy_fpa.solver.presets import default
from cvxpy_fpa.solver.restoration import feasible_point, interior_point
from cvxpy_fpa.solver.retraction import first_feasible, project, restore
from cvxpy_fpa.solver.steps import Settings, Start
from cvxpy_fpa.solver.subproblem import SubproblemFailure

DOMAIN_ATTEMPTS = 24  # pairs of random projections, at shrinking distances
POLE_MARGIN = 1e-9  # a denominator this small beside its terms may have either sign
INWARD_FRACTIONS = (1e-3, 0.1, 0.5)  # of the way from a pole to an interior point
FARTHEST_GUESS = 1e100  # in the data's lengths; squares of larger numbers soon overflow
HUGE_VALUE = 1e20  # an exponential this large has no useful gradient
CENTRED_MAPS = 8  # each costs a least-squares fit
NEAR_RADIUS, FAR_RADIUS = 1e-2, 2.0  # of further guesses: off a saddle, and into another basin
INWARD_MOVE = 0.1  # in the data's lengths: how far a further guess moves to enter the domains
REWEIGHTINGS, LEAST_DECREASE = 50, 0.02  # fits of a concave loss, and the share that each must gain


class NoStart(Exception):
    """No feasible point was found, which does not prove that there is none.

    ``solver_failure`` is set if not even a projection on C succeeded.
    """

    def __init__(self, message: str, solver_failure: SubproblemFailure | None = None) -> None:
        super().__init__(message)
        self.solver_failure = solver_failure


class Search(Protocol):
    """Where further guesses come from, and whether it is proven that none can succeed."""

    rng: np.random.Generator

    def is_proven_infeasible(self) -> bool: ...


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
    for attempt in range(DOMAIN_ATTEMPTS):
        move = radii * rng.standard_normal(radii.size) / 4 ** (attempt // 4)
        pair = [project(model, Point(centre.z + sign * move)) for sign in (1, -1)]
        seen += [point.z for point in pair if point is not None]
        if not seen and attempt:
            raise NoStart("no point of C was found", *model.failures[-1:])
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
        if (np.abs(below.value(x)) <= POLE_MARGIN * below.magnitudes(x)).any():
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

    too_far = not model.scaling.spread(x) < FARTHEST_GUESS * model.scaling.length
    x = model.scaling.probes[1] if too_far else x
    if largest(x) < HUGE_VALUE:
        return x
    centre = _centred(model, x)
    calmer = largest(centre) < largest(x) / np.sqrt(HUGE_VALUE)
    return centre if calmer and np.isfinite(model.objective(centre)) else x


def _centred(model: Model, x: Point) -> Point:
    """Return a point where the atoms' arguments are small, one least-squares fit after another."""
    functions = [*model.terms, *(block.function for block in model.constraints.blocks)]
    maps = list(dict.fromkeys(inner for function in functions for inner in function.inner()))
    for inner in maps[:CENTRED_MAPS]:
        if np.isfinite(inner.value(x) @ inner.value(x)):
            x = fit_residual(SquaresBudget(inner, 0.0, np.ones(inner.size)), x, model.clock)
    return x


def direct_start(model: Model, x: Point, settings: Settings) -> tuple[Model, Start] | None:
    """If the subproblem is the whole problem, its solution is feasible wherever it is centred."""
    if not model.method.whole or is_feasible(model, x) and not model.has_domain:
        return None
    parts, local = default(model, Start(x, x), settings), model.linearise(x)
    curvature = parts.curvature(local, None)
    if not np.isfinite(model.objective(x)):  # outside a domain, the step size has no value to go by
        reach = max(map(curvature.squared_length, (model.scaling.offset(x), model.scaling.units)))
        parts.step_size.beta = parts.step_size.first_length * reach / model.typical_objective
    solution = model.solve(local, curvature, parts.step_size.first(local, curvature), 0.0)
    step = parts.retraction(solution) if solution else None
    if step is None or not (is_feasible(model, step.point) and _is_regular(model, step.point)):
        return None
    model = replace(model, interior=step.point) if model.has_domain else model
    return model, Start(step.point, step.point, step=step)


def find_slater(
    model: Model, x: Point, hint: Point | None, settings: Settings, search: Search
) -> Point | None:
    """Return a Slater point for rows with convex majorants, or None if the run can do without.

    ``hint`` is the Slater point of an earlier solve, which may no longer be one.
    """
    found = (interior_point(model, guess, settings) for guess in _guesses(model, x, search))
    slater = _inside_budget(model, hint or x) or next(filter(None, found), None)
    if slater is None and model.constraints.convex and not model.constraints.held.all():
        raise NoStart("the constraints have no interior point")
    return slater


def find_start(
    model: Model, x: Point, slater: Point | None, settings: Settings, search: Search
) -> tuple[Model, Start]:
    """Return a feasible start near ``x``, a point of C, and the model on that side of its poles."""
    # The loop retracts towards a Slater point only if the rows have convex majorants.
    anchor = slater if model.constraints.has_convex_majorants else None
    for guess in _guesses(model, x, search):
        point = _restored(model, guess, slater, settings)
        point = point and _clear_of_poles(model, point)
        if point is not None and is_feasible(model, point):
            return on_its_side(model, point), Start(point, x if anchor else point, anchor)
    raise NoStart("the search for a feasible point stalled")


def _restored(model: Model, x: Point, slater: Point | None, settings: Settings) -> Point | None:
    """Return a point that meets the rows: on the way to an interior point, or else by phase I."""
    constraints = model.constraints
    if meets_rows(model, x) and not constraints.equality.any():
        return x
    if (inner := slater or _inside_budget(model, x)) is None:
        return feasible_point(model, x, settings)
    found = first_feasible(constraints, x, inner) if constraints.has_convex_majorants else None
    return found[0] if found and np.isfinite(model.objective(found[0])) else inner


def on_its_side(model: Model, x: Point) -> Model:
    """Return the model in which no step leaves the side of each pole that ``x`` is on."""
    if model.denominators is None:
        return model
    sides = np.sign(model.denominators.value(x))
    interior = model.interior
    if interior is None or (sides * model.denominators.value(interior) <= 0).any():
        interior = x
    return replace(model, sides=sides, interior=interior)


def _clear_of_poles(model: Model, x: Point) -> Point | None:
    """Return ``x``, or a feasible point nearby if phase I has ended on a pole of the objective."""
    if model.interior is None or _is_regular(model, x):
        return x if np.isfinite(model.objective(x)) else None
    for fraction in INWARD_FRACTIONS:
        inside = restore(model, x.towards(model.interior, fraction), model.scaling.metric, np.inf)
        if inside is not None and _is_regular(model, inside):
            return inside
    return x if np.isfinite(model.objective(x)) and model.denominators is None else None


def _guesses(model: Model, x: Point, search: Search) -> Iterator[Point]:
    """Yield ``x``, and other points of C if descent on the violation can end in a local minimum."""
    yield x
    if model.constraints.convex or search.is_proven_infeasible():
        return
    scaling, size, rng = model.scaling, x.z.size, search.rng
    moves = np.maximum(np.abs(x.z), scaling.units) * rng.standard_normal((4, size))

    def others() -> Iterator[tuple[Point, Array | None]]:
        """Yield each guess with the metric to project it in."""
        yield Point(x.z + NEAR_RADIUS * moves[0]), None
        yield _centred(model, x), None
        if model.kinked:
            # A subtracted kink at zero, as in a count of nonzeros, has a slope only near zero.
            # The number of nonzeros that fit is unknown, so it is drawn on a logarithmic scale.
            sparse = Point(moves[1] * (rng.permutation(size) < int(size ** rng.random())))
            yield sparse, scaling.sizes(sparse) ** -2
        yield Point(x.z + moves[2]), None
        yield Point(x.z + FAR_RADIUS * moves[3]), None

    for guess, metric in others():
        inside = project(model, guess, metric)
        if inside is not None and model.interior is not None and not _is_regular(model, inside):
            # The interior point may be as far out as the guess that has just failed.
            distance = max(scaling.spread(Point(model.interior.z - inside.z)) / scaling.length, 1)
            inside = inside.towards(model.interior, INWARD_MOVE / distance)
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
    for _ in range(REWEIGHTINGS if blocks[0].shape is Shape.LOSS else 0):
        if value < -budget.level / 2:
            break
        point = fit_residual(budget.majorant(point), point, model.clock)
        before, value = value, budget.value(point)[0]
        if before - value < LEAST_DECREASE * abs(value):
            break
    inside = project(model, point)
    if inside is None or not (
        budget.value(inside)[0] < value / 2 and is_interior(model.constraints, inside)
    ):
        return None
    return inside if np.isfinite(model.objective(inside)) else None
