"""The two ways back to the feasible set, alone: along a segment, and by Newton's method."""

import cvxpy as cp
import numpy as np
import pytest
from support.front_end import model_of

from cvxpy_fpa.numerics.arrays import Point
from cvxpy_fpa.solver.retraction import first_feasible, restore

RNG = np.random.default_rng(0)
A, CENTRE = RNG.normal(size=(5, 3)), np.array([0.3, -0.2, 0.5])
WAY, EVEN = np.array([2.0, -1, 2]) / 3, np.ones(3)


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    """A solve runs these routines with NumPy's warnings off."""
    with np.errstate(all="ignore"):
        yield


def model_with(rows, subproblem="prox"):
    x = cp.Variable(3)
    return model_of(cp.Problem(cp.Minimize(cp.norm1(x)), rows(x)), subproblem=subproblem)


def ellipsoid(x):
    return cp.sum_squares(A @ x - A @ CENTRE) <= np.sum((A @ WAY) ** 2)


def exponentials(x):
    return cp.sum(cp.exp(x - CENTRE)) <= np.exp(WAY).sum()


# Each leaves the ray ``CENTRE + t * WAY`` at ``t = 1``.
SEGMENTS = {
    "an ellipsoid": lambda x: [ellipsoid(x)],
    "a norm": lambda x: [cp.norm2(A @ x - A @ CENTRE) <= np.linalg.norm(A @ WAY)],
    "exponentials": lambda x: [exponentials(x)],
    "the tightest of five squares": lambda x: [
        cp.square(A @ (x - CENTRE)) <= (A @ WAY) ** 2 * [4, 2, 1, 9, 1.1]
    ],
    "an ellipsoid inside exponentials": lambda x: [
        cp.sum(cp.exp(x - CENTRE)) <= np.exp(1.2 * WAY).sum(),
        ellipsoid(x),
    ],
    "the outside of a ball": lambda x: [cp.sum_squares(x - CENTRE - 41 * WAY) >= 40**2],
}


@pytest.mark.parametrize("name", SEGMENTS)
@pytest.mark.parametrize("t", [1 + 1e-9, 1.5, 30])
def test_the_segment_is_left_on_the_boundary(name, t):
    constraints = model_with(SEGMENTS[name]).constraints
    point, tau = first_feasible(constraints, Point(CENTRE + t * WAY), Point(CENTRE))
    assert tau == pytest.approx(1 - 1 / t, rel=0, abs=1e-12)
    np.testing.assert_allclose(point.z, CENTRE + WAY, rtol=0, atol=1e-11)
    assert (constraints.values(point) <= 0).all()


@pytest.mark.parametrize("name", SEGMENTS)
def test_a_feasible_point_stays(name):
    u = CENTRE + 0.999 * WAY
    point, tau = first_feasible(model_with(SEGMENTS[name]).constraints, Point(u), Point(CENTRE))
    assert tau == 0 and (point.z == u).all()


@pytest.mark.parametrize("row", [ellipsoid, exponentials])
def test_an_allowance_ends_the_segment_earlier(row):
    constraints = model_with(lambda x: [row(x)]).constraints
    allowed = constraints.values(Point(CENTRE + 3 * WAY))
    _, tau = first_feasible(constraints, Point(CENTRE + 4 * WAY), Point(CENTRE), allowed)
    assert tau == pytest.approx(0.25, rel=1e-12)


def test_rounding_never_leaves_the_point_outside():
    constraints = model_with(lambda x: [ellipsoid(x)]).constraints
    for u in 10 * np.random.default_rng(1).normal(size=(200, 3)):
        point, _ = first_feasible(constraints, Point(u), Point(CENTRE))
        share = min(1, np.linalg.norm(A @ WAY) / np.linalg.norm(A @ (u - CENTRE)))
        np.testing.assert_allclose(point.z, CENTRE + share * (u - CENTRE), rtol=0, atol=1e-11)
        assert (constraints.values(point) <= 0).all()


