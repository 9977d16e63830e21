"""Nonconvex models solved end to end, against optima known in closed form."""

# The side on which a constraint has its constant is part of the model.
# ruff: noqa: SIM300

import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import least_squares
from support.descent import assert_descends
from support.referee import violation
from support.written import spelling, spelt_parts, written_in

import cvxpy_fpa as fpa

RNG = np.random.default_rng(0)
M, G = RNG.normal(size=(3, 4)), RNG.normal(size=(3, 3, 2)) @ [1, 1j]
Q, K = G.real + G.real.T, G + G.conj().T
c, g, N = np.array([0.3, -0.4, 1.2]), G[0], RNG.normal(size=(2, 3, 2))
sv, eq, ek = np.linalg.svd(M)[1], np.linalg.eigvalsh(Q), np.linalg.eigvalsh(K)


def names():
    """Return new variables for the models below."""
    return {
        **{"x": cp.Variable(3), "y": cp.Variable(3), "s": cp.Variable(), "t": cp.Variable()},
        **{"X": cp.Variable((3, 4)), "T": cp.Variable((2, 3, 2))},
        **{"z": cp.Variable(3, complex=True), "H": cp.Variable((3, 3), hermitian=True)},
        **{"S": cp.Variable((3, 3), symmetric=True), "P": cp.Variable((3, 3), PSD=True)},
    }


def as_problem(goal, constraints):
    return cp.Problem(goal if isinstance(goal, cp.Maximize) else cp.Minimize(goal), constraints)


def solve(problem, **options):
    """Solve, and check that the iterates were feasible and that the objective never worsened."""
    seen = []
    value = problem.solve(method="fpa_retract", callback=seen.append, **options)
    assert problem.status == "optimal"
    assert problem.objective.value == pytest.approx(value, abs=1e-9)
    assert violation(problem) < 1e-7
    assert_descends(problem, seen)
    final = {variable: variable.value for variable in problem.variables()}
    for values in [step.values for step in seen[:3] + seen[3::10]] + [final]:
        for variable, entries in values.items():
            variable.save_value(entries)
        assert violation(problem) < 1e-7
    return value


