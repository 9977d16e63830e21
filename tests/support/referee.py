"""Solves random models and judges the answers. See ``python -m tests.support.referee --help``."""

import warnings

import cvxpy as cp
import numpy as np

import cvxpy_fpa as fpa
from cvxpy_fpa.frontend import analyse
from cvxpy_fpa.numerics.arrays import Point

from . import referee_checks as checks
from .descent import assert_never_rises
from .random_models import RandomModel
from .referee_checks import FAR, GAIN, NO_VERDICT, UNBOUNDED
from .referee_nests import check_nested_critical

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)
ITERATIONS = 3000


def violation(problem):
    """Return the largest violation, relative to the sides of its constraint."""
    worst = 0.0
    for constraint in problem.constraints:
        size = 1 + max(np.abs(side.value).max() for side in constraint.args)
        size += max(np.abs(variable.value).max() for variable in constraint.variables())
        worst = max(worst, np.max(constraint.violation()) / size)
    return worst


def check_split(model):
    """P1 - P2 is the objective, P1 is convex and so is P2."""
    analysis, rng = analyse(model.problem), np.random.default_rng(0)
    parts, compiler = analysis.objective, analysis.compiler
    p1 = compiler.assemble(1, parts.rough + parts.convex, parts.affine)
    minus_p2, rest = compiler.assemble(1, parts.concave), compiler.assemble(1, parts.smooth)
    a, b = (Point(0.3 * rng.standard_normal(analysis.layout.size)) for _ in range(2))
    total = (p1.value(a) + minus_p2.value(a) + rest.value(a))[0]
    value = model.tidy.value(model.point(analysis.values(a.z)))
    assert np.isclose(value, total, rtol=1e-9, equal_nan=True), "the split is not the objective"
    for function, sign in ((p1, 1), (minus_p2, -1)):
        chord = (function.value(a) + function.value(b)) / 2
        assert not sign * (function.value(a.towards(b, 0.5)) - chord) > 1e-9, "a part is not convex"


def solve_and_watch(model, **options):
    """Solve, and check that the iterates are feasible and descend. Return the points passed."""
    problem, tidy, seen = model.problem, model.tidy, []
    model.move_to(model.start)
    problem.solve(method="fpa_retract", callback=seen.append, max_iter=ITERATIONS, **options)
    path = problem.solver_stats.extra_stats["subproblem"]
    points = [model.point(it.values) for it in seen]
    for values in ([tidy.value(z) for z in points], [it.objective / model.unit for it in seen]):
        assert_never_rises(values, lambda k: tidy.size_before_cancelling(points[k]))
    claims = [
        (model.point(it.values), it.objective, f"iterate {it.k}")
        for it in seen[:: 1 + len(seen) // 12] + seen[-1:]
    ]
    if problem.status in SOLVED:
        claims.append((model.point(), problem.value, "the result"))
    for z, value, what in claims:
        if not np.abs(z).max() >= FAR:
            checks.check_feasible(tidy, z, path, what)
            checks.check_value(tidy, z, value / model.unit, what)
    ends = [seen[0].center, seen[-1].center, seen[-1].values] if seen else []
    return [model.point(values) for values in ends if values is not None]


def check_dual_shapes(model):
    for constraint in (rows.constraint for rows in model.tidy.rows):
        assert constraint.dual_value is not None, "a dual is missing"
        assert np.shape(constraint.dual_value) == constraint.shape, "a dual has the wrong shape"


def check_fresh_solve(model, z, time_limit):
    """A new problem, started at the answer with the default tolerance, gains nothing."""
    problem, tidy = cp.Problem(model.problem.objective, model.problem.constraints), model.tidy
    problem.solve(method="fpa_retract", max_iter=ITERATIONS, time_limit=time_limit)
    assert problem.status in SOLVED, f"optimal, but a fresh solve from there is {problem.status}"
    path = problem.solver_stats.extra_stats["subproblem"]
    checks.check_feasible(tidy, model.point(), path, "a fresh solve's result")
    gain = (tidy.value(z) - tidy.value(model.point())) / tidy.size(z)
    assert gain <= GAIN, f"optimal, but a fresh solve from there gains {gain:.1e}"


def check_conic_path(model, z, **options):
    """A convex model has the same value on the conic path."""
    solve_and_watch(model, subproblem="conic", **options)
    if model.problem.status == cp.OPTIMAL:
        values = model.tidy.value(z), model.tidy.value(model.point())
        assert np.isclose(*values, rtol=GAIN, atol=GAIN), f"the paths differ: {values}"
    assert model.problem.status in (*SOLVED, cp.INFEASIBLE_INACCURATE), "the paths' statuses differ"


def judge_model(model, dual_factor, **options):
    problem, tidy, recipe = model.problem, model.tidy, model.recipe
    kind = "convex" if tidy.is_convex else "nonconvex"
    try:
        if not (recipe.units or recipe.poles or recipe.equalities or recipe.is_complex):
            check_split(model)
        path = solve_and_watch(model, **options)
    except fpa.ModelError as error:
        assert not tidy.is_convex, f"a convex model is refused: {error}"
        assert not recipe.nested, f"a continuous model is refused: {error}"
        return ["refused"]
    status, sure = problem.status, True
    labels = [f"{kind}: {status}"]
    if status == cp.INFEASIBLE:
        sure = checks.check_infeasible(tidy)
    elif status in UNBOUNDED and tidy.is_convex:
        sure = checks.check_against_clarabel(tidy, status, None)
    elif status in UNBOUNDED:
        checks.check_unbounded(tidy, path)
    elif status == cp.OPTIMAL:
        z = model.point()
        check_dual_shapes(model)
        is_global = tidy.is_convex and checks.check_against_clarabel(tidy, status, z)
        check_critical = check_nested_critical if recipe.nested else checks.check_critical
        sure = check_critical(tidy, z, [dual_factor * dual for dual in model.duals()])
        sure &= is_global == tidy.is_convex
        if not is_global:
            check_fresh_solve(model, z, options.get("time_limit"))
        if tidy.is_convex and problem.solver_stats.extra_stats["subproblem"] == "prox":
            check_conic_path(model, z, **options)
            labels.append(f"convex, again on the conic path: {problem.status}")
    return labels + [NO_VERDICT] * (not sure)


def judge(recipe, dual_factor=1, **options):
    """Raise on a broken promise. Otherwise return what happened, as labels to count.

    ``options`` go to the solve under judgement, and ``dual_factor`` spoils its duals.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return judge_model(RandomModel(recipe), dual_factor, **options)


if __name__ == "__main__":
    from .referee_runner import main

    raise SystemExit(main())
