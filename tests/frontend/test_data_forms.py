"""Data as people have it gives the same result as clean float64 arrays."""

from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import cvxpy_fpa as fpa

rng = np.random.default_rng(3)
A = 1.0 * (rng.random((12, 16)) < 0.5)  # zeros and ones, which every type holds exactly
B = A @ np.r_[3.0, 2.0, 0, 0, 4.0, np.zeros(11)]

MODELS = {
    "l1": lambda x, r: (cp.norm1(x), [cp.norm2(r) <= 0.5]),
    "equalities": lambda x, r: (cp.norm1(x), [r == 0]),
    "inequalities": lambda x, r: (cp.sum_squares(x), [r >= 0]),
    "lasso": lambda x, r: (cp.sum_squares(r) + cp.norm1(x), []),
    "conic": lambda x, r: (cp.norm1(x) + cp.norm1(r), []),
    "l1 - l2": lambda x, r: (cp.norm1(x) - 0.5 * cp.norm2(x), [cp.sum_squares(r) <= 0.25]),
    "lorentzian": lambda x, r: (cp.norm1(x), [fpa.lorentzian(r, 1) <= 0.2]),
}


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def with_duplicates(matrix):
    """Return a CSR matrix that stores each entry twice, unsorted, zeros included."""
    rows, columns = matrix.shape
    data = np.hstack([matrix, matrix])[:, ::-1].ravel() / 2
    indices = np.tile(np.arange(columns)[::-1], 2 * rows)
    return sp.csr_array((data, indices, 2 * columns * np.arange(rows + 1)), shape=matrix.shape)


TYPES = ["int64", "int8", "uint8", "float32", "float16", ">f8"]
FORMS = {
    **{name: lambda a, b, t=name: (a.astype(t), b.astype(t)) for name in TYPES},
    **{
        f"{layout}_{kind}": lambda a, b, name=f"{layout}_{kind}": (getattr(sp, name)(a), b)
        for layout in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
        for kind in ("array", "matrix")
    },
    "bool": lambda a, b: (a.astype(bool), b),
    "sparse bool": lambda a, b: (sp.csr_array(a.astype(bool)), b),
    "sparse uint8": lambda a, b: (sp.csc_array(a.astype("uint8")), b),
    "sparse duplicates": lambda a, b: (with_duplicates(a), b),
    "fortran": lambda a, b: (np.asfortranarray(a), b),
    "strided": lambda a, b: (np.repeat(a, 2, axis=1)[:, ::2], np.repeat(b, 2)[::2]),
    "reversed": lambda a, b: (a[::-1].copy()[::-1], b[::-1].copy()[::-1]),
    "read-only": lambda a, b: (read_only(a), read_only(b)),
    "pandas": lambda a, b: (pd.DataFrame(a).astype({0: int}).values, pd.Series(b).values),
    "parameter": lambda a, b: tuple(cp.Parameter(v.shape, value=v.astype("uint8")) for v in (a, b)),
    "sparse parameter": lambda a, b: (cp.Parameter(a.shape, value=sp.csr_array(a)), b),
    "column": lambda a, b: (a, b[:, None]),
    "sparse column": lambda a, b: (sp.csr_array(a), sp.csr_array(b[:, None])),
    "zero rows": lambda a, b: (np.vstack([0 * a[:2], a]), np.r_[0, 0, b]),
    "sparse empty rows": lambda a, b: (sp.csr_array(np.vstack([a, 0 * a[:2]])), np.r_[b, 0, 0]),
    "zero columns": lambda a, b: (np.hstack([a, 0 * a[:, :3]]), b),
    "sparse empty columns": lambda a, b: (sp.csc_array(np.hstack([a, 0 * a[:, :3]])), b),
}


def build(model, matrix, data):
    x = cp.Variable((matrix.shape[1], *data.shape[1:]))
    cost, constraints = MODELS[model](cp.vec(x, order="F"), cp.vec(matrix @ x - data, order="F"))
    return cp.Problem(cp.Minimize(cost), constraints), x


@cache
def clean_result(model):
    problem, x = build(model, A, B)
    problem.solve(**({"solver": cp.CLARABEL} if problem.is_dcp() else {"method": "fpa_retract"}))
    return problem.value, x.value


@pytest.mark.parametrize("form", FORMS)
def test_same_result_as_the_clean_form(form):
    for model in ("l1 - l2", "equalities", "lasso", "conic", "lorentzian"):
        problem, x = build(model, *FORMS[form](A, B))
        problem.solve(method="fpa_retract")
        value, point = clean_result(model)
        assert problem.status == cp.OPTIMAL, model
        assert problem.value == pytest.approx(value, rel=1e-4), model
        assert x.value.shape == x.shape and x.value.dtype == float
        np.testing.assert_allclose(x.value.ravel()[:16], point, atol=1e-2, err_msg=model)


