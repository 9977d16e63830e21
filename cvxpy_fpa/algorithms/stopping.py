"""The stopping test. It is free of units: every quantity is compared with its own kind.

A subproblem at ``x`` with solution ``u`` bounds the convex model of the problem from below:
no feasible ``z`` improves it by more than ``drop + |u - x| / beta * |z - u|``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxpy_fpa.algorithms.model import LocalModel, Model, Solution
from cvxpy_fpa.arrays import EPSILON, Point


@dataclass(frozen=True)
class Reading:
    """How near a point is to criticality.

    Attributes
    ----------
    residual : float
        The relative KKT residual. ``optimal`` promises that it is at most ``tol``.
    settled : bool
        Whether the bound on the objective's gap is that small too. Runs aim for this.
    noise : float
        Differences of the objective below this are rounding.
    longest_beta : float
        The largest step size that the subproblem solves accurately.
    telling_beta : float
        If the residual is small only against the typical sizes, which are guesses: a step size at
        which the remaining slope would make a clear gain. Otherwise zero.
    """

    residual: float
    settled: bool
    noise: float
    longest_beta: float
    telling_beta: float


class Gauge:
    """Measures criticality against the sizes of the objective and of its gradients."""

    def __init__(self, model: Model, start: Point, tol: float) -> None:
        self.model, self.tol = model, tol
        self.span = model.length * np.sqrt(max(start.z.size, 1))
        self.start_reach = max(model.reach(start), self.span)
        self.typical = self._typical_objective(start)
        # An objective below this counts as zero, which a conic solver resolves less finely.
        self.floor = max(1e-6, 1e7 * model.subproblem.accuracy) * self.typical

    def _typical_objective(self, start: Point) -> float:
        """Return a size for the objective that stays meaningful if its optimum is zero."""
        negligible = self.model.squared_length(start.z) < (1e-9 * self.span) ** 2
        points = self.model.probes if negligible else (start, *self.model.probes)
        sizes = [self.model.magnitude(point) for point in points]
        return min((size for size in sizes if 0 < size < np.inf), default=1.0)

    def first_beta(self, start: Point) -> float:
        """Return a step size for which a step is about as long as the point."""
        reach = max(self.model.reach(start), self.span)
        return reach**2 / max(self.model.magnitude(start), self.typical)

    def read(
        self, local: LocalModel, solution: Solution, beta: float, drop: float, plain: bool = False
    ) -> Reading:
        """Judge ``local.center``, which is feasible if ``plain``, given the decrease ``drop``."""
        model, x = self.model, local.center
        reach = model.reach(x)
        size = max(model.magnitude(x), self.floor)
        # The rows' pull stands in for P1's subgradient. The cap is for degenerate multipliers.
        pull = model.gradient_size(solution.multipliers @ local.jacobian)
        forces = max(model.gradient_size(local.slope), min(pull, 1e2 * size / reach))
        gradient = max(forces, 1e-2 * size / reach, 1e-4 * self.typical / max(reach, self.span))
        # A step lost to rounding must not pass for a zero step.
        length = np.sqrt(model.squared_length(solution.point.z - x.z))
        if plain and not model.subproblem.cheap:
            # A conic solver finds values far more accurately than points, and the exact step
            # gains at least its squared length over beta.
            drop = self._resolved(drop) if beta * self.typical >= 1e2 * reach**2 else abs(drop)
            length = min(length, np.sqrt(drop * beta))
        stationarity = (length + EPSILON * reach) / beta
        residual = max(stationarity / gradient, drop / max(size, 1e-2 * gradient * reach))
        settled = (
            residual <= self.tol
            and stationarity * reach <= 10 * self.tol * size
            and drop <= self.tol**1.5 * size
        )
        extent = max(reach, self.span)
        # A prox's rounding error grows with its argument, which the whole pull moves.
        felt = min(pull, 1e10 * size / extent) if model.subproblem.cheap else 0.0
        strongest = max(forces, size / extent, felt)
        unbalanced = stationarity > 1e2 * self.tol * forces and length > 0
        return Reading(
            residual=float(residual),
            settled=bool(settled),
            noise=16 * EPSILON * max(size, min(gradient * reach, 1e2 * size)),
            longest_beta=model.subproblem.longest_step * extent / strongest,
            telling_beta=1e2 * self.tol * size / stationarity**2 if unbalanced else 0.0,
        )

    def _resolved(self, drop: float) -> float:
        """Discount a conic solver's error. If it lands just above the centre, that is as good."""
        error = self.model.subproblem.accuracy * self.typical
        return max(drop - error, -drop - 1e3 * error, 0.0)

    def model_drop(self, local: LocalModel, solution: Solution) -> float:
        """Return the decrease of the convex model from the centre to the solution."""
        model, u = self.model, solution.point
        linear = local.slope @ (u.z - local.center.z)
        return float(model.kept(local.center) - model.kept(u) - linear)

    def strayed(self, point: Point) -> bool:
        """Whether a point is so far out that a small residual says little about the objective."""
        within_data = 1e2 * self.model.longest * np.sqrt(point.z.size)
        return self.model.reach(point) > max(1e5 * self.start_reach, within_data)

    def diverged(self, point: Point) -> bool:
        """Whether a feasible point has left the data's scale far behind."""
        far = self.model.reach(point) > 1e18 * self.start_reach
        return far or self.model.objective(point) < -1e100 * max(self.typical, 1.0)
