"""A free estimate of the KKT residual, from one subproblem. It steers a run and proves nothing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxpy_fpa.numerics.arrays import EPSILON
from cvxpy_fpa.solver.method import Solver
from cvxpy_fpa.solver.model import Solution
from cvxpy_fpa.solver.scaling import NEAR_ZERO

_FULL_MOVE = 0.1  # the gain test allows ten times tol for a move as long as the point
_WEAK_FORCE = 1e-2  # a gradient this far below objective / length says little by its own size
_STRONGEST_FORCE = 1e10  # a row that pushes harder has a degenerate multiplier


class Progress(NamedTuple):
    """How near a subproblem's centre is to criticality.

    Attributes
    ----------
    residual : float
        The step's force beside the gradients, or the model's decrease beside the objective.
    distance : float
        At least that: an estimate of the tolerance at which the point would count as settled.
    longest_beta : float
        The largest step size that the subproblem solves accurately.
    """

    residual: float
    distance: float
    longest_beta: float


def progress(solution: Solution, drop: float | None = None) -> Progress:
    """Return the estimate. ``drop`` replaces the model's decrease if the centre is infeasible."""
    known = solution.point.memo
    if Progress not in known:
        known[Progress] = _estimate(solution, abs(solution.drop) if drop is None else drop)
    return known[Progress]


def _estimate(solution: Solution, drop: float) -> Progress:
    model, curvature, x = solution.model, solution.curvature, solution.local.center
    span = np.sqrt(curvature.squared_length(model.scaling.units))
    reach = max(np.sqrt(curvature.squared_length(model.scaling.offset(x))), NEAR_ZERO * span)
    size = model.size(x)
    # The rows' gradient stands in for P1's subgradient. The cap is for degenerate multipliers.
    of_rows = curvature.dual_length(solution.row_gradient)
    forces = max(
        curvature.dual_length(solution.local.slope), min(of_rows, size / reach / _WEAK_FORCE)
    )
    extent = max(reach, span)
    floor = _WEAK_FORCE**2 * model.typical_objective / extent
    gradient = max(forces, _WEAK_FORCE * size / reach, floor)
    imbalance = curvature.dual_length(solution.imbalance) + EPSILON * reach / solution.beta
    residual = max(imbalance / gradient, drop / max(size, _WEAK_FORCE * gradient * reach))
    distance = max(residual, _FULL_MOVE * imbalance * reach / size, (drop / size) ** (2 / 3))
    # A prox's rounding error grows with its argument, which the rows' whole gradient moves.
    prox = model.method.solver is Solver.PROX
    felt = min(of_rows, _STRONGEST_FORCE * size / extent) if prox else 0.0
    longest = model.subproblem.longest_step * extent / max(forces, size / extent, felt)
    return Progress(float(residual), float(distance), float(longest))
