"""Sharing, products, parameters, bad data and the cost of compiling."""

import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from cvxpy_fpa.atoms.operator import operator
from cvxpy_fpa.derivatives import Compiler, Layout, Product
from cvxpy_fpa.errors import DataError, ModelError, UnsetParameterError
from cvxpy_fpa.numerics.arrays import Point

rng = np.random.default_rng(0)
A, z, other = rng.normal(size=(50, 60)), rng.normal(size=60), rng.normal(size=60)
x = cp.Variable(60)
ONE = np.ones(1)


@pytest.fixture
def compiler():
    return Compiler(Layout([x]))


@pytest.fixture
def forwards(monkeypatch):
    calls, forward = [], Product.forward
    monkeypatch.setattr(Product, "forward", lambda *args: calls.append(1) or forward(*args))
    return calls


def test_one_product_serves_all_functions_and_mixed_points(compiler, forwards):
    residual = A @ x - 1
    squares, largest = (compiler.function(f(residual)) for f in (cp.sum_squares, cp.max))
    assert squares.inner() == largest.inner() == [compiler.function(residual)]
    assert compiler.function(residual).offset.tolist() == [-1] * 50
    here, there = Point(z), Point(other)
    squares.pullback(here, ONE), largest.value(here), squares.value(there)
    mixed = here.towards(there, 0.3)
    np.testing.assert_allclose(squares.value(mixed), np.sum((A @ mixed.z - 1) ** 2))
    assert len(forwards) == 2


def test_results_do_not_alias_the_point_or_the_cotangent(compiler):
    function = compiler.function(x)
    assert not np.shares_memory(function.value(Point(z)), z)
    assert not np.shares_memory(function.pullback(Point(z), other), other)


def test_matrices_are_not_copied(compiler):
    matrix, scale = cp.Constant(A), cp.Parameter(value=2.0)
    assert np.shares_memory(compiler.function(matrix @ x - 1).matrix(), matrix.value)
    for expr in ((scale * matrix) @ x, matrix.T @ x[:50], x @ (-matrix / 3).T):
        (product,) = compiler.function(expr).products
        assert np.shares_memory(product.matrix, matrix.value)


def test_refresh_reads_parameters_and_keeps_products(compiler):
    b, p, M = cp.Parameter(50), cp.Parameter(), cp.Parameter((50, 60))
    expr = cp.sum(cp.power(cp.abs(A @ x - b), p)) + cp.norm(M @ x) + cp.norm(A @ (p * x))
    with pytest.raises(UnsetParameterError):
        compiler.function(expr)
    x.value, seen = z, []
    for level in (2.0, 3.0, 1.5):
        b.value, p.value, M.value = np.full(50, level), level, level * A
        compiler.refresh()
        seen.append((compiler.function(expr), expr.value))
        assert len(compiler.products) == 3
    for function, expected in seen:
        np.testing.assert_allclose(function.value(Point(z)), expected)
    assert len(set(seen[0][0].products) & set(seen[2][0].products)) == 1


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_data_is_refused(compiler, bad):
    matrix = cp.Parameter(A.shape)
    matrix.save_value(np.where(A > 2, bad, A))
    row = matrix[np.argmax(A.max(axis=1))]
    for expr in (matrix @ x, row @ x, cp.multiply(row, x), cp.norm(x - row), x / np.zeros(60)):
        with pytest.raises(DataError, match="not finite"):
            compiler.function(expr)


def test_an_infinite_added_constant_is_let_through(compiler):
    assert np.isneginf(compiler.function((x <= np.inf).expr).offset).all()


@pytest.mark.parametrize(
    "convert",
    [np.asarray, np.float32, np.int8, np.asfortranarray, sp.coo_array, sp.lil_matrix, sp.dok_array],
)
def test_data_of_any_type(compiler, convert):
    for mask in (A > -1, A[:3] > -1):
        function = compiler.function(cp.Constant(convert(mask)) @ x)
        np.testing.assert_allclose(function.value(Point(z)), mask @ z)


def test_gather(compiler):
    index, coef, offset = compiler.function(cp.hstack([2 * x[5] + 1, 7, -x[0]])).gather()
    assert (index.tolist(), coef.tolist(), offset.tolist()) == ([5, -1, 0], [2, 0, -1], [1, 7, 0])
    np.testing.assert_allclose(compiler.function(np.diag(z) @ x).gather().coef, z)
    assert compiler.function(x[0] + x[1]).gather() is None
    assert compiler.function(A @ x).gather() is None


