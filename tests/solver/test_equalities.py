"""Nonaffine equalities, against closed forms and enumeration."""

import itertools
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.descent import assert_descends

import cvxpy_fpa as fpa

pytestmark = pytest.mark.filterwarnings("error")


def solve(problem, **options):
    return problem.solve(method="fpa_retract", **options)


def signs(n):
    return np.array(list(itertools.product([-1.0, 1.0], repeat=n)))


def rayleigh(rng, s=1.0):
    Q, x = rng.normal(size=(6, 6)), cp.Variable(6)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q + Q.T)), [cp.norm2(x) == s])
    return problem, s**2 * np.linalg.eigvalsh(Q + Q.T)[0]


def boolean_least_squares(rng, s):
    A, x = rng.normal(size=(12, 8)), cp.Variable(8)
    b = A @ rng.choice([-1, 1], 8) + rng.normal(size=12)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - s * b)), [cp.square(x) == s**2])
    return problem, s**2 * ((signs(8) @ A.T - b) ** 2).sum(axis=1).min()


def three_of_six(rng, s):
    c, x = s * rng.normal(size=6), cp.Variable(6)
    constraints = [cp.multiply(x, 1 - x) == 0, cp.sum(x) == 3]
    return cp.Problem(cp.Minimize(c @ x), constraints), np.sort(c)[:3].sum()


def smallest_singular_value(rng, s):
    A, x = s * rng.normal(size=(9, 5)), cp.Variable(5)
    problem = cp.Problem(cp.Minimize(cp.norm2(A @ x)), [cp.sum_squares(x) == 1])
    return problem, np.linalg.svd(A)[1][-1]


def hyperbola(rng, s):
    x, y = cp.Variable(), cp.Variable()
    return cp.Problem(cp.Minimize(x**2 + 4 * y**2), [x * y == s**2]), 4 * s**2


def complementarity(rng, s):
    x = cp.Variable(2, nonneg=True)
    objective = cp.Minimize(cp.sum_squares(x - s * np.array([1, 2])))
    return cp.Problem(objective, [x[0] * x[1] == 0]), s**2


def relu(rng, s):
    v = cp.Variable((2, 3))
    objective = cp.Minimize(cp.sum_squares(v - s * np.array([[1, -1, 1], [2, -1, -2]])))
    return cp.Problem(objective, [v[1] == cp.pos(v[0])]), 6.5 * s**2


def unit_modulus(rng, s):
    a, z = rng.normal(size=4) + 1j * rng.normal(size=4), cp.Variable(4, complex=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - s * a)), [cp.abs(z) == s])
    return problem, s**2 * ((abs(a) - 1) ** 2).sum()


def procrustes(rng, s):
    A, X = rng.normal(size=(3, 3)), cp.Variable((3, 3))
    problem = cp.Problem(cp.Maximize(cp.trace(A.T @ X)), [s**2 * np.eye(3) == X.T @ X])
    return problem, s * np.linalg.svd(A)[1].sum()


def logarithms(rng, s):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [cp.sum_squares(x) == 12 * s**2])
    return problem, 3 * np.log(2 * s)


def nuclear_sphere(rng, s):
    X = cp.Variable((2, 3))
    objective = cp.Minimize(cp.sum_squares(X - s * np.array([[3, 0, 0], [0, 1, 0]])))
    return cp.Problem(objective, [cp.normNuc(X) == s]), 5 * s**2


def variables_in_different_units(rng, s):
    a, x, y = rng.normal(size=6), cp.Variable(3), cp.Variable(3)
    sphere = cp.sum_squares(x / s) + cp.sum_squares(y) == 1
    return cp.Problem(cp.Minimize(a[:3] @ x / s + a[3:] @ y), [sphere]), -np.linalg.norm(a)


def hock_schittkowski_71(rng, s):
    x = cp.Variable(4, bounds=[s, 5 * s])
    objective = cp.Minimize(x[0] * x[3] * cp.sum(x[:3]) + s**2 * x[2])
    constraints = [x[0] * x[1] * x[2] * x[3] >= 25 * s**4, cp.sum_squares(x) == 40 * s**2]
    return cp.Problem(objective, constraints), 17.0140173 * s**3


