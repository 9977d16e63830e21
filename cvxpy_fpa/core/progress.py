"""A free estimate of the KKT residual, from one subproblem. It steers a run and proves nothing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxpy_fpa.arrays import EPSILON
from cvxpy_fpa.core import parameters as tuned
from cvxpy_fpa.core.method import Solver
from cvxpy_fpa.core.model import Solution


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
    reach = max(
        np.sqrt(curvature.squared_length(model.scaling.offset(x))), tuned.NEAR_ORIGIN * span
    )
    size = model.size(x)
    # The rows' gradient stands in for P1's subgradient. The cap is for degenerate multipliers.
    of_rows = curvature.dual_length(solution.row_gradient)
    forces = max(
        curvature.dual_length(solution.local.slope), min(of_rows, size / reach / tuned.WEAK_FORCE)
    )
    extent = max(reach, span)
    floor = tuned.WEAK_FORCE**2 * model.typical_objective / extent
    gradient = max(forces, tuned.WEAK_FORCE * size / reach, floor)
    imbalance = curvature.dual_length(solution.imbalance) + EPSILON * reach / solution.beta
    residual = max(imbalance / gradient, drop / max(size, tuned.WEAK_FORCE * gradient * reach))
    distance = max(residual, tuned.FULL_MOVE * imbalance * reach / size, (drop / size) ** (2 / 3))
    # A prox's rounding error grows with its argument, which the rows' whole gradient moves.
    prox = model.method.solver is Solver.PROX
    felt = min(of_rows, tuned.STRONGEST_FORCE * size / extent) if prox else 0.0
    longest = model.subproblem.longest_step * extent / max(forces, size / extent, felt)
    return Progress(float(residual), float(distance), float(longest))
