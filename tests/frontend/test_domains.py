"""Implied constraints, equalities in disguise, and the warning about hidden domains."""

import re
import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_fpa as fpa
from cvxpy_fpa.frontend import analyse
from cvxpy_fpa.frontend.domains import hidden_domains

SKEWED = np.array([[0.5, 1.0], [-0.4, 1.5]])
TARGET = np.array([1.0, 3, -2])
CHAIN = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 0]])


def solved(objective, constraints=(), status=cp.OPTIMAL, **options):
    """Return the value and the warnings about domains."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem.solve(method="fpa_retract", **options)
    assert problem.status == status
    return problem.value, [str(w.message) for w in caught if "CVXPY defines" in str(w.message)]


@pytest.mark.parametrize("p", [2.0, 4.0])
def test_a_float_exponent_allows_negative_entries(p):
    x = cp.Variable(3)
    assert solved(cp.sum(x), [cp.sum(x**p) <= 3]) == (pytest.approx(-3), [])
    assert solved(cp.sum_squares(x), [cp.sum(x**p) <= 9, x <= -1]) == (pytest.approx(3), [])


def test_an_exact_even_power_is_not_taken_for_increasing():
    x = cp.Variable(value=0.3)
    well = cp.power(cp.square(x) - 1, 2, approx=False)
    assert solved(well)[0] == pytest.approx(0, abs=1e-8)
    assert not fpa.analyze(cp.Problem(cp.Minimize(well)), show=False).is_convex


def test_a_nonconvex_domain_makes_a_model_nonconvex():
    problem = cp.Problem(cp.Minimize((cp.square(cp.Variable()) - 1) ** 3))
    report = fpa.analyze(problem, show=False)
    assert not report.is_convex
    assert "x**3 only for x >= 0" in repr(report)


def test_a_subtracted_eigenvalue_implies_symmetry():
    X, mean = cp.Variable((2, 2)), (SKEWED + SKEWED.T) / 2
    right = np.sum((SKEWED - mean) ** 2) + (4 - np.linalg.eigvalsh(mean)[-1]) ** 2
    value, told = solved(cp.sum_squares(X - SKEWED), [cp.lambda_max(X) >= 4], restarts=5, seed=0)
    assert value == pytest.approx(right, rel=1e-5)
    np.testing.assert_allclose(X.value, X.value.T, atol=1e-7)
    assert len(told) == 1
    assert "x == x.T" in told[0]


def test_a_matrix_that_is_symmetric_up_to_rounding_gains_no_constraint():
    x, nearly = cp.Variable(), np.array([[1, 0.1 + 0.2], [0.3, -1]])
    problem = cp.Problem(cp.Minimize(cp.lambda_max(x * nearly + np.eye(2))))
    assert not analyse(problem).items


def test_the_dual_of_a_pinned_complex_log_det_is_the_inverse():
    X, matrix = cp.Variable((2, 2), complex=True), np.array([[3, 1 - 1j], [1 + 1j, 2]])
    pin = matrix == X
    assert solved(-cp.log_det(X), [pin])[0] == pytest.approx(-np.log(4))
    dual = pin.dual_value
    np.testing.assert_allclose((dual + dual.conj().T) / 2, np.linalg.inv(matrix), atol=1e-4)


@pytest.mark.parametrize(
    ("spelt", "nearest"),
    [
        (lambda x: cp.quad_form(x, CHAIN) <= 0, [2, 2, -2]),
        (lambda x: cp.quad_form(x, -CHAIN) >= 0, [2, 2, -2]),
        (lambda x: cp.quad_form(x - 1, np.eye(3)) <= 0, [1, 1, 1]),
        (lambda x: cp.quad_form(x, 0 * CHAIN) <= 0, TARGET),
        (lambda x: cp.quad_form(x, CHAIN) + 3 * cp.square(x[2] - 1) <= 0, [2, 2, 1]),
        (lambda x: cp.square(x) @ [0, 2, 1] <= 0, [1, 0, 0]),
        (lambda x: cp.square(x[:2] - 4) <= 0, [4, 4, -2]),
        (lambda x: cp.sum_squares(cp.vstack([x, x - 1]), axis=1)[1] <= 0, [1, 1, 1]),
        (lambda x: cp.abs(x[0] + 1j * x[1]) ** 4 <= 0, [0, 0, -2]),
        (lambda x: cp.square(x) <= [0, 1, 9], [0, 1, -2]),
        (lambda x: cp.sum_squares(cp.pos(x)) <= 0, [0, 0, -2]),
        (lambda x: cp.square(cp.sum_squares(x[1:])) <= 0, [1, 0, 0]),
        (lambda x: cp.quad_over_lin(x[0] - x[1], x[2] + 1) <= 0, [2, 2, -1]),
        (lambda x: cp.sum(x[:2] ** 3) <= 0, [0, 0, -2]),
        (lambda x: cp.huber(x, 0) <= [0, 1, 0], TARGET),
        (lambda x: cp.sum(cp.huber(x, 0)) <= 0, TARGET),
        (lambda x: cp.huber(x[0], 0) + cp.huber(x[1], 2) <= 0, [1, 0, -2]),
    ],
)
def test_a_smooth_loss_bounded_by_zero_pins_its_argument(spelt, nearest):
    x = cp.Variable(3)
    constraint = spelt(x)
    solved(cp.sum_squares(x - TARGET), [constraint])
    np.testing.assert_allclose(x.value, nearest, atol=1e-5)
    assert np.shape(constraint.dual_value) == constraint.shape


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
@pytest.mark.parametrize("subproblem", ["auto", "conic"])
def test_only_an_active_domain_draws_a_warning_and_only_one(scale, subproblem):
    x = cp.Variable(2)
    cubes, box = (x[0] / scale) ** 3 + (x[1] / scale) ** 3, [x >= -2 * scale, x <= 2 * scale]
    value, told = solved(cubes + cp.sum(x) / scale, box, subproblem=subproblem)
    assert value == pytest.approx(0, abs=1e-6)
    assert len(told) == 1
    assert re.search(r"x\*\*3 only for x >= 0.*cp.multiply\(x, cp.square\(x\)\)", told[0])
    assert not solved(cubes - cp.sum(x) / scale, box, subproblem=subproblem)[1]


def test_a_domain_that_is_plain_or_stated_draws_no_warning():
    x, X = cp.Variable(2), cp.Variable((2, 2))
    for y in (cp.Variable(2, nonneg=True), cp.Variable(2, bounds=[0, 5])):
        assert not solved(cp.sum(y**3 + y))[1]
    assert not solved(cp.sum(x**3 + x), [2 * x >= 0])[1]
    assert not solved((x[0] - x[1] + 1) ** 3 + x[0], [x[0] + 1 >= x[1], x[1] == 2])[1]
    assert not solved(cp.sum(x**1.5 + x))[1]
    assert not solved(cp.lambda_max(X) + cp.sum_squares(X - SKEWED), [X == X.T])[1]
    assert solved(cp.sum(x**3 + x), [x[0] >= 0])[1]


def test_a_domain_that_leaves_no_point_is_named():
    x = cp.Variable()
    assert "write 1 / x" in solved(x**-1, [x <= -1], status=cp.INFEASIBLE)[1][0]


@pytest.mark.parametrize(
    ("atom", "formula"),
    [
        *((lambda x, p=p: x**p, lambda x, p=p: x**p) for p in (3, 5, 6, 7.0, -1, -2, -3, -6)),
        (cp.xexp, lambda x: x * np.exp(x)),
        (cp.nlp.tan, np.tan),
    ],
)
def test_each_suggested_spelling_holds_outside_the_domain(atom, formula):
    x, point = cp.Variable(2), np.array([-2.0, -1.8])
    problem = cp.Problem(cp.Minimize(cp.sum(atom(x))))
    spelling = hidden_domains(analyse(problem))[0].spelling
    assert spelling in repr(fpa.analyze(problem, show=False))
    value, told = solved(cp.sum(eval(spelling, {"cp": cp, "x": x})), [x == point])
    assert (value, told) == (pytest.approx(formula(point).sum()), [])


@pytest.mark.parametrize("target", [SKEWED, SKEWED * (1 + 1j), np.array([SKEWED, 2 * SKEWED])])
def test_the_suggested_symmetric_part_keeps_the_skew_part_free(target, needs_batches):
    if target.ndim > 2:
        needs_batches()
    x = cp.Variable(target.shape, complex=np.iscomplexobj(target))
    (domain,) = hidden_domains(analyse(cp.Problem(cp.Minimize(cp.sum(cp.lambda_max(x))))))
    mean = eval(domain.spelling.removesuffix(" for x"), {"cp": cp, "x": x})
    right = np.linalg.eigvalsh(target + target.conj().mT)[..., -1].sum() / 2
    assert solved(cp.sum(cp.lambda_max(mean)), [x == target]) == (pytest.approx(right), [])