# Every local minimum of these is global, or the start lies in the best one's basin. norm(c) = 1.3.
# Each gives the objective, the constraints and the best value.
MODELS = {
    "dc_inequalities": [
        lambda x: (cp.sum_squares(x - c), [cp.norm2(x) >= 2], 0.49),
        lambda x: (cp.sum_squares(x - c), [cp.sum_squares(x) >= 4], 0.49),
        lambda x: (cp.sum_squares(x - c), [cp.norm1(x) >= 4], 2.1**2 / 3),
        lambda x: (
            cp.sum_squares(x - c),
            [cp.norm_inf(x) >= 2, cp.abs(x[:2]) <= 1, x[2] >= -1],
            0.64,
        ),
        lambda x: (cp.sum_squares(x - c), [cp.abs(x) >= 1], 0.49 + 0.36),
        lambda x: (cp.norm1(x - c), [cp.square(x) >= 1], 1.3),
        lambda x: (cp.sum_squares(x), [cp.norm1(x) - cp.norm2(x) >= 1], 1 / (3**0.5 - 1) ** 2),
        lambda x: (cp.sum_squares(x - c), [cp.norm1(x) - cp.norm_inf(x) <= 0.1], 2 * 0.3**2),
        lambda s, t: (cp.square(s) + cp.square(t), [cp.square(s) - cp.square(t) >= 1], 1),
        lambda s, t: (cp.square(s - 2) + cp.square(t - 0.5), [cp.minimum(s, t) <= 0], 0.25),
        lambda x, y, t: (
            cp.Maximize(t),
            [cp.abs(x) <= 1, cp.abs(y) <= 1, cp.norm2(x - y) >= t],
            12**0.5,
        ),
    ],
    "smooth_inequalities": [
        lambda s, t: (s + 4 * t, [s * t >= 1, s >= 0, t >= 0], 4),
        lambda x, y: (cp.sum(x + y), [cp.multiply(x, y) >= c**2, x >= 0, y >= 0], 3.8),
        lambda x: (cp.sum(x), [x[0] * x[1] * x[2] >= 8, x >= 0], 6),
        lambda x: (cp.sum(x), [cp.prod(x) >= 8, x >= 0.1], 6),
        lambda s, t: (cp.square(s) + cp.square(t), [s / t >= 2, t >= 1], 5),
        lambda x: (cp.sum_squares(x), [x @ Q @ x >= 1], 1 / eq[-1]),
        lambda x: (cp.sum_squares(x), [cp.quad_form(x, Q) <= -1], -1 / eq[0]),
        lambda x, y: (cp.sum_squares(x) + cp.sum_squares(y), [x @ y >= 3], 6),
        lambda x: (c @ x, [cp.exp(-cp.sum_squares(x)) >= np.exp(-4)], -2.6),
        lambda x: (c @ x, [cp.log(1 + cp.sum_squares(x)) <= np.log(5)], -2.6),
    ],
    "mixtures": [
        lambda x: (
            cp.sum_squares(x - c),
            [cp.norm2(x) >= 2, cp.norm2(x) <= 3, x[2] == 0],
            1.44 + 1.5**2,
        ),
        lambda s, t: (
            cp.square(s) + cp.square(t),
            [s * t >= 1, cp.square(s) - cp.square(t) >= 3.75, s >= 0],
            4.25,
        ),
        lambda x: (
            cp.norm1(x),
            [cp.norm2(x) >= 1, x[0] * x[1] >= 0.5, cp.sum_squares(x) <= 9],
            2**0.5,
        ),
        lambda x: (
            -cp.sum(x),
            [fpa.lorentzian(x, 10) <= 3 * np.log(1.01), cp.norm2(x) >= 1, x[0] == x[1]],
            -3,
        ),
        lambda s, t: (s + t, [fpa.lorentzian(s, 1) <= np.log(5), fpa.rational_loss(t, 1) <= 1], -3),
    ],
    "objectives": [
        lambda x: (cp.quad_form(x, Q), [cp.norm2(x) <= 1], eq[0]),
        lambda x: (cp.Maximize(x @ Q @ x), [cp.sum_squares(x) <= 4], 4 * eq[-1]),
        lambda x, y: (
            cp.Maximize(x @ M[:, :3] @ y),
            [cp.norm2(x) <= 1, cp.norm2(y) <= 1],
            cp.norm(M[:, :3], 2).value,
        ),
        lambda s, t: (cp.square(1 - s) + 100 * cp.square(t - cp.square(s)), [], 0),
        lambda x, y: (
            cp.sum_squares(cp.outer(x, y) - M[:, :3]),
            [],
            np.sum(np.linalg.svd(M[:, :3])[1][1:] ** 2),
        ),
        lambda s: ((cp.square(s) + 4) / s, [s >= 0.1], 4),
        lambda s: (cp.Maximize(s * cp.exp(-s)), [s >= 0], np.exp(-1)),
        lambda x: (cp.Maximize(c @ x / (1 + cp.sum_squares(x))), [], 0.65),
    ],
    "domains": [
        lambda s: (cp.square(s) - 2 * cp.log(s) - cp.square(s) / 2, [], 1 - np.log(2)),
        lambda x: (cp.sum(cp.sqrt(x)), [cp.sum(x) == 4], 2),
        lambda x: (cp.sum(cp.entr(x)), [cp.sum(x) == 1], 0),
        lambda s: (s * cp.log(s), [], -np.exp(-1)),
        lambda x: (cp.sum(cp.inv_pos(x)) - cp.norm1(x), [x <= 2], -4.5),
        lambda s, t: (cp.Maximize(s + t), [cp.sqrt(s) + cp.sqrt(t) <= 2], 4),
        lambda s, t: (cp.square(s + 1), [cp.log(s) * t >= 1, t <= 1, t >= 0], (np.e + 1) ** 2),
    ],
    "empty_interiors": [
        lambda x: (-cp.norm2(x), [cp.norm2(x - c) <= 0], -1.3),
        lambda x: (-cp.sum_squares(x), [x >= c, x <= c], -1.69),
        lambda s, t: (cp.square(t), [s * t >= 3, s == 2], 2.25),
        lambda x: (cp.sum_squares(x - c), [cp.norm1(x) <= cp.sum_largest(cp.abs(x), 2)], 0.09),
        lambda x: (cp.sum_squares(x - c), [fpa.truncated_l1(x, 1) <= 0], 0.25),
        lambda x: (-cp.norm1(x), [cp.norm2(x - c) <= 1.3, cp.norm2(x - 3 * c) <= 1.3], -3.8),
        lambda s, t: (cp.square(s - 2) + cp.square(t - 1), [s * t <= 0, s >= 0, t >= 0], 1),
    ],
    "eliminated_equalities": [
        lambda s, t: (cp.square(t) - 2 * t, [t == cp.square(s)], -1),
        lambda s, t: (t + cp.square(s - 3), [cp.abs(s) == t], 2.75),
        lambda x, y: (cp.sum(y) + cp.sum_squares(x - c), [y == cp.pos(x)], 0.09 + 0.95),
        lambda x, t: (-t, [t == cp.norm2(x - c), cp.norm2(x) <= 1], -2.3),
        lambda x, t: (cp.sum_squares(x), [t == x[0] * x[1], t >= 2], 4),
    ],
    "complex": [
        lambda z: (cp.sum_squares(z - g), [cp.norm2(z) >= 9], (9 - np.linalg.norm(g)) ** 2),
        lambda z: (cp.sum_squares(z - g), [cp.abs(z) >= 5], np.sum((5 - np.abs(g)) ** 2)),
        lambda z: (cp.Maximize(cp.abs(g @ z)), [cp.abs(z) <= 1], np.abs(g).sum()),
        lambda z: (cp.Maximize(cp.sum_squares(K @ z)), [cp.norm2(z) <= 1], np.max(ek**2)),
        lambda z: (cp.real(cp.quad_form(z, K)), [cp.norm2(z) <= 1], ek[0]),
        lambda x: (
            cp.Maximize(cp.norm2(K @ x)),
            [cp.norm2(x) <= 1],
            np.linalg.norm(np.r_[K.real, K.imag], 2),
        ),
        lambda H: (
            cp.real(cp.trace(K @ H)) - cp.norm(H, "fro"),
            [H >> 0, cp.real(cp.trace(H)) == 1],
            ek[0] - 1,
        ),
        lambda H: (cp.sum_squares(H - K) - 2 * cp.lambda_max(H), [], -2 * ek[-1] - 1),
    ],
    "matrices_and_spectra": [
        lambda X: (cp.sum_squares(X - M) - 2 * cp.sigma_max(X), [], -2 * sv[0] - 1),
        lambda X: (cp.sum_squares(X - M) - 2 * cp.normNuc(X), [], -2 * sv.sum() - 3),
        lambda X: (
            cp.sum_squares(X - M) + 9 * (cp.normNuc(X) - cp.sigma_max(X)),
            [],
            np.sum(sv[1:] ** 2),
        ),
        lambda S: (cp.sum_squares(S - Q) + 2 * cp.lambda_min(S), [], 2 * eq[0] - 1),
        lambda S: (
            cp.sum_squares(S - Q) - 2 * cp.lambda_sum_largest(S, 2),
            [],
            -2 * eq[1:].sum() - 2,
        ),
        lambda S: (cp.sum_squares(S - Q), [cp.lambda_max(S) >= 9], (9 - eq[-1]) ** 2),
        lambda P: (cp.trace(Q @ P) + cp.trace(P) - cp.lambda_max(P), [cp.trace(P) == 1], eq[0]),
        lambda P: (cp.Maximize(cp.norm(P, "fro")), [cp.diag(P) == 1], 3),
        lambda P: (cp.log_det(P + np.eye(3)), [cp.trace(P) == 3], np.log(4)),
        lambda X: (
            cp.sum_squares(X - M),
            [cp.norm(X, axis=0) >= 5],
            cp.sum_squares(5 - cp.norm(M, axis=0)).value,
        ),
        lambda T: (cp.sum_squares(T - N) - 2 * cp.sum(cp.abs(T)), [], -2 * np.abs(N).sum() - 12),
        lambda T: (
            cp.sum_squares(T - N),
            [cp.sum(cp.square(T), axis=(0, 1, 2)) >= 81],
            (9 - np.sum(N**2) ** 0.5) ** 2,
        ),
    ],
    "kinks_and_saddles": [
        lambda x: (cp.sum_squares(x) - cp.norm1(x), [], -0.75),
        lambda x: (cp.sum_squares(x) - cp.norm2(x), [], -0.25),
        lambda x: (cp.sum_squares(x) - cp.norm_inf(x), [], -0.25),
        lambda x: (cp.sum_squares(x) - cp.sum(cp.pos(x)), [], -0.75),
        lambda x: (cp.sum_squares(x) - cp.max(x) + cp.min(x), [], -0.5),
        lambda X: (cp.sum_squares(X) - cp.normNuc(X), [], -0.75),
        lambda x: (cp.sum(x**4) - 2 * cp.sum_squares(x), [], -3),
        lambda s, t: (s * t, [cp.abs(s) <= 1, cp.abs(t) <= 1], -1),
        lambda x: (cp.Maximize(cp.sum_squares(x)), [x >= 0, cp.sum(x) == 1], 1),
        lambda x, y: (cp.Maximize(cp.norm2(x - y)), [cp.norm2(x) <= 1, cp.norm2(y) <= 1], 2),
        lambda s, t: (cp.square(s * t - 1), [], 0),
    ],
}


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(model, id=": ".join([kind, *spelt_parts(model)[:2]]))
        for kind in MODELS
        for model in MODELS[kind]
    ],
)
@pytest.mark.parametrize("start", [None, 0.0])
def test_known_optimum(model, start):
    objective, constraints, best = written_in(names(), model)
    problem = as_problem(objective, constraints)
    if start is not None:
        for variable in problem.variables():
            variable.value = np.full(variable.shape, start)
    assert solve(problem) == pytest.approx(best, rel=1e-4, abs=1e-5)
    assert problem.solver_stats.extra_stats["subproblem"] != "dccp"


