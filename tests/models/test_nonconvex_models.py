"""Nonconvex models solved end to end, against optima known in closed form."""

import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import least_squares
from support.descent import assert_descends
from support.referee import violation

import cvxpy_fpa as fpa

RNG = np.random.default_rng(0)
M, G = RNG.normal(size=(3, 4)), RNG.normal(size=(3, 3, 2)) @ [1, 1j]
Q, K = G.real + G.real.T, G + G.conj().T
DATA = {
    **{"M": M, "Q": Q, "K": K, "c": np.array([0.3, -0.4, 1.2]), "g": G[0]},
    **{"sv": np.linalg.svd(M)[1], "eq": np.linalg.eigvalsh(Q), "ek": np.linalg.eigvalsh(K)},
    "N": RNG.normal(size=(2, 3, 2)),
}


def build(objective, constraints, **attributes):
    """Return a problem written in the names below, and those names."""
    scope = {**vars(cp), **DATA, "np": np, "fpa": fpa, "V": cp.Variable(**attributes)}
    scope |= {"x": cp.Variable(3), "y": cp.Variable(3), "s": cp.Variable(), "t": cp.Variable()}
    scope |= {"X": cp.Variable((3, 4)), "T": cp.Variable((2, 3, 2))}
    scope |= {"z": cp.Variable(3, complex=True), "H": cp.Variable((3, 3), hermitian=True)}
    scope |= {"S": cp.Variable((3, 3), symmetric=True), "P": cp.Variable((3, 3), PSD=True)}
    goal = eval(objective, scope)
    goal = goal if isinstance(goal, cp.Maximize) else cp.Minimize(goal)
    return cp.Problem(goal, eval(f"[{constraints}]", scope)), scope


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
MODELS = {
    "dc_inequalities": [
        ("sum_squares(x - c)", "norm2(x) >= 2", "0.49"),
        ("sum_squares(x - c)", "sum_squares(x) >= 4", "0.49"),
        ("sum_squares(x - c)", "norm1(x) >= 4", "2.1**2 / 3"),
        ("sum_squares(x - c)", "norm_inf(x) >= 2, abs(x[:2]) <= 1, x[2] >= -1", "0.64"),
        ("sum_squares(x - c)", "abs(x) >= 1", "0.49 + 0.36"),
        ("norm1(x - c)", "square(x) >= 1", "1.3"),
        ("sum_squares(x)", "norm1(x) - norm2(x) >= 1", "1 / (3**0.5 - 1) ** 2"),
        ("sum_squares(x - c)", "norm1(x) - norm_inf(x) <= 0.1", "2 * 0.3**2"),
        ("square(s) + square(t)", "square(s) - square(t) >= 1", "1"),
        ("square(s - 2) + square(t - 0.5)", "minimum(s, t) <= 0", "0.25"),
        ("Maximize(t)", "abs(x) <= 1, abs(y) <= 1, norm2(x - y) >= t", "12**0.5"),
    ],
    "smooth_inequalities": [
        ("s + 4 * t", "s * t >= 1, s >= 0, t >= 0", "4"),
        ("sum(x + y)", "multiply(x, y) >= c**2, x >= 0, y >= 0", "3.8"),
        ("sum(x)", "x[0] * x[1] * x[2] >= 8, x >= 0", "6"),
        ("sum(x)", "prod(x) >= 8, x >= 0.1", "6"),
        ("square(s) + square(t)", "s / t >= 2, t >= 1", "5"),
        ("sum_squares(x)", "x @ Q @ x >= 1", "1 / eq[-1]"),
        ("sum_squares(x)", "quad_form(x, Q) <= -1", "-1 / eq[0]"),
        ("sum_squares(x) + sum_squares(y)", "x @ y >= 3", "6"),
        ("c @ x", "exp(-sum_squares(x)) >= np.exp(-4)", "-2.6"),
        ("c @ x", "log(1 + sum_squares(x)) <= np.log(5)", "-2.6"),
    ],
    "mixtures": [
        ("sum_squares(x - c)", "norm2(x) >= 2, norm2(x) <= 3, x[2] == 0", "1.44 + 1.5**2"),
        ("square(s) + square(t)", "s * t >= 1, square(s) - square(t) >= 3.75, s >= 0", "4.25"),
        ("norm1(x)", "norm2(x) >= 1, x[0] * x[1] >= 0.5, sum_squares(x) <= 9", "2**0.5"),
        ("-sum(x)", "fpa.lorentzian(x, 10) <= 3 * np.log(1.01), norm2(x) >= 1, x[0] == x[1]", "-3"),
        ("s + t", "fpa.lorentzian(s, 1) <= np.log(5), fpa.rational_loss(t, 1) <= 1", "-3"),
    ],
    "objectives": [
        ("quad_form(x, Q)", "norm2(x) <= 1", "eq[0]"),
        ("Maximize(x @ Q @ x)", "sum_squares(x) <= 4", "4 * eq[-1]"),
        ("Maximize(x @ M[:, :3] @ y)", "norm2(x) <= 1, norm2(y) <= 1", "norm(M[:, :3], 2).value"),
        ("square(1 - s) + 100 * square(t - square(s))", "", "0"),
        ("sum_squares(outer(x, y) - M[:, :3])", "", "np.sum(np.linalg.svd(M[:, :3])[1][1:] ** 2)"),
        ("(square(s) + 4) / s", "s >= 0.1", "4"),
        ("Maximize(s * exp(-s))", "s >= 0", "np.exp(-1)"),
        ("Maximize(c @ x / (1 + sum_squares(x)))", "", "0.65"),
    ],
    "domains": [
        ("square(s) - 2 * log(s) - square(s) / 2", "", "1 - np.log(2)"),
        ("sum(sqrt(x))", "sum(x) == 4", "2"),
        ("sum(entr(x))", "sum(x) == 1", "0"),
        ("s * log(s)", "", "-np.exp(-1)"),
        ("sum(inv_pos(x)) - norm1(x)", "x <= 2", "-4.5"),
        ("Maximize(s + t)", "sqrt(s) + sqrt(t) <= 2", "4"),
        ("square(s + 1)", "log(s) * t >= 1, t <= 1, t >= 0", "(np.e + 1) ** 2"),
    ],
    "empty_interiors": [
        ("-norm2(x)", "norm2(x - c) <= 0", "-1.3"),
        ("-sum_squares(x)", "x >= c, x <= c", "-1.69"),
        ("square(t)", "s * t >= 3, s == 2", "2.25"),
        ("sum_squares(x - c)", "norm1(x) <= sum_largest(abs(x), 2)", "0.09"),
        ("sum_squares(x - c)", "fpa.truncated_l1(x, 1) <= 0", "0.25"),
        ("-norm1(x)", "norm2(x - c) <= 1.3, norm2(x - 3 * c) <= 1.3", "-3.8"),
        ("square(s - 2) + square(t - 1)", "s * t <= 0, s >= 0, t >= 0", "1"),
    ],
    "eliminated_equalities": [
        ("square(t) - 2 * t", "t == square(s)", "-1"),
        ("t + square(s - 3)", "abs(s) == t", "2.75"),
        ("sum(y) + sum_squares(x - c)", "y == pos(x)", "0.09 + 0.95"),
        ("-t", "t == norm2(x - c), norm2(x) <= 1", "-2.3"),
        ("sum_squares(x)", "t == x[0] * x[1], t >= 2", "4"),
    ],
    "complex": [
        ("sum_squares(z - g)", "norm2(z) >= 9", "(9 - np.linalg.norm(g)) ** 2"),
        ("sum_squares(z - g)", "abs(z) >= 5", "np.sum((5 - np.abs(g)) ** 2)"),
        ("Maximize(abs(g @ z))", "abs(z) <= 1", "np.abs(g).sum()"),
        ("Maximize(sum_squares(K @ z))", "norm2(z) <= 1", "np.max(ek**2)"),
        ("real(quad_form(z, K))", "norm2(z) <= 1", "ek[0]"),
        ("Maximize(norm2(K @ x))", "norm2(x) <= 1", "np.linalg.norm(np.r_[K.real, K.imag], 2)"),
        ("real(trace(K @ H)) - norm(H, 'fro')", "H >> 0, real(trace(H)) == 1", "ek[0] - 1"),
        ("sum_squares(H - K) - 2 * lambda_max(H)", "", "-2 * ek[-1] - 1"),
    ],
    "matrices_and_spectra": [
        ("sum_squares(X - M) - 2 * sigma_max(X)", "", "-2 * sv[0] - 1"),
        ("sum_squares(X - M) - 2 * normNuc(X)", "", "-2 * sv.sum() - 3"),
        ("sum_squares(X - M) + 9 * (normNuc(X) - sigma_max(X))", "", "np.sum(sv[1:] ** 2)"),
        ("sum_squares(S - Q) + 2 * lambda_min(S)", "", "2 * eq[0] - 1"),
        ("sum_squares(S - Q) - 2 * lambda_sum_largest(S, 2)", "", "-2 * eq[1:].sum() - 2"),
        ("sum_squares(S - Q)", "lambda_max(S) >= 9", "(9 - eq[-1]) ** 2"),
        ("trace(Q @ P) + trace(P) - lambda_max(P)", "trace(P) == 1", "eq[0]"),
        ("Maximize(norm(P, 'fro'))", "diag(P) == 1", "3"),
        ("log_det(P + np.eye(3))", "trace(P) == 3", "np.log(4)"),
        ("sum_squares(X - M)", "norm(X, axis=0) >= 5", "sum_squares(5 - norm(M, axis=0)).value"),
        ("sum_squares(T - N) - 2 * sum(abs(T))", "", "-2 * np.abs(N).sum() - 12"),
        (
            "sum_squares(T - N)",
            "sum(square(T), axis=(0, 1, 2)) >= 81",
            "(9 - np.sum(N**2) ** 0.5) ** 2",
        ),
    ],
    "kinks_and_saddles": [
        ("sum_squares(x) - norm1(x)", "", "-0.75"),
        ("sum_squares(x) - norm2(x)", "", "-0.25"),
        ("sum_squares(x) - norm_inf(x)", "", "-0.25"),
        ("sum_squares(x) - sum(pos(x))", "", "-0.75"),
        ("sum_squares(x) - max(x) + min(x)", "", "-0.5"),
        ("sum_squares(X) - normNuc(X)", "", "-0.75"),
        ("sum(x**4) - 2 * sum_squares(x)", "", "-3"),
        ("s * t", "abs(s) <= 1, abs(t) <= 1", "-1"),
        ("Maximize(sum_squares(x))", "x >= 0, sum(x) == 1", "1"),
        ("Maximize(norm2(x - y))", "norm2(x) <= 1, norm2(y) <= 1", "2"),
        ("square(s * t - 1)", "", "0"),
    ],
}


