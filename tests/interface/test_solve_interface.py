"""What a solve writes back, its limits, re-solves, and large or matrix-free data."""

import tracemalloc

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
from dask.distributed import Client, LocalCluster
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support.descent import assert_descends

import cvxpy_fpa as fpa
from cvxpy_fpa.derivatives.products import Product
from cvxpy_fpa.frontend import model as analysis_model
from cvxpy_fpa.solver import initial_point

METHOD = "fpa_retract"


def measurements(rows=30, columns=80, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns)) / np.sqrt(rows)
    truth = rng.normal(size=columns) * (rng.permutation(columns) < rows // 6)
    return A, A @ truth + 0.05 * rng.normal(size=rows) / np.sqrt(rows)


def recovery(A, b, sigma=0.06, mu=0.0):
    x = cp.Variable(A.shape[1])
    objective = cp.norm1(x) - mu * cp.norm2(x) if mu else cp.norm1(x)
    return cp.Problem(cp.Minimize(objective), [cp.norm2(A @ x - b) <= sigma]), x


def assert_solves_l1_recovery(problem, A, b, sigma=0.06):
    """Check the answer against the lower bound that its own residual gives by duality."""
    x = problem.variables()[0].value
    r = b - A @ x
    y = r / np.abs(A.T @ r).max()
    assert problem.status == "optimal"
    assert problem.solver_stats.extra_stats["subproblem"] == "prox"
    assert np.linalg.norm(r) <= sigma * (1 + 1e-9)
    assert np.abs(x).sum() == pytest.approx(b @ y - sigma * np.linalg.norm(y), rel=1e-4)
    assert problem.constraints[0].dual_value == pytest.approx(np.linalg.norm(y), rel=1e-3)
    assert np.count_nonzero(x) <= b.size


@pytest.mark.parametrize("subproblem", ["prox", "conic"])
def test_write_back_and_stats(subproblem, capsys):
    (problem, x), seen = recovery(*measurements(), mu=0.5), []
    text = str(problem)
    value = problem.solve(method=METHOD, subproblem=subproblem, callback=seen.append)
    assert isinstance(value, float)
    assert value == problem.value == problem.solution.opt_val
    assert value == pytest.approx(problem.objective.value, rel=1e-12)
    assert (problem.status, x.value.shape, str(problem)) == ("optimal", x.shape, text)
    assert capsys.readouterr() == ("", "")

    stats, extra = problem.solver_stats, problem.solver_stats.extra_stats
    assert METHOD in stats.solver_name.lower()
    assert stats.setup_time > 0 and stats.solve_time > 0
    assert (extra["subproblem"], extra["stop_reason"]) == (subproblem, "converged")
    assert extra["kkt_residual"] <= 1e-5
    history = pd.DataFrame(extra["history"])
    assert list(history["k"]) == [step.k for step in seen] == list(range(1, stats.num_iters + 1))
    assert list(history["objective"]) == [step.objective for step in seen]
    assert_descends(problem, seen)
    assert history["objective"].iloc[-1] == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("max_iter", [0, 1, 4])
def test_max_iter_leaves_a_feasible_point(max_iter, accelerate):
    A, b = measurements()
    problem, x = recovery(A, b, mu=0.5)
    value = problem.solve(method=METHOD, max_iter=max_iter, accelerate=accelerate)
    stats = problem.solver_stats
    assert (problem.status, stats.extra_stats["stop_reason"]) == ("user_limit", "max_iter")
    assert stats.num_iters == len(pd.DataFrame(stats.extra_stats["history"])) == max_iter
    assert np.linalg.norm(A @ x.value - b) <= 0.06 * (1 + 1e-9)
    assert problem.solve(method=METHOD) < value
    assert problem.status == "optimal"


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_tol_bounds_the_true_stationarity(tol, accelerate):
    A, b = measurements()
    problem, x = recovery(A, b, sigma=0.3)
    problem.solve(method=METHOD, tol=tol, accelerate=accelerate)
    assert problem.status == "optimal"
    assert problem.solver_stats.extra_stats["kkt_residual"] <= tol
    pull = problem.constraints[0].dual_value * A.T @ (b - A @ x.value) / 0.3
    support = np.abs(x.value) > tol
    assert np.abs(pull - np.sign(x.value))[support].max() <= 10 * tol
    assert np.abs(pull).max() <= 1 + 10 * tol


@pytest.mark.parametrize("start", [-1.5, -0.1, -50.0])
def test_the_start_picks_the_basin_unless_warm_start_is_off(start):
    x = cp.Variable(value=start)
    problem = cp.Problem(cp.Minimize(cp.square(x - 0.5)), [cp.square(x) >= 1, cp.abs(x) <= 2])
    assert problem.solve(method=METHOD) == pytest.approx(2.25, rel=1e-5)
    assert problem.solve(method=METHOD, warm_start=False) == pytest.approx(0.25, rel=1e-5)


def test_a_sweep_reuses_the_analysis_and_starts_warm(monkeypatch):
    read, reader = [], analysis_model._Reader
    monkeypatch.setattr(analysis_model, "_Reader", lambda p: read.append(p) or reader(p))
    A, b = measurements(60, 200)
    sigma = cp.Parameter(nonneg=True)
    problem, _ = recovery(A, b, sigma)
    warm = cold = 0
    for sigma.value in [0.06, 0.07, 0.08, 0.09, 0.085, 0.075]:
        value = problem.solve(method=METHOD)
        assert_solves_l1_recovery(problem, A, b, sigma.value)
        fresh, _ = recovery(A, b, sigma.value)
        assert value == pytest.approx(fresh.solve(method=METHOD), rel=1e-6)
        warm, cold = warm + problem.solver_stats.num_iters, cold + fresh.solver_stats.num_iters
    assert sum(seen is problem for seen in read) == 1
    assert warm < cold


@pytest.mark.parametrize("subproblem", ["prox", "conic"])
def test_every_kind_of_parameter_is_read_again(subproblem):
    x, A, b = cp.Variable(20), cp.Parameter((10, 20)), cp.Parameter(10)
    weights, sigma, top, total = cp.Parameter(20, nonneg=True), *(cp.Parameter() for _ in range(3))
    problem = cp.Problem(
        cp.Minimize(weights @ cp.abs(x)),
        [cp.norm2(A @ x - b) <= sigma, x <= top, cp.sum(x) == total],
    )
    rng = np.random.default_rng(0)
    draws = {
        A: lambda: rng.normal(size=A.shape),
        b: lambda: rng.normal(size=b.shape),
        weights: lambda: rng.uniform(0.5, 2, 20),
        **dict.fromkeys((sigma, top, total), lambda: rng.uniform(0.5, 1)),
    }
    for changed in [list(draws), *([parameter] for parameter in draws)]:
        for parameter in changed:
            parameter.value = draws[parameter]()
        value = problem.solve(method=METHOD, subproblem=subproblem)
        assert problem.status == "optimal"
        dual, answer = problem.constraints[0].dual_value, x.value
        assert value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-4)
        assert dual == pytest.approx(problem.constraints[0].dual_value, rel=1e-2)
        x.value = answer


