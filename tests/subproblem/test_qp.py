"""The quadratic programs of Newton steps, against Clarabel through CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxpy_fpa.core.subproblem import SubproblemFailure
from cvxpy_fpa.subproblem.qp import Program, minimise


def random_program(rng, form, degenerate):
    """A program with a planted feasible point. A degenerate one repeats rows that meet there."""
    n, m = rng.integers(2, 14), rng.integers(1, 12)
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
