"""Lets products with a large matrix skip the columns that stay at zero."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxpy_fpa.algorithms.model import LocalModel, Model, Solution, SubproblemFailure

LARGE_PRODUCT = 200_000
NEAR = (1.4, 1.2, 1.1, 1.04)  # a column joins if a gradient this much larger would bring it in
ROOM = 0.36  # the share of the columns to fill with such candidates
LONGEST_NARROW_RUN = 24


class WorkingSet:
    """Alternates one exact gradient, which picks the columns, with a run of narrow ones."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.products = [p for p in model.products if p.entries >= LARGE_PRODUCT]
        self.narrow_steps = 0
        self.run_length = 3
        self.columns: np.ndarray | None = None

    @property
    def exact(self) -> bool:
        return self.narrow_steps == 0

    def widen(self) -> None:
        self.narrow_steps = 0
        for product in self.products:
            product.widen()

    def update(self, local: LocalModel, solution: Solution, beta: float) -> None:
        """Account for one step, and choose the columns anew if its gradient was exact."""
        if not self.products or not self.model.subproblem.cheap:
            return
        if self.narrow_steps > 1:
            self.narrow_steps -= 1
        elif self.narrow_steps == 1:
            self.widen()
        else:
            self._choose(local, solution, beta)

    def _choose(self, local: LocalModel, solution: Solution, beta: float) -> None:
        support = solution.point.z != 0
        if support.mean() > 0.5:
            return
        missed = self.columns is None or bool((support & ~self.columns).any())
        self.run_length = max(3, self.run_length // 2) if missed else 2 * self.run_length
        self.run_length = min(self.run_length, LONGEST_NARROW_RUN)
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
