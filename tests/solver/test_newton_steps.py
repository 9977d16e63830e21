"""Second-order steps: their count on hard models, and their memory on banded ones."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

pytestmark = pytest.mark.filterwarnings("error")


def solve(problem):
    problem.solve(method="fpa_retract")
    assert problem.status == "optimal"
    return problem.solver_stats.num_iters


def braking(n):
    """Stop a cart that has quadratic drag, with a bounded force."""
    speed, force, h = cp.Variable(n + 1), cp.Variable(n, bounds=[-0.6, 0.6]), 3 / n
    motion = cp.diff(speed) == h * (force - cp.square(speed[:-1]))
    cost = h * (cp.sum_squares(speed[1:]) + cp.sum_squares(force) / 2)
    return cp.Problem(cp.Minimize(cost), [speed[0] == 1, motion])


def test_a_control_problem_agrees_with_shooting():
    def cost(force):
        speeds = [1.0]
        for push in force:
            speeds.append(speeds[-1] + 0.1 * (push - speeds[-1] ** 2))
        return 0.1 * (np.sum(np.square(speeds[1:])) + force @ force / 2)

    problem = braking(30)
    solve(problem)
    right = minimize(cost, np.zeros(30), bounds=[(-0.6, 0.6)] * 30, tol=1e-13).fun
    assert problem.value == pytest.approx(right, rel=1e-6)


def test_ten_times_the_steps_of_a_banded_model_take_ten_times_the_memory():
    peaks, counts = [], []
    for n in (400, 4000):
        problem = braking(n)
        tracemalloc.start()
        counts.append(solve(problem))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 15 * peaks[0] and max(counts) < 25


def test_an_ill_conditioned_curve_fit_agrees_with_levenberg_marquardt():
    t = np.linspace(0, 300, 30)
    data = 0.4 + 2 * np.exp(-0.013 * t) - 1.5 * np.exp(-0.022 * t) + 1e-3 * np.cos(t)

    def misfit(p, exp):
        return p[0] + p[1] * exp(-p[3] * t) + p[2] * exp(-p[4] * t) - data

    start = np.array([0.5, 1.5, -1, 0.01, 0.02])
    p = cp.Variable(5, value=start)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(misfit(p, cp.exp))))
    assert solve(problem) < 150
    right = least_squares(misfit, start, method="lm", args=(np.exp,), xtol=1e-14, ftol=1e-14)
    assert problem.value == pytest.approx(2 * right.cost, rel=1e-5)


def test_steps_stay_on_active_rows_that_curve_away():
    """The nearest point outside a ball, from a centre so deep that the curvatures nearly cancel."""
    x, centre = cp.Variable(3, value=[0, 2, 1]), np.array([0.01, 0, 0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - centre)), [cp.sum_squares(x) >= 1])
    assert solve(problem) < 25
    assert problem.value == pytest.approx(0.99**2, rel=1e-7)


def test_a_quartic_valley_along_an_equality_is_followed_to_its_floor():
    x = cp.Variable(3)
    cost = cp.square(x[0] - x[1]) + (x[1] - x[2]) ** 4
    problem = cp.Problem(cp.Minimize(cost), [(1 + x[1] ** 2) * x[0] + x[2] ** 4 == 3])
    x.value = np.array([-2.6, 2.0, 2.0])
    problem.solve(method="fpa_retract", max_iter=100)
    assert problem.status == "optimal"
    assert x.value == pytest.approx([1, 1, 1], abs=1e-4)
