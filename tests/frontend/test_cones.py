"""A cone's excess against the distance that a conic solver finds."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_fpa.compat import internals
from cvxpy_fpa.derivatives import Compiler, Layout
from cvxpy_fpa.frontend.cones import cone_excess
from cvxpy_fpa.frontend.roles import normal_form
from cvxpy_fpa.numerics.arrays import Point

a, b, c = (cp.Variable(2) for _ in range(3))
W, C = cp.Variable((2, 2)), cp.Variable((2, 2), complex=True)
P, Q, R = (cp.Variable((2, 2), symmetric=True) for _ in range(3))
ALPHA = np.array([[0.3, 0.5], [0.7, 0.5]])


def excess_at(cone, z):
    compiler = Compiler(Layout(cone.variables()))
    return cone_excess(normal_form(cone, ""), compiler, Point(np.asarray(z, float)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "cone",
    [
        *(cp.SOC(a, M, axis=axis) for M in (W, C) for axis in (0, 1)),
        *(W >> 0, C >> 0, cp.ExpCone(a, b, c), cp.PowCone3D(a, b, c, ALPHA[0])),
        *(cp.PowConeND(W, a, ALPHA), cp.PowConeND(W, a, ALPHA.T, axis=1)),
        *(cp.RelEntrConeQuad(a, b, c, 1, 1), cp.OpRelEntrConeQuad(P, Q, R, 2, 1)),
    ],
    ids=lambda cone: type(cone).__name__,
)
def test_excess_follows_the_distance_down_to_zero(cone):
    layout, is_operator = Layout(cone.variables()), isinstance(cone, cp.OpRelEntrConeQuad)
    cones = internals.operator_entropy_cones(cone, cone.args) if is_operator else [cone]
    for seed in range(2):
        z = np.random.default_rng(seed).normal(-0.5, size=layout.size)
        gaps = [cp.vec(v - value, order="C") for v, value in layout.unpack(z).items()]
        squares = cp.Problem(cp.Minimize(sum(map(cp.sum_squares, gaps))), cones).solve(cp.CLARABEL)
        nearest = layout.pack({v: v.value for v in layout.variables})
        assert excess_at(cone, nearest) < 1e-6
        for share in (1, 1e-2):
            found = excess_at(cone, nearest + share * (z - nearest))
            assert 1 / 4 < found / (share * np.sqrt(squares)) < 4
        assert excess_at(cone, 1e9 * z) == pytest.approx(1e9 * excess_at(cone, z))


@pytest.mark.parametrize(
    ("build", "point", "distance"),
    [
        (cp.ExpCone, (1, 0, 1), 0.7),
        (cp.ExpCone, (1, -1e-12, 1), 0.7),
        (cp.ExpCone, (-1, 0, 0), 0),
        (cp.ExpCone, (0, 0, 0), 0),
        (lambda *v: cp.PowCone3D(*v, 0.25), (0, 1, 1e-3), 1e-12),
        (lambda *v: cp.RelEntrConeQuad(*v, 3, 3), (0, 1, 0), 0),
    ],
)
def test_excess_where_the_defining_inequality_has_no_slope(build, point, distance):
    v = cp.Variable(3)
    assert distance / 4 <= excess_at(build(v[0], v[1], v[2]), point) <= 2 * distance + 1e-15


def test_a_point_that_is_not_finite_is_outside():
    assert excess_at(W >> 0, np.full(4, np.nan)) == np.inf
