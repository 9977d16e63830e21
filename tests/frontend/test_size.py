"""Large, deep and shared expression trees. Work is measured in calls, never in seconds."""

import cProfile
import math
import pstats

import clarabel
import cvxpy as cp
import numpy as np
import pytest

import cvxpy_fpa as fpa

pytestmark = pytest.mark.filterwarnings("ignore:.*too many subexpressions")


def terms(x, c):
    cost = sum(cp.abs(x[i]) for i in range(c.size)) + cp.sum_squares(x - c) / 2
    return cost, [], np.sign(c) * np.maximum(np.abs(c) - 1, 0)


def differences(x, c):
    return (
        sum(cp.square(x[i] - 5 * np.sign(c[i])) - cp.abs(x[i]) for i in range(c.size)),
        [],
        (5.5 * np.sign(c)),
    )


def bounds(x, c):
    return cp.sum_squares(x - c), [x[i] >= 0 for i in range(c.size)], np.maximum(c, 0)


def squares(x, c):
    return cp.sum_squares(x - c), [x[i] ** 2 <= 1 for i in range(c.size)], np.clip(c, -1, 1)


def reversed_squares(x, c):
    constraints = [x[i] ** 2 >= 1 for i in range(c.size)]
    x.value = 2 * np.sign(c)
    return cp.sum_squares(x - c), constraints, np.sign(c) * np.maximum(np.abs(c), 1)


def pairs(x, c):
    constraints = [x[i] == x[i + 1] for i in range(0, c.size, 2)]
    return cp.sum_squares(x - c), constraints, np.repeat(c.reshape(-1, 2).mean(axis=1), 2)


def build(model, size):
    x, c = cp.Variable(size), np.random.default_rng(0).standard_normal(size)
    cost, constraints, solution = model(x, c)
    return cp.Problem(cp.Minimize(cost), constraints), x, solution


def calls(function, *arguments):
    profile = cProfile.Profile()
    profile.runcall(function, *arguments)
    return pstats.Stats(profile).total_calls


@pytest.mark.parametrize("model", [terms, bounds])
def test_ten_thousand_in_a_python_loop(model):
    problem, x, solution = build(model, 10_000)
    problem.solve(method="fpa_retract")
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(x.value, solution, atol=1e-3)
    if problem.constraints:
        duals = [constraint.dual_value for constraint in problem.constraints]
        c = np.random.default_rng(0).standard_normal(10_000)
        np.testing.assert_allclose(duals, 2 * (solution - c), atol=1e-2)


@pytest.mark.parametrize("model", [terms, differences, bounds, squares, reversed_squares, pairs])
def test_the_work_of_a_solve_is_linear(model):
    counts = []
    for size in (30, 180):
        problem, x, solution = build(model, size)
        counts.append(calls(lambda p: p.solve(method="fpa_retract"), problem))
        np.testing.assert_allclose(x.value, solution, atol=1e-3)
    assert counts[1] < 7 * counts[0]


def test_the_analysis_of_many_variables_is_linear():
    def problem(size):
        xs = [cp.Variable() for _ in range(size)]
        return cp.Problem(cp.Minimize(sum(cp.abs(x - 1) for x in xs)), [x**2 >= 4 for x in xs])

    small, large = (calls(lambda p: str(fpa.analyze(p)), problem(size)) for size in (30, 180))
    assert large < 7 * small


RECURRENCES = {
    "affine": (lambda e: 0.999 * e + 0.001, lambda e: cp.sum_squares(e - 2), 0),
    "convex": (lambda e: cp.maximum(e, 0) + 1, cp.sum, 1),
}


@pytest.mark.parametrize("depth", [50, 200])
@pytest.mark.parametrize("name", RECURRENCES)
def test_deep_nesting_is_solved_or_refused_by_name(name, depth):
    step, cost, value_per_step = RECURRENCES[name]
    state = cp.Variable(1)
    for _ in range(depth):
        state = step(state)
    problem = cp.Problem(cp.Minimize(cost(state)))
    try:
        value = problem.solve(method="fpa_retract")
    except fpa.FPAError as error:
        # CVXPY's own solve runs out of stack at the larger depth.
        assert depth > 50 and ("deep" in str(error) or "nest" in str(error))
    else:
        assert value == pytest.approx(value_per_step * depth, abs=1e-5)


def test_a_shared_subexpression_is_evaluated_once_for_each_point():
    def count(copies):
        x, seen = cp.Variable(3, value=np.ones(3)), []
        shared = fpa.smooth_function(x, lambda v: seen.append(1) or v @ v, lambda v: 2 * v)
        cost = sum(cp.square(shared - k) for k in np.linspace(3, 5, copies)) / copies
        problem = cp.Problem(cp.Minimize(cost), [shared <= 9 + k for k in range(copies)])
        seen.clear()
        problem.solve(method="fpa_retract")
        assert x.value @ x.value == pytest.approx(4, rel=1e-3)
        return len(seen) / (problem.solver_stats.num_iters + 10)

    assert count(40) < 3 * count(2)


def test_doubling_a_tree_does_not_double_an_iteration():
    def count(depth):
        state = x = cp.Variable(3, value=np.ones(3))
        for _ in range(depth):
            state = cp.logistic(state) - cp.logistic(-state) / 2
        iterates = fpa.iterate(cp.Problem(cp.Minimize(cp.sum_squares(state - 9) + cp.norm1(x))))
        next(iterates)
        return calls(next, iterates)

    assert count(10) < 8 * count(5)


def conic_problem():
    rng, x = np.random.default_rng(0), cp.Variable(20)
    return cp.Problem(cp.Minimize(cp.norm1(rng.random((30, 20)) @ x - 1) + cp.norm1(x)))


def semidefinite_problem():
    x = cp.Variable((300, 300), symmetric=True)
    return cp.Problem(cp.Minimize(cp.norm1(x - 1) + cp.lambda_max(x)), [x >> 0])


def dense_problem():
    x, matrix = cp.Variable(3000), np.broadcast_to(np.arange(3000.0), (4000, 3000))
    return cp.Problem(cp.Minimize(cp.norm1(matrix @ x - 1) + cp.norm1(x)))


def equality_problem():
    problem = conic_problem()
    return cp.Problem(problem.objective, [cp.sum_squares(problem.variables()[0]) == 1])


@pytest.mark.parametrize(
    "make, options",
    [
        (conic_problem, {"conic_limit": 100}),
        (conic_problem, {"conic_limit": 100, "method": "esqm_ls"}),
        (conic_problem, {"conic_limit": 100, "restarts": 2}),
        (equality_problem, {"conic_limit": 100}),
        (semidefinite_problem, {"subproblem": "conic"}),
        (dense_problem, {"subproblem": "conic"}),
    ],
)
def test_a_large_conic_subproblem_is_refused_before_it_is_built(make, options, monkeypatch):
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    monkeypatch.delattr(clarabel, "DefaultSolver")
    problem = make()
    with pytest.raises(fpa.FPAError, match="too large.*conic_limit"):
        problem.solve(**{"method": "fpa_retract"} | options)
    assert problem.status is None


def test_the_limit_can_be_lifted_and_spares_the_prox_path():
    value = conic_problem().solve(method="fpa_retract", conic_limit=math.inf)
    assert value == pytest.approx(conic_problem().solve(solver=cp.CLARABEL), rel=1e-5)
    problem, x, solution = build(terms, 20)
    problem.solve(method="fpa_retract", conic_limit=1)
    np.testing.assert_allclose(x.value, solution, atol=1e-3)
