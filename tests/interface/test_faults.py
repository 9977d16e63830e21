"""Whatever breaks a solve, the best feasible point stays and nothing else is disturbed."""

import itertools
import random
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from numpy.testing import assert_allclose, assert_array_equal

import cvxpy_fpa as fpa
from cvxpy_fpa.derivatives import Function
from cvxpy_fpa.numerics.clock import Clock

SKEW = np.random.default_rng(2).normal(size=(8, 5))


def on_the_prox_path():
    rng, x = np.random.default_rng(0), cp.Variable(60)
    A = rng.normal(size=(20, 60))
    budget = cp.norm2(A @ x - A[:, :4].sum(axis=1)) <= 0.5
    return cp.Problem(cp.Minimize(cp.norm1(x) - 0.5 * cp.norm2(x)), [budget])


def on_the_conic_path():
    rng, x = np.random.default_rng(1), cp.Variable(5)
    objective = cp.norm2(rng.normal(size=(8, 5)) @ x - 1) - cp.norm2(x - 0.1)
    return cp.Problem(cp.Minimize(objective), [cp.norm1(rng.normal(size=(6, 5)) @ x) <= 9])


def with_an_equality():
    x = cp.Variable(5)
    return cp.Problem(cp.Minimize(cp.norm2(SKEW @ x)), [cp.sum_squares(x) == 1])


MODELS = [on_the_prox_path, on_the_conic_path, with_an_equality]
every_path = pytest.mark.parametrize("model", MODELS)
conic_paths = pytest.mark.parametrize("model", MODELS[1:])


def solve(problem, **options):
    problem.solve(method="fpa_retract", **options)
    return problem


def assert_holds_the_best(problem, seen=()):
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-7
    assert problem.value == pytest.approx(problem.objective.value, rel=1e-9)
    assert all(problem.value <= iterate.objective + 1e-12 for iterate in seen)


@cache
def undisturbed(model):
    return solve(model()).variables()[0].value


def assert_recovers(problem, model):
    assert solve(problem, warm_start=False).status == "optimal"
    assert_array_equal(problem.variables()[0].value, undisturbed(model))


def at_iteration(k, act, seen):
    def callback(iterate):
        seen.append(iterate)
        if len(seen) == k:
            act()

    return callback


def spoil_clarabel(monkeypatch, spoil, when=lambda: True):
    """Pass each of Clarabel's results through ``spoil``, while ``when()`` holds."""
    genuine = CLARABEL.solve_via_data

    def solve_via_data(*arguments, **keywords):
        result = genuine(*arguments, **keywords)
        names = ("status", "x", "z", "s", "obj_val", "solve_time", "iterations")
        copy = SimpleNamespace(**{name: getattr(result, name) for name in names})
        if when():
            spoil(copy)
        return copy

    monkeypatch.setattr(CLARABEL, "solve_via_data", solve_via_data)


def fail(result):
    result.status = "NumericalError"


def claim_infeasible(result):
    result.status = "PrimalInfeasible"


def blur(result):
    result.status = "AlmostSolved"
    result.x = np.array(result.x) + 0.1 * np.random.default_rng(0).normal(size=len(result.x))


def poison(result):
    result.status, result.x = "AlmostSolved", np.full(len(result.x), np.nan)


def ctrl_c(*_):
    signal.default_int_handler(signal.SIGINT, None)


@every_path
@pytest.mark.parametrize("act, error", [(ctrl_c, KeyboardInterrupt), (lambda: {}[0], KeyError)])
def test_an_error_in_a_callback_reaches_the_caller(model, act, error):
    problem, seen = model(), []
    with pytest.raises(error):
        solve(problem, callback=at_iteration(2, act, seen))
    assert problem.status == "user_limit"
    assert_holds_the_best(problem, seen)
    assert_recovers(problem, model)


@every_path
@pytest.mark.parametrize("restarts", [0, 1])
def test_ctrl_c_at_any_moment(model, restarts, monkeypatch):
    def interrupted_at(moment):
        problem, seen, calls, genuine = model(), [], itertools.count(), Function.value

        def value(function, point):
            return ctrl_c() if next(calls) == moment else genuine(function, point)

        with monkeypatch.context() as patch:
            patch.setattr(Function, "value", value)
            try:
                solve(problem, callback=seen.append, restarts=restarts)
            except KeyboardInterrupt:
                return problem, seen, None
        return problem, seen, next(calls)

    total = interrupted_at(None)[2]
    for moment in np.linspace(0.02 * total, 0.9 * total, 4, dtype=int):
        problem, seen, finished = interrupted_at(moment)
        assert finished is None
        if seen or problem.status is not None:
            assert problem.status == "user_limit"
            assert_holds_the_best(problem, seen)
        else:
            assert problem.variables()[0].value is None
        assert_recovers(problem, model)


