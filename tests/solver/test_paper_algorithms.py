"""The iterates against a NumPy transcription of the paper's three algorithms, and its models."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import cvxpy_fpa as fpa

MU, GAMMA = 0.95, 0.05
PATHS = [("prox", 1e-7), ("conic", 1e-4)]


class Instance:
    """Group norms minus a norm, under a budget. Group j holds the entries j and j + n."""

    def __init__(self, noise, rows=8, n=20, active=2, seed=0):
        rng = np.random.default_rng(seed)
        self.robust, self.n = noise != "gaussian", n
        self.complex_A = rng.normal(size=(rows, n, 2)) @ [1, 1j] / np.sqrt(2 * rows)
        re, im = self.complex_A.real, self.complex_A.imag
        self.A = np.block([[re, -im], [im, re]])
        if not self.robust:
            self.A = rng.normal(size=self.A.shape) / np.sqrt(2 * rows)
        self.truth = rng.normal(size=2 * n) * np.tile(rng.permutation(n) < active, 2)
        error = 0.005 * (rng.standard_cauchy if self.robust else rng.standard_normal)(2 * rows)
        self.phi, self.dphi = {
            "gaussian": (lambda u: u, np.ones_like),
            "cauchy": (lambda u: np.log1p(u / GAMMA**2), lambda u: 1 / (GAMMA**2 + u)),
            "rational": (lambda u: 1.1 * u / (0.1 + u), lambda u: 0.11 / (0.1 + u) ** 2),
            "own": (lambda u: np.sqrt(1 + 100 * u) - 1, lambda u: 50 / np.sqrt(1 + 100 * u)),
        }[noise]
        self.b, self.level = self.A @ self.truth + error, 1.44 * self.phi(error**2).sum()
        self.slater = np.linalg.pinv(self.A) @ self.b
        self.x = x = cp.Variable(2 * n)
        r = self.A @ x - self.b
        self.budget = {
            "gaussian": cp.norm2(r) <= np.sqrt(self.level),
            "cauchy": fpa.lorentzian(r, GAMMA) <= self.level,
            "rational": fpa.rational_loss(r, 0.1) <= self.level,
            "own": fpa.concave_loss(r, self.phi, self.dphi) <= self.level,
        }[noise]
        self.goal = cp.Minimize(fpa.group_norm(x, np.arange(2 * n) % n) - MU * cp.norm2(x))
        self.problem = cp.Problem(self.goal, [self.budget])

    def lengths(self, x):
        return np.hypot(x[: self.n], x[self.n :])

    def objective(self, x):
        return self.lengths(x).sum() - MU * np.linalg.norm(x)

    def excess(self, x):
        return self.phi((self.A @ x - self.b) ** 2).sum() - self.level

    def gradient(self, x):
        r = self.A @ x - self.b
        return 2 * self.A.T @ (self.dphi(r**2) * r)

    def majorant(self, centre):
        squares = (self.A @ centre - self.b) ** 2
        weights, offset = self.dphi(squares), self.excess(centre)
        return lambda x: offset + weights @ ((self.A @ x - self.b) ** 2 - squares)

    def subproblem(self, x, beta, cap=1e9):
        """Return the solution and its multiplier, which ESQM's slack caps."""
        gradient, pull = self.gradient(x), MU * x / np.linalg.norm(x)

        def point(multiplier):
            v = x + beta * (pull - multiplier * gradient)
            return v * np.tile(1 - beta / np.maximum(self.lengths(v), beta), 2)

        def row(multiplier):
            return self.excess(x) + gradient @ (point(multiplier) - x)

        if row(0) <= 0:
            return point(0), 0
        multiplier = cap if row(cap) > 0 else brentq(row, 0, cap, xtol=1e-15, maxiter=500)
        return point(multiplier), multiplier

    def retract(self, centre, u):
        bound = self.majorant(centre)
        if bound(u) <= 0:
            return u, 0
        tau = brentq(lambda t: bound(u + t * (self.slater - u)), 0, 1, xtol=1e-16)
        return u + tau * (self.slater - u), tau

    def feasible_start(self):
        return self.slater * brentq(lambda t: self.excess(t * self.slater) + self.level / 2, 0, 1)


