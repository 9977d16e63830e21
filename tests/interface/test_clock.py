"""ESQM against the time limit, and the signs of life of a slow solve. The clock is a fake."""

import re
from itertools import count

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_fpa as fpa
from cvxpy_fpa.numerics.clock import Clock

A = np.random.default_rng(0).normal(size=(8, 20))
b = A[:, :3].sum(axis=1)
MODELS = {
    "prox": lambda x: (fpa.l1_minus_l2(x, 0.5), [cp.norm2(A @ x - b) <= 0.5]),
    "loss": lambda x: (cp.norm1(x), [fpa.lorentzian(A @ x - b, 1.0) <= 0.5]),
    "conic": lambda x: (cp.norm1(A.T @ A @ x) / 50, [cp.sum_squares(x - 1) <= 2]),
    "nonconvex": lambda x: (cp.norm1(x - 0.1), [cp.sum_squares(A @ x) >= 90]),
    "equality": lambda x: (cp.norm1(A @ x - 9), [cp.sum_squares(x) == 1]),
}


def model(name):
    objective, constraints = MODELS[name](cp.Variable(20))
    return cp.Problem(cp.Minimize(objective), constraints)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seconds_per_step", [0.1, 100])  # within the grace, and far beyond it
@pytest.mark.parametrize("stopped", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_esqm_stops_at_the_limit_with_a_feasible_point(
    name, stopped, seconds_per_step, monkeypatch
):
    problem, seen = model(name), []
    monkeypatch.setattr(Clock, "elapsed", lambda clock: seconds_per_step * len(seen))

    def callback(iterate):
        seen.append(iterate)
        return stopped and len(seen) == 2

    problem.solve(method="esqm_ls", time_limit=1.5 * seconds_per_step, callback=callback)
    assert problem.status == "user_limit" and len(seen) == 2
    assert problem.solver_stats.extra_stats["stop_reason"] == (
        "callback" if stopped else "time_limit"
    )
    assert problem.constraints[0].violation() <= 1e-7
    assert problem.value == pytest.approx(problem.objective.value)


def test_esqm_keeps_its_progress_when_one_step_overshoots_the_limit(monkeypatch):
    start, problem, seen = model("prox"), model("prox"), []
    start.solve(method="esqm_ls", max_iter=0)
    monkeypatch.setattr(Clock, "elapsed", lambda clock: 100.0 * (len(seen) >= 30))
    problem.solve(method="esqm_ls", time_limit=1, callback=seen.append)
    assert seen[-1].violation > 0 and problem.constraints[0].violation() <= 1e-9
    assert problem.value < start.value - 0.01


def beats(capsys):
    return re.findall(r"^  \.\.\. [\d.]+s, (.*)", capsys.readouterr().out, re.MULTILINE)


def test_a_slow_solve_shows_its_stages(monkeypatch, capsys):
    ticks = count()
    monkeypatch.setattr(Clock, "elapsed", lambda clock: 1.2 ** next(ticks) * 3)
    model("prox").solve(method="fpa_retract", verbose=True, max_iter=3)
    lines = beats(capsys)
    assert lines[0] == "set-up, pieces of the model: 1"
    assert any(line.startswith("towards the first iterate") for line in lines)
    assert any(line.startswith("after iteration 2, subproblems: 1") for line in lines)

    model("prox").solve(method="fpa_retract", max_iter=3)
    assert not capsys.readouterr().out


def test_a_quick_solve_shows_none(monkeypatch, capsys):
    monkeypatch.setattr(Clock, "elapsed", lambda clock: 1.0)
    model("prox").solve(method="fpa_retract", verbose=True)
    assert not beats(capsys)
