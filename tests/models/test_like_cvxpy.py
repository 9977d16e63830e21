"""Convex models that plain CVXPY solves, against its answers."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms import indicator, scalarize

import cvxpy_fpa as fpa
from cvxpy_fpa.compat import internals

INF = np.inf


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def agrees(objective, constraints=(), duals=False, unit=1.0):
    """Solve both ways and compare. CVXPY's own point is no start for ours."""
    twin, problem = (cp.Problem(objective, list(constraints)) for _ in range(2))
    twin.solve(solver=cp.CLARABEL)
    right = [np.array(c.dual_value) for c in constraints] if duals else []
    problem.solve(method="fpa_retract", warm_start=False)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(twin.solution.opt_val, rel=1e-5, abs=1e-6)
    for constraint in constraints:
        assert np.max(constraint.violation()) <= 1e-6 * unit
    for constraint, dual in zip(constraints, right, strict=False):
        np.testing.assert_allclose(constraint.dual_value, dual, rtol=1e-3, atol=1e-3)
    return problem


@pytest.fixture
def solves(monkeypatch):
    calls, solve = [], internals.ConeForm.solve
    monkeypatch.setattr(internals.ConeForm, "solve", lambda *a: calls.append(1) or solve(*a))
    return calls


def sparse_program(seed, size=120, count=50):
    rng = np.random.default_rng(seed)
    A = sp.random_array((count, size), density=0.08, rng=rng, format="csr")
    root = sp.random_array((size // 4, size), density=0.05, rng=rng)
    x = cp.Variable(size, bounds=[0, 10])
    cost = cp.quad_form(x, root.T @ root, assume_PSD=True) + rng.normal(size=size) @ x
    return x, cp.Minimize(cost), [A @ x == A @ rng.uniform(0, 3, size)]


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_quadratic_program_is_one_conic_solve(seed, solves):
    _, objective, constraints = sparse_program(seed)
    problem = agrees(objective, constraints, duals=True)
    assert problem.solver_stats.extra_stats["subproblem"] == "conic"
    assert len(solves) == 1


def test_quadratic_forms_of_scaled_selections():
    x, root = cp.Variable(6), normal(4, 4)
    picked = cp.multiply([2, -1, 3, 0.5], x[[0, 2, 2, 5]])
    cost = 3 * cp.quad_form(picked, root.T @ root) + cp.quad_over_lin(-2 * x[1:4], 5)
    cost += np.arange(1, 7) @ cp.square(x / 2) + cp.sum_squares(x - 1)
    agrees(cp.Minimize(cost), [normal(3, 6) @ x == 1], duals=True)


@pytest.mark.parametrize("size", [1.0, 1e3])
def test_a_right_hand_side_that_is_a_rounded_zero(size):
    """A circulation, with arcs that must stay empty."""
    rng, nodes, arcs = np.random.default_rng(1), 40, 70
    ends = np.array([rng.choice(nodes, 2, replace=False) for _ in range(arcs)]).T
    incidence = np.eye(nodes)[:, ends[0]] - np.eye(nodes)[:, ends[1]]
    flow = cp.Variable(arcs, bounds=[0, rng.uniform(1e4, 1e5, arcs)])
    supply = incidence @ (size * rng.random(arcs))
    residue = supply - supply / 49 * 49
    assert residue.any()
    balance = incidence @ flow == residue
    agrees(cp.Maximize(rng.random(arcs) @ flow), [balance], unit=1e4)


def test_tiny_right_hand_sides_still_count_where_the_answer_is_tiny():
    x = cp.Variable(3, bounds=[0, 1])
    rows = [x[0] + x[1] == 2e-12, x[1] + x[2] == 3e-12]
    problem = cp.Problem(cp.Minimize(cp.sum(x)), rows)
    problem.solve(method="fpa_retract")
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(3e-12, rel=1e-4, abs=0)


def test_indicators():
    x = cp.Variable(3)
    fit, ball = cp.sum_squares(x - [3, -1, 2]), cp.SOC(cp.Constant(2.0), x)
    agrees(cp.Minimize(fit + 2 * indicator([x >= 0, cp.sum(x) == 2])))
    agrees(cp.Maximize(-fit - indicator([ball])), [x[0] <= 1], duals=True)
    agrees(cp.Minimize(fit), [cp.norm1(x) + indicator([x[0] <= 0.5]) <= 2])
    goals = [cp.Minimize(fit), cp.Minimize(cp.norm1(x))]
    agrees(scalarize.targets_and_priorities(goals, [1, 2], [0, 0], limits=[2.5, 10]))


def test_an_indicator_in_a_nonconvex_objective():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum_squares(x) - indicator([x >= 0.5, x <= 2])))
    assert problem.solve(method="fpa_retract") == pytest.approx(8)


def test_an_indicator_that_rewards_violation_is_refused():
    x = cp.Variable()
    with pytest.raises(fpa.ModelError, match="minimised"):
        cp.Problem(cp.Minimize(cp.square(x) - indicator([x >= 1]))).solve(method="fpa_retract")


def test_perspectives():
    x, s = cp.Variable(3), cp.Variable(nonneg=True)
    agrees(cp.Minimize(cp.perspective(cp.sum_squares(x) + 4, s)), [cp.sum(x) >= 3], duals=True)
    agrees(cp.Maximize(cp.perspective(cp.sum(cp.log(x)), s) - s), [cp.sum(x) <= 6])
    agrees(cp.Maximize(cp.sum(x)), [cp.perspective(cp.log_sum_exp(x), s) <= 1, s >= 0.5])


