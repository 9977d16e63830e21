"""The quadratic programs of Newton steps, against Clarabel through CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxpy_fpa.solver.subproblem import SubproblemFailure
from cvxpy_fpa.subproblem import qp
from cvxpy_fpa.subproblem.newton_system import MultiplierSystem
from cvxpy_fpa.subproblem.qp import Program, minimise


def random_program(rng, form, degenerate, sizes=(2, 14)):
    """A program with a planted feasible point. A degenerate one repeats rows that meet there."""
    n, m = rng.integers(*sizes), rng.integers(1, sizes[1] - 2)
    root, matrix, inside = rng.normal(size=(n, n)), rng.normal(size=(m, n)), rng.normal(size=n)
    equality = np.arange(m) < rng.integers(min(m, n - 1) + 1) // 2
    slack = np.where(equality, 0, rng.random(m))
    if degenerate:
        matrix, equality = np.vstack([matrix, matrix]), np.tile(equality, 2)
        slack = np.tile(slack * (rng.random(m) < 0.5), 2)
    lower, upper = inside + np.array([[-1], [1]]) * rng.choice([0, 0.3, np.inf], (2, n))
    hessian, values = root @ root.T / n + 0.01 * np.eye(n), -matrix @ inside - slack
    rounding = np.full(values.size, 1e-14)
    slope = 2 * rng.normal(size=n)
    return Program(form(hessian), slope, form(matrix), values, equality, rounding, lower, upper)


def reference(program):
    d = cp.Variable(program.slope.size, bounds=[program.lower, program.upper])
    rows = program.matrix @ d + program.values
    cost = cp.quad_form(d, cp.psd_wrap(cp.Constant(program.hessian))) / 2 + program.slope @ d
    constraints = [rows <= 0, cp.multiply(program.equality, rows) >= 0]
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)


@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("seed", range(12))
def test_the_minimiser_and_its_multipliers(seed, form, degenerate):
    program = random_program(np.random.default_rng(seed), form, degenerate)
    found = minimise(program)
    d, rows = found.d, program.matrix @ found.d + program.values
    gradient = program.hessian @ d + program.slope
    assert (gradient + program.slope) @ d / 2 == pytest.approx(reference(program), abs=1e-5)
    assert np.where(program.equality, abs(rows), rows).max() < 1e-8
    assert (program.lower <= d).all() and (d <= program.upper).all()
    assert_allclose(gradient + found.multipliers @ program.matrix + found.at_bounds, 0, atol=1e-6)
    assert (found.multipliers[~program.equality] >= 0).all()
    assert_allclose(minimise(program, found.active).d, d, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_contradictory_rows_are_a_failure(form):
    rows, free = np.array([[1.0, 1], [-1, -1]]), np.full(2, np.inf)
    data = (np.ones(2), np.zeros(2, bool), np.zeros(2), -free, free)
    with pytest.raises(SubproblemFailure):
        minimise(Program(form(np.eye(2)), np.zeros(2), form(rows), *data))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("seed", range(4))
def test_a_larger_program_is_solved_to_rounding(seed, form):
    program = random_program(np.random.default_rng(seed), form, False, (60, 120))
    d, multipliers, at_bounds, active, error = minimise(program)
    gradient = program.hessian @ d + program.slope
    assert (gradient + program.slope) @ d / 2 == pytest.approx(reference(program), abs=1e-5)
    assert error == 0
    assert_allclose((program.matrix @ d + program.values)[active.rows], 0, atol=1e-13)
    assert_allclose(gradient + multipliers @ program.matrix + at_bounds, 0, atol=1e-12)
    assert (d == program.lower)[active.sides < 0].all()
    assert (d == program.upper)[active.sides > 0].all()


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("seed", range(4))
def test_an_answer_that_cannot_be_polished_states_its_error(seed, form, monkeypatch):
    program = random_program(np.random.default_rng(seed), form, False)
    exact = minimise(program).d
    monkeypatch.setattr(qp, "_polish", lambda *_: None)
    found = minimise(program)
    values = [(program.hessian @ d / 2 + program.slope) @ d for d in (found.d, exact)]
    assert values[0] - values[1] <= found.error + 1e-13 and found.error < 1e-6


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("curvature", [1e-4, 1e-9, 1e-16])
def test_a_nearly_linear_program_ends_on_its_degenerate_vertex(curvature, form):
    """Three rows meet at (1, 1), which maximises the sum."""
    rows, free = np.array([[1.0, 2], [2, 1], [1.5, 1.5]]) / 3, np.full(2, np.inf)
    data = (-np.ones(3), np.zeros(3, bool), np.full(3, 1e-15), -free, free)
    found = minimise(Program(form(curvature * np.eye(2)), -np.ones(2), form(rows), *data))
    assert_allclose(found.d, 1, atol=1e-13)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("size", [1, 6, 80])
def test_a_newton_direction_of_multipliers_keeps_their_signs_in_any_units(size, form):
    rng = np.random.default_rng(size)
    root, units = rng.normal(size=(2 * size, size)), 10 ** rng.uniform(-6, 6, size)
    target, floor = rng.normal(size=2 * size), -rng.choice([0, 0.1, np.inf], size)
    d = cp.Variable(size, bounds=[floor, np.inf])
    cp.Problem(cp.Minimize(cp.sum_squares(root @ d - target))).solve(solver=cp.CLARABEL)
    root = root / units
    system = MultiplierSystem(form(root.T @ root), np.zeros(size), target @ root)
    direction = system.solve(floor * units)
    assert (direction >= floor * units).all()
    assert_allclose(direction / units, d.value, atol=1e-5)
