"""Rank bounds, which have no interior, against eigenvalues and against BFGS on the factors."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import cvxpy_fpa  # noqa: F401
from cvxpy_fpa.solver import elastic_mode

RANK_ONE = {
    "trace": lambda X: [X >> 0, cp.trace(X) <= cp.lambda_max(X)],
    "equality": lambda X: [X >> 0, cp.trace(X) == cp.lambda_max(X)],
    "reversed": lambda X: [X >> 0, cp.lambda_max(X) == cp.trace(X)],
    "nuclear": lambda X: [cp.normNuc(X) <= cp.sigma_max(X)],
}


def weighted_fit(spelling, order=3):
    """Return a problem, and a function for the least value that BFGS finds from its answer."""
    rng, X = np.random.default_rng(0), cp.Variable((order, order), symmetric=True)
    root, weights = rng.normal(size=X.shape), rng.random(X.shape) + 0.2
    misfit = cp.sum_squares(cp.multiply(weights, X - root @ root.T))

    def refined():
        values, vectors = np.linalg.eigh(X.value)
        assert np.abs(values[:-1]).max() < 1e-7
        start = vectors[:, -1] * values[-1] ** 0.5
        return minimize(lambda u: np.sum((weights * (np.outer(u, u) - root @ root.T)) ** 2), start)

    return cp.Problem(cp.Minimize(misfit), RANK_ONE[spelling](X)), refined


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("spelling", RANK_ONE)
def test_a_weighted_fit_of_rank_one(spelling, order):
    problem, refined = weighted_fit(spelling, order)
    problem.solve(method="fpa_retract")
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(refined().fun, rel=1e-4)


@pytest.mark.parametrize("subproblem", ["prox", "conic"])
def test_the_eigenvector_turns_away_from_the_start(subproblem):
    root, X = np.random.default_rng(1).normal(size=(5, 5)), cp.Variable((5, 5), PSD=True)
    target, X.value = root @ root.T, np.ones((5, 5))
    rank = cp.trace(X) <= cp.lambda_max(X)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [rank])
    problem.solve(method="fpa_retract", subproblem=subproblem)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(np.sum(np.linalg.eigvalsh(target)[:-1] ** 2), rel=1e-4)


def test_the_nearest_correlation_matrix_of_rank_two():
    target, X = (
        np.corrcoef(np.random.default_rng(0).normal(size=(6, 9))),
        cp.Variable((6, 6), PSD=True),
    )
    constraints = [cp.diag(X) == 1, cp.trace(X) <= cp.lambda_sum_largest(X, 2)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), constraints)
    problem.solve(method="fpa_retract")
    values, vectors = np.linalg.eigh(X.value)
    angles = np.arctan2(*(vectors[:, -2:] * values[-2:] ** 0.5).T)
    refined = minimize(lambda t: np.sum((np.cos(t[:, None] - t) - target) ** 2), angles)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(refined.fun, rel=1e-4)


def test_a_huge_multiplier_certifies_nothing(monkeypatch):
    monkeypatch.setattr(elastic_mode, "ELASTIC_THRESHOLD", np.inf)
    problem, refined = weighted_fit("trace")
    problem.solve(method="fpa_retract", max_iter=40)
    assert problem.status == "user_limit"
    assert problem.value > 1.01 * refined().fun


def test_a_root_may_push_against_its_bound_beside_a_kinked_row():
    x = cp.Variable(2, nonneg=True)
    constraints = [cp.sum(cp.sqrt(x)) <= 2, cp.norm2(x - 0.1) >= 1]
    problem = cp.Problem(cp.Maximize(cp.sum(x)), constraints)
    problem.solve(method="fpa_retract")
    assert (problem.status, problem.value) == ("optimal", pytest.approx(4, rel=1e-5))
