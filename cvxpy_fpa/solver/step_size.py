"""The loop's line search: which ``beta`` to try, and whether its step is good."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxpy_fpa.solver.model import Model, Solution
from cvxpy_fpa.solver.progress import progress
from cvxpy_fpa.solver.steps import Step
from cvxpy_fpa.solver.subproblem import Curvature, LocalModel

MOST_TRIALS = 60  # halving this often exhausts double precision
AFTER_FAILURE = 1e-2  # a subproblem that fails is better conditioned with so much shorter a step
_VANISHING = 1e-3  # below this share of its typical size, the objective suggests no step size
RESOLUTION = 1e-10  # gradients that a relative move this small would cause are not resolved
PAPER_SMALLEST_BETA = 1e-10  # where the paper ends a line search
SUBPROBLEM_ATTEMPTS = 4  # a subproblem that fails is tried with shorter steps
REGROWTH = 2.5  # the limit on growth rises by this factor with each step since a rejection
SHARPEST_CUT = 0.1  # interpolation is not trusted further, as in any safeguarded line search


@dataclass(frozen=True)
class StepRule:
    """The controller's constants.

    After each trial ``beta`` is multiplied by the factor that would have been best had the
    objective been quadratic along the step, clipped to one of three ranges. Ranges of one number
    each give the paper's rule.

    Attributes
    ----------
    c : float
        A step must lower the objective by ``c / 2 * |u - x|^2 / beta**power``.
    power : int
        1 gives both sides of that test the objective's units. The paper has 0.
    rejected, recovered, accepted : pair of float
        The range after a rejection, after a success that followed one, and after any other.
    bounds : pair of float
        The range of each iteration's first trial.
    smallest : float
        The search gives up below this.
    idle_steps : int
        How many steps in a row may pass although their effect is lost to rounding.
    """

    c: float
    power: int
    rejected: tuple[float, float]
    recovered: tuple[float, float]
    accepted: tuple[float, float]
    bounds: tuple[float, float]
    smallest: float = 0.0
    idle_steps: int = 0


class StepSize:
    """Proposes step sizes, and learns from each trial.

    Attributes
    ----------
    beta : float or None
        The next first trial. If None, it is the one whose step is ``first_length`` points long.
    rejected : list of Solution
        The failed trials at the current point, whose multipliers may still certify it.
    """

    def __init__(
        self, model: Model, rule: StepRule, beta: float | None = None, first_length: float = 1.0
    ) -> None:
        self.model, self.rule, self.beta, self.first_length = model, rule, beta, first_length
        self.rejected: list[Solution] = []
        self._trial: float | None = None
        self._failures = self._idle = 0
        self._growth_cap = np.inf

    def first(self, local: LocalModel, curvature: Curvature) -> float:
        """Return the first step size to try."""
        if self.beta is None:
            model, x = self.model, local.center
            reach = max(
                map(curvature.squared_length, (model.scaling.offset(x), model.scaling.units))
            )
            size = model.variation(x)
            if curvature.metric is not model.scaling.metric:
                size = curvature.dual_length(local.slope) * np.sqrt(reach)
            elif size < _VANISHING * model.typical_objective:
                size = max(size, model.typical_near(x))
            self.beta = self.first_length * (reach or 1.0) / (size or model.typical_objective)
        return float(np.clip(self.beta, *self.rule.bounds))

    def trials(self, local: LocalModel, curvature: Curvature) -> Iterator[float]:
        """Yield step sizes, as long as `accepts` sees hope in a shorter one."""
        self.rejected, self._failures = [], 0
        self._trial = self.first(local, curvature)
        while self._trial is not None and self._trial > self.rule.smallest:
            yield self._trial

    def accepts(self, solution: Solution | None, step: Step | None) -> bool:
        """Apply the test of sufficient decrease, and choose the next step size."""
        assert self._trial is not None
        rule, beta = self.rule, self._trial
        if solution is None:
            # A shorter step is better conditioned.
            self._failures += 1
            hopeless = self._failures >= SUBPROBLEM_ATTEMPTS
            self._trial = None if hopeless else beta * AFTER_FAILURE
            return False

        before = self.model.objective(solution.local.center)
        gain = -np.inf if step is None else before - self.model.objective(step.point)
        required = rule.c / 2 * solution.squared_length / beta**rule.power
        promised = solution.drop - solution.second_order_term
        idle = gain <= solution.noise
        # Degenerate multipliers make the noise look large, and must not excuse a visible rise.
        size = self.model.magnitude(solution.local.center) + self.model.typical_objective
        forgiven = min(solution.noise, RESOLUTION * size) * (self._idle < rule.idle_steps)
        if gain >= required - forgiven and (forgiven or not idle):
            self._idle = self._idle + 1 if idle else 0
            limits = rule.recovered if self.rejected or self._failures else rule.accepted
            factor = limits[1] if idle else _best_factor(solution, gain, promised)
            # Growth that has just led to a rejection returns gradually.
            self._growth_cap = 1.0 if self.rejected else self._growth_cap * REGROWTH
            self.beta = beta * float(np.clip(min(factor, self._growth_cap), *limits))
            if limits[0] < limits[1]:
                self.beta = min(self.beta, progress(solution).longest_beta)
            return True

        self.rejected.append(solution)
        resolved = promised > solution.noise + solution.minimiser.error
        hopeful = resolved and len(self.rejected) < MOST_TRIALS
        factor = float(np.clip(_best_factor(solution, gain, promised), *rule.rejected))
        self._trial = beta * factor if hopeful else None
        return False


def _best_factor(solution: Solution, gain: float, promised: float) -> float:
    """Return the factor on ``beta`` for which a step would gain half of what its model promises."""
    if not promised > 0:
        return np.inf
    shortfall = 1 - gain / promised
    if shortfall < 0.5:
        return 0.5 / shortfall if shortfall > 0 else np.inf
    # Where curvature or a constraint cut the step short, a smaller beta would have done the same.
    unhindered = max(solution.drop * solution.beta, solution.squared_length)
    effective = solution.squared_length / unhindered if unhindered else 1.0
    return effective * max(0.5 / shortfall, SHARPEST_CUT)
