"""The prox or splitting subproblem of a model whose kinks get new weights at each step."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from cvxpy_fpa.derivatives.sweep import Swept
from cvxpy_fpa.numerics.arrays import Array, Point
from cvxpy_fpa.prox import NoProx
from cvxpy_fpa.solver.functions import ONE
from cvxpy_fpa.solver.subproblem import (
    Curvature,
    HeldKinks,
    LocalModel,
    Minimiser,
    Slacks,
    SubproblemFailure,
)


class ReweightedSubproblem:
    """Gives a subproblem the weights that the sweep finds at each centre.

    Parameters
    ----------
    reweigh : callable
        Changes a subproblem like ``inner`` to hold the cut atoms with given nonnegative weights.
    """

    systems = 0

    def __init__(self, inner: Any, reweigh: Callable[[Any, Array], None], objective: Swept) -> None:
        self.inner, self.reweigh, self.objective = copy(inner), reweigh, objective
        self.accuracy, self.longest_step = inner.accuracy, inner.longest_step
        self._weights = np.empty(0)

    def solve(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float = 0.0,
        slacks: Slacks | None = None,
    ) -> Minimiser:
        x, lifting = local.weighted_at or local.center, self.objective.sweep.lifting
        weights = self.objective.weights(x, ONE)[lifting.atoms]
        if not np.isfinite(weights.sum()):
            raise SubproblemFailure("a gradient is not finite")
        try:
            if not np.array_equal(weights, self._weights):
                self.reweigh(self.inner, np.abs(weights))
                self._weights = weights
            found = self.inner.solve(local, curvature, beta, margins, slacks)
        except NoProx as obstacle:
            raise SubproblemFailure(str(obstacle)) from None
        finally:
            self.systems = self.inner.systems
        values = lifting.atom_values.value
        change = float(weights @ (values(found.point) - values(x)))
        kinks = HeldKinks(x, change, 0 * found.multipliers, partial(self._terms, x, weights))
        return found._replace(kinks=kinks)

    def _terms(self, x: Point, weights: Array) -> Array:
        return np.abs(weights) @ abs(self.objective.sweep.slopes(x))
