"""The factorisations and least-squares solvers, against NumPy and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

from cvxpy_fpa.numerics import linalg

FORMS = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])


def definite(size, seed=0):
    root = np.random.default_rng(seed).normal(size=(2 * size, size))
    return root.T @ root


@FORMS
@pytest.mark.parametrize("size", [1, 7])
@pytest.mark.parametrize("columns", [(), (3,)])
def test_cholesky_reads_the_lower_triangle(form, size, columns):
    matrix, rhs = definite(size), np.random.default_rng(1).normal(size=(size, *columns))
    assert_allclose(linalg.cholesky(form(np.tril(matrix)))(rhs), np.linalg.solve(matrix, rhs))


@FORMS
def test_an_empty_system_is_solved_silently(form, capfd):
    assert linalg.cholesky(form(np.zeros((0, 0))))(np.zeros(0)).size == 0
    assert capfd.readouterr() == ("", "")


@FORMS
def test_a_singular_matrix_raises(form):
    with pytest.raises(LinAlgError):
        linalg.cholesky(form(np.ones((2, 2))))


@pytest.mark.parametrize("width", [1, 3])
def test_a_band(width):
    matrix = np.triu(np.tril(definite(9), width), -width) + 50 * np.eye(9)
    bands = np.array([np.pad(np.diag(matrix, -k), (0, k)) for k in range(width + 1)])
    with pytest.raises(LinAlgError):
        linalg.banded_cholesky(-bands)
    assert_allclose(matrix @ linalg.banded_cholesky(bands)(np.ones(9)), 1)


def test_sparse_factors_take_new_entries():
    factors = linalg.SparseLDL()
    for matrix in definite(6, 0), definite(6, 1):
        assert_allclose(matrix @ factors.factorise(sp.csc_array(np.triu(matrix)))(np.ones(6)), 1)


@FORMS
@pytest.mark.parametrize("least, expected", [(1.0, True), (0.0, True), (-1e-9, False)])
def test_semidefiniteness_does_not_depend_on_units(form, least, expected):
    path = np.diff(np.eye(8), axis=0)
    units = np.logspace(-3, 3, 8)
    matrix = (path.T @ path + least * np.eye(8)) * units * units[:, None]
    assert linalg.is_semidefinite(form(matrix)) is expected


@FORMS
def test_a_kkt_system_with_a_repeated_row(form):
    """The point nearest to zero on ``sum(x) == 3`` is all ones."""
    rhs = np.array([0, 0, 0, 3.0, 3.0])
    solution = linalg.solve_kkt(form(np.eye(3)), form(np.ones((2, 3))), rhs)
    assert_allclose(solution[:3], 1, rtol=1e-14)
    assert solution[3:].sum() == pytest.approx(-1)


def test_a_kkt_system_of_a_long_chain_is_solved_to_rounding():
    size = 20_000
    chain = sp.eye_array(size, format="csr") - sp.eye_array(size, k=-1)
    rhs = np.concatenate([np.zeros(size), np.full(size, 1 / size)])
    solution = linalg.solve_kkt(sp.eye_array(size), chain, rhs)
    assert_allclose(solution[:size], np.arange(1, size + 1) / size, rtol=1e-11)


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
def test_least_squares_gives_the_shortest_minimiser(shape):
    rng = np.random.default_rng(0)
    matrix, rhs = rng.normal(size=shape), rng.normal(size=shape[0])
    matrix[:, 0] = matrix[:, 1]
    expected = np.linalg.pinv(matrix) @ rhs
    assert_allclose(linalg.least_squares(matrix, rhs), expected)
    x, _ = linalg.iterative_least_squares(matrix.dot, matrix.T.dot, rhs, shape[1], 50, 0, 1e-13)
    assert_allclose(x, expected)


def test_lsqr_stops_at_its_target_or_its_step_limit():
    matrix, rhs = definite(40), np.ones(40)
    problem = (matrix.dot, matrix.dot, rhs, 40)
    x, steps = linalg.iterative_least_squares(*problem, steps=500, target=1.0)
    assert 0.1 < np.linalg.norm(matrix @ x - rhs) <= 1 and 3 < steps < 500
    assert linalg.iterative_least_squares(*problem, steps=3)[1] == 3