def test_a_parameter_may_change_the_curvature_and_the_status():
    x, weight, radius = cp.Variable(2), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(weight * cp.norm2(x - [3, 4])), [cp.norm2(x) <= radius])
    cases = [(1, 1, 4), (-1, 1, -6), (0, 1, 0), (2, 0, 10), (1, -1, np.inf), (-1, 2, -7)]
    for weight.value, radius.value, best in cases:
        assert problem.solve(method=METHOD) == pytest.approx(best, rel=1e-5)
        assert problem.status == ("optimal" if np.isfinite(best) else "infeasible")


@pytest.mark.parametrize("order", ["C", "F"])
def test_the_matrix_is_neither_copied_nor_changed(order):
    A, b = measurements(400, 2500)
    A = np.asarray(A, order=order)
    A.flags.writeable = False
    problem, _ = recovery(A, b)
    tracemalloc.start()
    try:
        problem.solve(method=METHOD)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < A.nbytes
    assert_solves_l1_recovery(problem, A, b)


@pytest.fixture
def narrowed(monkeypatch):
    """What each call of ``Product.narrow`` returned."""
    results, narrow = [], Product.narrow
    monkeypatch.setattr(Product, "narrow", lambda *a: results.append(narrow(*a)) or results[-1])
    return results


@pytest.mark.parametrize("kind", ["dense", "correlated", "uneven", "sparse"])
def test_working_sets_lose_no_column(kind, narrowed):
    A, b = measurements(250, 1000)
    A = {
        "dense": A,
        "correlated": A + 0.9 * np.roll(A, 1, axis=1),
        "uneven": A * np.logspace(-1, 1, 1000),
        "sparse": sp.csr_array(A * (np.abs(A) > 0.005)),
    }[kind]
    problem, _ = recovery(A, b, sigma=1.0)
    problem.solve(method=METHOD)
    assert_solves_l1_recovery(problem, A, b, sigma=1.0)
    assert any(narrowed) or sp.issparse(A)


@pytest.mark.parametrize("kind", ["plain", "correlated", "uneven"])
def test_a_large_budget_needs_no_least_squares_for_its_first_point(kind, monkeypatch):
    monkeypatch.delattr(initial_point, "fit_residual")
    A, b = measurements(250, 1000)
    A = {"plain": A, "correlated": A + 0.9 * np.roll(A, 1, axis=1)}.get(
        kind, A * np.logspace(-1, 1, 1000)
    )
    problem, _ = recovery(A, b, sigma=1.0)
    problem.solve(method=METHOD)
    assert_solves_l1_recovery(problem, A, b, sigma=1.0)


