"""Lets products with a large matrix skip the columns that stay at zero."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from cvxpy_fpa.algorithms.model import LocalModel, Model, Solution, SubproblemFailure
from cvxpy_fpa.arrays import Array

LARGE_PRODUCT = 200_000
SINGLE_ERROR = 1e-8
NEAR = (1.4, 1.2, 1.1, 1.04)  # a column joins if a gradient this much larger would bring it in
ROOM = 0.36  # the share of the columns to fill with such candidates
SHORTEST_NARROW_RUN, LONGEST_NARROW_RUN = 7, 40


class WorkingSet:
    """Alternates one exact step, which picks the columns, with a run of narrow ones."""

    def __init__(self, model: Model) -> None:
        self.model = model
        large = [p for p in model.products if p.entries >= LARGE_PRODUCT]
        self.products = large if model.subproblem.cheap else []
        self.narrow_steps = 0
        self.run_length = SHORTEST_NARROW_RUN
        self.columns: np.ndarray | None = None
        self.candidates = np.empty(0, dtype=int)
        self.most_joined = 0.0
        self._last_exact = np.empty(0)
        self._drifts = deque([0.0], maxlen=2)  # momentum mixes two points

    @property
    def exact(self) -> bool:
        """Whether products are exact. A point that was computed otherwise must not be reported."""
        return self.narrow_steps == 0

    def value_error(self, local: LocalModel, solution: Solution) -> float:
        """Estimate the error that single precision has left in the Lagrangian's values."""
        if not (drift := max(self._drifts)):
            return 0.0
        pull = self.model.gradient_size(solution.multipliers @ local.jacobian)
        return SINGLE_ERROR * drift * (pull + self.model.gradient_size(local.slope))

    def widen(self) -> None:
        self.narrow_steps = 0
        for product in self.products:
            product.widen()

    def next_step(self, local: LocalModel, solution: Solution, beta: float) -> None:
        """Account for one step, and choose the columns anew if it was exact."""
        if not self.products:
            return
        z, support = solution.point.z, solution.point.z != 0
        self._last_exact = z if self.exact else self._last_exact
        self._drifts.append(np.sqrt(self.model.squared_length(z - self._last_exact)))
        if self.exact:
            if support.mean() <= 0.5:
                self._choose(local, solution, beta, support)
        # Once many candidates have joined, others would too.
        elif self.narrow_steps > 1 and support[self.candidates].sum() <= self.most_joined:
            self.narrow_steps -= 1
        else:
            self.widen()

    def _choose(self, local: LocalModel, solution: Solution, beta: float, support: Array) -> None:
        if self.columns is None:
            warm = (support != (local.center.z != 0)).sum() < 0.03 * support.sum()
            length = LONGEST_NARROW_RUN if warm else 0
        else:
            length = (
                self.run_length // 2 if (support & ~self.columns).any() else 2 * self.run_length
            )
        self.run_length = min(max(length, SHORTEST_NARROW_RUN), LONGEST_NARROW_RUN)
        pull, free = local.slope + solution.multipliers @ local.jacobian, local.without_rows()
        for factor in NEAR:
            try:
                near = self.model.subproblem.solve(replace(free, slope=factor * pull), beta)
            except SubproblemFailure:
                return
            self.columns = columns = support | (near.point.z != 0)
            if columns.mean() <= ROOM:
                break
        if sum(product.narrow(columns) for product in self.products):
            self.narrow_steps = self.run_length
            self.candidates = np.flatnonzero(columns & ~support)
            self.most_joined = max(0.45 * self.candidates.size, 0.15 * support.sum())
