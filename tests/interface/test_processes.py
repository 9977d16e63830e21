"""A fresh process, which counts CVXPY's ids from one and reads Dask's configuration anew."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import cvxpy_fpa as fpa


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        yield executor


def next_id():
    return ID_COUNTER.count


def many_variables(pool, **attributes):
    """Return scalars with the very ids that the worker will hand out next."""
    first = pool.submit(next_id).result()
    return [cp.Variable(var_id=first + k, **attributes) for k in range(40)]


def solve_pickled(data, options):
    return pickle.loads(data).solve(method="fpa_retract", **options)


def test_restarts_solve_the_same_model_in_a_spawned_worker(pool):
    def objectives(executor):
        x = cp.hstack(many_variables(pool))
        cost = cp.abs(x[0] * x[1] - 3) * (2 + cp.abs(x[1])) + cp.sum_squares(x - 1)
        problem = cp.Problem(cp.Minimize(cost))
        problem.solve(method="fpa_retract", restarts=1, max_iter=4, executor=executor)
        table = problem.solver_stats.extra_stats["restarts"]
        assert not table["rerun"].any()
        return table["objective"]

    np.testing.assert_allclose(objectives(pool), objectives(None), rtol=1e-9)


@pytest.mark.parametrize("gp", [False, True])
def test_an_unpickled_problem_is_solved(pool, gp):
    x = cp.hstack(many_variables(pool, pos=True))
    weights = np.arange(1.0, 41)
    # Both models are least at x = 1 / weights.
    if gp:
        cost, right = cp.sum(cp.multiply(weights, x) + cp.multiply(weights, x) ** -1), 80
    else:
        cost, right = (1 + cp.norm1(np.tri(40) @ (x - 1 / weights))) * (1 + cp.abs(x[0] - 1)), 1
    data = pickle.dumps(cp.Problem(cp.Minimize(cost)))
    assert pool.submit(solve_pickled, data, {"gp": gp}).result() == pytest.approx(right, rel=1e-5)


def products_with_query_planning(matrix):
    import dask

    dask.config.set({"array.query-planning": True})
    import dask.array as da

    assert da.array_expr_enabled()
    planned = fpa.operator(da.from_array(matrix, chunks=(2, 3)).rechunk((3, 2)))
    return planned @ np.eye(6), planned.T @ np.eye(4)


def test_a_rechunked_dask_array_with_query_planning(pool):
    pytest.importorskip("dask")
    matrix = np.arange(24.0).reshape(4, 6)
    forward, adjoint = pool.submit(products_with_query_planning, matrix).result()
    np.testing.assert_array_equal([forward, adjoint.T], [matrix, matrix])
