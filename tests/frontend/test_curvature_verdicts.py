"""Our verdicts on curvature and our scalar translation, against CVXPY on random graphs."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_fpa.compat import dcp
from cvxpy_fpa.derivatives import Compiler, Layout
from cvxpy_fpa.numerics.arrays import Point

STEPS = [
    lambda a, b: a + b,
    lambda a, b: a - b + 1,
    lambda a, b: a * b,
    lambda a, b: -2 * a,
    lambda a, b: a / 4,
    lambda a, b: 0 * a + b,
    lambda a, b: a / (1 + cp.square(b)),
    lambda a, b: cp.square(a),
    lambda a, b: a**1,
    lambda a, b: a**0,
    lambda a, b: cp.abs(a),
    lambda a, b: cp.logistic(a),
    lambda a, b: cp.nlp.sin(a),
    lambda a, b: cp.huber(a, 0.5),
    lambda a, b: cp.sqrt(1 + cp.pos(a)),
    lambda a, b: cp.maximum(a, b),
    lambda a, b: cp.minimum(a, 1),
    lambda a, b: cp.norm(cp.hstack([a, b])),
    lambda a, b: cp.sum(cp.hstack([a, b])),
    lambda a, b: (np.array([[1.0, 2.0], [-1.0, 0.0]]) @ cp.hstack([a, b]))[-1],
]


def random_graph(seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable((2, 3), value=rng.standard_normal((2, 3)))
    t, p = cp.Variable(nonneg=True, value=0.7), cp.Parameter(value=-0.4)
    nodes = [x[0, 1], x[-1, 0], x[0][1], (p * x)[1, 2], t, p, cp.Constant(3)]
    for _ in range(40):
        a, b = (nodes[k] for k in rng.integers(len(nodes), size=2))
        nodes.append(STEPS[rng.integers(len(STEPS))](a, b))
    return nodes, [x, t], p


@pytest.mark.parametrize("seed", range(20))
def test_curvature_is_that_of_cvxpy(seed):
    for node in reversed(random_graph(seed)[0]):
        ours = dcp.is_convex(node), dcp.is_concave(node), dcp.is_affine(node)
        assert ours == (node.is_convex(), node.is_concave(), node.is_affine())


@pytest.mark.parametrize("seed", range(20))
def test_scalars_have_the_values_of_cvxpy_as_a_parameter_changes(seed):
    nodes, variables, parameter = random_graph(seed)
    compiler = Compiler(Layout(variables))
    z = compiler.layout.pack({variable: variable.value for variable in variables})
    for parameter.value in (-0.4, 1.5):
        compiler.refresh()
        values = [compiler.function(node).value(Point(z))[0] for node in reversed(nodes)]
        expected = [float(node.value) for node in reversed(nodes)]
        np.testing.assert_allclose(values, expected, rtol=1e-10, atol=1e-12)


def test_a_deep_composition_is_judged():
    state = cp.Variable()
    for _ in range(2000):
        state = cp.logistic(state)
    assert dcp.is_convex(state) and not dcp.is_concave(state)
