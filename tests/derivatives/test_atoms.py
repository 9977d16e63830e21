"""Each atom against CVXPY's value, finite differences and the subgradient inequality."""

import importlib
import inspect
import pkgutil

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise import hyperbolic, trig
from cvxpy.atoms.elementwise.normcdf import normcdf
from cvxpy.transforms.partial_optimize import partial_optimize

from cvxpy_fpa.atoms.groups import group_norm
from cvxpy_fpa.atoms.losses import lorentzian
from cvxpy_fpa.derivatives import Compiler, Layout, is_smooth, support
from cvxpy_fpa.errors import ModelError
from cvxpy_fpa.numerics.arrays import Point

rng = np.random.default_rng(0)
t, x, y = cp.Variable(name="t"), cp.Variable(4, name="x"), cp.Variable(4, name="y")
X, Y, T = cp.Variable((3, 4), name="X"), cp.Variable((4, 3), name="Y"), cp.Variable((2, 3, 4))
S, H = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), hermitian=True)
B = cp.Variable((2, 3, 3), symmetric=True)
w, W = cp.Variable(4, complex=True), cp.Variable((3, 4), complex=True)
long, imaginary = cp.Variable(60), cp.Variable(3, imag=True)
A, big = rng.normal(size=(3, 4)), rng.normal(size=(50, 60))
C = A + 1j * rng.normal(size=(3, 4))
P, Q = S + 5 * np.eye(3), H + 5 * np.eye(3)
wide = cp.vstack([long, long[::-1]]).T
tall = cp.hstack([w] * 15)

CASES = [
    *(f(X - 0.5) for f in (cp.abs, cp.exp, cp.logistic, cp.square, cp.pos, cp.neg, normcdf)),
    *(f(X) for f in (cp.entr, cp.log, cp.log1p, cp.xexp, cp.sqrt, cp.inv_pos, cp.one_minus_pos)),
    *(f(X) for f in (trig.sin, trig.cos, trig.tan, cp.log_normcdf, cp.loggamma)),
    *(f(X) for f in (hyperbolic.sinh, hyperbolic.tanh, hyperbolic.asinh, hyperbolic.atanh)),
    *(cp.power(X, p) for p in (0, 1, 1.5, 3, -2, 0.3, cp.Parameter(value=2.5))),
    cp.power(X - 0.5, 4),
    cp.huber(X - 0.5, 0.2),
    cp.huber(x, cp.Parameter(nonneg=True, value=0.5)),
    *(f(X, x) for f in (cp.kl_div, cp.rel_entr, cp.maximum, cp.multiply)),
    cp.minimum(X, t, 0.6),
    X / x,
    2 / X,
    X / A,
    t * X,
    *(
        f(T - 0.5, axis=axis, keepdims=keep)
        for f in (cp.sum, cp.max, cp.min, cp.log_sum_exp, cp.prod, cp.sum_squares)
        for axis, keep in ((None, False), (1, True), ((0, 2), False), (-1, False))
    ),
    *(cp.norm(X - 0.5, p, axis=axis) for p in (1, 2, "inf") for axis in (0, 1)),
    *(cp.norm(X - 0.5, p) for p in (1, 2, "inf", "fro", "nuc")),
    *(cp.pnorm(x, p) for p in (3, 1.5, 0.5, -1)),
    *(cp.norm(w, p) for p in (1, 2, 3, "inf")),
    cp.sum_largest(X, 2.5),
    cp.sum_largest(T, 2, axis=(0, 2)),
    cp.sum_smallest(x, 2),
    cp.geo_mean(x),
    cp.geo_mean(x, [1, 0, 2, 3]),
    cp.geo_mean(X, np.arange(12)),
    cp.geo_mean(X, [1, 0, 2], axis=0),
    cp.geo_mean(T, np.arange(8), axis=(2, 0)),
    cp.quad_over_lin(X, t),
    cp.quad_over_lin(W, t, axis=0),
    cp.harmonic_mean(x),
    cp.mixed_norm(X, 2, 1),
    cp.tv(X),
    cp.std(x),
    cp.dotsort(X, [3, -1, 2]),
    cp.dist_ratio(x, np.zeros(4), 3 * np.ones(4)),
    *(f(X - 0.5, axis=axis) for f in (cp.cumsum, cp.cumprod, cp.cummax) for axis in (0, 1)),
    cp.cumsum(cp.square(wide), axis=0),
    cp.cumsum(cp.hstack([long] * 6)),
    cp.cumsum(X, axis=None),
    cp.cumprod(w),
    *(f(M) for f in (cp.lambda_max, cp.lambda_min, cp.log_det) for M in (P, Q)),
    *(f(P) for f in (cp.tr_inv, cp.von_neumann_entr, cp.condition_number)),
    cp.von_neumann_entr(Q),
    cp.lambda_max(B),
    cp.lambda_sum_largest(Q, 1.5),
    cp.quantum_rel_entr(P, cp.symmetric_wrap(B[0] + 3 * np.eye(3))),
    cp.quantum_rel_entr(P, Q),
    cp.gen_lambda_max(B[0], P),
    cp.sigma_max(W),
    cp.normNuc(W),
    cp.matrix_frac(X, P),
    cp.matrix_frac(w[:3], Q),
    cp.pf_eigenvalue(X[:, :3]),
    cp.eye_minus_inv(X[:, :3] / 5),
    cp.gmatmul(A, cp.Variable((4, 2), pos=True)),
    cp.gmatmul(A, cp.Variable(4, pos=True)),
    cp.quad_form(x, A.T @ A - np.eye(4)),
    cp.quad_form(w, C.conj().T @ C),
    cp.quad_form(x, C.conj().T @ C),
    cp.quad_form(long, big.T @ big / 50, assume_PSD=True),
    cp.quad_form(long, sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(60, 60))),
    x @ y,
    w @ w,
    X @ Y,
    X @ x,
    x @ Y,
    T @ Y,
    W @ Y,
    cp.multiply(W, X),
    X / W,
    cp.real(cp.multiply(W, W)) + cp.square(X),
    cp.kron(A, Y),
    cp.exp(1j * imaginary),
    cp.multiply(imaginary, imaginary),
    cp.kron(X, C),
    cp.convolve(A[0], x),
    cp.convolve(C[0], cp.exp(x)),
    *(A @ x, A @ Y, X @ A.T, x @ A.T, A[0] @ x, A[0] @ Y, X @ A[0], C @ x, C @ w, W @ C.T),
    T @ A.T,
    A.T @ T,
    rng.normal(size=(2, 2, 3)) @ X,
    rng.normal(size=(2, 2, 4)) @ x,
    *(M @ v for M in (big, big + 1j * big[::-1], sp.csc_array(big)) for v in (long, wide, tall)),
    wide.T @ big.T,
    (long + 1) @ (-2 * cp.Constant(big).T / 3),
    big @ (cp.exp(long) - long + 1),
    cp.norm(big @ long - 1) + cp.sum(cp.logistic(big @ long)),
    cp.logistic(big @ long),
    cp.sum_squares(sp.coo_array(1j * big) @ tall) / 100,
    *(X[key] for key in (1, (slice(None, None, -1), 2), ([0, 2, 0], [1, 1, 1]), A > 0, None)),
    *(cp.reshape(X, (2, 6), order=order) for order in "CF"),
    cp.transpose(T, (1, 2, 0)),
    cp.hstack([t, x, np.ones(2), w]),
    cp.vstack([X, x, A]),
    cp.concatenate([T, T], axis=1),
    cp.broadcast_to(x, (2, 3, 4)),
    X + x + cp.reshape(x[:3], (3, 1), order="C"),
    *(cp.diag(x, 1), cp.diag(H, -1), cp.trace(H), cp.upper_tri(S), cp.diff(X, axis=1)),
    *(cp.real(W), cp.imag(W), cp.conj(W), W.H, cp.abs(W), cp.imag(x), cp.psd_wrap(S)),
    cp.multiply(sp.csr_array(A), X),
    cp.einsum("ij,jk->ik", A, Y),
    cp.hstack([cp.norm(long[k : k + 3] - k / 60) for k in range(12)]),
    sum(cp.exp(cp.abs(w[k % 4] - k / 9)) * long[k] for k in range(9)),
    lorentzian(C @ w - 1, 0.5),
    group_norm(long, 3),
]


