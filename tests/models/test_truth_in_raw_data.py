"""Timestamps, huge penalties and far costs, as users write them, leave the status true."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import cvxpy_fpa  # noqa: F401

SECONDS, MILLISECONDS = 1.7e9, 1.7e12


def solve(cost, constraints=(), **options):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        problem.solve(method="fpa_retract", **options)
    return problem


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize(("count", "interval"), [(25, 60.0), (80, 30.0), (12, 3600.0)])
def test_a_line_through_timestamps(count, interval):
    k, line = np.arange(count), cp.Variable(2)
    y = 0.3 * k + normal(count, count)
    problem = solve(cp.sum_squares(line[0] + line[1] * (SECONDS + interval * k) - y))
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(np.polyfit(k, y, 1, full=True)[1][0], rel=1e-5)


LOSSES = {"l1": cp.norm1, "l2": cp.norm2, "huber": lambda r: cp.sum(cp.huber(r, 0.5))}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("interval", [1.0, 60.0])
def test_a_robust_line_through_timestamps_is_not_flat(loss, interval):
    k, line, raw = np.arange(40), cp.Variable(2), cp.Variable(2)
    y = 0.5 * k + np.sin(k)
    best = cp.Problem(cp.Minimize(LOSSES[loss](line[0] + line[1] * k - y))).solve(solver="CLARABEL")
    problem = solve(LOSSES[loss](raw[0] + raw[1] * (SECONDS + interval * k) - y))
    assert problem.value == pytest.approx(best, rel=1e-5 if problem.status == "optimal" else 1e-2)


@pytest.mark.parametrize("penalty", [1e7, 1e9, 1e11])
@pytest.mark.parametrize("related", [False, True])
def test_a_huge_penalty_that_is_not_paid_excuses_nothing(penalty, related):
    A, b, x, slack = normal(1, 5, 9), normal(2, 5), cp.Variable(9), cp.Variable(nonneg=True)
    best = cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == b]).solve(solver=cp.CLARABEL)
    rows = cp.abs(A @ x - b) <= slack if related else A @ x == b
    problem = solve(cp.norm1(x) + penalty * slack, [rows], warm_start=False)
    assert problem.status in ("optimal", "optimal_inaccurate")
    if problem.status == "optimal" or penalty == 1e7:
        assert np.abs(x.value).sum() == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("now", [SECONDS, MILLISECONDS])
@pytest.mark.parametrize("solver", ["CLARABEL", "HIGHS"])
def test_a_schedule_in_timestamps(now, solver):
    t = cp.Variable(3)
    wanted, apart = now + np.array([0.0, 1.0, 2.0]), [cp.diff(t) >= 4]
    models = [
        (cp.norm1(t - wanted), apart, 6),
        (cp.sum_squares(t - wanted), apart, 18),
        (t[2] - t[0], [*apart, t >= now, t <= now + 50], 8),
    ]
    for cost, constraints, best in models:
        problem = solve(cost, constraints, solver=solver, warm_start=False)
        assert problem.status == "optimal"
        assert np.diff(t.value).min() >= 4 - 1e-6 - 200 * np.spacing(now)
        assert problem.value == pytest.approx(best, abs=1e-4 + 1000 * np.spacing(now))
    late = solve(t[2] - t[0], [*apart, t >= now, t <= now + 7], solver=solver)
    assert late.status.startswith("infeasible")


@pytest.mark.parametrize("seed", range(3))
def test_a_shift_excuses_no_violation_of_a_curved_row(seed):
    def smallest_circle(shift):
        x = cp.Variable(3) - shift
        return x[2], [cp.norm2(x[:2] - point) <= x[2] for point in normal(seed, 7, 2)]

    cost, constraints = smallest_circle(0.0)
    best = cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
    problem = solve(*smallest_circle(SECONDS))
    assert max(row.violation() for row in problem.constraints) < 1e-3
    assert problem.value == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("floor", [1e6, 1e9])
def test_a_far_cost_leaves_a_robust_fit_critical(floor):
    A, x, other = normal(3, 30, 4), cp.Variable(4), cp.Variable()
    b = A @ [1.0, -2.0, 0.0, 0.5] + 0.3 * normal(4, 30)
    problem = solve(cp.sum(cp.log1p(cp.square(A @ x - b))) + other, [other >= floor])

    def loss(v):
        return np.log1p((A @ v - b) ** 2).sum()

    assert problem.status == "optimal"
    assert loss(x.value) == pytest.approx(minimize(loss, x.value).fun, rel=1e-4)


def test_a_far_cost_does_not_hide_a_log_determinant():
    covariance = np.cov(normal(8, 3, 20))
    precision, other = cp.Variable((3, 3), symmetric=True), cp.Variable()
    problem = solve(
        cp.trace(covariance @ precision) - cp.log_det(precision) + other, [other >= 1e9]
    )
    right = np.allclose(precision.value, np.linalg.inv(covariance), atol=1e-2)
    assert problem.status == "optimal_inaccurate" or (problem.status == "optimal" and right)


def test_a_variable_between_far_bounds_sets_no_units():
    returns, x, when = normal(5, 24, 6), cp.Variable(6), cp.Variable()
    risk, budget = cp.sum_largest(-returns @ x, 5), [cp.sum(x) == 1, x >= 0]
    best = cp.Problem(cp.Minimize(risk), budget).solve(solver=cp.CLARABEL)
    problem = solve(risk, [*budget, when >= SECONDS, when <= 1.1 * SECONDS], warm_start=False)
    assert (problem.status, problem.value) == ("optimal", pytest.approx(best, rel=1e-6))


@pytest.mark.parametrize("unit", [1e-3, 1e-5])
def test_a_level_start_has_zero_duals(unit):
    x = unit * cp.Variable(2)
    total = cp.sum(x)
    cost = cp.norm_inf(np.array([0.0, 2.0, -3.0]) * total - 1) + cp.square(total)
    problem = solve(cost, [x[0] >= 0], accelerate=False)
    assert (problem.status, problem.value) == ("optimal", pytest.approx(1))
    # The cost is the same all along (1, -1), so the bound has no price.
    assert problem.constraints[0].dual_value == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("shift", [1e5, 1e7])
@pytest.mark.parametrize("seed", range(3))
def test_shifted_sets_that_just_miss_each_other(shift, seed):
    a, x = normal(seed, 4), cp.Variable(4) - shift
    apart = [cp.norm1(x) <= 1, a @ x == np.abs(a).max() + 1e-3]
    assert solve(cp.tv(x), apart, subproblem="conic").status.startswith("infeasible")


def test_scs_takes_a_model_without_constraints():
    A, b, x = normal(6, 8, 3), normal(7, 8), cp.Variable(3)
    problem = solve(cp.sum_squares(A @ x - b), subproblem="conic", solver="SCS")
    assert problem.status == "optimal"
    np.testing.assert_allclose(x.value, np.linalg.lstsq(A, b)[0], atol=1e-5)
