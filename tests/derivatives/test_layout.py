import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_fpa.derivatives import Layout
from cvxpy_fpa.errors import DataError, UnsetParameterError

KINDS = [
    ((), {}, 1),
    ((1,), {}, 1),
    ((2, 3, 2), {}, 12),
    ((), {"complex": True}, 2),
    ((2, 3), {"complex": True}, 12),
    ((3,), {"imag": True}, 3),
    ((3, 3), {"symmetric": True}, 6),
    ((2, 3, 3), {"symmetric": True}, 12),
    ((3, 3), {"PSD": True}, 6),
    ((3, 3), {"NSD": True}, 6),
    ((3, 3), {"hermitian": True}, 9),
    ((2, 2, 2), {"hermitian": True}, 8),
    ((3, 3), {"diag": True}, 3),
    ((2, 3), {"sparsity": ([1, 0], [0, 2])}, 2),
]


@pytest.mark.parametrize(("shape", "attributes", "size"), KINDS)
def test_layout_is_an_isometry_onto_the_structure(shape, attributes, size):
    other, x = cp.Variable(2), cp.Variable(shape, **attributes)
    layout = Layout([other, x])
    assert layout.slices[x.id] == slice(2, 2 + size)
    z = np.random.default_rng(0).normal(size=layout.size)
    values = layout.unpack(z)
    value = values[x]
    assert value.shape == shape
    assert not np.shares_memory(value, z)
    np.testing.assert_allclose(layout.pack(values), z)
    np.testing.assert_allclose(np.linalg.norm(value), np.linalg.norm(z[2:]))
    if attributes.keys() & {"symmetric", "PSD", "NSD", "hermitian"}:
        np.testing.assert_array_equal(value, value.conj().mT)
    if "imag" in attributes:
        assert not value.real.any()
    coordinates = cp.Variable(layout.size, value=z)
    expr = layout.expression(x, coordinates)
    assert expr.is_affine() and expr.shape == shape
    np.testing.assert_allclose(expr.value, value)


def test_pack_takes_sparse_values_and_leaves_missing_variables_at_zero():
    x, d = cp.Variable(2), cp.Variable((2, 2), diag=True)
    assert Layout([x, d]).pack({d: sp.diags_array([3.0, 4.0])}).tolist() == [0, 0, 3, 4]


def test_pack_refuses_wrong_shapes_and_foreign_variables():
    x = cp.Variable((2, 3))
    with pytest.raises(DataError, match="shape"):
        Layout([x]).pack({x: np.ones((3, 2))})
    with pytest.raises(DataError, match="not a variable"):
        Layout([x]).pack({cp.Variable(): 1.0})


def test_bounds_follow_attributes_scaling_and_parameters():
    top = cp.Parameter()
    pattern = ([0, 1], [1, 0])
    layout = Layout(
        [
            cp.Variable(nonneg=True),
            cp.Variable(neg=True),
            cp.Variable(2, bounds=[np.array([-1, -2]), 2 * top]),
            cp.Variable((2, 2), symmetric=True, bounds=[-1, None]),
            cp.Variable((2, 2), sparsity=pattern, bounds=[0, sp.coo_array(([5, 7], pattern))]),
        ]
    )
    with pytest.raises(UnsetParameterError):
        layout.bounds()
    top.value = 3
    lower, upper = layout.bounds()
    np.testing.assert_allclose(lower, [0, -np.inf, -1, -2, -1, -np.sqrt(2), -1, 0, 0])
    np.testing.assert_allclose(upper, [np.inf, 0, 6, 6, np.inf, np.inf, np.inf, 5, 7])


def test_expression_keeps_sign_and_symmetry():
    x = cp.Variable(2, nonpos=True)
    s = cp.Variable((2, 2), symmetric=True, nonneg=True)
    h = cp.Variable((2, 2), hermitian=True)
    layout = Layout([x, s, h])
    z = cp.Variable(layout.size)
    assert layout.expression(x, z).is_nonpos()
    assert layout.expression(s, z).is_nonneg() and layout.expression(s, z).is_symmetric()
    assert layout.expression(h, z).is_hermitian()
