"""No scale, idle number or cancellation makes a status false."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import least_squares

from cvxpy_fpa.solver import termination

PATHS = {
    "auto": {},
    "splitting": {"subproblem": "splitting"},
    "conic": {"subproblem": "conic"},
    "SCS": {"subproblem": "conic", "solver": "SCS"},
}
each_path = pytest.mark.parametrize("path", PATHS)


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def solve(cost, constraints=(), path="auto", **options):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        problem.solve(**{"method": "fpa_retract", "max_iter": 2000} | PATHS[path] | options)
    return problem


def by_clarabel(cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    problem.solve(solver=cp.CLARABEL)
    for variable in problem.variables():
        variable.value = None
    return problem.value


def robust_fit(rows=30, columns=6):
    w = cp.Variable(columns)
    misfit = cp.norm1(normal(0, rows, columns) @ (w - 1) - normal(1, rows))
    return misfit, [cp.norm2(w) <= 1]


UNRELATED = {
    "a far kink": lambda t: (cp.abs(t - 3e7), []),
    "a far square": lambda t: (cp.square(t + 1e6), []),
    "a large cost": lambda t: (t, [t >= 1e6]),
    "a stiff square": lambda t: (1e6 * cp.square(t - 1), []),
}


@each_path
@pytest.mark.parametrize("name", UNRELATED)
def test_an_unrelated_variable_changes_nothing(name, path):
    (misfit, ball), (more, rows) = robust_fit(), UNRELATED[name](cp.Variable())
    right, rest = by_clarabel(misfit, ball), 1e6 if rows else 0.0
    problem = solve(misfit + more, ball + rows, path)
    assert problem.status == cp.OPTIMAL
    assert misfit.value == pytest.approx(right, rel=1e-4)
    assert more.value == pytest.approx(rest, rel=1e-9, abs=1e-4)


@pytest.mark.parametrize(("rows", "columns"), [(40, 8), (600, 50)])
def test_a_start_far_from_one_target_is_not_taken_for_the_answer(rows, columns):
    (misfit, ball), t = robust_fit(rows, columns), cp.Variable()
    right = by_clarabel(misfit, ball)
    t.value = 0.0
    problem = solve(misfit + cp.abs(t - 2e4), ball)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(right, rel=1e-4))


@each_path
@pytest.mark.parametrize("size", [1e9, 1e20])
@pytest.mark.parametrize("shape", ["box", "ball", "row"])
def test_an_idle_row_changes_nothing(shape, size, path):
    x = cp.Variable(5)
    cost = cp.norm_inf(normal(2, 7, 5) @ x - 2) + cp.norm2(x) / 10
    idle = {"box": [cp.abs(x) <= size], "ball": [cp.norm2(x) <= size], "row": [cp.sum(x) <= size]}
    right, problem = by_clarabel(cost), solve(cost, idle[shape], path)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(right, rel=1e-4))
    assert np.abs(idle[shape][0].dual_value).max() < 1e-6


@pytest.mark.parametrize("size", [1e8, 1e13])
@pytest.mark.parametrize("path", ["auto", "conic"])
def test_a_huge_variable_excuses_no_other_row(size, path):
    x, t = cp.Variable(3), cp.Variable()
    rows = [t == size, x[0] - x[1] >= 2, x[0] - x[1] <= 1.999]
    assert solve(cp.sum_squares(x), rows, path).status.startswith(cp.INFEASIBLE)


UNBOUNDED = {
    "squares that cancel": lambda x: cp.sum_squares(x - 2) - cp.sum_squares(x),
    "squares that cancel, shifted": lambda x: cp.sum_squares(x + 5) - cp.sum_squares(x - 1),
    "a logarithm in a valley": lambda x: cp.square(x[0] - 2 * x[1] - 1) - cp.log(x[1]),
    "a root in a valley": lambda x: 10 * cp.square(x[0] - x[1]) - cp.power(x[0], 0.1),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_rounding_is_no_evidence(name):
    assert solve(UNBOUNDED[name](cp.Variable(2)), max_iter=400).status != cp.OPTIMAL


@pytest.mark.parametrize("options", [*PATHS.values(), {"accelerate": False}, {"method": "esqm_ls"}])
def test_a_shallow_ray_is_found(options):
    x = cp.Variable(3)
    cost = 5 * cp.norm1(cp.hstack([x[0] + x[1] - 1, x[2] - 4])) + 10 + (x[1] - x[0]) / 3000
    assert solve(cost, [x[0] >= 0], **options).status == cp.UNBOUNDED


@pytest.mark.parametrize("seed", range(3))
def test_a_mixture_weight_at_zero_has_its_one_sided_slope(seed):
    densities = np.random.default_rng(seed).uniform(0.02, 1, (12, 3))
    densities[:9, 0], densities[9:, 0] = 2.0, 0.02
    p = cp.Variable(3, nonneg=True)
    right = by_clarabel(-cp.sum(cp.log(densities @ p)), [cp.sum(p) == 1])
    p.value = np.array([1.0, 0, 0])
    likelihood = cp.sum(cp.log_sum_exp(np.log(densities) + cp.log(p), axis=1))
    problem = solve(-likelihood, [cp.sum(p) == 1])
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(right, abs=1e-4))


def test_a_squared_root_at_zero_has_its_one_sided_slope():
    x = cp.Variable(nonneg=True, value=0.0)
    problem = solve(cp.square(x) - cp.square(cp.sqrt(x)))
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(-0.25))


@pytest.mark.parametrize("start", [(2, 3e5, 2e4), (1e-12, 4e4, 1e3)])
def test_a_tiny_factor_is_not_taken_for_zero(start):
    """Where the amplitude is tiny, the objective is a narrow valley that still falls."""
    t = np.linspace(50, 120, 12)
    y = 0.005 * np.exp(6000 / (t + 340)) + normal(3, 12)
    b = cp.Variable(3, value=np.array(start))
    problem = solve(cp.sum_squares(b[0] * cp.exp(b[1] / (t + b[2])) - y), max_iter=300)

    def residual(u):
        c = b.value * (1 + u)
        return c[0] * np.exp(c[1] / (t + c[2])) - y

    nearby = least_squares(residual, np.zeros(3), bounds=(-0.01, 0.01), gtol=None)
    assert problem.status != cp.OPTIMAL or 2 * nearby.cost > (1 - 1e-3) * problem.value


@pytest.mark.parametrize("level", [1e-14, 1e-10, 1e-6])
def test_the_certificate_is_sound_whenever_it_is_asked(level, monkeypatch):
    monkeypatch.setattr(termination.Termination, "_is_near", lambda *args: True)
    x, form = cp.Variable(3), np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 0]])
    problem = solve(cp.sum_squares(x - np.array([1, 3, -2])), [cp.quad_form(x, form) <= level])
    right = (2 - np.sqrt(level)) ** 2 / 2
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(right, rel=1e-4))


@pytest.mark.parametrize("solver", ["SCS", "OSQP", "HIGHS", "CLARABEL"])
@pytest.mark.parametrize("scale", [1e-3, 50])
def test_duals_of_a_linear_objective_have_its_units(solver, scale):
    """The value is ``-3 * scale`` times the ball's radius."""
    x = cp.Variable(3)
    ball = cp.norm1(x) <= 2
    solve(scale * np.array([1, -3, 2]) @ x, [ball], "conic", solver=solver)
    assert ball.dual_value == pytest.approx(3 * scale, rel=1e-4)