def flat(value):
    value = value.toarray() if sp.issparse(value) else np.asarray(value)
    return value.ravel().view(float) if np.iscomplexobj(value) else value.ravel()


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


def value_at(function, z):
    return function.value(Point(z))


@pytest.mark.parametrize("expr", CASES, ids=lambda expr: type(expr).__name__)
def test_value_derivatives_and_split(expr):
    rng = np.random.default_rng(1)
    layout = Layout(expr.variables())
    compiler = Compiler(layout)
    function = compiler.function(expr)
    z = rng.uniform(0.1, 0.9, layout.size)
    for variable, value in layout.unpack(z).items():
        variable.value = value
    point = Point(z)
    expected = flat(expr.value if expr.is_complex() else expr.value.real)
    np.testing.assert_allclose(function.value(point), expected, rtol=1e-10, atol=1e-12)
    assert (function.shape, function.size) == (expr.shape, expected.size)

    steps = 1e-6 * np.eye(z.size)
    slopes = [(value_at(function, z + h) - value_at(function, z - h)) / 2e-6 for h in steps]
    jacobian = function.jacobian(point)
    np.testing.assert_allclose(flat(jacobian), np.transpose(slopes).ravel(), rtol=1e-5, atol=1e-6)
    cotangent = rng.normal(size=function.size)
    np.testing.assert_allclose(
        function.pullback(Point(z), cotangent), cotangent @ jacobian, atol=1e-9
    )
    # Many rows take the vectorised route.
    repeated = compiler.stack([function] * 9).jacobian(point)
    np.testing.assert_allclose(flat(repeated), np.tile(flat(jacobian), 9), atol=1e-9)

    nowhere = Point(z * np.nan)
    assert not np.isfinite(function.value(nowhere)).all() or not flat(jacobian).any()
    function.pullback(nowhere, cotangent)

    curvatures = function.inner_curvatures(point, cotangent)
    assert [c.size for c in curvatures] == [inner.size for inner in function.inner()]
    assert all((c >= 0).all() for c in curvatures)

    if not function.is_complex:
        affine, terms = compiler.split(expr)
        assert affine.is_affine
        total = affine.value(point)
        for term in terms:
            np.add.at(total, term.rows, term.weights * flat(term.expr.value.real)[term.entries])
        np.testing.assert_allclose(total, expected, atol=1e-10)
        whole = compiler.assemble(function.size, terms, affine)
        np.testing.assert_allclose(whole.value(point), expected, atol=1e-10)


