"""ADMM alone: its points and multipliers, against closed forms and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxpy_fpa.prox.operators import GroupBalls, GroupNorms, Intervals, Kinked, Squared
from cvxpy_fpa.subproblem.splitting.admm import ADMM
from cvxpy_fpa.subproblem.splitting.program import Part, Quadratic, SeparableQuadratic, SplitProgram

N = 6
RNG = np.random.default_rng(0)
A, B, TARGET = RNG.normal(size=(10, N)), RNG.normal(size=10), np.array([3, -2, 0.4, 0, -0.9, 1.5])
EYE, ZERO, ONES = sp.eye_array(N, format="csr"), np.zeros(N), np.ones(N)
DIFFERENCES = sp.csr_array(np.diff(np.eye(N), axis=0))


def l1(matrix=EYE, offset=0.0, weight=1.0):
    ones = np.ones(matrix.shape[0])
    return Part(Kinked(0 * ones, 0 * ones, -weight * ones, weight * ones), matrix, offset * ones)


def between(low, high, matrix=EYE):
    ones = np.ones(matrix.shape[0])
    return Part(Intervals(low * ones, high * ones), matrix, 0 * ones)


def admm_for(*parts, unit=1.0, cost=1.0):
    return ADMM(
        SplitProgram(parts, SeparableQuadratic(ZERO, ZERO, ZERO, 0.0)), unit * ONES, cost, ZERO
    )


def pull(target=TARGET, curvature=1.0):
    """Return ``curvature @ (x - target)**2 / 2``, but for a constant."""
    return Quadratic(curvature * ONES, -curvature * target)


def settle(admm, quadratic, reviews=True):
    for _ in range(200):
        now = admm.run(quadratic, 10)
        if reviews:
            admm.review(now, 1.0)
    return now


def shrunk(v, by=1.0):
    return np.sign(v) * np.maximum(np.abs(v) - by, 0)


@pytest.mark.parametrize("reviews", [False, True])
@pytest.mark.parametrize(("unit", "cost"), [(1, 1), (1e-6, 1e6), (1e6, 1e-6)])
def test_soft_thresholding_in_any_units(unit, cost, reviews):
    admm = admm_for(l1(weight=cost / unit), unit=unit, cost=cost)
    now = settle(admm, pull(unit * TARGET, cost / unit**2), reviews)
    assert_allclose(now.x / unit, shrunk(TARGET), atol=1e-9)
    assert_allclose(now.y * unit / cost, np.clip(TARGET, -1, 1), atol=1e-9)
    assert ((now.z == 0) == (shrunk(TARGET) == 0)).all()


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_projection_on_equalities_and_its_multipliers(form):
    rows, level = A[:3], B[:3]
    multipliers = np.linalg.solve(rows @ rows.T, rows @ TARGET - level)
    now = settle(admm_for(between(level, level, form(rows))), pull(), reviews=False)
    assert_allclose(now.x, TARGET - multipliers @ rows, atol=1e-9)
    assert_allclose(now.y, multipliers, atol=1e-9)


def test_least_squares_needs_no_quadratic():
    now = settle(admm_for(Part(Squared(np.ones(10)), A, -B)), pull(curvature=0.0))
    assert_allclose(now.x, np.linalg.lstsq(A, B)[0], atol=1e-9)


PROGRAMS = {
    "an l1 fit": ([l1(A, -B)], lambda x: (cp.norm1(A @ x - B), [])),
    "total variation in a box": (
        [l1(DIFFERENCES), between(-0.1, 1)],
        lambda x: (cp.tv(x), [x >= -0.1, x <= 1]),
    ),
    "dense groups before sparse rows": (
        [Part(GroupNorms(np.ones(5), 2), A, -B), l1(weight=0.3)],
        lambda x: (cp.mixed_norm((A @ x - B).reshape((5, 2), "C"), 2, 1) + 0.3 * cp.norm1(x), []),
    ),
    "a ball and a plane": (
        [Part(GroupBalls(np.array([4.0]), 10), A, -B), between(1, 1, ONES[None])],
        lambda x: (0, [cp.norm2(A @ x - B) <= 4, cp.sum(x) == 1]),
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_several_blocks_agree_with_clarabel(name):
    (parts, written), x, curvature = PROGRAMS[name], cp.Variable(N), np.linspace(0.5, 3, N)
    cost, constraints = written(x)
    problem = cp.Problem(cp.Minimize(cost + curvature @ (x - TARGET) ** 2 / 2), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    admm = admm_for(*parts)
    now = settle(admm, pull(curvature=curvature))
    assert_allclose(now.x, x.value, atol=1e-4)
    force = curvature * (now.x - TARGET)
    for part, block in zip(parts, admm.program.blocks, strict=True):
        assert_allclose(now.z[block.rows], part.matrix @ now.x + part.offset, atol=1e-8)
        force += now.y[block.rows] @ part.matrix
    assert_allclose(force, 0, atol=1e-8)


def test_the_multipliers_are_subgradients_long_before_the_end():
    admm = admm_for(l1(A, -B))
    for _ in range(8):
        for now in (admm.run(pull(), 1), admm.look()):
            assert np.abs(now.y).max() <= 1 + 1e-12
            assert now.y @ now.z == pytest.approx(np.abs(now.z).sum())
            assert_allclose(now.image, A @ now.x - B, atol=1e-10)


def test_a_restart_at_the_solution_stays_there():
    admm = admm_for(l1())
    admm.restart(shrunk(TARGET), np.clip(TARGET, -1, 1))
    assert_allclose(admm.run(pull(), 3).x, shrunk(TARGET), atol=1e-12)


@pytest.mark.parametrize("curvature", [0.5, 1, 2, 100])
def test_the_next_subproblem_owes_nothing_to_the_last(curvature):
    admm = admm_for(l1())
    settle(admm, pull())
    now = settle(admm, pull(-TARGET, curvature))
    assert_allclose(now.x, shrunk(-TARGET, 1 / curvature), atol=1e-9)


@pytest.mark.parametrize(("weight", "count"), [(1.0, 1), (0.5, 500)])
def test_another_program_goes_on_from_an_adopted_state(weight, count):
    first, second = admm_for(l1()), admm_for(l1(weight=weight))
    settle(first, pull())
    second.adopt(first)
    assert_allclose(second.run(pull(), count).x, shrunk(TARGET, weight), atol=1e-9)


def test_a_margin_tightens_a_set():
    admm = admm_for(between(-1, 1))
    admm.margins[:] = 0.25
    assert_allclose(settle(admm, pull()).x, np.clip(TARGET, -0.75, 0.75), atol=1e-9)


@pytest.mark.parametrize("cost", [1e-4, 1e4])
def test_reviews_mend_penalties_that_begin_far_off(cost):
    assert_allclose(settle(admm_for(l1(), cost=cost), pull()).x, shrunk(TARGET), atol=1e-9)