def test_column_squares(compiler):
    for expr in (A @ cp.multiply(z, x), sp.csr_array(A) @ x, A[:3] @ x, cp.cumsum(x), x[::2]):
        function = compiler.function(expr)
        weights = np.arange(function.size) + 1.0
        squares = sp.csr_array(function.matrix()).toarray() ** 2
        np.testing.assert_allclose(function.column_squares(), squares.sum(axis=0))
        np.testing.assert_allclose(function.column_squares(weights), weights @ squares)


def test_matrix_free_products(compiler):
    free = operator(aslinearoperator(A))
    function = compiler.function(free @ (x + 1))
    np.testing.assert_allclose(function.value(Point(z)), A @ (z + 1))
    np.testing.assert_allclose(function.jacobian(Point(z)), A)
    np.testing.assert_allclose(function.column_squares(), 50, rtol=0.5)
    with pytest.raises(ModelError, match="explicit matrix"):
        function.matrix()
    hidden = free @ cp.square(x)
    (term,) = compiler.split(cp.sum(hidden)).terms
    assert term.expr is hidden
    np.testing.assert_allclose(compiler.function(hidden).jacobian(Point(z)), 2 * A * z)


def test_split_merges_duplicates_and_drops_zeros(compiler):
    square, norm = cp.square(x), cp.norm(x)
    (term,) = compiler.split(square[3] + norm + 2 * square[3] - norm + x[0]).terms
    assert term.expr is square
    assert (term.entries.tolist(), term.weights.tolist()) == ([3], [3])


def test_inner_curvatures(compiler, forwards):
    residual, point = A @ x, Point(z)
    function = compiler.function(
        3 * cp.sum_squares(residual) + cp.sum(cp.exp(x)) + cp.norm1(x) + cp.sum(cp.multiply(x, x))
    )
    curvatures = dict(zip(function.inner(), function.inner_curvatures(point, ONE), strict=True))
    np.testing.assert_allclose(curvatures[compiler.function(residual)], 6)
    np.testing.assert_allclose(curvatures[compiler.function(x)], np.exp(z) + 2, rtol=1e-5)
    assert len(forwards) == 1


def test_deep_trees_need_no_recursion(compiler):
    expr, expected = x, z
    for _ in range(sys.getrecursionlimit() + 100):
        expr, expected = -cp.abs(expr), -np.abs(expected)
        expr.is_complex(), expr.is_constant()  # CVXPY's own checks recurse unless cached.
    function = compiler.function(expr)
    np.testing.assert_allclose(function.value(Point(z)), expected)
    np.testing.assert_allclose(function.pullback(Point(z), np.ones(60)), -np.sign(z))


def count_calls(action):
    calls = []
    sys.setprofile(lambda *_: calls.append(None))
    try:
        action()
    finally:
        sys.setprofile(None)
    return len(calls)


def test_many_terms_compile_linearly_and_evaluate_together():
    def work(count):
        v = cp.Variable(2 * count)
        expr = cp.sum(cp.hstack([cp.norm(v[2 * k : 2 * k + 2]) for k in range(count)]))
        compiler, ones = Compiler(Layout([v])), np.ones(v.size)
        compiling = count_calls(lambda: compiler.function(expr).value(Point(ones)))
        return compiling, count_calls(lambda: compiler.function(expr).pullback(Point(ones), ONE))

    (few, few_evaluated), (many, many_evaluated) = work(50), work(200)
    assert many < 4.1 * few
    assert many_evaluated == few_evaluated


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_one_entry_of_a_long_vector_costs_no_pass_over_it():
    v = cp.Variable(100_000)
    compiler = Compiler(Layout([v]))
    compiler.function(v[0])
    assert peak_bytes(lambda: compiler.split(cp.square(v[7]) + v[9])) < v.size


def test_centring_and_running_sums_take_linear_space():
    v, values = cp.Variable(3000), np.random.default_rng(1).normal(size=3000)
    compiler = Compiler(Layout([v]))
    expr = cp.cumsum(v - cp.mean(v))
    assert peak_bytes(lambda: compiler.function(expr)) < v.size**2
    expected = np.cumsum(values - values.mean())
    np.testing.assert_allclose(compiler.function(expr).value(Point(values)), expected, atol=1e-10)
