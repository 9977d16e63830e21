"""Sparse Parameters keep their values, and are never made dense."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import psd_wrap

from cvxpy_fpa.derivatives import Compiler, Layout
from cvxpy_fpa.frontend import analyse
from cvxpy_fpa.numerics.arrays import Point, dense

LARGE = 2000
DENSE_BYTES = 8 * LARGE**2

SPELLINGS = {
    "plain": lambda A, B: A,
    "transposed": lambda A, B: A.T + B,
    "scaled": lambda A, B: 2 * A - B / 4,
    "scaled by a Parameter": lambda A, B: cp.Parameter(value=3.0) * A + B,
    "entrywise": lambda A, B: cp.multiply(A, B) + cp.abs(A),
    "product": lambda A, B: A.T @ B,
    "sliced": lambda A, B: A[1:, ::-1],
    "stacked": lambda A, B: cp.vstack([A, B]),
    "row": lambda A, B: A[3],
    "column and entry": lambda A, B: A[:, 2] * B[1, 1],
    "times a vector": lambda A, B: A @ np.arange(A.shape[0]),
    "reduced": lambda A, B: cp.sum(A, axis=0) + cp.diag(B) * cp.trace(A),
}


def banded(size, diagonals, offsets):
    matrix = sp.diags_array(diagonals, offsets=offsets, shape=(size, size)).tocoo()
    parameter = cp.Parameter((size, size), sparsity=matrix.coords)
    parameter.value_sparse = matrix
    return parameter


def pair(size):
    return banded(size, [2.0, -1.0], [0, 1]), banded(size, [3.0, 5.0, 0.5], [-1, 0, 1])


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "spell",
    [
        *SPELLINGS.values(),
        lambda A, B: A[[0, 2, 2]],
        lambda A, B: A[[0, 1], [1, 1]],
        lambda A, B: A[None, 2],
        lambda A, B: A + 1,
        lambda A, B: cp.exp(A),
        lambda A, B: cp.multiply(A, np.arange(6.0)),
        lambda A, B: cp.hstack([A, np.ones((6, 1))]),
        lambda A, B: cp.kron(A, np.ones((2, 1))),
        lambda A, B: cp.real(1j * A + B) + cp.imag(cp.conj(1j * A)),
        lambda A, B: cp.sum(A, axis=1, keepdims=True) + cp.sum(B),
    ],
)
def test_folding_agrees_with_dense_data(spell):
    sparse = pair(6)
    expected = spell(*(cp.Constant(p.value_sparse.toarray()) for p in sparse)).value
    np.testing.assert_allclose(dense(Compiler(Layout([])).stored(spell(*sparse))), expected)


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_analysis_makes_no_dense_copy(name):
    x = cp.Variable(LARGE)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(SPELLINGS[name](*pair(LARGE)) @ x - 1)))
    assert peak_bytes(lambda: analyse(problem)) < DENSE_BYTES / 10


def test_a_quadratic_form_makes_no_dense_copy():
    A, x = banded(LARGE, [-1.0, 3.0, -1.0], [-1, 0, 1]), cp.Variable(LARGE)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, psd_wrap(A))))
    assert peak_bytes(lambda: analyse(problem)) < DENSE_BYTES / 10
    function = analyse(problem).compiler.function(problem.objective.expr)
    assert function.value(Point(np.ones(LARGE))) == pytest.approx(LARGE + 2)


@pytest.mark.parametrize("subproblem", ["prox", "conic"])
def test_a_solve_makes_no_dense_copy_and_sees_new_entries(subproblem):
    (A, _), x = pair(LARGE), cp.Variable(LARGE)
    cost = cp.sum_squares if subproblem == "prox" else cp.norm1
    problem = cp.Problem(cp.Minimize(cost((2 * A).T @ x - 1)))
    for factor in (1.0, 3.0):
        A.value_sparse = sp.coo_array(A.value_sparse * factor)
        peak = peak_bytes(lambda: problem.solve(method="fpa_retract", subproblem=subproblem))
        assert peak < DENSE_BYTES / 2
        np.testing.assert_allclose(2 * A.value_sparse.T @ x.value, 1, atol=1e-3)
    assert [value.shape for value in analyse(problem).parameters] == [(2 * LARGE - 1,)]
