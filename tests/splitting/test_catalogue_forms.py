"""Splitting against a conic solve of the same convex model: each form, and random sums of them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxpy_fpa as fpa
from cvxpy_fpa.derivatives import Compiler, Layout
from cvxpy_fpa.subproblem.splitting.epigraphs import EpigraphReader

SIDE = 3
SIZE = SIDE * SIDE


def square(v):
    return cp.reshape(v, (SIDE, SIDE), order="C")


def symmetric(v):
    return square(v) + square(v).T


def paired(v):
    return v[:4] + 1j * v[4:8]


# Each is finite at zero, where the random models are strictly feasible.
FUNCTIONS = {
    "norm1": cp.norm1,
    "norm2": cp.norm2,
    "norm_inf": cp.norm_inf,
    "weighted abs": lambda v: np.arange(SIZE) @ cp.abs(v) / SIZE,
    "hinge": lambda v: cp.sum(cp.pos(1 - v)),
    "quantile": lambda v: cp.sum(cp.maximum(0.3 * v, -0.7 * v)),
    "minimum": lambda v: -cp.sum(cp.minimum(v, 0.5)),
    "three-way maximum": lambda v: cp.sum(cp.maximum(v[:3], v[3:6], v[6:])),
    "dead zone": lambda v: cp.sum(cp.pos(cp.abs(v) - 0.3)),
    "group norms": lambda v: cp.sum(cp.norm(square(v), 2, axis=0)),
    "overlapping groups": lambda v: cp.norm2(v[:5]) + cp.norm2(v[3:]),
    "row maxima": lambda v: cp.sum(cp.max(square(v), axis=1)),
    "largest group": lambda v: cp.max(cp.norm(square(v), 2, axis=1)),
    "matrix 1-norm": lambda v: cp.norm(square(v), 1),
    "tv of a line": cp.tv,
    "tv of an image": lambda v: cp.tv(square(v)),
    "max": cp.max,
    "min": lambda v: -cp.min(v),
    "sum_largest": lambda v: cp.sum_largest(v, 3),
    "largest magnitudes": lambda v: cp.sum_largest(cp.abs(v), 4),
    "cvar": lambda v: cp.cvar(v, 0.7),
    "nested norms": lambda v: cp.norm2(cp.pos(v)),
    "complex norm1": lambda v: cp.norm1(paired(v)),
    "sum_squares": cp.sum_squares,
    "squared norm1": lambda v: cp.square(cp.norm1(v)) / SIZE,
    "squared hinge": lambda v: cp.sum_squares(cp.pos(1 - v)),
    "quad_form": lambda v: cp.quad_form(v, np.eye(SIZE) + 0.5),
    "huber": lambda v: cp.sum(cp.huber(v, 0.4)),
    "logistic": lambda v: cp.sum(cp.logistic(v)),
    "log": lambda v: -cp.sum(cp.log(v + 4)),
    "kl_div": lambda v: cp.sum(cp.kl_div(np.arange(1.0, SIZE + 1), v + 4)),
    "normNuc": lambda v: cp.normNuc(square(v)),
    "sigma_max": lambda v: cp.sigma_max(square(v)),
    "lambda_max": lambda v: cp.lambda_max(symmetric(v)),
    "lambda_min": lambda v: -cp.lambda_min(symmetric(v)),
    "lambda_sum_largest": lambda v: cp.lambda_sum_largest(symmetric(v), 2),
    "log_det": lambda v: -cp.log_det(symmetric(v) + 6 * np.eye(SIDE)),
}
SETS = {
    "box": lambda v: cp.abs(v) <= 0.6,
    "half spaces": lambda v: v <= 0.6,
    "equalities": lambda v: v[:3] == 0.1,
    "group balls": lambda v: cp.norm(square(v), 2, axis=1) <= 1,
    "moving box": lambda v: cp.abs(v[:4]) <= 1.2 + v[4:8],
    "norms below variables": lambda v: cp.norm(square(v)[1:], 2, axis=0) <= 1.5 + v[:3],
    "l1 rows": lambda v: cp.norm1(square(v), axis=1) <= 1.6,
    "sums of atoms": lambda v: cp.abs(v[:3]) + cp.pos(v[3:6]) <= 1.1,
    "one maximum in many rows": lambda v: cp.max(v[:4]) <= 1.2 + v[4:8],
    "second-order cone": lambda v: cp.SOC(1.5 + v[0], v[1:5]),
    "second-order cones": lambda v: cp.SOC(1.5 + v[:3], square(v)[1:], axis=0),
    "semidefinite": lambda v: symmetric(v) + 3 * np.eye(SIDE) >> 0,
}
MAPS = ("identity", "dense", "sparse", "operator")


class Model:
    """A random model, written once for splitting and once with explicit matrices."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.x = cp.Variable(SIZE)
        pull = cp.sum_squares(self.x - 2 * self.rng.standard_normal(SIZE))
        self.costs, self.constraints = [pull, pull], [[], []]

    def mapped(self, kind):
        matrix = self.rng.standard_normal((SIZE, SIZE)) / SIDE
        if kind == "sparse":
            matrix = sp.csr_array(matrix * (self.rng.random(matrix.shape) < 0.3) + np.eye(SIZE))
        shift = self.rng.uniform(-0.3, 0.3, SIZE)
        explicit = (self.x if kind == "identity" else matrix @ self.x) + shift
        free = fpa.operator(sp.linalg.aslinearoperator(matrix)) @ self.x + shift
        return (free if kind == "operator" else explicit), explicit

    def add_cost(self, name, kind):
        for k, v in enumerate(self.mapped(kind)):
            self.costs[k] = self.costs[k] + FUNCTIONS[name](v)

    def add_level(self, name, kind):
        """Bound a function a little above its value at zero."""
        mapped = self.mapped(kind)
        self.x.value = np.zeros(SIZE)
        level, self.x.value = FUNCTIONS[name](mapped[1]).value + 0.2, None
        for k, v in enumerate(mapped):
            self.constraints[k].append(FUNCTIONS[name](v) <= level)

    def add_set(self, name, kind):
        for k, v in enumerate(self.mapped(kind)):
            self.constraints[k].append(SETS[name](v))

    def check(self, duals=True):
        ours, theirs = map(cp.Problem, map(cp.Minimize, self.costs), self.constraints)
        best = theirs.solve(solver=cp.CLARABEL)
        assert theirs.status == cp.OPTIMAL
        self.x.value, points = None, []

        def require_feasible(point):
            self.x.value = point
            assert all(np.max(c.violation()) <= 1e-6 for c in theirs.constraints)

        ours.solve(method="fpa_retract", subproblem="splitting", callback=points.append)
        assert ours.status == cp.OPTIMAL
        assert ours.solver_stats.extra_stats["subproblem"] == "splitting"
        for point in [*(iterate.values[self.x] for iterate in points), self.x.value]:
            require_feasible(point)
        assert theirs.objective.value == pytest.approx(best, rel=1e-5, abs=1e-6)
        for mine, other in zip(ours.constraints, theirs.constraints, strict=True) if duals else ():
            for a, b in zip(mine.dual_variables, other.dual_variables, strict=True):
                scale = 1 + np.abs(b.value).max()
                np.testing.assert_allclose(a.value, b.value, atol=1e-2 * scale)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_of_a_dense_map(name):
    model = Model(0)
    model.add_cost(name, "dense")
    model.check()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_bound_on_a_function_and_its_dual(name):
    model = Model(1)
    model.add_level(name, "dense")
    model.check()


