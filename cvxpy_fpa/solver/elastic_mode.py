"""The elastic subproblem: the linearised rows are loosened by slacks, which a penalty charges for.

The quadratic penalty serves `restoration.py`. The exact one serves rows with no interior, as in
SNOPT's elastic mode (Gill, Murray and Saunders, 2005).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import Array, Point
from cvxpy_fpa.solver.feasibility import row_scales
from cvxpy_fpa.solver.functions import ONE
from cvxpy_fpa.solver.model import Model
from cvxpy_fpa.solver.subproblem import Curvature, LocalModel, Minimiser, Slacks, Subproblem

# Penalties and multipliers are measured as a row's gradient term over the objective's gradient.
ELASTIC_THRESHOLD = 1e2  # a row with a larger multiplier allows only the shortest steps
LARGEST_PENALTY = 1e5  # beside such a multiplier the objective is below tol, so any point passes
PENALTY_DECREASE, PENALTY_INCREASE = 1.2, 3.0  # the lowest exact penalty gives the longest steps
GRADIENT_FLOOR = 1e-2  # share of its typical norm below which the objective's gradient is not used
SLACK_NOISE = 100  # multiples of the solver's accuracy within which a slack counts as zero

Solve: TypeAlias = Callable[[Array | float, Slacks | None], Minimiser]  # for margins and slacks
Penalty: TypeAlias = Callable[[Solve, LocalModel, Array | float], Minimiser]


class ElasticSubproblem:
    """A subproblem in which a penalty chooses the slacks, unless the caller brings its own."""

    def __init__(self, inner: Subproblem, penalty: Penalty) -> None:
        self.inner, self.penalty = inner, penalty
        self.accuracy = inner.accuracy
        self.longest_step, self.systems = inner.longest_step, inner.systems

    def solve(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float = 0.0,
        slacks: Slacks | None = None,
    ) -> Minimiser:
        solve = partial(self.inner.solve, local, curvature, beta)
        try:
            if slacks is not None or not local.values.size:
                return solve(margins, slacks)
            return self.penalty(solve, local, margins)
        finally:
            self.systems = self.inner.systems


@dataclass(frozen=True, eq=False)
class QuadraticPenalty:
    """Half the squared violation of ``rows / scales + depth``.

    With no objective, its subproblem is the step of Levenberg (1944) and Marquardt (1963).
    """

    model: Model
    scales: Array
    depth: float = 0.0

    def added_to_p1(self, point: Point) -> float:
        constraints = self.model.constraints
        rows = constraints.values(point) / self.scales + self.depth
        rows = np.where(constraints.equality, rows, np.maximum(rows, 0))
        return self.model.kept_value(point) + float(rows @ rows) / 2

    def __call__(self, solve: Solve, local: LocalModel, margins: Array | float) -> Minimiser:
        found = solve(self.depth * self.scales, Slacks(sp.diags_array(self.scales, format="csr")))
        assert found.slacks is not None
        kept = self.model.kept_value(found.point) if found.kept is None else found.kept
        return found._replace(kept=kept + float(found.slacks @ found.slacks) / 2)


class ExactPenalty:
    """A linear penalty on one slack, shared by the kinked rows whose multipliers have blown up.

    A rank bound such as ``trace(X) - lambda_max(X) <= 0`` has no interior. Its linearisation pins
    ``X`` to the current eigenvector, so no step is possible. Under a finite penalty the linearised
    row may be violated while the row itself still holds.

    Attributes
    ----------
    sides : ndarray
        For each row, the sign of the violation that the slack allows, or zero if the row is hard.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.sides, self.penalty = model, np.zeros(model.constraints.size), 1.0

    def __call__(self, solve: Solve, local: LocalModel, margins: Array | float) -> Minimiser:
        if np.any(margins > 0):  # a retraction's tightened rows say nothing of the multipliers
            return solve(margins, None)
        model, constraints = self.model, local.constraints
        ratios = gradient_ratios(model, local)
        if not self.sides.any():
            hard = solve(margins, None)
            large = np.abs(hard.multipliers) * ratios > ELASTIC_THRESHOLD
            eligible = constraints.kinked & (constraints.concave | constraints.equality)
            self.sides = np.sign(hard.multipliers) * (large & eligible)
            if not self.sides.any():
                return hard
        errors = SLACK_NOISE * model.subproblem.accuracy * row_scales(model, local, local.center)
        self.penalty /= PENALTY_DECREASE
        while self.penalty < LARGEST_PENALTY and (unit := ratios[self.sides != 0].max()) > 0:
            shared = Slacks((self.sides * ratios / unit)[:, None], self.penalty / unit)
            found = solve(margins, shared)
            # The penalty is exact if the slack is zero, or if the rows hold nevertheless.
            slacks = np.abs(shared.matrix) @ found.slacks
            if (np.minimum(slacks, self.sides * constraints.values(found.point)) <= errors).all():
                return found._replace(slacks=None)
            self.penalty *= PENALTY_INCREASE
        self.sides, self.penalty = np.zeros(constraints.size), 1.0
        return solve(margins, None)


def with_elastic_mode(model: Model) -> Model:
    """Return the model, with an `ExactPenalty` if its rows may need one."""
    if not model.constraints.kinked.any():
        return model
    return replace(model, subproblem=ElasticSubproblem(model.subproblem, ExactPenalty(model)))


def gradient_ratios(model: Model, local: LocalModel) -> Array:
    """Return the norm of each row's gradient over that of the objective's."""
    x, norms = local.center, Curvature(model.scaling.metric)
    objective = norms.dual_length(model.terms[0].pullback(x, ONE)) + norms.dual_length(local.slope)
    typical = model.typical_objective / np.sqrt(norms.squared_length(model.scaling.strides(x)))
    rows = np.sqrt(local.jacobian**2 @ (1 / norms.metric))
    return rows / np.fmax(objective, GRADIENT_FLOOR * typical)