MIXING = rng.standard_normal((20, 5)) @ rng.standard_normal((5, 12))
DEGENERATE = {
    "repeated rows": (np.vstack([A, A, A]), np.r_[B, B, B]),
    "rank five": (MIXING @ A, MIXING @ B),
    "repeated columns": (np.hstack([A, A[:, :5]]), B),
    "one row": (A[:1], B[:1] + 1),
    "one column": (A[:, :1], 3 * A[:, 0]),
    "all ones": (np.ones((4, 6)), np.full(4, 2.0)),
    "all zeros": (np.zeros((4, 6)), np.zeros(4)),
    "no stored entries": (sp.csr_array((4, 6)), np.zeros(4)),
    "nearly repeated rows": (np.vstack([A, A + 1e-13 * A[::-1]]), np.r_[B, B]),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("data", DEGENERATE)
def test_degenerate_matrices(data, model):
    problem, x = build(model, *DEGENERATE[data])
    value = problem.solve(method="fpa_retract")
    assert problem.status == cp.OPTIMAL
    assert all(np.max(constraint.violation()) < 1e-8 for constraint in problem.constraints)
    if not problem.is_dcp():
        problem = convexified(model, x, *DEGENERATE[data])
    assert value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-4, abs=1e-6)


def convexified(model, x, matrix, data):
    """Return the convex majorant at ``x.value``, which a critical point solves."""
    residual = matrix @ x - data
    if model == "l1 - l2":
        slope = 0.5 * x.value / (np.linalg.norm(x.value) or 1)
        return cp.Problem(cp.Minimize(cp.norm1(x) - slope @ x), [cp.norm2(residual) <= 0.5])
    squares = residual.value**2
    loss = np.log1p(squares).sum() + (residual**2 - squares) @ (1 / (1 + squares))
    return cp.Problem(cp.Minimize(cp.norm1(x)), [loss <= 0.2])


@pytest.mark.filterwarnings("ignore:No feasible point")
@pytest.mark.parametrize("model", ["l1", "equalities", "l1 - l2", "lorentzian"])
@pytest.mark.parametrize("row", [A[0], 0 * A[0]], ids=["repeated", "empty"])
def test_contradictory_rows(row, model):
    problem, x = build(model, np.vstack([A, row]), np.r_[B, B[0] + 5])
    problem.solve(method="fpa_retract")
    assert problem.status == (cp.INFEASIBLE_INACCURATE if model == "lorentzian" else cp.INFEASIBLE)
    assert x.value is None


WEIGHTS = np.arange(100, 116)
SMALL_TYPES = {
    "weights": lambda x, w: (w @ cp.abs(x), [cp.sum(x) >= 1]),
    "products": lambda x, w: (cp.sum_squares(cp.multiply(w, cp.multiply(w, x)) - 1), [x <= 0]),
    "negated": lambda x, w: (cp.sum_squares(x - w), [x >= w[::-1]]),
    "quad_form": lambda x, w: (cp.quad_form(x, np.diag(w)), [w @ x >= w[0]]),
    "radius": lambda x, w: (cp.sum(x), [cp.norm2(x) <= w[0]]),
    "divided": lambda x, w: (cp.norm1(x / w), [cp.norm2(x - 1) <= 1]),
    "huber": lambda x, w: (cp.sum(cp.huber(x - 500, w[0])), [cp.norm2(x) <= 1]),
    "groups": lambda x, w: (fpa.group_norm(x, 1, weights=w), [cp.sum(x) >= 1]),
}


@pytest.mark.parametrize("dtype", ["uint8", "int8", "float16"])
@pytest.mark.parametrize("model", SMALL_TYPES)
def test_small_types_do_not_wrap_around(model, dtype):
    x = cp.Variable(16)
    ours, clean = (
        cp.Problem(cp.Minimize(cost), constraints)
        for cost, constraints in (SMALL_TYPES[model](x, WEIGHTS.astype(t)) for t in (dtype, float))
    )
    value = ours.solve(method="fpa_retract")
    assert value == pytest.approx(clean.solve(solver=cp.CLARABEL), rel=1e-4)


@pytest.mark.parametrize("form", [list, np.float32, np.int8, np.uint8, np.bool_, read_only])
def test_starts_slater_points_and_bounds(form):
    ones = form(np.ones(3))
    x = cp.Variable(3, bounds=[np.zeros(3, "uint8"), np.full(3, 200, "uint8")])
    x.value = np.asarray(ones)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.norm2(x) <= 3])
    value = problem.solve(method="fpa_retract", slater={x: ones})
    assert value == pytest.approx(27**0.5, rel=1e-5)
    np.testing.assert_array_equal(ones, 1)


@pytest.mark.parametrize("form", ["float32", "uint8", "bool", "csr_matrix", "dok_array", "strided"])
def test_operator_takes_the_same_forms(form):
    matrix, data = FORMS[form](A, B)
    problem, _ = build("l1", fpa.operator(matrix), data)
    assert problem.solve(method="fpa_retract") == pytest.approx(clean_result("l1")[0], rel=1e-4)