def algorithms_1_and_2(instance, x, c=1e-4, eta=0.5, beta_min=1e-8, beta_max=1e8):
    first = np.clip(1, beta_min, beta_max)
    while True:
        beta = first
        while True:
            u, multiplier = instance.subproblem(x, beta)
            trial, tau = instance.retract(x, u)
            if instance.objective(trial) <= instance.objective(x) - c / 2 * np.sum((u - x) ** 2):
                break
            beta *= eta
        x = trial
        yield x, u, beta, tau, multiplier
        first = np.clip(2 * first if beta == first else beta, beta_min, beta_max)


def algorithm_3(instance, x, delta):
    def merit(point):
        return instance.objective(point) + max(instance.excess(point), 0) / beta

    beta = 1
    while True:
        u, multiplier = instance.subproblem(x, beta, cap=1 / beta)
        t = 1
        while merit(x + t * (u - x)) > merit(x) - 1e-4 * t / beta * np.sum((u - x) ** 2):
            t /= 2
        x = x + t * (u - x)
        yield x, beta
        if multiplier == 1 / beta:
            beta = 1 / (1 / beta + delta)


def first_steps(instance, start, count, **options):
    instance.x.value = start
    steps = fpa.iterate(instance.problem, slater={instance.x: instance.slater}, **options)
    taken = list(islice(steps, count))
    steps.close()
    assert len(taken) == count
    return taken


@pytest.mark.parametrize(("subproblem", "accuracy"), PATHS)
@pytest.mark.parametrize(
    ("noise", "constants"),
    [
        *((noise, {}) for noise in ("gaussian", "cauchy", "rational", "own")),
        ("gaussian", {"c": 20.0, "eta": 0.3}),
        ("gaussian", {"beta_max": 0.002}),
        ("cauchy", {"beta_min": 0.3}),
    ],
)
def test_plain_iterates_are_algorithms_1_and_2(noise, constants, subproblem, accuracy):
    instance = Instance(noise)
    x, start = instance.x, instance.feasible_start()
    steps = first_steps(instance, start, 15, accelerate=False, subproblem=subproblem, **constants)
    expected = algorithms_1_and_2(instance, start, **constants)
    # The paper's multiplier is that of the squared norm.
    chain_rule = 1 if instance.robust else 2 * np.sqrt(instance.level)
    for step, (point, u, beta, tau, multiplier) in zip(steps, expected, strict=False):
        assert step.beta == pytest.approx(beta)
        assert step.tau == pytest.approx(tau, abs=100 * accuracy)
        np.testing.assert_allclose(step.values[x], point, atol=accuracy)
        np.testing.assert_allclose(step.subproblem_values[x], u, atol=accuracy)
        assert step.multipliers[instance.budget] == pytest.approx(chain_rule * multiplier, rel=1e-2)
    assert any(step.tau > 0 for step in steps)


@pytest.mark.parametrize(("subproblem", "accuracy"), PATHS)
@pytest.mark.parametrize("delta", [0.5, 0.1, 0.02])
@pytest.mark.parametrize("noise", ["gaussian", "cauchy"])
def test_esqm_iterates_are_algorithm_3(noise, delta, subproblem, accuracy):
    instance = Instance(noise)
    start = instance.slater / 2
    steps = first_steps(instance, start, 12, method="esqm_ls", delta=delta, subproblem=subproblem)
    for step, (point, beta) in zip(steps, algorithm_3(instance, start, delta), strict=False):
        assert step.beta == pytest.approx(beta)
        np.testing.assert_allclose(step.values[instance.x], point, atol=accuracy)
    assert instance.excess(steps[0].values[instance.x]) > 0