KINKS = [
    *(cp.norm(v, p) for v in (x, w) for p in (1, 2, 3, "inf")),
    *(cp.max(x), -cp.min(x), cp.sum_largest(x, 1.5), cp.dotsort(x, [2, 1]), cp.sum(cp.abs(w))),
    *(cp.sum(cp.maximum(x, y, 0)), cp.sum(cp.cummax(x)), cp.sum(cp.norm(X, axis=0))),
    *(cp.lambda_max(H), cp.lambda_sum_largest(S, 2), cp.normNuc(W), cp.sigma_max(X)),
    *(-cp.geo_mean(x), -cp.pnorm(x, -1), cp.quad_over_lin(x, t), cp.sum(cp.kl_div(x, y))),
]


@pytest.mark.parametrize("expr", KINKS, ids=lambda expr: type(expr).__name__)
@pytest.mark.parametrize("level", [0.0, 1.0])
def test_pullback_at_a_kink_is_a_subgradient(expr, level):
    layout = Layout(expr.variables())
    function = Compiler(layout).function(expr)
    z = np.full(layout.size, level)
    slope = function.pullback(Point(z), np.ones(1))
    assert np.isfinite(slope).all()
    steps = np.random.default_rng(0).normal(size=(40, z.size))
    for step in [*steps, *np.abs(steps)]:
        assert not value_at(function, z + step) < value_at(function, z) + slope @ step - 1e-12


OUTSIDE = [
    *(cp.power(t, p) for p in (1.5, 3, -1, -2, 0.5)),
    *(f(t) for f in (cp.log, cp.log1p, cp.entr, cp.xexp, trig.tan, hyperbolic.atanh)),
    *(cp.geo_mean(x), cp.pnorm(x, -1), cp.pnorm(x, 0.5), cp.quad_over_lin(x, t)),
    *(f(cp.diag(x)) for f in (cp.log_det, cp.tr_inv, cp.von_neumann_entr, cp.condition_number)),
    *(cp.matrix_frac(y, cp.diag(x)), cp.rel_entr(t, t), cp.kl_div(t, t), cp.quad_over_lin(x, -1)),
]


@pytest.mark.parametrize("expr", OUTSIDE, ids=lambda expr: type(expr).__name__)
def test_value_outside_the_domain_is_not_finite(expr):
    layout = Layout(expr.variables())
    assert not np.isfinite(value_at(Compiler(layout).function(expr), np.full(layout.size, -2.0)))


def test_zero_cotangent_hides_an_infinite_slope():
    function = Compiler(Layout([x])).function(cp.sqrt(x))
    slope = function.pullback(Point(np.array([0.0, 1, 4, 0])), np.array([0.0, 1, 1, 0]))
    assert slope.tolist() == [0, 0.5, 0.25, 0]


def test_every_atom_is_covered_or_refused():
    for module in pkgutil.walk_packages(cp.atoms.__path__, "cvxpy.atoms."):
        importlib.import_module(module.name)
    covered, refused = support()
    bases = {"AffAtom", "AxisAtom", "BinaryOperator", "Elementwise", "UnaryOperator"}
    pending, missing = Atom.__subclasses__(), set()
    while pending:
        kind = pending.pop()
        pending += kind.__subclasses__()
        known = kind in covered or kind in refused or kind.__name__ in bases
        if not known and kind.__module__.startswith("cvxpy.") and not inspect.isabstract(kind):
            missing.add(kind)
    assert not missing
    assert not covered & refused.keys()


@pytest.mark.parametrize(
    "expr",
    [
        cp.ceil(t),
        cp.sign(t),
        cp.length(x),
        cp.transforms.indicator([t >= 0]),
        partial_optimize(cp.Problem(cp.Minimize(cp.sum_squares(x - t))), [x]),
    ],
    ids=lambda expr: type(expr).__name__,
)
def test_refused_atoms_are_named(expr):
    with pytest.raises(ModelError, match=type(expr).__name__):
        Compiler(Layout([t, x])).function(expr + 1)


def test_smoothness():
    smooth = [x + y, x @ y, X / x, cp.huber(x), cp.log_det(S), cp.geo_mean(x), cp.pnorm(x, 0.5)]
    kinked = [cp.abs(x), cp.norm(x), cp.max(x), cp.lambda_max(S), cp.ceil(x)]
    assert all(map(is_smooth, [*smooth, cp.cumprod(x), lorentzian(x, 1)]))
    assert not any(map(is_smooth, kinked))
