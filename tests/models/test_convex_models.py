"""Convex models solved end to end: values and duals against Clarabel."""

# The side on which a constraint has its constant is part of the model.
# ruff: noqa: SIM300

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit
from support.written import spelling, written_in

import cvxpy_fpa as fpa

RNG = np.random.default_rng(0)
A, B, T = RNG.normal(size=(7, 12)), RNG.normal(size=(5, 12)), RNG.normal(size=(30, 12))
truth = RNG.normal(size=12) * (np.arange(12) % 3 == 0)
b, d = A @ truth + 0.05 * RNG.normal(size=7), B @ truth
labels = np.sign(T @ truth + 0.3 * RNG.normal(size=30))
counts = RNG.poisson(np.exp(T @ truth / 3))
w, c = RNG.uniform(0.5, 2, 12), RNG.normal(size=12) / 2
poisson_level = np.sum(np.exp(T @ truth / 3) - counts * (T @ truth) / 3)


def names():
    """Return new variables, and the expressions of them that the models below are written in."""
    x = cp.Variable(12)
    return {
        **{"x": x, "X": cp.Variable((3, 4)), "S": cp.Variable((4, 4), symmetric=True)},
        **{"z": cp.Variable(12, complex=True), "t": cp.Variable(), "r": A @ x - b},
        "logit": cp.sum(cp.logistic(-cp.multiply(labels, T @ x))),
        "poisson": cp.sum(cp.exp(T @ x / 3)) - counts @ T @ x / 3,
    }


def build(model, scope=None):
    goal, constraints = written_in(scope or names(), model)
    return cp.Problem(goal if isinstance(goal, cp.Maximize) else cp.Minimize(goal), constraints)


def duals(problem):
    return [dual.value for constraint in problem.constraints for dual in constraint.dual_variables]


def clarabel(problem):
    """Return Clarabel's value and duals, and clear the duals so that ours must be written."""
    twin = cp.Problem(problem.objective, problem.constraints)
    twin.solve(solver=cp.CLARABEL)
    assert twin.status in cp.settings.SOLUTION_PRESENT
    answer = SimpleNamespace(value=twin.value, duals=duals(twin))
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.value = None
    return answer


def check(problem, path=None, unique_duals=None, **options):
    """Solve from no start, and compare the value and the first ``unique_duals`` duals."""
    expected = clarabel(problem)
    value = problem.solve(method="fpa_retract", warm_start=False, **options)
    assert problem.status == "optimal"
    assert value == pytest.approx(expected.value, rel=1e-4, abs=1e-7)
    assert max(np.max(constraint.residual) for constraint in problem.constraints) < 1e-6
    for constraint in problem.constraints:
        if not isinstance(constraint, cp.SOC):
            assert all(np.shape(dual.value) == dual.shape for dual in constraint.dual_variables)
    for ours, theirs in list(zip(duals(problem), expected.duals, strict=True))[:unique_duals]:
        np.testing.assert_allclose(ours, theirs, atol=1e-2 * np.abs(theirs).max() + 1e-5)
    assert path in (None, problem.solver_stats.extra_stats["subproblem"])


