"""Elastic mode: an exact penalty in place of linearised rows whose multipliers have no bound.

A rank bound such as ``trace(X) - lambda_max(X) <= 0`` has no interior. Its linearisation pins ``X``
to the current eigenvector, so no step is possible, and a huge multiplier balances any gradient.
At a finite price the linearised row may be broken, while the row itself still holds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxpy_fpa.arrays import Array
from cvxpy_fpa.core import parameters as tuned
from cvxpy_fpa.core.feasibility import row_scales
from cvxpy_fpa.core.functions import ONE
from cvxpy_fpa.core.model import Model
from cvxpy_fpa.core.subproblem import Curvature, LocalModel, Minimiser, Slacks

LARGEST_PRICE = 1e5  # beside such a multiplier the objective is below tol, and any point would pass


def with_elastic_mode(model: Model) -> Model:
    """Return the model, with `ElasticMode` if its rows may need it."""
    needed = model.constraints.kinked.any()
    return replace(model, subproblem=ElasticMode(model)) if needed else model


def leverage(model: Model, local: LocalModel) -> Array:
    """Return each row's force at a multiplier of one, in multiples of the objective's force."""
    x, norms = local.center, Curvature(model.scaling.metric)
    force = norms.dual_length(model.terms[0].pullback(x, ONE)) + norms.dual_length(local.slope)
    # At a minimum of the objective itself, the rows' forces are compared with its usual one.
    usual = model.typical_objective / np.sqrt(norms.squared_length(model.scaling.strides(x)))
    lengths = np.sqrt(local.jacobian**2 @ (1 / norms.metric))
    return lengths / np.fmax(force, tuned.WEAK_FORCE * usual)


class ElasticMode:
    """A subproblem that prices those rows whose multipliers have dwarfed the objective.

    Attributes
    ----------
    sides : ndarray
        For each row, the sign of the violation that is for sale, or zero if the row is hard.
    price : float
        The most force that these rows exert together, in multiples of the objective's.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.inner = model, model.subproblem
        self.accuracy = self.inner.accuracy
        self.longest_step, self.systems = self.inner.longest_step, self.inner.systems
        self.sides, self.price = np.zeros(model.constraints.size), 1.0

    def solve(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float = 0.0,
        slacks: Slacks | None = None,
    ) -> Minimiser:
        try:
            # A retraction's tightened rows, like phase I's, say nothing of the multipliers.
            if slacks is not None or not local.values.size or np.any(margins > 0):
                return self.inner.solve(local, curvature, beta, margins, slacks)
            return self._solve(local, curvature, beta, margins)
        finally:
            self.systems = self.inner.systems

    def _solve(
        self, local: LocalModel, curvature: Curvature, beta: float, margins: Array | float
    ) -> Minimiser:
        constraints, levers = local.constraints, leverage(self.model, local)
        if not self.sides.any():
            hard = self.inner.solve(local, curvature, beta, margins)
            dwarfing = np.abs(hard.multipliers) * levers > tuned.ELASTIC_FORCE
            eligible = constraints.kinked & (constraints.concave | constraints.equality)
            self.sides = np.sign(hard.multipliers) * (dwarfing & eligible)
            if not self.sides.any():
                return hard
        errors = tuned.SOLVER_SLACK * self.accuracy * row_scales(self.model, local, local.center)
        self.price /= tuned.PRICE_FALL
        while self.price < LARGEST_PRICE and (unit := levers[self.sides != 0].max()) > 0:
            shared = Slacks((self.sides * levers / unit)[:, None], self.price / unit)
            found = self.inner.solve(local, curvature, beta, margins, shared)
            # The penalty is exact if no slack was bought, or if the rows hold nevertheless.
            bought = np.abs(shared.matrix) @ found.slacks
            if (np.minimum(bought, self.sides * constraints.values(found.point)) <= errors).all():
                return found._replace(slacks=None)
            self.price *= tuned.PRICE_RISE
        self.sides, self.price = np.zeros(constraints.size), 1.0
        return self.inner.solve(local, curvature, beta, margins)