@pytest.mark.parametrize("model", [models[-1] for models in MODELS.values()], ids=spelling)
def test_known_optimum_on_the_conic_path(model):
    objective, constraints, best = written_in(names(), model)
    problem = as_problem(objective, constraints)
    expected = pytest.approx(best, rel=1e-4, abs=1e-5)
    assert solve(problem, subproblem="conic") == expected


def test_a_start_where_the_violated_constraint_is_flat_is_repaired():
    x = cp.Variable(3)
    problem = as_problem(c @ x, [cp.exp(-cp.sum_squares(x)) >= np.exp(-4)])
    x.value = np.array([50.0, -80, 30])
    assert solve(problem) == pytest.approx(-2.6, rel=1e-4)


@pytest.mark.parametrize("method", ["fpa_retract", "esqm_ls"])
def test_an_unaccelerated_run_does_not_start_on_a_saddle(method):
    x = cp.Variable(3)
    problem = as_problem(cp.quad_form(x, Q), [cp.norm2(x) <= 1])
    assert problem.solve(method=method, accelerate=False) == pytest.approx(eq[0], rel=1e-3)


@pytest.mark.parametrize(
    ("model", "dual"),
    [
        (lambda x: (cp.sum_squares(x - c), [cp.norm2(x) >= 2]), 1.4),
        (lambda x: (cp.sum_squares(x - c), [4 <= cp.sum_squares(x)]), 0.35),
        (lambda x: (cp.sum_squares(x - c), [cp.abs(x) >= 1]), [1.4, 1.2, 0]),
        (lambda s, t: (cp.Maximize(-s - 4 * t), [s * t >= 1, s >= 0, t >= 0]), 2),
        (lambda s: (s, [fpa.lorentzian(s, 1) <= np.log(5)]), 1.25),
        (lambda s, t: (t + cp.square(s - 3), [t == cp.square(s)]), -1),
        (lambda s, t: (t + cp.square(s - 3), [cp.square(s) == t]), 1),
    ],
    ids=spelling,
)
def test_duals_on_the_prox_path(model, dual):
    problem = as_problem(*written_in(names(), model))
    solve(problem, subproblem="prox")
    assert np.shape(problem.constraints[0].dual_value) == np.shape(dual)
    np.testing.assert_allclose(problem.constraints[0].dual_value, dual, atol=1e-3)