@pytest.mark.parametrize("subproblem", ["prox", "conic"])
@pytest.mark.parametrize("max_iter", [2, 5000])
def test_esqm_status_describes_its_final_point(subproblem, max_iter):
    x, centre = cp.Variable(3), np.array([3.0, 4.0, 0.1])
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm2(x - centre) <= 1])
    problem.solve(method="esqm_ls", subproblem=subproblem, max_iter=max_iter)
    assert problem.status == ("user_limit" if max_iter == 2 else "optimal")
    assert np.linalg.norm(x.value - centre) <= 1 + 1e-9
    assert problem.value == pytest.approx(np.abs(x.value).sum())
    if problem.status == "optimal":
        assert problem.value == pytest.approx(7 - np.sqrt(2 * 0.99), rel=1e-4)
        assert problem.constraints[0].dual_value == pytest.approx(np.sqrt(2 / 0.99), rel=1e-2)


@pytest.mark.parametrize("subproblem", ["prox", "conic"])
def test_esqm_returns_no_point_of_an_empty_set(subproblem):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm2(x - 3) <= 1, cp.norm2(x + 3) <= 1])
    problem.solve(method="esqm_ls", subproblem=subproblem, max_iter=200)
    assert problem.status == "infeasible"
    assert x.value is None


def test_max_iter_stops_esqm_where_its_line_search_fails():
    x, y = cp.Variable(3), cp.Variable(3)
    products = cp.multiply(x, y) >= np.array([0.09, 0.16, 1.44])
    problem = cp.Problem(cp.Minimize(cp.sum(x + y)), [products, x >= 0, y >= 0])
    problem.solve(method="esqm_ls", max_iter=50, time_limit=10)
    assert problem.solver_stats.extra_stats["stop_reason"] != "time_limit"
    assert products.violation().max() <= 1e-9


def spelt(instance, spelling):
    """Return a problem, and the map from its variable's value to the paper's real vector."""
    if spelling == "complex":
        z = cp.Variable(instance.n, complex=True)
        r = instance.complex_A @ z - np.array([1, 1j]) @ instance.b.reshape(2, -1)
        goal = cp.Minimize(cp.norm1(z) - MU * cp.norm2(z))
        budget = fpa.lorentzian(r, GAMMA) <= instance.level
        return cp.Problem(goal, [budget]), lambda z: np.r_[z.real, z.imag]
    r = instance.A @ instance.x - instance.b
    constraints = {
        "atoms": [instance.budget],
        "bounded": [instance.budget, cp.norm(instance.x.reshape((2, -1), "C"), axis=0) <= 1e3],
        "plain": [cp.sum(cp.log1p(cp.square(r) / GAMMA**2)) <= instance.level],
        "log": [cp.sum(cp.log(1 + (r / GAMMA) ** 2)) <= instance.level],
    }
    return cp.Problem(instance.goal, constraints[spelling]), np.asarray


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    ("noise", "spelling"),
    [("gaussian", "atoms"), ("gaussian", "bounded"), ("rational", "atoms")]
    + [("cauchy", spelling) for spelling in ("atoms", "bounded", "complex", "plain", "log")],
)
def test_the_papers_models_with_default_options(noise, spelling, seed):
    instance = Instance(noise, rows=45, n=160, active=8, seed=seed)
    (problem, as_real), seen = spelt(instance, spelling), []
    (variable,) = problem.variables()
    value = problem.solve(method="fpa_retract", callback=seen.append)
    assert problem.status == "optimal"
    assert problem.solver_stats.extra_stats["subproblem"] == "prox"

    points = [as_real(step.values[variable]) for step in seen] + [as_real(variable.value)]
    assert max(map(instance.excess, points)) <= 1e-9 * instance.level
    assert np.diff([instance.objective(point) for point in points]).max() <= 1e-12 * value
    answer = points[-1]
    assert value == pytest.approx(instance.objective(answer))
    assert np.linalg.norm(answer - instance.truth) < 0.1 * np.linalg.norm(instance.truth)

    fixed_point, _ = instance.subproblem(answer, beta=1e-2)
    np.testing.assert_allclose(fixed_point, answer, atol=1e-5)
    np.testing.assert_array_equal(answer != 0, fixed_point != 0)
    # Once it has converged to rounding, its line search would shrink beta to zero.
    for reference, _, beta, *_ in islice(algorithms_1_and_2(instance, instance.slater), 151):  # noqa: B007
        if beta < 1e-6:
            break
    assert value <= instance.objective(reference) * (1 + 1e-4)
