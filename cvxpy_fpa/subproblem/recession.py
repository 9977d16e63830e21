"""Improving rays, which prove that a feasible cone program is unbounded.

A ray ``d`` has ``hessian @ d == 0``, ``-matrix @ d`` in the cones and ``slope @ d < 0``. That is a
Farkas ray of the dual program, so it is verified to rounding in the same way.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.compat.reductions import Cone
from cvxpy_fpa.numerics.arrays import Array, Matrix
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.subproblem.farkas import refine_ray

# (x, y, z) is in the exponential cone if (-y, -x - y, z) is in its dual.
_EXPONENTIAL = np.array([[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]])


def has_improving_ray(
    hessian: Matrix,
    slope: Array,
    matrix: Matrix,
    cones: Sequence[Cone],
    search: Callable[[Matrix, Array, Matrix, Array], Any],
    clock: Clock,
) -> bool:
    """Whether a verified ray exists. ``search`` solves a program with these cones by Clarabel."""
    if not slope.any():
        return False
    # Rays depend neither on the offsets nor on the curvature's size.
    diagonal = hessian.diagonal()
    even = hessian / diagonal[diagonal > 0].min() if diagonal.any() else hessian
    result = search(even, slope / np.abs(slope).max(), matrix, np.zeros(matrix.shape[0]))
    if not str(result.status).endswith("DualInfeasible"):
        return False
    zero, others = cones[0].size, [cone for cone in cones[1:] if cone.size]
    from_dual = sp.block_diag([sp.csr_array((zero, 0)), *map(_from_dual, others)], format="csr")
    slacks = np.array(result.s)[zero:]
    in_dual = sp.linalg.spsolve(sp.csc_array(from_dual[zero:]), slacks) if others else slacks
    system = sp.block_array([[matrix, from_dual], [hessian, None]], format="csr")
    ray = refine_ray(
        sp.csr_array(system.T),
        np.pad(slope, (0, slacks.size)),
        [Cone("zero", slope.size), *others],
        np.append(result.x, in_dual),
        clock,
    )
    return ray is not None


def _from_dual(cone: Cone) -> Matrix:
    """Return the linear map from a cone's dual onto the cone."""
    if cone.kind == "exp":
        return sp.csr_array(_EXPONENTIAL)
    if cone.kind == "power":
        return sp.diags_array(np.append(1 / np.asarray(cone.powers), 1.0))
    return sp.eye_array(cone.size)