MODELS = [
    *(rayleigh, boolean_least_squares, three_of_six, smallest_singular_value, hyperbola),
    *(complementarity, relu, unit_modulus, procrustes, logarithms, nuclear_sphere),
    *(variables_in_different_units, hock_schittkowski_71),
]


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("model", MODELS)
def test_reaches_the_optimum_in_any_units(model, scale):
    problem, best = model(np.random.default_rng(0), scale)
    assert_allclose(solve(problem), best, rtol=1e-6)
    assert_allclose(problem.objective.value, best, rtol=1e-6)
    stats = problem.solver_stats.extra_stats
    assert problem.status == "optimal" and stats["subproblem"] in ("prox", "conic")
    assert stats["kkt_residual"] <= 1e-6
    if scale == 1:
        assert max(np.max(c.violation()) for c in problem.constraints) < 1e-10


@pytest.mark.parametrize("seed", range(1, 10))
@pytest.mark.parametrize("model", [boolean_least_squares, three_of_six])
def test_the_objective_picks_among_isolated_roots(model, seed):
    problem, best = model(np.random.default_rng(seed), 1.0)
    assert solve(problem, seed=seed) == pytest.approx(best)
    assert problem.status == "optimal" and problem.solver_stats.extra_stats["dccp_iterations"] == 0


def test_max_cut_with_restarts():
    W = np.triu(np.random.default_rng(2).random((10, 10)) < 0.5, 1) * 1.0
    L, x = np.diag((W + W.T).sum(axis=1)) - W - W.T, cp.Variable(10)
    problem = cp.Problem(cp.Maximize(cp.quad_form(x, cp.psd_wrap(L))), [cp.square(x) == 1])
    assert_allclose(solve(problem, restarts=10), ((signs(10) @ L) * signs(10)).sum(axis=1).max())
    assert_allclose(abs(x.value), 1, atol=1e-14)


def test_phase_retrieval():
    rng = np.random.default_rng(0)
    F = rng.normal(size=(24, 4)) + 1j * rng.normal(size=(24, 4))
    truth, z = rng.normal(size=4) + 1j * rng.normal(size=4), cp.Variable(4, complex=True)
    solve(cp.Problem(cp.Minimize(cp.norm1(z)), [cp.abs(F @ z) == abs(F @ truth)]))
    assert_allclose(z.value * truth[0] / z.value[0], truth, atol=1e-10)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_duals_match_those_of_the_tight_relaxation(sense):
    x, c = cp.Variable(4), np.array([1.0, -2, 0.5, 1.5])
    others = [cp.sum(x) == 0.2, cp.abs(x[1]) <= 0.5]
    ball, sphere = cp.sum_squares(x) <= 1, cp.sum_squares(x) == 1
    cp.Problem(sense(c @ x), [ball, *others]).solve(cp.CLARABEL)
    expected = [np.squeeze(constraint.dual_value) for constraint in (ball, *others)]
    solve(cp.Problem(sense(c @ x), [sphere, *others]), warm_start=False)
    assert_allclose([c.dual_value for c in (sphere, *others)], expected, atol=1e-3)


def test_dual_of_a_complex_equality():
    z = cp.Variable(2, complex=True)
    constraint = cp.multiply(z, z) == np.array([3 + 4j, -3 + 4j])
    solve(cp.Problem(cp.Minimize(cp.sum(cp.real(z))), [constraint]))
    assert_allclose(z.value, [-2 - 1j, -1 - 2j])
    assert_allclose(1 + 2 * z.value.conj() * constraint.dual_value, 0, atol=1e-6)


@pytest.mark.parametrize("start", [-1.0, -0.8, 1.0])
def test_the_start_chooses_the_basin(start):
    x = cp.Variable(value=start)
    solve(cp.Problem(cp.Minimize(cp.square(x - 0.3)), [cp.square(x) == 1]))
    assert x.value == pytest.approx(np.sign(start))