@pytest.mark.parametrize(
    "attributes",
    [
        *({name: True} for name in ("nonneg", "nonpos", "pos", "neg", "symmetric", "diag")),
        *({name: True} for name in ("PSD", "NSD", "hermitian", "complex", "imag")),
        {"bounds": [0, None]},
        {"bounds": [-np.inf, np.zeros((3, 3))]},
        {"sparsity": ([0, 1, 2], [1, 1, 0])},
    ],
    ids=lambda attributes: next(iter(attributes)),
)
@pytest.mark.parametrize("subproblem", ["auto", "conic"])
@pytest.mark.filterwarnings("ignore:Reading from a sparse CVXPY expression")
def test_variable_attributes(attributes, subproblem):
    # Over a cone, subtracting twice the norm lengthens the projection by one.
    V = cp.Variable((3, 3), **attributes)
    problem = as_problem(cp.sum_squares(V - K) - 2 * cp.norm(V, "fro"), [])
    cp.Problem(cp.Minimize(cp.sum_squares(V - K))).solve(solver=cp.CLARABEL)
    projection = V.value @ np.eye(3)
    problem.solve(method="fpa_retract", warm_start=False, subproblem=subproblem)
    assert problem.status == "optimal"
    expected = projection * (1 + 1 / np.linalg.norm(projection))
    np.testing.assert_allclose(V.value @ np.eye(3), expected, atol=1e-3)


