"""What a plan takes and leaves, its behaviour in any units, and random pairs."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from cvxpy_fpa.atoms import group_norm, operator
from cvxpy_fpa.derivatives import Compiler, Layout
from cvxpy_fpa.prox import NoProx, check_prox, match_prox
from cvxpy_fpa.prox.check import as_set

x, y = cp.Variable(6, name="x"), cp.Variable(60, name="y")
w = np.arange(1.0, 7)
ZERO = cp.Constant(0)


def match(function=ZERO, constraints=(), optional=ZERO, variables=(x, y)):
    compiler = Compiler(Layout(variables))
    terms, optional_terms = compiler.split(function).terms, compiler.split(optional).terms
    return match_prox(compiler, terms, optional_terms, [as_set(c) for c in constraints])


def left(plan):
    return [constraint.label for constraint in plan.left_constraints]


def test_optional_terms_are_taken_only_where_the_prox_stays_exact():
    even, uneven, loss = cp.sum_squares(x - 1), cp.square(x), cp.huber(y)
    product = cp.sum_squares(np.ones((3, 6)) @ x)
    optional = product + w @ uneven + even + cp.sum(loss) + cp.log_sum_exp(x)
    plan = match(cp.norm2(x), optional=optional)
    assert {id(term.expr) for term in plan.absorbed_terms} == {id(even), id(loss)}
    assert plan.value(np.zeros(66)) == 6
    assert not plan.constrained


def test_a_matrix_free_product_is_never_applied():
    def fail(_):
        raise AssertionError

    image = operator(LinearOperator((3, 6), fail, fail, dtype=float)) @ x
    plan = match(cp.norm1(x), [image == 1], cp.sum_squares(image))
    assert (len(plan.absorbed_terms), len(plan.left_constraints)) == (0, 1)
    with pytest.raises(NoProx, match="not variables or differences"):
        match(cp.norm1(image))


def test_general_affine_constraints_are_left():
    rows, total = np.ones((2, 6)) @ x <= 1, cp.sum(x) == 1
    plan = match(cp.norm1(x), [rows, x >= 0, total])
    assert left(plan) == [as_set(rows).label, as_set(total).label]
    assert plan.description == "l1 norm + box"
    assert len(plan.duals(np.ones(66), np.ones(66))) == 1


def test_a_few_bounds_that_do_not_fit_are_left():
    cap = y[0] <= 1
    plan = match(cp.norm2(y), [y >= 0, cap, y[1] <= 0, x <= 1])
    assert left(plan) == [as_set(cap).label]
    with pytest.raises(NoProx, match="the box with the l2 norm"):
        match(cp.norm2(y), [y <= 1])


def test_a_unit_diagonal_is_left_beside_the_psd_cone():
    matrix = cp.Variable((3, 3), symmetric=True)
    plan = match(constraints=[matrix >> 0, cp.diag(matrix) == 1], variables=[matrix])
    assert (plan.description, len(plan.left_constraints)) == ("PSD cone", 1)


@pytest.mark.parametrize(
    "constraints",
    [
        [x >= 1, x[2] <= 0.5],
        [x <= -np.inf],
        [0 * x[0] == 1],
        [cp.norm2(x) <= -1],
        [cp.sum_squares(x) + 2 <= 1],
        [cp.norm1(x) <= -1e-30],
        [cp.pos(x) <= -1],
        [cp.sum(x) == 1, x >= 0.2],
    ],
)
def test_empty_sets_are_reported(constraints):
    assert match(cp.norm1(y), constraints).empty


@pytest.mark.parametrize(
    ("constraints", "point"),
    [
        ([cp.norm2(x - 1) <= 0], 1),
        ([cp.sum_squares(x) <= 0], 0),
        ([cp.norm1(x) <= 0], 0),
        ([x >= 0.1 + 0.2, x <= 0.3], 0.3),
    ],
)
def test_single_points_are_not_empty(constraints, point):
    plan = match(constraints=constraints, variables=[x])
    assert not plan.empty
    assert (plan.prox(w, np.ones(6)) == point).all()
    assert all(np.isfinite(dual).all() for dual in plan.duals(w, np.ones(6)).values())


def test_infinite_limits_constrain_nothing():
    plan = match(constraints=[x <= np.inf, cp.norm2(x) <= np.inf, cp.abs(y) <= np.inf])
    assert (plan.constrained, plan.empty, plan.left_constraints) == (False, False, [])


def test_one_of_two_equal_bounds_takes_the_multiplier():
    plan = match(constraints=[x <= 0, 2 * x <= 0], variables=[x])
    first, second = plan.duals(w, np.ones(6)).values()
    assert (first.tolist(), second.any()) == (w.tolist(), False)


def test_the_metric_is_averaged_over_groups_only():
    plan = match(cp.norm2(x[:3]) + cp.norm1(x[3:]), variables=[x])
    np.testing.assert_allclose(plan.metric(w), [2, 2, 2, 4, 5, 6])


def test_norms_along_several_axes():
    tensor = cp.Variable((2, 3, 2))
    plan = match(constraints=[cp.sum(tensor**2, axis=(0, 2)) <= 1], variables=[tensor])
    v = np.arange(1.0, 13).reshape(2, 3, 2)
    expected = v / np.sqrt((v**2).sum(axis=(0, 2), keepdims=True))
    np.testing.assert_allclose(plan.prox(v.ravel(), np.ones(12)), expected.ravel())


def test_a_bound_passes_through_deeply_nested_maxima():
    nested = x
    for _ in range(200):
        nested = cp.norm_inf(nested) + 1
    assert (match(constraints=[nested <= 201], variables=[x]).prox(w, np.ones(6)) == 1).all()


def test_a_stack_of_matrices_is_projected_one_by_one():
    stack, v = cp.Variable((2, 2, 2)), np.array([np.diag([1.0, -2]), np.diag([-3.0, -4])])
    plan = match(constraints=[stack >> 0], variables=[stack])
    np.testing.assert_allclose(plan.prox(v.ravel(), np.ones(8)), np.maximum(v, 0).ravel())


MODELS = {
    "l1, box": lambda s: (cp.norm1(y), [y <= s]),
    "groups, ball": lambda s: (group_norm(y, 2), [cp.sum_squares(y) <= s**2]),
    "fused": lambda s: (cp.tv(y) + cp.norm1(y), []),
    "largest": lambda s: (cp.sum_largest(cp.abs(y), 59.5), []),
    "l1 ball": lambda s: (ZERO, [cp.norm1(y) <= s]),
    "simplex": lambda s: (ZERO, [cp.sum(y) == s, y >= 0]),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_units_change_neither_the_prox_nor_its_exact_zeros(name, scale):
    v, step = np.random.default_rng(0).standard_normal(60), np.full(60, 0.3)
    unit = match(*MODELS[name](1.0), variables=[y]).prox(v, step)
    scaled = match(*MODELS[name](scale), variables=[y]).prox(scale * v, scale * step)
    assert (unit == 0).any()
    np.testing.assert_allclose(scaled, scale * unit, rtol=1e-11)


def test_every_random_combination_that_matches_is_exact():
    generator, matched = np.random.default_rng(0), 0
    functions = [
        cp.norm1,
        cp.norm2,
        cp.norm_inf,
        cp.tv,
        cp.sum_squares,
        lambda e: cp.sum(cp.pos(e)),
        lambda e: cp.sum(cp.huber(e, 0.4)),
        lambda e: w[: e.size] @ cp.abs(e) / 4,
        lambda e: group_norm(e, 2),
    ]
    sets = [
        lambda e: e >= 0,
        lambda e: cp.abs(e) <= 0.6,
        lambda e: cp.norm2(e) <= 1,
        lambda e: cp.norm1(e) <= 1.5,
        lambda e: group_norm(e, 2) <= 1.5,
    ]
    arguments = [x, x, x, -2 * x, x - 0.1, x[:4], x[2:], x[::-1]]

    def draw(makers, count):
        return [
            makers[generator.integers(len(makers))](arguments[generator.integers(len(arguments))])
            for _ in range(count)
        ]

    for seed in range(200):
        function = sum(draw(functions, generator.integers(1, 4)))
        try:
            check_prox(function, draw(sets, generator.integers(3)), trials=2, seed=seed)
        except NoProx:
            continue
        matched += 1
    assert matched > 40
