"""A proof of infeasibility is found in any units, and never for a feasible model."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpy_fpa as fpa
from cvxpy_fpa.compat.internals import ConeForm
from cvxpy_fpa.compat.reductions import Cone, cones_of
from cvxpy_fpa.frontend import analyse
from cvxpy_fpa.frontend.infeasibility import is_plainly_empty, prove_infeasible
from cvxpy_fpa.interface.outcome import History, Outcome
from cvxpy_fpa.interface.write_back import write_back
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.solver.steps import Stop
from cvxpy_fpa.subproblem.farkas import refine_ray

rng = np.random.default_rng(0)
A, B = rng.standard_normal((4, 6)), rng.standard_normal(4)
TALL, TARGET = rng.standard_normal((30, 6)), rng.standard_normal(30)
LEAST = np.linalg.norm(TALL @ np.linalg.lstsq(TALL, TARGET)[0] - TARGET)


def prove(constraints, limit=1e7, seconds=None):
    analysis = analyse(cp.Problem(cp.Minimize(0), constraints))
    return prove_infeasible(analysis, cp.CLARABEL, {}, limit, Clock(seconds))


def matrix(x):
    return cp.bmat([[x[0], x[1]], [x[1], x[2]]])


# Each is feasible for a positive gap, and infeasible for a negative one.
MODELS = {
    "rows": lambda x, r, gap: [r * (A @ x - B) <= r * gap, r * (A @ x - B) >= 0],
    "equalities": lambda x, r, gap: [r * A @ x == r * B, r * A[0] @ x <= r * (B[0] + gap)],
    "far box": lambda x, r, gap: [x <= 1e12, x >= -1e12, x >= 1, r * cp.sum(x) <= r * (6 + gap)],
    "balls": lambda x, r, gap: [r * cp.norm2(x) <= r, cp.norm2(x - 3 * np.eye(6)[0]) <= 2 + gap],
    "squares": lambda x, r, gap: [r * cp.sum_squares(x) <= r * (6 + gap), cp.sum(x) >= 6],
    "l1": lambda x, r, gap: [r * cp.norm1(x) <= r * (1 + gap), x[0] - x[1] == 1],
    "fit": lambda x, r, gap: [cp.norm2(r * TALL @ x - r * TARGET) <= r * (LEAST + gap)],
    "exp": lambda x, r, gap: [r * cp.sum(cp.exp(x)) <= r * (6 + gap), cp.sum(x) >= 0],
    "log": lambda x, r, gap: [r * cp.sum(cp.log(x)) >= 0, cp.sum(x) <= 6 + gap],
    "domain": lambda x, r, gap: [r * cp.sqrt(x[0]) * x[1] <= r, x[0] <= gap],
    "psd": lambda x, r, gap: [r * matrix(x) >> 0, x[1] == 1, x[0] + x[2] <= 2 + gap],
    "psd corner": lambda x, r, gap: [r * matrix(x) >> 0, x[0] <= gap],
    "power cone": lambda x, r, gap: [cp.PowCone3D(r * x[0], r * x[1], r, 0.3), x <= 1 + gap],
    "convex side": lambda x, r, gap: [r * cp.sum_squares(x) == r * (1 + gap), x[0] >= 1],
    "concave side": lambda x, r, gap: [r * cp.sqrt(x[0]) + r * x[1] == 2 * r, x <= 1 + gap],
    "loss left out": lambda x, r, gap: [r * fpa.lorentzian(x[1:], 1) <= r * x[0], x[0] <= gap],
    "beside a product": lambda x, r, gap: [x[2] * x[3] >= 1, r * x[0] >= r, x[0] <= 1 + gap],
}
UNITS = [(1, 1), (1e-7, 1e7), (1e7, 1e7), (np.logspace(-7, 7, 6), 1e-7)]


@pytest.mark.parametrize("units", range(len(UNITS)))
@pytest.mark.parametrize("name", MODELS)
def test_a_proof_exists_just_when_there_is_no_point(name, units):
    columns, rows = UNITS[units]
    x = cp.multiply(columns, cp.Variable(6))
    assert prove(MODELS[name](x, rows, -0.01)) is not None
    assert prove(MODELS[name](x, rows, 1e-6)) is None


@pytest.mark.parametrize("seed", range(20))
def test_a_planted_point_is_never_refuted(seed):
    rng = np.random.default_rng(seed)
    point = rng.choice([-1, 1], 6) * 10 ** rng.uniform(0, 12, 6)
    rows = rng.standard_normal((9, 6)) * 10 ** rng.uniform(-6, 6, (9, 6))
    rows *= rng.random((9, 6)) < 0.6
    room = np.abs(point) * 10 ** rng.uniform(-9, 3, (2, 6))
    x = cp.Variable(6, bounds=[point - room[0], point + room[1]])
    constraints = [rows[:4] @ x == rows[:4] @ point, rows[4:] @ x <= rows[4:] @ point]
    constraints += [cp.sum_squares(x) <= 1.000001 * point @ point] * (seed % 2)
    assert prove(constraints) is None


FAR = {
    "thin wedge": lambda x: [x[0] - x[1] >= 1, x[0] <= (1 + 1e-12) * x[1]],
    "growth": lambda x: [x[0] >= 1, x[1:] >= 1e3 * x[:-1]],
    "squares": lambda x: [x[0] >= 10, x[1:] >= cp.square(x[:-1])],
    "exp": lambda x: [x[0] >= 60, x[1] >= cp.exp(x[0])],
    "hyperbola": lambda x: [cp.inv_pos(x[0]) <= 1e-12],
    "psd": lambda x: [matrix(x) >> 0, x[0] <= 1e-12, x[1] >= 1],
    "weak column": lambda x: [cp.norm2(np.array([[1, 1], [0, 1e-12]]) @ x[:2] - [0, 1]) <= 0.1],
    "one point": lambda x: [3 * x >= 1, x <= 1 / 3, cp.sum(x) == 2],
    "concave side": lambda x: [cp.sum_squares(x) == 100, cp.norm1(x) <= 11],
}


@pytest.mark.parametrize("name", FAR)
def test_far_and_thin_sets_are_not_empty(name):
    assert prove(FAR[name](cp.Variable(6))) is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("power", [0.5002, 0.4998])
def test_an_exponent_is_not_rounded(power):
    x = cp.Variable(2)
    levels = np.array([50, 0.02]) ** power
    assert prove([x**power >= (1 - 1e-6) * levels, x <= [50, 0.02]]) is None
    assert prove([x**power >= (1 + 1e-4) * levels, x <= [50, 0.02]]) is not None


PLAIN = {
    "negative level": lambda x: [cp.norm2(fpa.operator(A) @ x - B) <= -1e-9],
    "negative loss": lambda x: [fpa.lorentzian(A @ x - B, 1) <= -1],
    "negative l1": lambda x: [cp.norm1(A @ x - B) <= -1],
    "negative square": lambda x: [cp.square(x) == -1],
    "constant": lambda x: [cp.Constant(2) <= 1],
    "zero row": lambda x: [0 * x >= 1],
    "crossed": lambda x: [x >= 1, 2 * x <= 2 - 1e-5],
    "crossed attribute": lambda x: [cp.Variable(nonneg=True) == -1e-30],
    "infinite": lambda x: [x <= -np.inf],
    "domain": lambda x: [cp.log(x) >= -5, x <= -1],
}


@pytest.mark.parametrize("name", PLAIN)
def test_plain_facts_need_neither_a_solver_nor_time(name):
    constraints = PLAIN[name](cp.Variable(6))
    assert is_plainly_empty(analyse(cp.Problem(cp.Minimize(0), constraints)))
    assert prove(constraints, limit=1) == {}
    assert prove(constraints, seconds=0) == {}
    assert prove(constraints) is not None


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, fpa.operator])
def test_the_least_residual_needs_no_solver(wrap):
    residual = wrap(TALL * np.logspace(-3, 3, 6)) @ cp.Variable(6) - TARGET
    assert prove([cp.norm2(residual) <= 0.9999 * LEAST], limit=1) == {}
    assert prove([cp.norm2(residual) <= 1.0001 * LEAST], limit=1) is None


def test_an_elimination_hides_no_convex_constraint():
    x, t = cp.Variable(2), cp.Variable()
    assert prove([t == x[0] * x[1], t + x[0] >= 1, t + x[0] <= 0]) is not None


def test_the_conic_limit_holds():
    assert prove(MODELS["rows"](cp.Variable(6), 1, -1), limit=1) is None


WEIGHTS = np.array([[1, 2], [3, 4]])
# The rays of each are multiples of one.
CERTIFIED = {
    "rows": lambda X: [WEIGHTS @ X[0] >= 1, X[0] @ [4, 6] <= 1],
    "equality": lambda X: [cp.sum(cp.multiply(WEIGHTS, X)) == -1, X >= 0],
    "psd": lambda X: [X + X.T >> 0, cp.trace(X @ (WEIGHTS.T @ WEIGHTS)) <= -1],
}


def written_back(constraints):
    problem = cp.Problem(cp.Minimize(0), constraints)
    outcome = Outcome(Stop.INFEASIBLE, "conic", History().arrays(), 0.0, duals=prove(constraints))
    write_back(problem, analyse(problem), outcome, "fpa_retract", 0.0)
    return [constraint.dual_value for constraint in constraints]


@pytest.mark.parametrize("name", CERTIFIED)
def test_the_multipliers_are_those_of_cvxpy(name):
    constraints = CERTIFIED[name](cp.Variable((2, 2)))
    found = written_back(constraints)
    cp.Problem(cp.Minimize(0), constraints).solve(solver=cp.CLARABEL)
    expected = [constraint.dual_value for constraint in constraints]
    assert [np.shape(dual) for dual in found] == [np.shape(dual) for dual in expected]
    found, expected = np.concatenate(found, axis=None), np.concatenate(expected, axis=None)
    assert found / np.abs(found).max() == pytest.approx(expected / np.abs(expected).max(), abs=1e-5)


def test_the_multipliers_keep_the_lagrangian_positive():
    z = cp.Variable(complex=True)
    equality, disc = written_back([z == 3 + 4j, cp.abs(z) <= 4.9])
    assert disc >= abs(equality)
    assert -(np.conj(equality) * (3 + 4j)).real - 4.9 * disc > 0


def test_a_ray_that_is_small_only_in_norm_is_refused():
    # v >= 1e12 and 1e-13 * v <= 1, which a solver can take for 0 >= 1.
    rows, offset = sp.csr_array([[-1e-12], [1e-13]]), np.array([-1.0, 1.0])
    assert refine_ray(rows, offset, [Cone("nonneg", 2)], np.array([1.0, 1e-9]), Clock()) is None


def test_the_cones_cover_the_rows_in_order():
    w = cp.Variable(4)
    constraints = [
        cp.PowConeND(w[:3], w[3], np.array([0.2, 0.3, 0.5])),
        cp.PowCone3D(w[0], w[1], w[2], 0.25),
        cp.ExpCone(w[0], w[1], w[2]),
        matrix(w) >> 0,
        cp.SOC(w[0], w[1:]),
        w[:2] >= 0,
        w[3] == 0,
    ]
    form = ConeForm(w, None, constraints)
    cones = cones_of(form)
    assert " ".join(cone.kind for cone in cones) == "zero nonneg soc psd exp power power"
    assert [cone.size for cone in cones] == [1, 2, 4, 3, 3, 3, 4] and form.offset.size == 20
    assert [*cones[-2].powers, *cones[-1].powers] == pytest.approx([0.25, 0.75, 0.2, 0.3, 0.5])