def test_a_point_where_a_row_overflows_is_refused():
    constraints = model_with(SEGMENTS["exponentials"]).constraints
    assert first_feasible(constraints, Point(1e4 * WAY), Point(CENTRE)) is None


def sphere(x):
    return [cp.sum_squares(x - CENTRE) == 1]


@pytest.mark.parametrize("subproblem", ["prox", "conic"])
@pytest.mark.parametrize(
    ("rows", "t"),
    [
        *((sphere, t) for t in (0.8, 1 - 1e-7, 1, 1.3)),
        (lambda x: [cp.norm2(x - CENTRE) == 1], 1.3),
    ],
)
def test_newtons_method_projects_on_a_sphere(rows, t, subproblem):
    point = restore(model_with(rows, subproblem), Point(CENTRE + t * WAY), EVEN, np.inf)
    np.testing.assert_allclose(
        point.z, CENTRE + WAY, rtol=0, atol=1e-11 if subproblem == "prox" else 1e-6
    )


@pytest.mark.parametrize("radius", [1e-6, 1, 1e6])
def test_it_keeps_to_a_plane_in_any_units(radius):
    model = model_with(lambda x: [cp.sum_squares(x) == radius**2, cp.sum(x) == 0])
    x = np.array([0.9, -0.2, -0.7])
    point = restore(model, Point(radius * x), EVEN, np.inf)
    np.testing.assert_allclose(point.z / radius, x / np.linalg.norm(x), rtol=0, atol=1e-11)


def test_it_keeps_to_bounds():
    # The way to the sphere would take the last entry beyond its bound.
    model = model_with(lambda x: [cp.sum_squares(x) == 1, x <= [2, 2, 0.6]])
    x, nearest = np.array([0.42, 0.56, 0.6]), np.array([0.48, 0.64, 0.6])
    z = restore(model, Point(x), EVEN, np.inf).z
    assert z[2] <= 0.6 and z @ z == pytest.approx(1, rel=1e-11)
    assert np.linalg.norm(z - nearest) <= np.sum((x - nearest) ** 2)


@pytest.mark.parametrize("depth", [0.2, 1e-4])
def test_it_leaves_a_hole_and_overshoots_only_to_second_order(depth):
    model = model_with(lambda x: [cp.sum_squares(x - CENTRE) >= 1])
    z = restore(model, Point(CENTRE + (1 - depth) * WAY), EVEN, np.inf).z
    assert np.linalg.norm(z - CENTRE) >= 1 - 1e-12
    assert np.linalg.norm(z - CENTRE - WAY) <= depth**2


@pytest.mark.parametrize("metric", [EVEN, np.array([1, 10, 0.2])], ids=["even", "uneven"])
def test_near_the_set_it_finds_the_nearest_point_in_its_metric(metric):
    x, y = CENTRE + 1.001 * WAY, cp.Variable(3)
    nearest = cp.Problem(cp.Minimize(cp.norm2(cp.multiply(metric**0.5, y - x))), [ellipsoid(y)])
    nearest.solve(solver=cp.CLARABEL)
    point = restore(model_with(lambda x: [ellipsoid(x)]), Point(x), metric, np.inf)
    assert np.linalg.norm(point.z - y.value) <= 0.01 * np.linalg.norm(x - y.value)
    assert np.linalg.norm(A @ (point.z - CENTRE)) == pytest.approx(
        np.linalg.norm(A @ WAY), rel=1e-11
    )


def test_a_correction_beyond_the_longest_is_refused():
    # Newton's first step from the radius 1.25 is (1.25**2 - 1) / 2.5 = 0.225 long.
    model, x = model_with(sphere), CENTRE + 1.25 * WAY
    assert restore(model, Point(x), EVEN, 0.22) is None
    assert restore(model, Point(x), EVEN, 0.23).z == pytest.approx(CENTRE + WAY)


def test_no_point_is_invented():
    apart = model_with(lambda x: [*sphere(x), cp.sum_squares(x - CENTRE - 2.1 * WAY) == 1])
    assert restore(apart, Point(CENTRE + WAY + [0.1, 0.2, 0]), EVEN, np.inf) is None
