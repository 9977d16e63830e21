"""Every function, set, pair and spelling, against conic solves and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_fpa.atoms import group_norm
from cvxpy_fpa.prox import NoProx, check_prox
from cvxpy_fpa.prox.check import ProxComparison

x, y = cp.Variable(6, name="x"), cp.Variable(3, name="y")
X = cp.Variable((3, 4), name="X")
t = cp.Variable(name="t")
Q = cp.Variable((3, 3), name="Q")
S = cp.Variable((3, 3), symmetric=True, name="S")
H = cp.Variable((3, 3), hermitian=True, name="H")
P = cp.Variable((3, 3), PSD=True, name="P")
z = cp.Variable(4, complex=True, name="z")
Z = cp.Variable((2, 3), complex=True, name="Z")
p = cp.Variable(6, nonneg=True, name="p")
b = cp.Variable(6, bounds=[-0.5, 1], name="b")
long = cp.Variable(60, name="long")
w = np.array([1.0, 2, 0.5, 3, 1.5, 0.7])
c = np.array([0.3, -1, 0.2, 0.9, -0.4, 0])
D = np.diff(np.eye(6), axis=0)
ZERO = cp.Constant(0)
rows, columns = cp.norm(X, 2, axis=1), cp.norm(X, 2, axis=0)
slices = [cp.norm2(x[i : i + 2]) for i in (0, 2, 4)]

# name: (description, function, *constraints)
CASES = {
    "linear": ("identity", w @ x + 1),
    "norm1": ("l1 norm", cp.norm1(x)),
    "sum of abs": ("l1 norm", cp.sum(cp.abs(x)) / 2 + c @ x),
    "weighted abs": ("l1 norm", w @ cp.abs(x)),
    "shifted l1": ("l1 norm", cp.norm1(cp.multiply(w, x - c))),
    "l1 with zero weights": ("l1 norm", cp.norm1(cp.multiply(w > 1, x) + 1)),
    "l1 of a diagonal": ("l1 norm", cp.norm1(sp.diags_array(w) @ x)),
    "l1 of slices": ("l1 norm", cp.norm1(x[::2]) + 2 * cp.abs(x[1]) + cp.norm1(y)),
    "l1 along an axis": ("l1 norm", w[:4] @ cp.norm1(X, axis=0)),
    "l1 of l1": ("l1 norm", cp.mixed_norm(X, 1, 1)),
    "l1 symmetric": ("l1 norm", cp.sum(cp.abs(S))),
    "three kinks": ("l1 norm", cp.norm1(x) + cp.norm1(x - c) + cp.norm1(2 * x + 1)),
    "scalar": ("quadratic + hinge + box", cp.abs(t) + cp.pos(t - 1) + t**2, t >= 0.1),
    "l1 of a column": ("l1 norm", cp.norm(X[:, :1], 1)),
    "norm_inf of a column": ("infinity norm", cp.norm(X[:, :1], "inf")),
    "pos": ("hinge", cp.sum(cp.pos(1 - cp.multiply(c, x)))),
    "neg": ("hinge", w @ cp.neg(x - c)),
    "dead zone": ("hinge", cp.sum(cp.pos(x - 0.5) + 2 * cp.neg(x + 0.5))),
    "pinball": ("hinge", cp.sum(cp.maximum(0.3 * (x - c), -0.7 * (x - c)))),
    "broadcast hinge": ("hinge", cp.sum(cp.maximum(x[0], c)) + cp.norm1(cp.pos(y))),
    "huber": ("Huber loss", w @ cp.huber(2 * x - c, 0.7)),
    "huber symmetric": ("Huber loss", cp.sum(cp.huber(S))),
    "huber, l1, box": ("l1 norm + Huber loss + box", cp.sum(cp.huber(b, 0.3)) + cp.norm1(b)),
    "squares": ("quadratic", cp.sum_squares(x - c) + w @ cp.square(x) + cp.norm2(y) ** 2),
    "quad_form": ("quadratic", cp.quad_form(x, np.diag(w)) + cp.quad_over_lin(z - 1j, 3)),
    "elastic net": ("quadratic + l1 norm", cp.norm1(x) + 0.4 * cp.sum_squares(x)),
    "l2": ("l2 norm", cp.norm2(2 * (x - c))),
    "fro": ("l2 norm", cp.norm(X, "fro")),
    "fro symmetric": ("l2 norm", cp.norm(S - np.eye(3), "fro")),
    "fro Hermitian": ("l2 norm", cp.norm(H, "fro")),
    "l2 of l2": ("l2 norm", cp.mixed_norm(X, 2, 2)),
    "l2 twice": ("l2 norm", cp.norm2(x) + cp.norm2(-x[::-1])),
    "l1 + l2": ("l1 norm + l2 norm", w @ cp.abs(x) / 3 + cp.norm2(x)),
    "rows": ("group norm", cp.sum(rows)),
    "columns": ("group norm", w[:4] @ columns),
    "norm1 of rows": ("group norm", cp.norm1(cp.multiply(w[:3], rows))),
    "mixed_norm": ("group norm", cp.mixed_norm(X, 2, 1)),
    "sum of slices": ("group norm", sum(slices)),
    "stack of slices": ("group norm", cp.norm1(cp.hstack(slices))),
    "stacked halves": ("group norm", cp.sum(cp.norm(cp.vstack([long[:30], long[30:]]), axis=0))),
    "pairs": ("group norm", group_norm(long, 2)),
    "unequal groups": ("l1 norm + l2 norm", group_norm(x, [[0, 3, 4], [1], [5, 2]], [1, 2, 0.5])),
    "complex l1": ("group norm", cp.norm1(z - 1j)),
    "complex abs": ("group norm", w[:4] @ cp.abs(z)),
    "complex rows": ("group norm", cp.sum(cp.norm(Z, 2, axis=1))),
    "Hermitian l1": ("l1 norm + group norm", cp.sum(cp.abs(H))),
    "sparse group": ("l1 norm + group norm", cp.sum(rows) + 0.3 * cp.sum(cp.abs(X))),
    "group elastic net": ("quadratic + group norm", cp.sum(rows) + cp.sum_squares(X - 1)),
    "nested groups": ("group norm + l2 norm", sum(slices) / 2 + cp.norm2(x)),
    "norm_inf": ("infinity norm", 2 * cp.norm_inf(x - c)),
    "max of abs": ("infinity norm", cp.max(cp.abs(x))),
    "norm_inf of rows": ("infinity norm", w[:3] @ cp.norm_inf(X, axis=1)),
    "norm_inf of scalars": ("infinity norm", cp.sum(cp.norm_inf(X[:1], axis=0))),
    "norm_inf + l1": ("l1 norm + infinity norm", cp.norm_inf(x) + w @ cp.abs(x) / 4),
    "norm_inf, box": ("infinity norm + box", cp.norm_inf(x), cp.abs(x) <= 0.6),
    "largest": ("sum of largest magnitudes", cp.sum_largest(cp.abs(x), 3)),
    "largest, nonneg": ("sum of largest magnitudes + box", cp.sum_largest(cp.abs(x), 2.5), x >= 0),
    "nuclear": ("nuclear norm", cp.normNuc(2 * X.T - 1)),
    "nuclear symmetric": ("nuclear norm", cp.normNuc(S)),
    "nuclear complex": ("nuclear norm", cp.normNuc(Z)),
    "tv": ("total variation", cp.tv(long)),
    "diff": ("total variation", w[:5] @ cp.abs(cp.diff(x - c))),
    "difference matrix": ("total variation", cp.norm1(D @ x)),
    "large difference matrix": ("total variation", cp.norm1(np.diff(np.eye(60), axis=0) @ long)),
    "looped differences": ("total variation", sum(cp.abs(x[i] - x[i + 2]) for i in range(4))),
    "tv of columns": ("total variation", cp.sum(cp.abs(cp.diff(X, axis=0)))),
    "fused lasso": ("total variation + l1 norm", cp.tv(x) + 0.4 * cp.norm1(x)),
    "stacked fused": ("total variation + l1 norm", cp.norm1(np.vstack([D, np.eye(6)]) @ x)),
    "tv, box": ("total variation + box", cp.tv(x), x >= -0.2, x <= 0.5),
    "box": ("box", ZERO, x <= w, -2 * x <= 1, x[0] == 0.25),
    "infinite bounds": ("box", ZERO, x <= np.where(w > 1, np.inf, 0.1)),
    "abs bound": ("box", ZERO, 2 * cp.abs(x - c) <= w),
    "norm_inf bound": ("box", ZERO, cp.norm_inf(3 * x) <= 1),
    "max and min bounds": ("box", ZERO, cp.max(x) <= 0.4, cp.min(X, axis=0) >= c[:4]),
    "pos bound": ("box", ZERO, cp.pos(x) <= 0.2, cp.square(y) <= 0.3),
    "broadcast bound": ("box", ZERO, cp.norm_inf(x) <= w),
    "symmetric bound": ("box", ZERO, S - np.arange(9).reshape(3, 3) / 20 <= 0),
    "complex equality": ("box", ZERO, z[0] == 1 + 2j),
    "l1, box": ("l1 norm + box", cp.norm1(x), x >= c, x <= c + 0.5),
    "l1, attributes": ("l1 norm + box", cp.norm1(p) + cp.norm1(b)),
    "l2 ball": ("l2 ball", ZERO, 2 * cp.norm2(x - c) + 1 <= 2),
    "squared ball": ("l2 ball", ZERO, cp.sum_squares(x) / 2 <= 0.5),
    "power ball": ("l2 ball", ZERO, cp.norm2(x) ** 2 - 0.5 <= 0),
    "group ball": ("group ball", ZERO, cp.max(rows) <= 0.7),
    "radii": ("group ball", ZERO, columns <= w[:4] / 2),
    "squared rows": ("group ball", ZERO, cp.sum(cp.square(X), axis=1) <= 0.5),
    "slice balls": ("group ball", ZERO, *(norm <= 0.5 for norm in slices)),
    "max of slices": ("group ball", ZERO, cp.norm_inf(cp.hstack(slices)) <= 0.5),
    "discs": ("group ball", ZERO, cp.abs(z) <= 0.5),
    "l1 ball": ("l1 ball", ZERO, cp.norm1(x) <= 1),
    "weighted l1 ball": ("l1 ball", ZERO, w @ cp.abs(x - c) <= 1),
    "l1 balls": ("l1 ball", ZERO, cp.norm(X, 1) <= 1),
    "symmetric l1 ball": ("l1 ball", ZERO, cp.sum(cp.abs(S)) <= 1),
    "group-l1 ball": ("group-l1 ball", ZERO, sum(slices) + cp.norm2(y) + cp.abs(X[0, 0]) <= 1),
    "simplex": ("simplex", ZERO, cp.sum(x) == 1, x >= 0),
    "weighted simplex": ("simplex", c @ x, 2 - w @ x == 0, x >= c / 4),
    "solid simplex": ("simplex", ZERO, cp.sum(p) <= 1, p <= 1),
    "stochastic": ("quadratic + simplex", cp.sum_squares(X[0]), cp.sum(X, axis=1) == 1, X >= 0),
    "psd": ("PSD cone", ZERO, S >> 0),
    "psd attribute": ("quadratic + PSD cone", cp.trace(P) + cp.sum_squares(P)),
    "psd Hermitian": ("PSD cone", ZERO, H >> 0),
    "psd twice": ("PSD cone", ZERO, S >> 0, 2 * S >> 0),
    "psd shifted": ("PSD cone", ZERO, 2 * S << np.eye(3)),
    "psd unsymmetric": ("PSD cone", ZERO, Q >> 0),
    "nuclear, psd": ("PSD cone + nuclear norm", cp.normNuc(S), S >> 0),
    "psd, ball": ("PSD cone + l2 ball", ZERO, S >> 0, cp.norm(S, "fro") <= 0.5),
    "nuclear, ball": ("nuclear norm + l2 ball", cp.normNuc(X), cp.norm(X, "fro") <= 0.5),
    "groups, ball": ("group norm + group ball", cp.sum(rows), cp.max(rows) <= 0.7),
    "groups, l2 ball": ("group norm + l2 ball", sum(slices), cp.norm2(x) <= 0.7),
    "groups, nonneg": ("group norm + box", cp.sum(rows), X >= 0),
    "l1, group ball": ("l1 norm + group ball", cp.sum(cp.abs(X)), rows <= 0.7),
    "l1, l1 ball": ("l1 norm + l1 ball + box", w @ cp.abs(x), cp.norm1(x) <= 1, x[:3] >= 0),
    "tv, l1, ball": (
        "total variation + l1 norm + l2 ball",
        cp.tv(x) + cp.norm1(x),
        cp.sum(x**2) <= 0.3,
    ),
    "separate": ("l1 norm + l2 ball + box", cp.norm1(x), x >= -0.1, cp.norm2(y - 1) <= 1),
}

REFUSED = {
    "product": ("not variables or differences", cp.norm1(np.ones((2, 6)) @ x)),
    "norm of a product": ("not scaled and shifted", cp.norm2(D @ x)),
    "nested atom": ("nested in another", cp.norm2(cp.pos(x))),
    "hinge of two variables": ("several variables", cp.sum(cp.maximum(x[:3], y))),
    "hinge of a magnitude": ("no prox is registered", cp.sum(cp.pos(cp.abs(x) - 1))),
    "unknown atom": ("no prox is registered", cp.log_sum_exp(x)),
    "ellipsoidal norm": ("different amounts", cp.norm2(cp.multiply(w, x))),
    "constant in a norm": ("constant entries", cp.norm2(cp.hstack([x, 1]))),
    "overlap": ("overlap", cp.norm2(x[:4]) + cp.norm2(x[2:])),
    "unnested": ("no joint prox", cp.norm2(x[:4]) + cp.norm2(x[3:])),
    "rows and columns": ("no joint prox", cp.sum(rows) + cp.sum(columns)),
    "two centres": ("different centres", cp.norm2(x) + cp.norm2(x - c)),
    "shifted l1 + l2": ("no joint prox", cp.norm1(x - c) + cp.norm2(x)),
    "huber + l2": ("no joint prox", cp.sum(cp.huber(x)) + cp.norm2(x)),
    "huber + shifted l1": ("another centre", cp.sum(cp.huber(x)) + cp.norm1(x - c)),
    "uneven squares": ("unequally", cp.norm2(x) + w @ cp.square(x)),
    "l2, box": ("no joint prox", cp.norm2(long), long <= 1),
    "l2, attributes": ("no joint prox", cp.norm2(b)),
    "l2, group ball": ("no joint prox", cp.norm(X, "fro"), rows <= 1),
    "l2, l1 ball": ("no joint prox", cp.norm2(x), cp.norm1(x) <= 1),
    "l1, shifted ball": ("no joint prox", cp.norm1(x), cp.norm2(x - c) <= 1),
    "box, ball": ("no joint prox", ZERO, cp.abs(x) <= 1, cp.norm2(x) <= 2),
    "tv + weighted l1": ("no joint prox", cp.tv(x) + w @ cp.abs(x)),
    "tv + partial l1": ("no joint prox", cp.tv(x) + cp.norm1(x[:3])),
    "shifted tv + l1": ("no joint prox", cp.tv(x - c) + cp.norm1(x)),
    "tv + groups": ("no joint prox", cp.tv(x) + sum(slices)),
    "cycle": ("chains", cp.tv(x) + cp.abs(x[0] - x[5])),
    "star": ("chains", cp.norm1(x[1:] - x[0])),
    "two gaps": ("chains", cp.tv(x) + cp.tv(x - c)),
    "image tv": ("not scaled and shifted", cp.tv(X)),
    "norm_inf, lopsided box": ("no joint prox", cp.norm_inf(b)),
    "nuclear + l1": ("no joint prox", cp.normNuc(X) + cp.sum(cp.abs(X))),
    "nuclear of a part": ("repeats or fixes", cp.normNuc(cp.vstack([x, x]))),
    "nuclear, unsymmetric psd": ("no joint prox", cp.normNuc(Q), Q >> 0),
    "psd, nsd": ("no joint prox", ZERO, P << 0),
    "l1, psd": ("no joint prox", cp.sum(cp.abs(P))),
    "epigraph": ("not a box or a ball", ZERO, cp.norm2(x) <= y[0]),
    "hinge budget": ("not a box or a ball", ZERO, cp.sum(cp.pos(x)) <= 1),
    "ellipsoid": ("different amounts", ZERO, w @ cp.square(x) <= 1),
    "cone": ("no projection", ZERO, cp.SOC(y[0], x)),
    "capped simplex": ("not part of the prox", ZERO, cp.sum(p) == 1, p <= 0.3),
}
WITHOUT_JACOBIAN = (
    "nuclear",
    "psd",
    "nested groups",
    "group-l1",
    "groups, l2 ball",
    "tv, l1, ball",
)
CONSTRAINED = [name for name, case in CASES.items() if case[2:]]
MANY_DUALS = (
    "psd twice",
    "norm_inf, box",
    "tv, box",
    "nuclear, psd",
    "groups, nonneg",
    "l1, l1 ball",
)


def sample(name, seed=1):
    _, function, *constraints = CASES[name]
    comparison = ProxComparison(function, constraints)
    generator, size = np.random.default_rng(seed), comparison.layout.size
    step = 0.3 / comparison.plan.metric(generator.uniform(0.3, 3, size))
    return comparison, 1.5 * generator.standard_normal(size), step


@pytest.mark.parametrize("name", CASES)
def test_prox_agrees_with_a_conic_solve(name):
    description, function, *constraints = CASES[name]
    assert sample(name)[0].plan.description == description
    assert check_prox(function, constraints, trials=3) < 2e-5


@pytest.mark.parametrize("name", CASES)
def test_value_is_that_of_the_expression(name):
    comparison, v, step = sample(name)
    given = v.copy()
    values = []
    for point in (np.zeros_like(v), comparison.plan.prox(v, step)):
        comparison.z.value = point
        values.append(comparison.plan.value(point) + comparison.slope @ point)
        offset = 1 if name == "linear" else 0
        assert values[-1] + offset == pytest.approx(comparison.expression.value, abs=1e-12)
    assert np.array_equal(v, given)


@pytest.mark.parametrize("name", CASES)
def test_jacobian_agrees_with_finite_differences(name):
    comparison, v, step = sample(name)
    plan = comparison.plan
    jacobian = plan.jacobian(v, step)
    if jacobian is None:
        assert any(word in name for word in WITHOUT_JACOBIAN)
        return
    matrix = np.diag(jacobian.diagonal)
    if jacobian.labels is not None:
        together = jacobian.labels[:, None] == jacobian.labels
        matrix += together * np.outer(jacobian.left, jacobian.right)
    moves = 1e-6 * np.eye(len(v))
    expected = [(plan.prox(v + move, step) - plan.prox(v - move, step)) / 2e-6 for move in moves]
    np.testing.assert_allclose(matrix, np.transpose(expected), atol=1e-7)


@pytest.mark.parametrize("name", [name for name in CONSTRAINED if name not in MANY_DUALS])
def test_duals_agree_with_cvxpy(name):
    comparison, v, step = sample(name)
    comparison.problem(v, step).solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    duals = comparison.plan.duals(v - step * comparison.slope, step)
    for ours, theirs in zip(comparison.sets, comparison.constraints, strict=True):
        expected = np.ravel(theirs.dual_value).view(float)
        np.testing.assert_allclose(duals[ours], expected, atol=2e-3)


@pytest.mark.parametrize("name", MANY_DUALS)
def test_duals_that_are_not_unique_satisfy_the_optimality_conditions(name):
    comparison, v, step = sample(name)
    comparison.z.value = u = comparison.plan.prox(v, step)
    duals = comparison.plan.duals(v, step)
    for ours, theirs in zip(comparison.sets, comparison.constraints, strict=True):
        dual = duals[ours].reshape(theirs.shape)
        assert (np.linalg.eigvalsh(dual) if ours.kind == "psd" else dual).min() >= -1e-12
        term = cp.sum(cp.multiply(-dual if ours.kind == "psd" else dual, theirs.expr))
        assert term.value == pytest.approx(0, abs=1e-12)
        comparison.expression += term
    comparison.constraints = []
    np.testing.assert_allclose(comparison.reference(v, step), u, atol=2e-5)


@pytest.mark.parametrize("name", [name for name in CONSTRAINED if CASES[name][1] is not ZERO])
def test_projection_leaves_the_function_out(name):
    comparison, v, step = sample(name)
    comparison.expression = ZERO
    expected = comparison.reference(v, step)
    np.testing.assert_allclose(comparison.plan.project(v, step), expected, atol=2e-5)


@pytest.mark.parametrize("name", REFUSED)
def test_unknown_prox_is_refused_with_its_reason(name):
    reason, function, *constraints = REFUSED[name]
    with pytest.raises(NoProx, match=reason):
        check_prox(function, constraints)
