"""Solves a disguised model, and judges the answer on the plain one, which Clarabel finds easy."""

import warnings

import cvxpy as cp
import numpy as np

import cvxpy_fpa as fpa

from .random_disguises import PATHS, DisguisedModel
from .referee import SOLVED, check_dual_shapes
from .referee_checks import DUAL_GAIN, FAR, GAIN, NO_VERDICT, UNBOUNDED, dual_errors
from .referee_solvers import solve_convex

HELD, WEAK, NOT_IDLE = "held", "weak", "the idle rows bound an unbounded model"
ITERATIONS = 300
# The relative error of a point and of its value. A shift of 1e6 leaves them ten digits.
EXACT = 1e-6


def plain_answer(tidy):
    """Return Clarabel's status and point. The status is None if it is unsure."""
    reference, x = solve_convex(tidy)
    status = reference and reference.status
    if status == cp.UNBOUNDED:
        # It also says so of a falling ray in a model that has no feasible point.
        rows_alone, _ = solve_convex(tidy, objective=False)
        status = rows_alone and {cp.OPTIMAL: status}.get(rows_alone.status, rows_alone.status)
    elif status == cp.OPTIMAL and np.abs(x.value).max() > FAR / 1e3:
        status = None  # a slow fall, as of a logarithm, that it gave up following
    return status, x.value


def check_point(model):
    """The point is feasible, and the reported value is its own."""
    tidy, z, far_cost = model.tidy, model.point(), model.far_cost.value
    violation = np.max(
        [tidy.violation(z), *(c.violation() / model.recipe.size for c in model.far_rows)]
    )
    assert violation <= EXACT, f"false point: infeasible by {violation:.1e}"
    assert all(row.value() for row in model.idle), "false point: beyond an idle row"
    claimed, value = model.problem.value / model.unit - far_cost, tidy.value(z)
    allowed = EXACT * tidy.size(z) + 1e-12 * abs(far_cost)
    assert abs(claimed - value) <= allowed, f"false value: {claimed} at a point of value {value}"


def check_optimum(model, best, leeway):
    """The original variables and the far one are each judged by their own cost."""
    tidy, z, least = model.tidy, model.point(), model.least_far_cost
    value, right, size = tidy.value(z), tidy.value(best), min(tidy.size(z), tidy.size(best))
    assert value - right <= leeway * GAIN * size, f"false optimal: {value:.7g} for {right:.7g}"
    excess = model.far_cost.value - least
    assert excess <= leeway * GAIN * (size + least), (
        f"false optimal: the far variable loses {excess:.1e}"
    )


def check_duals(model, dual_factor, leeway):
    """The plain rows' duals prove the optimum by themselves. Return False if Clarabel is unsure."""
    tidy, z = model.tidy, model.point()
    check_dual_shapes(model)
    for row in model.idle:
        assert row.dual_value is not None, "a dual is missing"
        force = np.abs(row.dual_value).max() / tidy.size(z)
        assert force <= leeway * GAIN, f"wrong duals: an idle row's is {force:.1e}"
    for row in model.far_rows:
        assert abs(row.dual_value - 1) <= leeway * DUAL_GAIN, f"wrong duals: {row.dual_value} for 1"
    negative, slack, gain, _ = dual_errors(tidy, z, [dual_factor * dual for dual in model.duals()])
    assert negative <= 1e-7, f"wrong duals: an inequality's is negative, by {negative:.1e}"
    assert slack <= leeway * DUAL_GAIN, f"wrong duals: complementarity fails by {slack:.1e}"
    assert gain is None or gain <= leeway * DUAL_GAIN, (
        f"wrong duals: stationarity fails by {gain:.1e}"
    )
    return gain is not None


def judge_answer(model, right, best, dual_factor=1, leeway=1):
    """Raise if the solved model's answer is false. Otherwise return a label to count."""
    status = model.problem.status
    if status in SOLVED:
        check_point(model)
    if status in (cp.OPTIMAL, cp.INFEASIBLE, *UNBOUNDED):
        assert status.startswith(right), f"false {status}: the model is {right}"
    if status == cp.OPTIMAL:
        check_optimum(model, best, leeway)
        if not check_duals(model, dual_factor, leeway):
            return NO_VERDICT
    return HELD if status == right else WEAK


def solve_on_its_path(model, **options):
    """Return the path taken, which is the default if the model does not fit the one drawn."""
    path, options = model.recipe.path, {"method": "fpa_retract", "max_iter": ITERATIONS, **options}
    try:
        model.problem.solve(**options | PATHS[path])
    except fpa.OptionError:
        if path != "splitting":
            raise
        model.problem.solve(**options)
        return "auto"
    return path


def judge_disguised(recipe, dual_factor=1, **options):
    """Raise on a false status, value, point or dual. Otherwise return labels to count."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        model = DisguisedModel(recipe)
        right, best = plain_answer(model.tidy)
        if right is None or (right == cp.UNBOUNDED and model.idle):
            return [NOT_IDLE if right else NO_VERDICT]
        path = solve_on_its_path(model, **options)
        # Without acceleration, the default tolerance is ten times as loose.
        found = judge_answer(model, right, best, dual_factor, 10 if path == "unaccelerated" else 1)
    if found != WEAK:
        return [found]
    return [WEAK, f"{WEAK}, on the path {path}: {model.problem.status} for {right}"]