@pytest.mark.parametrize(
    ("objective", "constraints", "best"),
    [pytest.param(*m, id=f"{kind}: {m[0]}: {m[1]}") for kind in MODELS for m in MODELS[kind]],
)
@pytest.mark.parametrize("start", [None, 0.0])
def test_known_optimum(objective, constraints, best, start):
    problem, scope = build(objective, constraints)
    if start is not None:
        for variable in problem.variables():
            variable.value = np.full(variable.shape, start)
    assert solve(problem) == pytest.approx(eval(best, scope), rel=1e-4, abs=1e-5)
    assert problem.solver_stats.extra_stats["subproblem"] != "dccp"


@pytest.mark.parametrize(
    ("objective", "constraints", "best"),
    [models[-1] for models in MODELS.values()],
)
def test_known_optimum_on_the_conic_path(objective, constraints, best):
    problem, scope = build(objective, constraints)
    expected = pytest.approx(eval(best, scope), rel=1e-4, abs=1e-5)
    assert solve(problem, subproblem="conic") == expected


def test_a_start_where_the_violated_constraint_is_flat_is_repaired():
    problem, scope = build("c @ x", "exp(-sum_squares(x)) >= np.exp(-4)")
    scope["x"].value = np.array([50.0, -80, 30])
    assert solve(problem) == pytest.approx(-2.6, rel=1e-4)