@pytest.mark.parametrize("start", [[0, 1.0, 0], [0, 0, 0]])
def test_leaves_a_saddle_and_the_origin(start):
    x = cp.Variable(3, value=start)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, np.diag([1, 2, 3]))), [cp.norm2(x) == 1])
    assert solve(problem) == pytest.approx(1)


def test_iterates_are_feasible_and_descend():
    problem, _ = smallest_singular_value(np.random.default_rng(0), 1.0)
    iterates, (x,) = list(fpa.iterate(problem)), problem.variables()
    assert len(iterates) == problem.solver_stats.num_iters > 2
    assert_allclose([np.linalg.norm(it.values[x]) for it in iterates], 1, atol=1e-14)
    assert_descends(problem, iterates)
    history = problem.solver_stats.extra_stats["history"]
    assert list(history["objective"]) == [it.objective for it in iterates]
    assert history["violation"].max() < 1e-14
    assert list(iterates[-1].multipliers) == problem.constraints


@pytest.mark.parametrize(
    "limit", [{"max_iter": 0}, {"max_iter": 1}, {"time_limit": 0}, {"callback": lambda it: True}]
)
def test_limits_leave_a_feasible_point(limit):
    problem, _ = rayleigh(np.random.default_rng(0))
    solve(problem, **limit)
    assert problem.status == "user_limit" and problem.solver_stats.num_iters <= 1
    assert problem.constraints[0].violation() < 1e-14


def test_only_the_convex_constraints_prove_infeasibility():
    x = cp.Variable(2)
    circle, objective = cp.norm2(x) == 2, cp.Minimize(x[0])
    proven = cp.Problem(objective, [circle, cp.sum_squares(x) <= 1, x >= 1])
    assert solve(proven) == np.inf and proven.status == "infeasible"
    unproven = cp.Problem(objective, [circle, cp.abs(x) <= 1])
    with pytest.warns(UserWarning, match="No feasible point"):
        solve(unproven)
    assert unproven.status == "infeasible_inaccurate" and x.value is None


def test_a_near_miss_is_not_feasible():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0]), [cp.norm2(x) == 1, cp.sum_squares(x) == 1 + 1e-7])
    with pytest.warns(UserWarning, match="No feasible point"):
        solve(problem)


def test_a_steep_slope_excuses_no_violation():
    x = cp.Variable(2, value=[1e-20, 1e-20])
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(cp.log(x)) == 2])
    assert solve(problem) == pytest.approx(2 * np.e)


def test_an_infimum_that_is_not_attained_ends():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(x[1]), [x[0] * x[1] == 1])
    with pytest.warns(UserWarning, match="may be inaccurate"):
        assert 0 < solve(problem) < 1e-2


def test_unbounded():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[1]), [cp.square(x[0]) == 1])
    assert solve(problem) == -np.inf and problem.status == "unbounded"


def test_parameters_and_another_solver():
    x, c, radius = cp.Variable(3), cp.Parameter(3), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(c @ x), [cp.norm2(x) == radius])
    for c.value, radius.value, solver in (([1, 2, 2], 1, None), ([0, -3, 4], 2, "SCS")):
        expected = -radius.value * np.linalg.norm(c.value)
        assert solve(problem, solver=solver) == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [
        *({"subproblem": name} for name in ("prox", "conic")),
        {"subproblem": "conic", "solver": "OSQP"},
        {"accelerate": False},
        {"method": "esqm_ls"},
    ],
    ids=str,
)
def test_every_path_and_method_takes_an_equality(options):
    problem, best = rayleigh(np.random.default_rng(0))
    assert problem.solve(**{"method": "fpa_retract"} | options) == pytest.approx(best)
    assert problem.status == "optimal"


def test_there_is_no_slater_point():
    problem, _ = rayleigh(np.random.default_rng(0))
    with pytest.raises(fpa.OptionError, match="slater"):
        solve(problem, slater={})
    assert problem.status is None and problem.variables()[0].value is None


def test_a_solve_does_not_import_dccp():
    script = """
import sys
import cvxpy as cp, cvxpy_fpa
x = cp.Variable(2)
cp.Problem(cp.Minimize(x[0]), [cp.square(x) == 1]).solve(method="fpa_retract")
assert "dccp" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
