"""The certificate alone: it judges a point by the model, whatever step the multipliers are from."""

import cvxpy as cp
import numpy as np
import pytest
from support.front_end import model_of

from cvxpy_fpa.numerics.arrays import Point
from cvxpy_fpa.options import Options
from cvxpy_fpa.solver.certificate import Multipliers, certify
from cvxpy_fpa.solver.subproblem import Curvature


@np.errstate(all="ignore")
def verdicts(problem, z):
    """Whether ``z`` is critical, by the multipliers of steps of very different lengths."""
    model, options = model_of(problem), Options()
    x, found = Point(np.asarray(z, dtype=float)), []
    natural = model.scaling.spread(x) ** 2 / model.magnitude(x)
    for beta in natural * np.array([1e-20, 1e-8, 1e-2]):
        solution = model.solve(model.linearise(x), Curvature(model.scaling.metric), beta)
        found.append(certify(model, x, Multipliers.of(solution), options.settings(x.z.size)))
    return [one.critical for one in found]


def posynomial(x):
    return 1 / (x[0] * x[1] * x[2]) + x[0] + 2 * x[1] + 4 * x[2], [], 8**0.25 / np.array([1, 2, 4])


def on_a_ball(x):
    return np.array([1, 2, 2]) @ x, [cp.sum_squares(x) <= 9], -np.array([1.0, 2, 2])


def soft_threshold(x):
    return cp.sum_squares(x - np.array([3, 0.2, -2])) / 2 + cp.norm1(x), [], np.array([2.0, 0, -1])


@pytest.mark.parametrize(("unit", "cost"), [(1, 1), (1e-6, 1e6), (1e6, 1e-6)])
@pytest.mark.parametrize("model", [posynomial, on_a_ball, soft_threshold])
def test_only_the_solution_passes_in_any_units(model, unit, cost):
    objective, constraints, best = model(cp.Variable(3) / unit)
    problem = cp.Problem(cp.Minimize(cost * objective), constraints)
    assert verdicts(problem, unit * best)[-1]
    for wrong in (0.999 * best, best * [1, 1, 0.99], best * [1e-5, 0.5, 0.5]):
        assert not any(verdicts(problem, unit * wrong))


def test_an_infeasible_point_never_passes():
    objective, constraints, best = on_a_ball(cp.Variable(3))
    assert not any(verdicts(cp.Problem(cp.Minimize(objective), constraints), (1 + 1e-8) * best))


def test_a_huge_constant_excuses_nothing():
    objective, _, best = soft_threshold(cp.Variable(3))
    assert not any(verdicts(cp.Problem(cp.Minimize(objective + 1e12)), 0.99 * best))


@np.errstate(all="ignore")
@pytest.mark.parametrize("beta", [1e-17, 1e-20])
def test_a_step_that_a_shifted_prox_rounds_away_proves_nothing(beta):
    x = cp.Variable(2)
    model = model_of(cp.Problem(cp.Minimize(cp.norm2(x - np.array([3, 4])))), subproblem="prox")
    point = Point(np.zeros(2))
    solution = model.solve(model.linearise(point), Curvature(model.scaling.metric), beta)
    assert not certify(model, point, Multipliers.of(solution), Options().settings(2)).critical