PROX_MODELS = [
    lambda x, r: (cp.norm1(x), [cp.norm2(r) <= 0.5]),
    lambda x, logit: (cp.norm1(x), [logit <= 8]),
    lambda x, poisson: (cp.norm1(x), [poisson <= poisson_level]),
    lambda x, r: (cp.norm1(x), [cp.sum_squares(r) <= 0.25, x >= -0.6, x <= 0.7]),
    lambda x, r: (
        cp.sum(cp.norm(cp.reshape(x, (3, 4), order="F"), 2, axis=0)),
        [cp.norm2(r) <= 0.5],
    ),
    lambda x, logit: (
        fpa.group_norm(x, 3),
        [logit <= 12, cp.max(cp.norm(cp.reshape(x, (3, 4), order="F"), 2, axis=0)) <= 0.9],
    ),
    lambda x, r: (cp.norm2(x) + 0.5 * cp.norm1(x), [cp.norm2(r) <= 0.5]),
    lambda x, logit: (cp.norm2(x) + cp.norm_inf(x), [logit <= 10]),
    lambda x, r: (cp.Maximize(3 - 2 * cp.norm1(x)), [0.5 >= cp.norm2(r)]),
    lambda x: (cp.Maximize(c @ x), [cp.sum_squares(T @ x - 1) <= 40]),
    lambda x, t: (cp.norm1(x), [cp.norm2(T @ x + t - T @ truth - 5) <= 1]),
    lambda x, r, logit: (
        cp.norm1(x),
        [cp.norm2(r) <= 0.5, cp.sum_squares(B @ x - d) <= 0.1, logit <= 9],
    ),
    lambda x, r, logit: (
        cp.norm1(x),
        [cp.norm2(r) <= 0.5, logit <= 9, cp.sum(x) == 1, B[:2] @ x == d[:2]],
    ),
    lambda x, r: (cp.norm1(x), [cp.norm2(r) <= 0.5, 1 == cp.sum(x), B @ x >= d - 0.1]),
    lambda x, r: (cp.norm1(x), [cp.square(r) <= 0.04]),
    lambda x, r: (cp.norm1(x), [cp.norm(cp.reshape(r[:6], (2, 3), order="C"), 2, axis=0) <= 0.2]),
    lambda x: (cp.norm1(x), [A @ x == b]),
    lambda x, r: (cp.norm1(x), [cp.sum(cp.huber(r, 0.1)) <= 0.2]),
    lambda x: (cp.norm1(x), [cp.quad_form(x - truth, T.T @ T) <= 2]),
    lambda x: (cp.norm1(x), [cp.log_sum_exp(T @ (x - truth)) <= 3.6]),
    lambda x: (cp.norm1(x), [cp.norm2(sp.csr_array(A * (np.abs(A) > 0.5)) @ x - b) <= 0.5]),
    lambda x, r: (cp.norm1(x - c), [cp.norm2(r) <= 1000]),
    lambda x, r: (cp.sum_squares(r) + cp.norm1(x), [x >= -0.1]),
    lambda x, logit: (logit + cp.norm1(x), [cp.sum(x) == 0]),
    lambda x: (cp.sum_squares(T @ x - labels), [x >= 0, cp.sum(x) == 1]),
    lambda x: (cp.sum_squares(T @ x - labels), [3 * cp.norm1(x) <= 1]),
    lambda x: (cp.sum_squares(T @ x - labels), [cp.norm2(x) <= 0.2]),
    lambda x: (cp.sum_squares(T @ x - labels), [cp.abs(x) <= 0.1]),
    lambda X: (
        cp.sum_squares(X - A[:3, :4]),
        [cp.square(X) <= 0.3, cp.sum(X, axis=0, keepdims=True) == 0.1],
    ),
    lambda S: (cp.sum_squares(S - T[:4, :4]), [S >> 0, cp.trace(S) == 1]),
    lambda z: (cp.norm1(z), [cp.norm2((A + 1j * T[:7]) @ z - b) <= 0.5]),
]


@pytest.mark.parametrize("subproblem", ["auto", "conic"])
@pytest.mark.parametrize("model", PROX_MODELS, ids=spelling)
def test_values_and_duals(model, subproblem):
    path = "prox" if subproblem == "auto" else "conic"
    check(build(model), path, subproblem=subproblem)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, r: (cp.norm1(T @ x - labels), [cp.norm2(r) <= 0.5]),
        lambda x, r: (cp.norm2(x[:8]) + cp.norm2(x[4:]), [cp.norm2(r) <= 0.5]),
        lambda x, r: (cp.norm1(x), [cp.norm1(r) <= 1]),
        lambda x, r: (cp.norm1(x), [cp.norm_inf(A.T @ r) <= 1]),
        lambda x, t, r: (cp.norm1(x) + t, [cp.SOC(t, r)]),
        lambda x, t, r: (cp.norm1(x) + 2 * t, [cp.norm2(r) <= t]),
        lambda x, t, r: (
            cp.norm1(x) + t,
            [cp.ExpCone(x[0], cp.Constant(1), t), cp.norm2(r) <= 0.5],
        ),
        lambda x, t, r: (
            cp.norm1(x) + t,
            [cp.PowCone3D(t, cp.Constant(1), x[0] + 2, 0.4), cp.norm2(r) <= 0.5],
        ),
        lambda x, r: (
            cp.norm1(x),
            [cp.NonNeg(x + 0.3), cp.Zero(cp.sum(x) - 1), cp.norm2(r) <= 0.5],
        ),
        lambda S: (cp.lambda_max(S), [cp.sum_squares(S - T[:4, :4]) <= 15]),
        lambda S: (
            cp.trace(S) + cp.sum(cp.abs(S)),
            [S >> T[:4, :4].T @ T[:4, :4], cp.sum_squares(S) <= 1000],
        ),
        lambda x: (cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1, c @ x >= 0.2]),
        lambda x: (cp.Maximize(w @ cp.log(x)), [cp.sum_squares(T @ x) <= 4]),
        lambda S: (cp.Maximize(cp.log_det(S)), [cp.sum_squares(T[:6, :4] @ S) <= 4]),
        lambda x: (cp.Maximize(cp.geo_mean(x[:4])), [cp.sum_squares(x) <= 1]),
        lambda z: (cp.norm1(z), [(A + 1j * T[:7]) @ z == b + 1j]),
    ],
    ids=spelling,
)
def test_cones_domains_and_terms_with_no_prox(model):
    check(build(model))


