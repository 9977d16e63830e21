"""Restarts give one answer wherever they run, and survive the loss of some."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cvxpy_fpa as fpa
from cvxpy_fpa.interface import race, tasks
from cvxpy_fpa.interface.race import FAIR_TRIAL, FIRST_HOP

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RESTARTS = 4


def farthest_corner():
    A, x = np.random.default_rng(0).normal(size=(8, 8)), cp.Variable(8, bounds=[-1, 2])
    return cp.Problem(cp.Maximize(cp.sum_squares(A @ x)))


def many_peaks():
    x = cp.Variable(6)
    return cp.Problem(cp.Maximize(cp.sum(x - cp.square(cp.square(x) - 4))))


def sparse_recovery():
    rng, x = np.random.default_rng(1), cp.Variable(400)
    A, level = rng.normal(size=(60, 400)), cp.Parameter(nonneg=True, value=0.1)
    budget = cp.norm2(A @ x - A[:, :6].sum(axis=1)) <= level
    return cp.Problem(cp.Minimize(cp.norm1(x) - 0.9 * cp.norm2(x)), [budget])


def on_the_conic_path():
    rng, x = np.random.default_rng(2), cp.Variable(4)
    objective = cp.norm1(rng.normal(size=(6, 4)) @ x - 1) - 4 * cp.norm1(x)
    return cp.Problem(cp.Minimize(objective), [cp.norm_inf(x) <= 1])


def handed_to_dccp():
    rng, x = np.random.default_rng(3), cp.Variable(4)
    objective = cp.Minimize(cp.norm1(rng.normal(size=(5, 4)) @ x))
    return cp.Problem(objective, [cp.norm2(x) == 1])


MODELS = [farthest_corner, sparse_recovery, on_the_conic_path, handed_to_dccp]


def result(model, **options):
    problem = model()
    problem.solve(method="fpa_retract", **{"restarts": RESTARTS, "seed": 7} | options)
    assert problem.status == "optimal"
    return problem.variables()[0].value, problem.solver_stats.extra_stats["restarts"]


in_series = cache(result)


def assert_same(one, other):
    assert_array_equal(one[0], other[0])
    for column in ("objective", "iterations", "best", "stop_reason", "optimum", "perturbed"):
        assert_array_equal(one[1][column], other[1][column])


def process_pool(**options):
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), **options)


def dask_cluster(processes=True):
    return pytest.importorskip("distributed").LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=processes,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        # The scheduler serves HTTP even without a dashboard, by default on a fixed port.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        with dask_cluster() as cluster, cluster.get_client() as client:
            yield client
    else:
        with ThreadPoolExecutor(3) if request.param == "threads" else process_pool() as pool:
            yield pool


@pytest.mark.parametrize("model", MODELS)
def test_every_executor_gives_the_answer_of_a_series(model, executor):
    remote = result(model, executor=executor)
    assert_same(remote, in_series(model))
    assert not remote[1]["rerun"].any()


def test_the_best_start_wins_and_the_seed_matters():
    x, table = result(many_peaks)
    assert np.sum(x - (x**2 - 4) ** 2) == pytest.approx(table["objective"].max())
    assert table["objective"][table["best"]] == pytest.approx(table["objective"].max())
    assert np.ptp(table["objective"]) > 1
    assert (result(many_peaks, seed=8)[1]["objective"] != table["objective"]).any()


def test_more_restarts_begin_with_the_same_ones():
    few, many = result(many_peaks, restarts=2)[1], result(many_peaks)[1]
    assert_array_equal(few["objective"], many["objective"][:3])


def test_perturbing_the_best_point_finds_what_fresh_starts_miss():
    # Each of 12 coordinates has two peaks, so a fresh start finds the best once in 4096 times.
    x = cp.Variable(12)
    problem = cp.Problem(cp.Maximize(cp.sum(x - cp.square(cp.square(x) - 4))))
    x.value = np.full(12, -2.0)
    problem.solve(method="fpa_retract", restarts=40)
    table = problem.solver_stats.extra_stats["restarts"]
    hops, values = table["perturbed"], table["objective"]
    assert not hops[:FIRST_HOP].any() and 10 < hops.sum() <= 20
    assert values[hops].mean() > values[1:][~hops[1:]].mean() + 4


def test_the_table_and_the_summary_count_the_optima(capsys):
    x = cp.Variable()
    problem = cp.Problem(cp.Maximize(x - cp.square(cp.square(x) - 4)))
    problem.solve(method="fpa_retract", restarts=9, verbose=True)
    table = problem.solver_stats.extra_stats["restarts"]
    higher = table["objective"] > 0  # the peaks are near -2 and 2
    assert_array_equal(table["reached_best"], higher)
    assert_array_equal(table["optimum"], np.where(higher, 1, 2))
    summary = f"{higher.sum()} of 10 starts reached the best value; 2 distinct optima"
    assert summary in capsys.readouterr().out


def test_only_a_descent_that_has_levelled_off_trails():
    k = np.arange(1, 101)
    assert race.trails(1 + 1 / k, level=0.5)
    assert not race.trails(1 + 1 / k, level=1.001)
    assert not race.trails(k**-0.4, level=0.0)
    assert not race.trails(np.ones(FAIR_TRIAL - 1), level=0.0)


def test_starts_take_turns_and_those_that_trail_drop_out(monkeypatch):
    monkeypatch.setattr(race, "TURN", 4)
    monkeypatch.setattr(race, "FAIR_TRIAL", 4)
    order = []
    series = result(many_peaks, restarts=8, callback=lambda it: order.append(it.start))
    assert set(series[1]["stop_reason"]) == {"converged", "dropped"}
    assert series[1]["stop_reason"][series[1]["best"]] == "converged"
    first_round = order[: order.index(8)]
    assert np.bincount(first_round).max() == 4 < np.bincount(order).max()
    with ThreadPoolExecutor(3) as pool:
        assert_same(result(many_peaks, restarts=8, executor=pool), series)


@pytest.mark.parametrize("failing", [0, 2])
def test_a_failed_start_does_not_lose_the_others(failing, monkeypatch):
    expected, steps = result(farthest_corner)[1]["objective"], tasks.Run.steps

    def fail_once(run):
        if run.guess.number == failing:
            raise FloatingPointError("broken")
        yield from steps(run)

    monkeypatch.setattr(tasks.Run, "steps", fail_once)
    with pytest.warns(UserWarning, match="1 of 5 starts failed.*broken"):
        table = result(farthest_corner)[1]
    assert table["stop_reason"][failing] == "failed"
    assert_array_equal(np.delete(table["objective"], failing), np.delete(expected, failing))


def test_the_point_of_a_failed_start_beats_having_none(monkeypatch):
    steps = tasks.Run.steps

    def fail_or_find_nothing(run):
        if run.guess.number == 0:
            yield next(steps(run))
            raise FloatingPointError("broken")

    monkeypatch.setattr(tasks.Run, "steps", fail_or_find_nothing)
    problem = farthest_corner()
    with pytest.warns(UserWarning, match="broken"):
        value = problem.solve(method="fpa_retract", restarts=1)
    assert problem.status == "user_limit" and value == pytest.approx(problem.objective.value)


def test_a_pool_whose_worker_dies():
    with (
        process_pool(initializer=os._exit, initargs=(1,)) as pool,
        pytest.warns(UserWarning, match="BrokenProcessPool"),
    ):
        survivor = result(farthest_corner, executor=pool)
    assert_same(survivor, in_series(farthest_corner))


def test_a_cluster_that_loses_its_only_worker():
    with dask_cluster(processes=False) as cluster, cluster.get_client() as client:

        def lose_the_worker(iterate):
            if iterate.start == 0 and iterate.k == 1:
                cluster.sync(cluster.workers[0].close)

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*failed on the executor")  # unless all had finished
            survivor = result(on_the_conic_path, executor=client, callback=lose_the_worker)
    assert_same(survivor, in_series(on_the_conic_path))


def test_an_executor_that_refuses_falls_back_to_a_series():
    pool = ThreadPoolExecutor(1)
    pool.shutdown()
    with pytest.warns(UserWarning, match="ran in series"):
        assert_same(result(farthest_corner, executor=pool), result(farthest_corner))


def test_a_model_that_does_not_pickle_runs_in_series():
    x = cp.Variable(2)
    loss = fpa.concave_loss(x - 2, lambda s: np.log1p(s), lambda s: 1 / (1 + s))
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [loss <= 1])
    with process_pool() as pool, pytest.warns(UserWarning, match="functions that pickle"):
        problem.solve(method="fpa_retract", restarts=2, executor=pool)
    assert problem.status == "optimal"


def test_the_time_limit_covers_all_starts(executor):
    for where in (None, executor):
        problem = farthest_corner()
        problem.solve(method="fpa_retract", restarts=50, time_limit=0, executor=where)
        assert problem.status == "user_limit" and np.isfinite(problem.value)
        assert (problem.solver_stats.extra_stats["restarts"]["stop_reason"][1:] == "skipped").all()


def test_a_callback_stops_all_starts():
    problem = farthest_corner()
    problem.solve(method="fpa_retract", restarts=RESTARTS, callback=lambda it: it.start == 2)
    table = problem.solver_stats.extra_stats["restarts"]
    assert problem.status == "user_limit" and list(table["stop_reason"][3:]) == 2 * ["skipped"]
    assert problem.value == pytest.approx(np.nanmax(table["objective"]))


def test_a_search_with_no_objective_ends_at_the_first_feasible_point():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(0), [cp.sum_squares(x) == 1, x[0] * x[1] == 0.2])
    problem.solve(method="fpa_retract", restarts=5)
    assert problem.status == "optimal"
    reasons = list(problem.solver_stats.extra_stats["restarts"]["stop_reason"])
    assert reasons == ["converged"] + ["skipped"] * 5
