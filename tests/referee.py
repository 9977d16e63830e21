"""Judges a solve with CVXPY's own values and Clarabel, and none of the package's oracles."""

import warnings

import cvxpy as cp
import numpy as np
from random_models import build, set_values

import cvxpy_fpa as fpa
from cvxpy_fpa.analysis import analyse
from cvxpy_fpa.arrays import Point

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)
UNBOUNDED = (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)
ITERATIONS = 3000


def clarabel(objective, constraints):
    """Return the solved problem, or None if Clarabel is unsure."""
    problem = cp.Problem(objective, constraints)
    try:
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    except cp.SolverError:
        return None
    return problem if problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) else None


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
    for variable, value in analysis.values(a.z).items():
        variable.value = value
    total = (p1.value(a) + minus_p2.value(a) + rest.value(a))[0]
    assert np.isclose(model.sign * model.problem.objective.value, total, rtol=1e-9, equal_nan=True)
    for function, sign in ((p1, 1), (minus_p2, -1)):
        chord = (function.value(a) + function.value(b)) / 2
        assert not sign * (function.value(a.towards(b, 0.5)) - chord) > 1e-9
    for variable in model.problem.variables():
        variable.value = None


def solve_and_watch(model, **options):
    """Solve, and check that iterates are feasible and descend. Return them."""
    problem, seen = model.problem, []
    problem.solve(
        method="fpa_retract", callback=seen.append, warm_start=False, max_iter=ITERATIONS, **options
    )
    final = {variable: variable.value for variable in problem.variables()}
    allowed = 1e-9 if problem.solver_stats.extra_stats["subproblem"] == "prox" else 1e-6
    objectives = [model.sign * it.objective for it in seen]
    assert (np.diff(objectives) <= 0).all(), "the objective rose"
    for it in seen[:: 1 + len(seen) // 12] + seen[-1:]:
        for variable, value in it.values.items():
            variable.value = value
        if max(np.abs(value).max() for value in it.values.values()) < 1e6:
            assert violation(problem) <= allowed, f"iterate {it.k} is infeasible"
            same = np.isclose(problem.objective.value, it.objective, rtol=1e-7, atol=1e-7)
            assert same or (problem.status in UNBOUNDED and at_a_pole(model))
    for variable, value in final.items():
        variable.value = value
    if problem.status in SOLVED and np.abs(model.flat.value).max() < 1e6:
        assert violation(problem) <= allowed, "the result is infeasible"
        assert np.isclose(problem.objective.value, problem.value, rtol=1e-7, atol=1e-7)
    return seen


def at_a_pole(model):
    """Within rounding of a subtracted logarithm's pole, its value depends on the order of sums."""
    edges = [np.max(c.expr.value) for term in model.other for c in term.domain]
    return max(edges, default=-1) >= -1e-9


def tangent(expr, model, centre, near):
    """Linearise by central differences at ``near``, through the value at ``centre``."""
    variables, slope = model.flat.variables(), np.zeros(centre.size)
    width = 1e-6 if near is centre else 1e-8
    for k, move in enumerate(width * np.eye(centre.size)):
        for sign in (1, -1):
            set_values(variables, near + sign * move)
            slope[k] += sign * expr.value / (2 * width)
    set_values(variables, centre)
    if not np.isfinite(slope).all():
        raise FloatingPointError("the point is at the edge of a domain")
    return float(expr.value) + slope @ (model.flat - centre)


def criticality_gap(model):
    """Return the relative gain of the convexified model within a small box, or None."""
    centre = model.flat.value
    size = 1 + sum(abs(float(term.value)) for term in model.convex + model.other)
    here = sum(float(term.value) for term in model.convex + model.other)
    gaps, rng = [], np.random.default_rng(0)
    # At a kink one subgradient has to pass. Those of nearby points are tried too.
    for near in (centre, *(centre + 1e-6 * rng.standard_normal((6, centre.size)))):
        try:
            cost = sum(model.convex + [tangent(term, model, centre, near) for term in model.other])
            pairs = model.nonconvex_constraints
            rows = [kept + tangent(other, model, centre, near) <= 1e-9 for kept, other in pairs]
        except FloatingPointError:
            return None
        box = cp.abs(model.flat - centre) <= 0.1 * (1 + np.abs(centre).max())
        local = clarabel(cp.Minimize(cost), [*model.convex_constraints, *rows, box])
        if local is None or local.status != cp.OPTIMAL:
            return None
        gaps.append((here - local.value) / size)
        if gaps[-1] <= 1e-4:
            break
    return min(gaps)


def check_against_clarabel(model):
    """Compare a convex model's status, value and duals. Return False if Clarabel is unsure."""
    problem = model.problem
    duals = [constraint.dual_value for constraint in problem.constraints]
    reference = clarabel(problem.objective, problem.constraints)
    if reference is None:
        return False
    if problem.status == cp.INFEASIBLE:
        assert reference.status == cp.INFEASIBLE
    elif problem.status in UNBOUNDED and reference.status != cp.UNBOUNDED:
        # Clarabel calls a logarithm's slow fall optimal, at some huge point.
        assert reference.status == cp.OPTIMAL and np.abs(model.flat.value).max() > 1e6
    elif problem.status == cp.OPTIMAL:
        assert reference.status == cp.OPTIMAL
        size = 1 + sum(abs(float(term.value)) for term in model.convex)
        assert abs(problem.value - reference.value) <= 1e-4 * size, "the value is wrong"
        theirs = [constraint.dual_value for constraint in problem.constraints]
        assert [np.shape(dual) for dual in duals] == [c.shape for c in problem.constraints]
        pairs = zip(duals, theirs, strict=True)
        if not all(np.allclose(a, b, rtol=1e-2, atol=1e-3) for a, b in pairs):
            check_duals_by_lagrangian(model, duals, reference.value, size)
    return True


def check_duals_by_lagrangian(model, duals, value, size):
    """Duals need not be unique. They are right if the Lagrangian's minimum is the optimum."""
    cost, centre = sum(model.convex), model.flat.value
    for constraint, dual in zip(model.problem.constraints, duals, strict=True):
        if isinstance(constraint, cp.constraints.Inequality):
            assert np.min(dual) >= -1e-7, "an inequality has a negative dual"
            dual = np.maximum(dual, 0)
        cost = cost + cp.sum(cp.multiply(dual, constraint.expr))
    bound = clarabel(cp.Minimize(cost), [cp.abs(model.flat - centre) <= 0.1])
    assert bound is None or abs(bound.value - model.sign * value) <= 1e-3 * size, "wrong duals"


def check_unbounded(model, iterates):
    """The iterates ran far away, or into the pole of a logarithm, or point along a falling ray."""
    variables, problem = model.flat.variables(), model.problem
    last, before, first = (
        np.concatenate([np.ravel(values[variable]) for variable in variables])
        for values in (iterates[-1].values, iterates[-1].center, iterates[0].center)
    )
    set_values(variables, last)
    if np.abs(last).max() < 1e6 and not at_a_pole(model):
        moves = (last - before, last - first)
        shares = (0, 1e-3, 0.5)
        for direction in (d * (abs(d) > share * abs(d).max()) for d in moves for share in shares):
            values = []
            for length in (1e6, 1e9, 1e12):
                set_values(variables, last + length * direction / (np.abs(direction).max() or 1))
                values.append(model.sign * problem.objective.value)
            near, far = -np.diff(values)
            # A logarithm falls slowly, but as much in each decade.
            if (values[-1] < -1e6 or far > 0.9 * near > 0.1) and violation(problem) < 1e-5:
                return
        raise AssertionError("unbounded, with no evidence")


def judge(recipe):
    """Raise on a broken promise. Otherwise return what happened, as labels to count."""
    model = build(recipe)
    problem, convex = model.problem, not (model.other or model.nonconvex_constraints)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        check_split(model)
        try:
            seen = solve_and_watch(model)
        except fpa.ModelError:
            assert not convex
            return ["refused"]
        status, value, stats = problem.status, problem.value, problem.solver_stats.extra_stats
        labels = [f"{'convex' if convex else 'nonconvex'}: {status}"]
        if convex and not check_against_clarabel(model):
            labels.append("Clarabel gave no verdict")
        elif not convex and status == cp.OPTIMAL:
            gap = criticality_gap(model)
            assert gap is None or gap <= 1e-4, f"optimal, but a step gains {gap:.1e}"
            labels += ["Clarabel gave no verdict"] * (gap is None)
        elif not convex and status == cp.INFEASIBLE:
            domains = [c for term in model.other for c in term.domain]
            domains += [c for _, term in model.nonconvex_constraints for c in term.domain]
            rules = model.convex_constraints + [c for c in domains if c.is_dcp()]
            rest = clarabel(cp.Minimize(sum(model.convex) * 0), rules)
            assert rest is None or rest.status == cp.INFEASIBLE
        elif not convex and status in UNBOUNDED:
            check_unbounded(model, seen)
        if convex and status == cp.OPTIMAL and stats["subproblem"] == "prox":
            solve_and_watch(model, subproblem="conic")
            if problem.status == cp.OPTIMAL:
                assert np.isclose(problem.value, value, rtol=1e-4, atol=1e-4), "the paths differ"
            labels.append(f"convex, again on the conic path: {problem.status}")
    return labels