@pytest.mark.parametrize("name", SETS)
def test_set_and_its_duals(name):
    model = Model(2)
    model.add_set(name, "dense")
    model.check()


def some(names, least, most):
    pairs = st.tuples(st.sampled_from(sorted(names)), st.sampled_from(MAPS))
    return st.lists(pairs, min_size=least, max_size=most)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000), some(FUNCTIONS, 1, 3), some(FUNCTIONS, 0, 1), some(SETS, 0, 1))
def test_random_sums(seed, costs, levels, sets):
    model = Model(seed)
    for add, chosen in ((model.add_cost, costs), (model.add_level, levels), (model.add_set, sets)):
        for name, kind in chosen:
            add(name, kind)
    model.check(duals=False)


@pytest.mark.parametrize("atom", [cp.max, cp.norm_inf, cp.norm2, cp.norm1])
@pytest.mark.parametrize("varies", [False, True])
def test_a_broadcast_atom_is_written_out_once(atom, varies):
    x, y = cp.Variable(200), cp.Variable(200)
    reader = EpigraphReader(Compiler(Layout([x, y])))
    reader.constrain(None, "inequality", atom(x) - (y if varies else np.arange(1.0, 201)))
    assert sum(piece.form.size for piece in reader.pieces) <= 4 * x.size
