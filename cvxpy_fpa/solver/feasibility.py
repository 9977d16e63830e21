"""The one judge of feasibility. A violation counts against the numbers that cancel in its row."""

from __future__ import annotations

import numpy as np

from cvxpy_fpa.numerics.arrays import ROUNDING, SHIFT_ROUNDING, Array, Point
from cvxpy_fpa.solver.constraints import Constraints
from cvxpy_fpa.solver.model import SET_TOLERANCE, Model
from cvxpy_fpa.solver.subproblem import LocalModel

SOLVER_SLACK = 100  # a conic solver's true error, in multiples of its tolerance
_STEEP_ROW = 1e2  # a row that changes this much faster than its own size is looked at twice
_STEEPEST_ROW = 1e6  # and one this steep is near a pole


def row_scales(model: Model, local: LocalModel, point: Point) -> Array:
    """Return the size of the numbers behind each row at ``point``, near the local model's centre.

    These are the row's terms, and what it gains when each coordinate moves by its own size. Next
    to a pole, or far out, a slope would excuse any violation, so it is capped by its usual value.
    """
    scaling, terms, slopes = model.scaling, local.constraints.magnitudes(point), abs(local.jacobian)
    own = slopes @ np.abs(point.z)
    near_zero = slopes @ scaling.sizes(point) - own
    if (solved := _met_by_the_solver(local.constraints)).any():
        near_zero = np.where(solved, slopes @ scaling.variable_sizes(point), near_zero)
    if (own + near_zero > _STEEP_ROW * terms).any():
        usual = abs(model.flat.linearise(model.interior or scaling.probes[1]).jacobian)
        at_units, at_point = (
            np.where(gain > 0, gain, np.inf)
            for gain in (usual @ scaling.units, usual @ (np.abs(point.z) + scaling.units))
        )
        own = np.fmin(own, _STEEPEST_ROW * terms + at_point)
        near_zero = np.fmin(near_zero, at_units)
    return terms + np.nan_to_num(own + near_zero, posinf=0.0)


def judged_scales(model: Model, local: LocalModel, point: Point) -> Array:
    """Return `row_scales`, capped so that a shift of the variables excuses only its rounding."""
    scales, constraints = row_scales(model, local, point), local.constraints
    allowed = tolerances(model, constraints)
    if (allowed * scales <= SET_TOLERANCE).all():
        return scales
    jacobian = constraints.whole_jacobian(point) if constraints.held.any() else local.jacobian
    slopes = 1 + abs(jacobian) @ np.ones(point.z.size)
    return np.fmin(scales, (SHIFT_ROUNDING * scales + SET_TOLERANCE * slopes) / allowed)


def tolerances(model: Model, constraints: Constraints) -> Array:
    """Return the relative violation that each row may keep: rounding, or its solver's error."""
    return np.where(_met_by_the_solver(constraints), set_tolerance(model), ROUNDING)


def _met_by_the_solver(constraints: Constraints) -> Array:
    """Mark the rows that are held, or have no interior for a retraction to aim at.

    An equality has none, and neither has a kinked concave row such as a rank bound.
    """
    return constraints.held | constraints.two_sided | (constraints.concave & constraints.kinked)


def set_tolerance(model: Model) -> float:
    return max(ROUNDING, SOLVER_SLACK * model.subproblem.accuracy)


def excess(model: Model, x: Point) -> Array:
    """Return each row's violation, relative to its scale. Infinite where it has no value."""
    violations = np.abs(model.constraints.violations(x))
    if violations.any():
        scales = judged_scales(model, model.flat.linearise(x), x)
        violations = np.where(violations == 0, 0.0, violations / scales)
    return np.nan_to_num(violations, nan=np.inf)


def meets_rows(model: Model, x: Point) -> bool:
    """Whether the constraints outside C hold."""
    model = model.unrelaxed or model
    return bool((excess(model, x) <= tolerances(model, model.constraints)).all())


def is_feasible(model: Model, x: Point) -> bool:
    """Whether a point lies in C and in every domain, and meets the other constraints."""
    in_set = model.set_violation(x) <= SET_TOLERANCE
    return in_set and model.objective(x) < np.inf and meets_rows(model, x)


def is_interior(constraints: Constraints, x: Point) -> bool:
    """Whether every row holds strictly, as at a Slater point."""
    return bool((constraints.values(x) < 0).all()) and not constraints.equality.any()