@pytest.mark.parametrize("method", ["fpa_retract", "esqm_ls"])
def test_an_unaccelerated_run_does_not_start_on_a_saddle(method):
    problem, _ = build("quad_form(x, Q)", "norm2(x) <= 1")
    assert problem.solve(method=method, accelerate=False) == pytest.approx(DATA["eq"][0], rel=1e-3)


@pytest.mark.parametrize(
    ("objective", "constraints", "dual"),
    [
        ("sum_squares(x - c)", "norm2(x) >= 2", 1.4),
        ("sum_squares(x - c)", "4 <= sum_squares(x)", 0.35),
        ("sum_squares(x - c)", "abs(x) >= 1", [1.4, 1.2, 0]),
        ("Maximize(-s - 4 * t)", "s * t >= 1, s >= 0, t >= 0", 2),
        ("s", "fpa.lorentzian(s, 1) <= np.log(5)", 1.25),
        ("t + square(s - 3)", "t == square(s)", -1),
        ("t + square(s - 3)", "square(s) == t", 1),
    ],
)
def test_duals_on_the_prox_path(objective, constraints, dual):
    problem, _ = build(objective, constraints)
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
    problem, scope = build(
        "sum_squares(V - K) - 2 * norm(V, 'fro')", "", shape=(3, 3), **attributes
    )
    V = scope["V"]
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
