"""Many solves, or many starts, cost no more than the work that is done."""

import gc
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_fpa as fpa
from cvxpy_fpa.derivatives.sources import Source
from cvxpy_fpa.interface import race


def definition():
    x, t, p = cp.Variable(3), cp.Variable(3), cp.Parameter(3)
    return cp.sum(t) + cp.norm1(x), [t == cp.square(x - p)], p


def domain():
    x, p = cp.Variable(3), cp.Parameter(3)
    return cp.sum_squares(x - p) - cp.sum(cp.log(x + 5)), [], p


def slater_point():
    x, p = cp.Variable(80), cp.Parameter((30, 80))
    matrix = np.random.default_rng(1).normal(size=p.shape) + 1e-6 * p
    return cp.norm1(x), [cp.norm2(matrix @ x - 1) <= 1], p


def semidefinite():
    X, p = cp.Variable((2, 2), PSD=True), cp.Parameter((2, 2))
    return cp.sum(cp.abs(X - p)), [X << np.eye(2)], p


def alive():
    """Count the expressions and the compiled nodes."""
    gc.collect()
    return sum(not {cp.Expression, Source}.isdisjoint(type(o).__mro__) for o in gc.get_objects())


@pytest.mark.parametrize("model", [definition, domain, slater_point, semidefinite])
def test_a_sweep_keeps_nothing_of_earlier_values(model):
    cost, constraints, p = model()
    problem, counts = cp.Problem(cp.Minimize(cost), constraints), []
    values = np.random.default_rng(0).normal(size=(2, *p.shape))
    for k in range(7):
        p.value = values[k % 2]
        problem.solve(method="fpa_retract", max_iter=3)
        counts += [alive()] if k in (2, 6) else []
    assert counts[1] <= counts[0]


def test_a_sweep_over_a_definition_stays_right():
    cost, constraints, p = definition()
    problem = cp.Problem(cp.Minimize(cost), constraints)
    for p.value in np.random.default_rng(0).normal(size=(3, 3)):
        shrunk = np.maximum(np.abs(p.value) - 0.5, 0)
        right = np.sum((np.abs(p.value) - shrunk) ** 2 + shrunk)
        assert problem.solve(method="fpa_retract") == pytest.approx(right, rel=1e-6)


def test_solving_again_keeps_a_bounded_amount():
    cost, constraints, p = semidefinite()
    problem, p.value = cp.Problem(cp.Minimize(cost), constraints), np.diag([2.0, -1])
    before, paused = alive(), fpa.iterate(problem, warm_start=False)
    held = []
    for k in range(16):
        assert problem.solve(method="fpa_retract", warm_start=False) == pytest.approx(2)
        held += [alive() - before] if k in (3, 15) else []
    assert held[1] <= 2 * held[0]
    assert list(paused)[-1].objective == pytest.approx(2)


@pytest.mark.parametrize("threads", [0, 1])
def test_starts_beyond_the_time_limit_are_not_prepared(threads, monkeypatch):
    asked, predecessors = [], race.predecessors
    monkeypatch.setattr(
        race, "predecessors", lambda number: asked.append(number) or predecessors(number)
    )
    x = cp.Variable(2, bounds=[-1, 1])
    problem = cp.Problem(cp.Maximize(cp.norm2(x)))
    with ThreadPoolExecutor(1) as pool:
        options = {"restarts": 5000, "time_limit": 0, "executor": pool if threads else None}
        problem.solve(method="fpa_retract", **options)
    reasons = problem.solver_stats.extra_stats["restarts"]["stop_reason"]
    assert list(reasons[1:]) == ["skipped"] * 5000
    assert max(asked, default=0) <= 1
