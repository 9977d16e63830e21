"""A cone constraint on a nonaffine expression, as the inequality that defines the cone.

CVXPY allows such arguments only in semidefinite and second-order cones.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.compat import dcp
from cvxpy_fpa.derivatives import Compiler
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.roles import Item
from cvxpy_fpa.numerics.arrays import Array, Point


def as_inequality(item: Item, respell: Callable[[cp.Expression], cp.Expression]) -> Item:
    """Return ``lambda_max(-M) <= 0`` or ``norm2(X) <= t`` for such a cone. Keep other items."""
    cone: Any = item.source
    if item.kind == "psd" and not dcp.is_affine(item.expr):
        mirror = cp.swapaxes(item.expr, -2, -1)
        mirror = cp.conj(mirror) if mirror.is_complex() else mirror
        gauge = cp.lambda_max(-(item.expr + mirror) / 2)
        return replace(item, kind="inequality", expr=gauge, gauge=gauge)
    if isinstance(cone, kinds.SOC) and not all(map(dcp.is_affine, cone.args)):
        height, x = map(respell, cone.args)
        if height.size == 1:
            gauge = cp.pnorm(cp.vec(x, order="C"), 2)
        else:
            gauge = cp.pnorm(x if cone.axis else x.T, 2, axis=1)
        return replace(item, kind="inequality", expr=gauge - height, gauge=gauge)
    return item


def cone_dual(
    item: Item, multipliers: Array, tied: Mapping[Any, Array], compiler: Compiler, point: Point
) -> Array | None:
    """Return the cone's flat dual from the inequality's, or None for a complex second-order cone.

    ``tied`` has the Lagrangian's gradient in the arguments that the subproblem linearised. At a
    kink, such as a repeated eigenvalue, the point alone does not tell it.
    """
    assert item.gauge is not None
    argument = item.gauge.args[0]
    function, gradient = compiler.function(argument), tied.get(id(argument))
    if isinstance(item.source, kinds.PSD):
        return gradient
    if function.is_complex:
        return None
    if gradient is None:
        rows = function.value(point).reshape(multipliers.size, -1)
        norms = np.linalg.norm(rows, axis=1)
        gradient = rows * (multipliers / np.where(norms > 0, norms, 1.0))[:, None]
    return np.column_stack([multipliers, -gradient.reshape(multipliers.size, -1)]).ravel()