@every_path
def test_leaving_the_generator_early(model):
    problem = model()
    for iterate in fpa.iterate(problem):
        if iterate.k == 2:
            break
    assert problem.status == "user_limit"
    assert_holds_the_best(problem, [iterate])


@every_path
def test_the_time_limit(model, monkeypatch):
    problem, seen = model(), []
    monkeypatch.setattr(Clock, "elapsed", lambda clock: 10.0 * len(seen))
    solve(problem, time_limit=15, callback=seen.append)
    assert problem.solver_stats.extra_stats["stop_reason"] == "time_limit"
    assert problem.status == "user_limit" and len(seen) == 2
    assert_holds_the_best(problem, seen)


@every_path
def test_the_set_up_counts_against_the_time_limit(model, monkeypatch):
    monkeypatch.setattr(Clock, "elapsed", lambda clock: 0.2)
    problem = solve(model(), time_limit=0.1)
    assert problem.status == "user_limit" and problem.solver_stats.num_iters == 0
    assert_holds_the_best(problem)


@conic_paths
@pytest.mark.parametrize("spoil", [fail, claim_infeasible, blur, poison])
def test_a_conic_solver_that_goes_wrong_on_the_way(model, spoil, monkeypatch):
    problem, seen = model(), []
    spoil_clarabel(monkeypatch, spoil, lambda: len(seen) >= 1)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        solve(problem, callback=seen.append)
    assert_holds_the_best(problem, seen)
    monkeypatch.undo()
    if spoil is blur and problem.status == "optimal":  # blurred steps can still arrive
        assert problem.value == pytest.approx(np.linalg.svd(SKEW)[1][-1], rel=1e-5)
    else:
        assert problem.status == "optimal_inaccurate"
        assert any("may be inaccurate" in str(warning.message) for warning in told)
    assert_recovers(problem, model)


@conic_paths
@pytest.mark.parametrize("spoil", [fail, claim_infeasible, blur, poison])
def test_a_conic_solver_that_never_works_keeps_a_feasible_start(model, spoil, monkeypatch):
    problem = model()
    problem.variables()[0].value = np.eye(5)[0]
    at_start = problem.objective.value
    spoil_clarabel(monkeypatch, spoil)
    with pytest.warns(UserWarning, match="may be inaccurate"):
        solve(problem)
    assert problem.value <= at_start + 1e-12
    assert_holds_the_best(problem)


@pytest.mark.parametrize("equality", [False, True])
def test_a_failure_before_any_feasible_point_is_an_error(equality, monkeypatch):
    x = cp.Variable(3)
    constraints = [cp.norm1(np.tri(3) @ x - 5) <= 1] + [cp.sum_squares(x) == 25] * equality
    problem = cp.Problem(cp.Minimize(cp.norm_inf(np.tri(3).T @ x) - cp.norm2(x)), constraints)
    spoil_clarabel(monkeypatch, fail)
    with pytest.raises(fpa.FPAError, match="conic solver failed"):
        solve(problem)
    assert problem.status is None and x.value is None


def test_cvxpy_solves_the_same_problem_afterwards():
    def convex():
        problem = on_the_prox_path()
        return cp.Problem(cp.Minimize(cp.norm1(problem.variables()[0])), problem.constraints)

    problem, untouched = convex(), convex()
    text = str(problem)
    with pytest.raises(KeyboardInterrupt):
        solve(problem, callback=ctrl_c)
    assert problem.solve(cp.CLARABEL) == untouched.solve(cp.CLARABEL)
    assert (str(problem), problem.solver_stats.solver_name) == (text, "CLARABEL")
    assert_allclose(solve(problem).value, untouched.value, rtol=1e-5)


def test_threads_do_not_interfere():
    expected = [undisturbed(model) for model in MODELS]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            problems = list(pool.map(solve, [model() for model in 2 * MODELS]))
    finally:
        sys.setswitchinterval(interval)
    for problem, x in zip(problems, 2 * expected, strict=True):
        assert_array_equal(problem.variables()[0].value, x)


@every_path
def test_global_state_is_untouched(model):
    def state():
        return str(np.random.get_state()), random.getstate(), list(warnings.filters), np.geterr()

    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.simplefilter("error")
        problem, before, during = model(), state(), []
        solve(problem, restarts=2, callback=lambda iterate: during.append(state()))
        assert all(each == before for each in (*during, state()))


def test_a_panic_in_clarabel_is_a_failed_subproblem(monkeypatch):
    class PanicException(BaseException):
        pass

    calls, solve = [], CLARABEL.solve_via_data

    def panicking(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise PanicException("Eigval error")
        return solve(*arguments)

    monkeypatch.setattr(CLARABEL, "solve_via_data", panicking)
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm1(x) - cp.norm2(x) / 2), [cp.norm_inf(x - 2) <= 1])
    problem.solve(method="fpa_retract", subproblem="conic")
    assert problem.status == "optimal" and len(calls) > 2
    assert problem.value == pytest.approx(2 - 0.5**0.5)