@pytest.mark.parametrize("scale", [1e-15, 1, 1e15])
@pytest.mark.parametrize("kind", ["real", "complex", "complex signal", "lorentzian"])
def test_single_precision_never_reaches_an_iterate(kind, scale, narrowed):
    rng, is_complex = np.random.default_rng(0), "complex" in kind
    A = rng.normal(size=(250, 1000)) + (
        1j * rng.normal(size=(250, 1000)) if kind == "complex" else 0
    )
    b = A[:, :20] @ rng.normal(size=20) * (1 + 1j if is_complex else 1) + rng.normal(0, 0.05, 250)
    x, seen = cp.Variable(1000, complex=is_complex), []
    r = (scale * A) @ x - scale * b
    budget = fpa.lorentzian(r, scale) <= 1 if kind == "lorentzian" else cp.norm2(r) <= scale
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [budget])
    problem.solve(method=METHOD, tol=1e-9, callback=seen.append)
    assert problem.status == cp.OPTIMAL and any(narrowed)
    for iterate in seen:
        squares = np.abs(A @ iterate.values[x] - b) ** 2
        assert (np.log1p(squares) if kind == "lorentzian" else squares).sum() <= 1 + 1e-11
    residual = b - A @ x.value
    pull = np.abs(A.conj().T @ (residual / (1 + residual**2) if kind == "lorentzian" else residual))
    np.testing.assert_allclose(pull[x.value != 0], pull.max(), rtol=1e-6)


def test_single_precision_does_not_upset_the_step_size():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(720, 2560)) / 720**0.5
    noise = 0.005 * rng.standard_cauchy(720)
    b, x = A[:, :120] @ rng.normal(size=120) + noise, cp.Variable(2560)
    budget = fpa.lorentzian(A @ x - b, 0.05) <= 1.2 * np.log1p((noise / 0.05) ** 2).sum()
    problem = cp.Problem(cp.Minimize(fpa.group_norm(x, 2) - 0.95 * cp.norm2(x)), [budget])
    x.value = np.linalg.lstsq(A, b)[0]  # from a feasible start, the steps are reported
    problem.solve(method=METHOD, tol=1e-7)
    betas = problem.solver_stats.extra_stats["history"]["beta"]
    assert problem.status == cp.OPTIMAL and betas[2:].min() > 1e-4 * betas.max()


def products_only(A):
    return LinearOperator(A.shape, matvec=A.dot, rmatvec=A.conj().T.dot, dtype=A.dtype)


@pytest.mark.parametrize("wrap", [products_only, aslinearoperator, pylops.MatrixMult])
def test_operators(wrap):
    A, b = measurements()
    problem, _ = recovery(fpa.operator(wrap(A)), b)
    problem.solve(method=METHOD)
    assert_solves_l1_recovery(problem, A, b)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, r: (cp.norm1(x) - 0.9 * cp.norm2(x), [fpa.lorentzian(r, 0.05) <= 2]),
        lambda x, r: (cp.sum_squares(r) + 0.1 * cp.norm1(x), []),
        lambda x, r: (cp.norm1(x), [cp.sum_squares(r) <= 0.01, cp.sum(x) == 1]),
    ],
    ids=["lorentzian", "lasso", "equality"],
)
@pytest.mark.parametrize("is_complex", [False, True])
def test_an_operator_gives_its_matrixs_answer(model, is_complex):
    A, b = measurements()
    A = A * np.exp(1j * np.arange(80)) if is_complex else A
    values = []
    for matrix in (A, fpa.operator(products_only(A))):
        x = cp.Variable(80, complex=is_complex)
        objective, constraints = model(x, matrix @ x - b)
        problem = cp.Problem(cp.Minimize(objective), constraints)
        values.append(problem.solve(method=METHOD))
        assert problem.status == "optimal"
    assert values[1] == pytest.approx(values[0], rel=1e-5)


def test_a_dask_array_on_a_cluster():
    A, b = measurements()
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        blocks = da.from_array(A, chunks=(30, 40)).persist()
        problem, _ = recovery(fpa.operator(blocks), b)
        problem.solve(method=METHOD)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) > problem.solver_stats.num_iters
    assert_solves_l1_recovery(problem, A, b)


@pytest.mark.parametrize("place", ["objective", "constraint", "keep"])
def test_the_conic_path_says_when_it_needs_the_matrix(place):
    A, b = measurements()
    x = cp.Variable(80)
    r = fpa.operator(products_only(A)) @ x - b
    budget = cp.norm(r, 1 if place == "constraint" else 2) <= 0.1
    problem = cp.Problem(cp.Minimize(cp.norm1(r if place == "objective" else x)), [budget])
    with pytest.raises(fpa.FPAError, match="matrix"):
        problem.solve(method=METHOD, subproblem="conic", keep=[budget] if place == "keep" else [])
    assert problem.status is None and x.value is None