def test_a_tiny_budget_stays_on_the_prox_path():
    rng, x = np.random.default_rng(3), cp.Variable(150)
    budget = cp.norm2(rng.normal(size=(45, 150)) @ x - rng.normal(size=45)) <= 1e-4
    check(cp.Problem(cp.Minimize(cp.norm1(x)), [budget]), "prox")


@pytest.mark.parametrize("kept", [[0], [1], [0, 1]])
def test_kept_constraints_keep_their_duals(kept):
    problem = build(lambda x, r, logit: (cp.norm1(x), [cp.norm2(r) <= 0.5, logit <= 7]))
    check(problem, "conic", keep=[problem.constraints[i] for i in kept])


@pytest.mark.parametrize("solver", ["SCS", "OSQP", "HIGHS"])
def test_other_conic_solvers(solver):
    problem = build(lambda x, r: (cp.norm1(B @ x) + cp.norm1(x), [cp.norm2(r) <= 0.5, x >= -0.5]))
    check(problem, "conic", solver=solver, subproblem="conic")


FUNCTIONS = [
    lambda x: (cp.norm1(x), []),
    lambda x: (w @ cp.abs(x), []),
    lambda x: (cp.norm1(cp.multiply(w, x - c)), []),
    lambda S: (cp.sum(cp.abs(S)), []),
    lambda x: (cp.sum(cp.pos(1 - x)), []),
    lambda x: (w @ cp.neg(x - 1), []),
    lambda x: (cp.sum(cp.maximum(0.3 * x, -0.7 * x)), []),
    lambda x: (cp.sum(cp.huber(x - c, 0.5)), []),
    lambda x: (cp.sum_squares(x - c), []),
    lambda x: (w @ cp.square(x), []),
    lambda x: (cp.norm2(x) ** 2, []),
    lambda x: (cp.quad_form(x, np.diag(w)), []),
    lambda x: (cp.norm2(x - c), []),
    lambda X: (cp.norm(X, "fro"), []),
    lambda X: (cp.sum(cp.norm(X, 2, axis=0)), []),
    lambda X: (cp.mixed_norm(X, 2, 1), []),
    lambda x: (cp.norm2(x[:2]) + 3 * cp.norm2(x[2:]), []),
    lambda z: (cp.norm1(z), []),
    lambda x: (cp.norm_inf(x), []),
    lambda x: (cp.max(cp.abs(x)), []),
    lambda x: (cp.sum_largest(cp.abs(x), 2), []),
    lambda x: (cp.tv(x), []),
    lambda x: (cp.norm1(cp.diff(x)), []),
    lambda X: (cp.sum(cp.abs(cp.diff(X, axis=0))), []),
    lambda X: (cp.normNuc(X), []),
    lambda S: (cp.normNuc(S), []),
    lambda x: (cp.norm1(np.diff(np.eye(12), axis=0) @ x), []),
    lambda x: (w[1:] @ cp.abs(cp.diff(x)), []),
    lambda x: (
        fpa.group_norm(x, [[0, 5], [1, 2, 3, 4], [6], [7, 8, 9, 10, 11]], [1, 2, 0.5, 3]),
        [],
    ),
    lambda x: (cp.norm1(x) + 0.5 * cp.sum_squares(x), []),
    lambda x: (cp.norm1(x) + cp.norm2(x), []),
    lambda x: (cp.norm1(x) + fpa.group_norm(x, 3), []),
    lambda x: (cp.norm2(x) + cp.norm2(x[:4]), []),
    lambda x: (cp.norm1(x) + 4 * cp.norm_inf(x), []),
    lambda x: (cp.tv(x) + 0.5 * cp.norm1(x), []),
    lambda x: (cp.sum(cp.huber(x, 0.5)) + cp.norm1(x), []),
    lambda x: (3 * cp.norm1(1 - 2 * x) + c @ x, []),
    lambda x: (cp.norm1(x[:6]) + cp.norm_inf(x[6:]), []),
    lambda X: (cp.normNuc(X - 1) + cp.sum_squares(X), []),
    lambda x: (cp.norm1(x[:9]), []),
    lambda x: (cp.normNuc(cp.reshape(x, (4, 3), order="C")), []),
]
SETS = [
    lambda x: (None, [x >= 0]),
    lambda x: (None, [x <= c]),
    lambda x: (None, [x[0] == 1]),
    lambda x: (None, [cp.abs(x - c) <= w / 4]),
    lambda x: (None, [cp.norm_inf(x) <= 0.3]),
    lambda x: (None, [cp.max(x) <= 0.1]),
    lambda x: (None, [cp.norm2(x - c) <= 1]),
    lambda x: (None, [cp.sum_squares(x) <= 0.5]),
    lambda X: (None, [cp.max(cp.norm(X, 2, axis=1)) <= 0.5]),
    lambda X: (None, [cp.sum(cp.square(X), axis=0) <= 0.2]),
    lambda z: (None, [cp.abs(z) <= 0.2]),
    lambda x: (None, [cp.norm1(x) <= 1]),
    lambda x: (None, [w @ cp.abs(x - c) <= 1]),
    lambda X: (None, [cp.mixed_norm(X, 2, 1) <= 1]),
    lambda z: (None, [cp.norm1(z) <= 1]),
    lambda x: (None, [x >= 0, cp.sum(x) == 1]),
    lambda x: (None, [x >= 0, w @ x <= 1]),
    lambda X: (None, [X >= 0, cp.sum(X, axis=1) == 1]),
    lambda S: (None, [S >> 0, cp.trace(S) <= 2]),
    lambda x: (None, [x >= 0, cp.norm1(x) <= 1]),
]
PAIRS = [
    lambda x: (cp.norm1(x), [x >= -0.2, x <= 0.3]),
    lambda x: (fpa.group_norm(x, 3), [x >= 0]),
    lambda x: (cp.norm1(x), [cp.norm(cp.reshape(x, (3, 4), order="F"), 2, axis=0) <= 0.4]),
    lambda x: (cp.norm2(x), [cp.norm2(x) <= 3]),
    lambda x: (cp.tv(x), [x >= -0.2, x <= 0.3]),
    lambda x: (cp.sum_largest(cp.abs(x), 3), [cp.abs(x) <= 0.3]),
    lambda S: (cp.normNuc(S), [S >> 0]),
    lambda x: (w @ cp.abs(x - c), [x >= 0, cp.sum(x) == 1]),
]


