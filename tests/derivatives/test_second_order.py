"""Hessians against central differences of pullbacks, and their sparsity."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from test_atoms import CASES, C, W, X, big, long, t, w, x

from cvxpy_fpa.atoms.losses import concave_loss, rational_loss
from cvxpy_fpa.atoms.operator import operator
from cvxpy_fpa.atoms.penalties import log_sum, scad
from cvxpy_fpa.atoms.smooth import smooth_function
from cvxpy_fpa.derivatives import Compiler, Layout
from cvxpy_fpa.numerics.arrays import Point, dense

MORE = [
    rational_loss(C @ w - 1, 0.5),
    concave_loss(X - 0.5, np.log1p, lambda u: 1 / (1 + u)),
    *(log_sum(v - 0.5, 0.3) for v in (X, W)),
    scad(x, 0.3),
    smooth_function(
        cp.exp(x), lambda v: np.sin(v.prod()), lambda v: np.cos(v.prod()) * v.prod() / v
    ),
    cp.quad_form(cp.exp(x), np.eye(4) + 1),
    cp.log_sum_exp(cp.multiply(X, X) / t, axis=0) / cp.norm(cp.exp(x) - t),
    cp.sum_squares(cp.multiply(w, w) - x),
    cp.multiply(x, x),
]


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


def compiled(*exprs):
    layout = Layout(list({v.id: v for expr in exprs for v in expr.variables()}.values()))
    compiler = Compiler(layout)
    return compiler.stack([compiler.function(expr) for expr in exprs]), layout.size


def check_derivatives(function, size):
    """Compare with differences along random directions, and return the Hessian."""
    rng = np.random.default_rng(1)
    z, cotangent = rng.uniform(0.1, 0.9, size), rng.normal(size=function.size)
    jacobian, hessian = function.jacobian(Point(z)), function.hessian(Point(z), cotangent)
    assert abs(hessian - hessian.T).max() == 0
    assert (jacobian != 0).sum() <= function.jacobian_entries
    assert (abs(hessian) > 1e-9).sum() <= function.hessian_entries
    for direction in rng.normal(size=(2, size)):
        ahead, behind = Point(z + 1e-6 * direction), Point(z - 1e-6 * direction)
        rise = function.value(ahead) - function.value(behind)
        turn = function.pullback(ahead, cotangent) - function.pullback(behind, cotangent)
        np.testing.assert_allclose(jacobian @ direction, rise / 2e-6, rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(hessian @ direction, turn / 2e-6, rtol=1e-5, atol=1e-5)
    return hessian


# A complex atom among its rows makes a function take its derivatives by products of matrices.
ROUTES = pytest.mark.parametrize("extra", [[], [cp.abs(w[0])]], ids=["patterns", "matrices"])


@ROUTES
@pytest.mark.parametrize("expr", CASES + MORE, ids=lambda expr: type(expr).__name__)
def test_each_atom(expr, extra):
    check_derivatives(*compiled(expr, *extra))


@pytest.mark.parametrize("expr", CASES[::3] + MORE, ids=lambda expr: type(expr).__name__)
def test_atoms_inside_another(expr):
    inner = cp.real(expr) if expr.is_complex() else expr
    check_derivatives(*compiled(cp.logistic(inner / 10 + t)))


def oscillator(n):
    p, v, u = cp.Variable(n + 1), cp.Variable(n + 1), cp.Variable(n)
    force = cp.multiply(1 - cp.square(p[:-1]), v[:-1]) - p[:-1] + u
    return [cp.sum_squares(p) + cp.sum_squares(u), cp.diff(v) - force, cp.diff(p) - v[:-1]]


def links(n):
    return [cp.norm(cp.diff(cp.Variable((n, 2)), axis=0), axis=1)]


def repeated_steps(n):
    p, v = cp.Variable(n), cp.Variable(n)
    for _ in range(3):
        p, v = p + cp.multiply(p, v) / 9, v - cp.square(p) / 9
    return [p, v]


def sparse_products(n):
    v, bands = cp.Variable(n), sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    return [cp.multiply(bands @ v, cp.exp(v)), cp.sum_squares(bands @ cp.square(v))]


@ROUTES
@pytest.mark.parametrize("model", [oscillator, links, repeated_steps, sparse_products])
def test_a_banded_model_has_nonzeros_in_proportion_to_its_size(model, extra):
    for n in (800, 8000):
        function, size = compiled(*model(n), *extra)
        hessian = check_derivatives(function, size)
        assert isinstance(hessian, sp.csr_array)
        assert hessian.nnz <= 6 * size
        assert extra or max(function.hessian_entries, function.jacobian_entries) <= 50 * size


@ROUTES
def test_scalar_rows_from_a_loop(extra):
    v = cp.Variable(160)
    rows = [v[k] * v[k + 1] / cp.exp(v[k + 2]) + cp.norm(v[k : k + 2]) for k in range(0, 158, 2)]
    assert sp.issparse(check_derivatives(*compiled(*rows, *extra)))


@ROUTES
def test_long_rows_give_a_dense_hessian(extra):
    v = cp.Variable(200)
    for expr in (cp.log_sum_exp(v), cp.norm(v) + cp.sum(cp.exp(v)), cp.exp(big[:30] @ long / 9)):
        assert isinstance(check_derivatives(*compiled(expr, *extra)), np.ndarray)


def test_a_dense_inner_jacobian_is_counted_and_not_listed():
    v = cp.Variable(900)
    function, size = compiled(cp.sum(cp.multiply(v, cp.sum_squares(v) / 900)))
    check_derivatives(function, size)
    assert function.hessian_entries >= size**2


def test_entries_of_products():
    function, size = compiled(cp.sum_squares(big @ long))
    assert function.hessian_entries == size**2 + big.size
    assert compiled(big @ long)[0].hessian_entries == 0
    free, size = compiled(cp.sum(cp.logistic(operator(aslinearoperator(big)) @ long)))
    assert min(free.hessian_entries, free.jacobian_entries) > 1e18
    check_derivatives(free, size)


def hessian_in_x(expr, extra, at, cotangent):
    compiler = Compiler(Layout([x, w]))
    function = compiler.stack([compiler.function(e) for e in (expr, *extra)])
    point = Point(np.append(at, np.ones(8)))
    return dense(function.hessian(point, np.append(cotangent, [0] * len(extra))))[:4, :4]


@ROUTES
def test_an_infinite_curvature_stays_in_its_coordinate(extra):
    hessian = hessian_in_x(cp.entr(x), extra, [0, 0, 1, 2], [0, 1, 1, 1])
    np.testing.assert_array_equal(hessian, np.diag([0, -np.inf, -1, -0.5]))


@ROUTES
def test_a_zero_cotangent_hides_infinite_inner_slopes(extra):
    hessian = hessian_in_x(cp.exp(cp.sqrt(x)), extra, [0, 4, 4, 4], [0, 32, 0, 0])
    np.testing.assert_allclose(hessian, np.diag([0, np.exp(2), 0, 0]))


@ROUTES
def test_kinks_have_no_curvature(extra):
    kinks = cp.norm(x) + cp.pnorm(x, 3) + cp.norm1(x) + cp.max(x) + cp.sum(cp.pos(x))
    assert not hessian_in_x(kinks, extra, np.zeros(4), [1]).any()


@ROUTES
def test_a_product_is_exact_at_zeros(extra):
    expected = np.zeros((4, 4))
    expected[0, 1] = expected[1, 0] = 6
    np.testing.assert_array_equal(hessian_in_x(cp.prod(x), extra, [0, 0, 2, 3], [1]), expected)


def test_a_dense_product_with_few_of_the_coordinates_leaves_the_hessian_sparse():
    v = cp.Variable(2000)
    function, size = compiled(cp.sum(cp.logistic(big @ long / 9)), cp.exp(v + cp.square(t)))
    assert check_derivatives(function, size).nnz == long.size**2 + 3 * v.size + 1


def test_a_product_of_variable_matrices_has_a_sparse_jacobian():
    left, right = cp.Variable((150, 2)), cp.Variable((2, 150))
    function, size = compiled(cp.square(left @ right))
    check_derivatives(function, size)
    assert function.jacobian_entries == 4 * 150**2


@ROUTES
def test_atoms_whose_arguments_cancel(extra):
    wide = cp.Variable(200)
    for expr in (cp.exp(x - x), cp.norm(0 * x) * t, cp.exp(cp.square(0 * wide)), cp.abs(wide)):
        check_derivatives(*compiled(expr, *extra))