CONES = {
    "second order": lambda X: cp.norm(X, 2, axis=0) <= 1,
    "semidefinite": lambda X: X << np.eye(3),
    "exponential": lambda X: cp.sum(cp.exp(X)) <= 8,
    "power": lambda X: cp.PowCone3D(X[0, 0], X[1, 1], X[0, 1] + 1, 0.3),
}


@pytest.mark.parametrize("name", CONES)
def test_another_solver_agrees_in_each_cone(name):
    X = cp.Variable((3, 3), symmetric=True)
    cost, cone = cp.sum(cp.abs(X - 2 * normal(4, 3, 3))) + cp.sum_squares(X), CONES[name](X)
    right, problem = by_clarabel(cost, [cone]), solve(cost, [cone], "SCS")
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(right, rel=1e-5))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_bound_at_a_pole_is_not_crossed(sign):
    y = cp.Variable(bounds=sorted([0, 4 * sign]))
    problem = solve(sign * 2 / y)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(0.5))


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_fit_is_not_unbounded(seed):
    rng = np.random.default_rng(seed)
    W, H = cp.Variable((4, 2), nonneg=True), cp.Variable((2, 4), nonneg=True)
    data = rng.random((4, 2)) @ rng.random((2, 4))
    W.value, H.value = rng.random((4, 2)), rng.random((2, 4))
    problem = solve(cp.sum(cp.kl_div(data, W @ H)))
    assert problem.status.startswith(cp.OPTIMAL) and abs(problem.value) < 1e-8


@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"method": "esqm_ls"}])
def test_a_far_minimum_is_not_unbounded(options):
    x = cp.Variable(2)
    cost = cp.sum_squares(x - 1) + cp.sum_squares(x - 1e60)
    assert not solve(cost, **options).status.startswith(cp.UNBOUNDED)