@pytest.mark.parametrize(
    "f",
    [
        lambda X: cp.sum(X**4) + 1,
        lambda X: cp.sum(cp.power(X, 1.5, approx=False)),
        lambda X: cp.lambda_max(X) - cp.log_det(X),
        lambda X: cp.sum(cp.sqrt(X)),
    ],
)
def test_perspectives_in_each_kind_of_cone(f):
    X, s = cp.Variable((2, 2), symmetric=True), cp.Variable(nonneg=True)
    at = np.array([[3.0, 1.0], [1.0, 5.0]])
    sense = cp.Minimize if f(X).is_convex() else cp.Maximize
    problem = cp.Problem(sense(cp.perspective(f(X), s)), [at == X, s == 2])
    problem.solve(method="fpa_retract")
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(2 * f(cp.Constant(at / 2)).value, rel=1e-5)


def test_a_perspective_at_zero_and_an_empty_one():
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    atom = cp.perspective(cp.norm2(x) + 2, s, f_recession=cp.norm2(x))
    agrees(cp.Minimize(atom), [x >= [3, 4]])
    empty = cp.Problem(cp.Minimize(s), [atom <= 4, x >= [3, 4]])
    empty.solve(method="fpa_retract")
    assert empty.status == cp.INFEASIBLE


def test_a_perspective_follows_its_parameter():
    x, s, price = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x) + price, s)), [x >= 1])
    for price.value in (4.0, 9.0):
        assert problem.solve(method="fpa_retract") == pytest.approx(2 * price.value**0.5, rel=1e-5)


@pytest.mark.parametrize("atom", [cp.abs, cp.square, cp.exp])
def test_some_rows_without_a_bound(atom):
    X, caps = cp.Variable((2, 2)), np.array([[INF, 1.5], [2.0, INF]])
    row = atom(X) <= caps
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 3)), [row])
    problem.solve(method="fpa_retract")
    found, dual = problem.value, row.dual_value
    finite = atom(X)[np.isfinite(caps)] <= caps[np.isfinite(caps)]
    assert found == pytest.approx(cp.Problem(problem.objective, [finite]).solve(), rel=1e-5)
    np.testing.assert_allclose(dual[np.isfinite(caps)], finite.dual_value, rtol=1e-3)
    np.testing.assert_allclose(dual[np.isinf(caps)], 0, atol=1e-8)


def test_infinite_constants_in_maximum_and_minimum():
    x, floor = cp.Variable(3), np.array([-INF, 1.0, -INF])
    fit = cp.sum_squares(x + 3)
    agrees(cp.Minimize(fit + cp.sum(cp.maximum(x, floor))))
    agrees(cp.Minimize(fit + cp.sum(cp.maximum(floor, x[0], -2 * x, floor[[1, 0, 2]]))))
    agrees(cp.Maximize(cp.sum(cp.minimum(-x, -floor)) + cp.minimum(x[0], INF) - fit))


def test_a_floor_that_is_infinite_in_some_solves():
    x, floor = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x + 3) + cp.sum(cp.maximum(x, floor))))
    for floor.value in np.array([[0, 1], [-INF, 1], [-INF, 2], [2, -INF], [0, 1]]):
        right = np.where(np.isinf(floor.value), -3.25, floor.value).sum()
        assert problem.solve(method="fpa_retract") == pytest.approx(right, rel=1e-5)


LONG_ROWS = {
    "running sum": lambda x: cp.cumsum(x) <= 1,
    "equal running sums": lambda x: cp.cumsum(x)[::2] == 1,
    "running sums of a matrix": lambda x: cp.cumsum(cp.reshape(x, (-1, 2), order="C")) >= -1,
    "mean": lambda x: x <= 2 * cp.mean(x) + 1,
}


@pytest.mark.parametrize("name", LONG_ROWS)
def test_rows_that_are_far_larger_as_a_matrix(name):
    x = cp.Variable(400)
    agrees(cp.Minimize(cp.sum_squares(x - normal(400))), [LONG_ROWS[name](x)], duals=True)


@pytest.mark.parametrize("name", LONG_ROWS)
def test_such_rows_are_not_written_out(name):
    x = cp.Variable(2000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - normal(2000))), [LONG_ROWS[name](x)])
    tracemalloc.start()
    try:
        problem.solve(method="fpa_retract")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert problem.status == cp.OPTIMAL
    assert peak < 4 * x.size**2


def test_an_equality_of_symmetric_matrices():
    X, Z = cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), symmetric=True)
    target = normal(3, 3) + normal(3, 3).T
    agrees(cp.Minimize(cp.trace(X) + cp.sum_squares(Z)), [target == X + Z], duals=True)
    A = normal(3, 3, seed=1) - 3 * np.eye(3)
    agrees(cp.Minimize(cp.trace(X)), [-np.eye(3) == A.T @ X + X @ A], duals=True)


def test_an_equality_of_hermitian_matrices():
    X, half = cp.Variable((2, 2), hermitian=True), normal(2, 2) + 1j * normal(2, 2, seed=1)
    tie = half + half.conj().T == X
    cp.Problem(cp.Minimize(cp.sum_squares(X)), [tie]).solve(method="fpa_retract")
    np.testing.assert_allclose(tie.dual_value, -2 * X.value, atol=1e-5)