def regression(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    A, truth = rng.normal(size=(rows, columns)), np.zeros(columns)
    truth[:4] = [3, -2, 2.5, -4]
    return A, A @ truth + 0.1 * rng.normal(size=rows), truth, cp.Variable(columns)


@pytest.mark.parametrize("as_budget", [False, True])
def test_a_concave_loss_with_more_rows_than_columns(as_budget):
    A, b, truth, x = regression(80, 6)
    b[::8] += 50
    loss = fpa.lorentzian(A @ x - b, 0.3)
    fit = least_squares(lambda v: A @ v - b, truth, loss="cauchy", f_scale=0.3, xtol=1e-12)
    least = 2 * fit.cost / 0.3**2
    if not as_budget:
        assert solve(cp.Problem(cp.Minimize(loss)), subproblem="prox") == pytest.approx(least)
        return
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [loss <= 1.05 * least])
    solve(problem, subproblem="prox")
    r = A @ x.value - b
    pull = -problem.constraints[0].dual_value * A.T @ (2 * r / (0.3**2 + r**2))
    np.testing.assert_allclose(pull[:4], np.sign(truth[:4]), atol=1e-3)
    np.testing.assert_array_equal(x.value != 0, truth != 0)


PENALTIES = {
    "l1_minus_l2": lambda x: fpa.l1_minus_l2(x),
    "scad": lambda x: fpa.scad(x, 0.4),
    "mcp": lambda x: fpa.mcp(x, 0.4),
    "capped_l1": lambda x: fpa.capped_l1(x, 1.0),
    "truncated_l1": lambda x: fpa.truncated_l1(x, 4),
    "log_sum": lambda x: fpa.log_sum(x, 0.5),
}


@pytest.mark.parametrize("as_budget", [False, True])
@pytest.mark.parametrize("name", PENALTIES)
def test_penalties_recover_the_support_on_the_prox_path(name, as_budget):
    A, b, truth, x = regression(40, 80)
    misfit, penalty = cp.sum_squares(A @ x - b), PENALTIES[name](x)
    problem = cp.Problem(cp.Minimize(misfit / 80 + 0.3 * penalty))
    if as_budget:
        problem = cp.Problem(cp.Minimize(penalty), [misfit <= 2])
    value = solve(problem)
    assert problem.solver_stats.extra_stats["subproblem"] == "prox"
    np.testing.assert_array_equal(x.value != 0, truth != 0)
    x.value = np.r_[np.linalg.lstsq(A[:, :4], b)[0], np.zeros(76)]
    assert value <= problem.objective.value + 1e-7


@pytest.fixture
def uncompiled_skglm(monkeypatch):
    """Compiling takes far longer than these fits. Other tests must not get this copy."""

    def forget():
        return {n: sys.modules.pop(n) for n in list(sys.modules) if n.split(".")[0] == "skglm"}

    compiled = forget()
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    monkeypatch.setattr("skglm.penalties.separable.bool_", np.bool_)
    yield sys.modules["skglm"]
    forget()
    sys.modules.update(compiled)


@pytest.mark.parametrize(
    ("rows", "columns", "lam"), [(100, 20, 0.02), (100, 20, 0.9), (60, 90, 0.2)]
)
def test_mcp_regression_agrees_with_skglm(rows, columns, lam, uncompiled_skglm):
    A, b, _, x = regression(rows, columns)
    intercept = cp.Variable()
    misfit = cp.sum_squares(A @ x + intercept - (b + 5)) / (2 * rows)
    solve(cp.Problem(cp.Minimize(misfit + fpa.mcp(x, lam, 3.0))), subproblem="prox")
    peer = uncompiled_skglm.MCPRegression(alpha=lam, gamma=3.0, tol=1e-10).fit(A, b + 5)
    np.testing.assert_allclose(x.value, peer.coef_, atol=1e-4)
    np.testing.assert_array_equal(x.value != 0, peer.coef_ != 0)
    assert intercept.value == pytest.approx(peer.intercept_, abs=1e-4)