@pytest.mark.parametrize("model", FUNCTIONS + SETS + PAIRS, ids=spelling)
def test_catalogue_under_a_least_squares_budget(model):
    function, sets = written_in(names(), model)
    problem = cp.Problem(cp.Minimize(0 if function is None else function), sets)
    (variable,) = problem.variables()
    rng = np.random.default_rng(1)
    entries = cp.vec(variable, order="F")
    A, b = rng.normal(size=(20, variable.size)), 2 * rng.normal(size=20)
    misfit = cp.sum_squares(A @ entries - b * (1 + 0.5j if variable.is_complex() else 1))
    slope = rng.normal(size=variable.size) @ (cp.real(entries) if entries.is_complex() else entries)
    least = cp.Problem(cp.Minimize(misfit), problem.constraints).solve(solver=cp.CLARABEL)
    goal = cp.Minimize(slope) if function is None else problem.objective
    budgeted = cp.Problem(goal, [misfit <= 1.1 * least, *problem.constraints])
    check(budgeted, "prox", unique_duals=1, subproblem="prox")


GROUP_SPELLINGS = [
    lambda x: cp.sum(cp.norm(cp.reshape(x, (3, 4), order="F"), 2, axis=0)),
    lambda x: cp.norm1(cp.norm(cp.reshape(x, (3, 4), order="F"), 2, axis=0)),
    lambda x: np.ones(4) @ cp.norm(cp.reshape(x, (3, 4), order="F"), 2, axis=0),
    lambda x: cp.sum(cp.norm(cp.reshape(x, (4, 3), order="C"), axis=1)),
    lambda x: cp.mixed_norm(cp.reshape(x, (4, 3), order="C"), 2, 1),
    lambda x: cp.sum([cp.norm2(x[i : i + 3]) for i in range(0, 12, 3)]),
    lambda x: cp.sum(cp.hstack([cp.norm2(x[i : i + 3]) for i in range(0, 12, 3)])),
    lambda x: cp.norm1(cp.vstack([cp.norm2(x[i : i + 3]) for i in range(0, 12, 3)])),
    lambda x: cp.sum(cp.norm(cp.vstack([x[0::3], x[1::3], x[2::3]]), 2, axis=0)),
    lambda x: fpa.group_norm(x, np.arange(12) // 3),
]
BUDGET_SPELLINGS = [
    lambda r: 0.5 >= cp.norm(r),
    lambda r: cp.norm(r) ** 2 <= 0.25,
    lambda r: cp.square(cp.norm(r)) <= 0.25,
    lambda r: cp.sum_squares(r) <= 0.25,
    lambda r: cp.sum(r**2) <= 0.25,
    lambda x: cp.sum(cp.square(b - A @ x)) <= 0.25,
    lambda r: 4 * cp.norm(r) <= 2,
    lambda r: cp.norm(r) - 0.5 <= 0,
    lambda r: 0 <= 0.5 - cp.norm(r),
    lambda r: -cp.norm(r) >= -0.5,
    lambda r: cp.sum_squares(r) / 0.25 <= 1,
    lambda r: cp.norm(2 * r) <= 1,
    lambda r: 0.5 * cp.sum_squares(r) + 1 <= 1.125,
    lambda r: cp.quad_over_lin(r, 0.5) <= 0.5,
    lambda r: cp.pnorm(r, 2) <= 0.5,
    lambda r: cp.quad_form(r, np.eye(7)) <= 0.25,
    lambda x: cp.norm(x @ A.T - b) <= 0.5,
    lambda r: cp.NonNeg(0.5 - cp.norm(r)),
]


@pytest.mark.parametrize(
    ("objective", "budget"),
    [(objective, lambda r: cp.norm2(r) <= 0.5) for objective in GROUP_SPELLINGS]
    + [(GROUP_SPELLINGS[0], budget) for budget in BUDGET_SPELLINGS],
    ids=spelling,
)
def test_the_spelling_changes_neither_path_nor_answer(objective, budget):
    scope = names()
    build(lambda x, r: (fpa.group_norm(x, 3), [cp.norm2(r) <= 0.5]), scope).solve(
        method="fpa_retract"
    )
    usual = scope["x"].value
    check(
        cp.Problem(cp.Minimize(written_in(scope, objective)), [written_in(scope, budget)]), "prox"
    )
    np.testing.assert_allclose(scope["x"].value, usual, atol=1e-4)


def test_a_registered_prox_moves_a_model_to_the_prox_path():
    problem = build(
        lambda x, r: (2 * cp.max(x - c) + 0.1 * cp.sum_squares(x), [cp.norm2(r) <= 0.5])
    )
    check(problem, "conic")

    @fpa.register_prox(cp.max)
    def prox_max(v, step, atom):
        descending = np.sort(v, axis=None)[::-1]
        return np.minimum(v, np.max((np.cumsum(descending) - step) / np.arange(1, v.size + 1)))

    try:
        check(problem, "prox")
    finally:
        fpa.unregister_prox(cp.max)
    check(problem, "conic")


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize(
    "model",
    [
        lambda x, logit: (cp.norm1(x), [logit <= 8]),
        lambda x, logit: (logit + cp.norm1(x), [x >= -0.2]),
    ],
    ids=["model0", "model1"],
)
def test_a_smooth_function_of_ones_own(model, convex):
    scope = names()
    expected = clarabel(build(model, scope))
    margins = -cp.multiply(labels, T @ scope["x"])
    scope["logit"] = fpa.smooth_function(margins, lambda v: np.logaddexp(0, v).sum(), expit, convex)
    problem = build(model, scope)
    value = problem.solve(method="fpa_retract", warm_start=False, subproblem="prox")
    assert problem.status == "optimal"
    assert value == pytest.approx(expected.value, rel=1e-4)
    np.testing.assert_allclose(duals(problem), expected.duals, rtol=1e-2, atol=1e-4)
