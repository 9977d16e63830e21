"""Models whose first feasible point is hard to find, against closed forms."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_fpa as fpa

pytestmark = pytest.mark.filterwarnings("error")


def solved(objective, constraints=(), **options):
    problem = cp.Problem(objective, list(constraints))
    problem.solve(method="fpa_retract", **options)
    assert problem.status == "optimal"
    assert all(np.max(constraint.violation()) < 1e-8 for constraint in problem.constraints)
    return problem.value


@pytest.mark.parametrize("declared", [False, True])
def test_roots_have_no_slope_where_the_variable_starts(declared):
    rng = np.random.default_rng(3)
    A, planted = rng.normal(size=(16, 36)), np.zeros(36)
    planted[[4, 17, 30]] = 1, 4, 2.25
    x = cp.Variable(36, nonneg=declared)
    value = solved(cp.Minimize(cp.sum(cp.sqrt(x))), [A @ x == A @ planted, x >= 0])
    assert value == pytest.approx(4.5, rel=1e-3)


@pytest.mark.parametrize("rate", [10, 2000])
def test_a_domain_behind_a_steep_exponential(rate):
    t = cp.Variable()
    value = solved(cp.Maximize(cp.log(1 - cp.exp(-rate * t))), [t <= 0.2])
    assert value == pytest.approx(np.log1p(-np.exp(-0.2 * rate)), abs=1e-7)


@pytest.mark.parametrize("size", [3, 30])
@pytest.mark.parametrize("atom", [cp.log, cp.sqrt, cp.entr])
def test_a_convex_model_whose_guess_is_outside_its_domain(atom, size):
    x, weights = cp.Variable(size), np.random.default_rng(size).uniform(0.5, 2, (size, size))
    objective, constraints = cp.Maximize(cp.sum(atom(x - 1))), [weights @ x <= 3 * size]
    best = cp.Problem(objective, constraints).solve(cp.CLARABEL)
    assert solved(objective, constraints, warm_start=False) == pytest.approx(best, rel=1e-5)


def test_a_ratio_and_a_product_are_both_undefined_or_flat_at_the_origin():
    """Both rows are active, at (3, 1) or its negative."""
    x = cp.Variable(40)
    value = solved(cp.Minimize(cp.sum_squares(x)), [x[0] / x[1] >= 3, x[0] * x[1] >= 3])
    assert value == pytest.approx(10)


def test_a_count_of_nonzeros_is_flat_almost_everywhere():
    """Two entries may be nonzero, and they share the total equally."""
    x = cp.Variable(8)
    constraints = [fpa.capped_l1(x, 0.01) <= 0.02, cp.sum(x) == 8]
    value = solved(cp.Minimize(cp.sum_squares(x - 1)), constraints, restarts=20)
    assert value == pytest.approx(2 * 9 + 6, rel=1e-4)


def test_dynamics_with_one_variable_for_each_step():
    """The state decays by itself, so the least effort is none."""
    states, push = [cp.Variable() for _ in range(61)], cp.Variable(60)
    steps = [
        after == before + (push[k] - cp.square(before)) / 60
        for k, (before, after) in enumerate(zip(states, states[1:], strict=False))
    ]
    value = solved(cp.Minimize(cp.sum_squares(push)), [states[0] == 2, *steps])
    assert value == pytest.approx(0, abs=1e-9)


def test_equalities_over_twelve_decades_are_not_called_infeasible():
    x, units = cp.Variable(3, nonneg=True), np.array([1e-6, 1, 1e6])
    y = x / units
    constraints = [y[0] * y[1] == 2, y[1] * y[2] == 6, y[0] * y[2] == 3]
    assert solved(cp.Minimize(cp.sum(y)), constraints) == pytest.approx(6)


def test_unstable_dynamics_in_very_fine_steps():
    """The linearised rows of a Van der Pol oscillator then have singular values near 1e-6."""
    h, force = 1e-3, cp.Variable(10_000, bounds=[-0.75, 0.75])
    x, v = cp.Variable(force.size + 1), cp.Variable(force.size + 1)
    pull = cp.multiply(1 - cp.square(x[:-1]), v[:-1]) - x[:-1] + force
    motion = [x[0] == 1, v[0] == 0, cp.diff(x) == h * v[:-1], cp.diff(v) == h * pull]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.hstack([x, v, force]))), motion)
    problem.solve(method="fpa_retract", max_iter=0, time_limit=60)
    assert problem.status == "user_limit"
    assert max(np.max(row.violation()) for row in motion) < 1e-10


@pytest.mark.parametrize("outside", [1e-10, 0.3])
@pytest.mark.parametrize("well", [1, 2, 3, 4])
def test_a_start_outside_the_set_keeps_its_basin_in_a_model_with_a_domain(well, outside):
    x, y = cp.Variable(value=2 * np.pi * well + 0.5), cp.Variable(value=1 + outside)
    solved(cp.Minimize(-cp.nlp.cos(x) - cp.log(y)), [y <= 1, x + y <= 100])
    assert x.value == pytest.approx(2 * np.pi * well, abs=1e-4)
