"""When Newton steps pay, and when a run counts as slow.

Work is counted in first-order steps and never in seconds, so that runs are reproducible.
"""

from __future__ import annotations

import numpy as np

FAILURE_COST = 10  # first-order steps that a failed or idle Newton step counts for
NEWTON_SOLVE = 30  # systems that a solve by Newton steps takes, if all goes well
NEWTON_ALLOWANCE = 5.0  # work on a spell of Newton steps, per first-order step before it
NEXT_LOOK, NEXT_SPELL = 1.3, 4  # growth of the run before the choice is looked at again


class NewtonSchedule:
    """Alternates spells of first-order and Newton steps, so that neither can waste much.

    Parameters
    ----------
    system_cost : float
        The work of one Newton system. Infinite if there are no Newton steps.
    budget : float
        The work after which the run counts as slow, unless its end is in sight.
    tol : float
        The residual to reach.
    """

    def __init__(self, system_cost: float, budget: float, tol: float) -> None:
        self.system_cost, self.tol = system_cost, tol
        self.newton_after = NEWTON_SOLVE * system_cost
        self.budget = budget + (self.newton_after if system_cost < np.inf else 0)
        self.allowance = 0.0
        self._best_residuals: list[float] = []

    @property
    def steps(self) -> int:
        return len(self._best_residuals)

    @property
    def uses_newton(self) -> bool:
        return self.allowance > 0

    @property
    def exhausted(self) -> bool:
        return self.steps >= self.budget and not self.uses_newton

    def first_order_step(self, residual: float = np.inf) -> None:
        self._best_residuals.append(min([residual, *self._best_residuals[-1:]]))
        if self.steps >= self.newton_after:
            if self._steps_to_go() > NEWTON_SOLVE * self.system_cost:
                self.allowance = NEWTON_ALLOWANCE * self.steps
            self.newton_after = self.steps * (NEXT_SPELL if self.uses_newton else NEXT_LOOK)
        if self.steps >= self.budget and self._steps_to_go() < 2 * self.steps:
            self.budget = NEXT_LOOK * self.steps

    def newton_step(self, systems: int) -> None:
        self.allowance -= max(systems, 1) * self.system_cost

    def failure(self, systems: int) -> None:
        self.allowance -= max(systems, FAILURE_COST) * self.system_cost * self.uses_newton
        for _ in range(0 if self.uses_newton else FAILURE_COST):
            self.first_order_step()

    def _steps_to_go(self) -> float:
        """Extrapolate the last third of the run."""
        span = self.steps // 3
        earlier, now = self._best_residuals[-1 - span], self._best_residuals[-1]
        if not 0 < now < 0.5 * earlier < np.inf:
            return np.inf
        return float(span * np.log(now / self.tol) / np.log(earlier / now))
