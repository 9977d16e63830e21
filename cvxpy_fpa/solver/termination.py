"""The termination test: when to ask the certificate, and when a run has stalled."""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from cvxpy_fpa.numerics.arrays import Point
from cvxpy_fpa.solver.certificate import Certificate, Multipliers, certify
from cvxpy_fpa.solver.model import Model, Solution
from cvxpy_fpa.solver.presets import Parts
from cvxpy_fpa.solver.progress import progress
from cvxpy_fpa.solver.steps import Ending, Settings, Step, Stop
from cvxpy_fpa.solver.unbounded import UnboundednessTest

_ESTIMATE_ERROR = 10  # the free estimate is this unsure of the residual
_SLOW_GAIN = 1e-3  # a run that gains less than this share of the objective, for long, has stalled


class Termination:
    """Decides when to ask the certificate, which costs a few gradients, and when to stop."""

    def __init__(
        self, model: Model, x: Point, parts: Parts, settings: Settings, slater: Point | None
    ) -> None:
        self.model, self.x, self.parts, self.settings = model, x, parts, settings
        # The paper's iterates always hold some of the Slater point. Ours should keep their zeros.
        self._slater = slater if parts.escapes else None
        self.last: Step | None = None
        self.taken = self.polished = 0
        self._critical: Ending | None = None  # polishing must not lose what was certified
        self._milestone = (0, np.inf, model.objective(x))

    def follow(
        self, steps: Iterator[Step], unboundedness: UnboundednessTest
    ) -> Generator[Step, None, Ending]:
        failures = len(self.model.failures)
        for step in steps:
            solution, own = step.solution, step.solution.local.center is self.x
            distance = progress(solution).distance
            # The multipliers of a step from x may show that x was critical already.
            near = self._is_near(distance, _ESTIMATE_ERROR * self.settings.aim) or self._is_idle(
                step
            )
            if own and near and not self._holds_slater and (ending := self._settled(solution)):
                return ending
            self.x, self.last, self.taken = step.point, step, self.taken + 1
            if self._refutes_critical_point():
                self._critical, self.polished = None, 0
            yield step
            if ending := unboundedness.passed(step):
                return ending
            if self._is_near(distance, self.parts.check_below) and (
                ending := self._settled(solution)
            ):
                return ending
            if own and (self.parts.acceleration.exhausted or self._is_slow(distance)):
                return self._verdict([solution], Stop.SLOW)
            failures = len(self.model.failures)
        tried = self.parts.step_size.rejected
        failed = self.model.failures[failures:] if not tried else []
        candidates = [*tried[:1], *tried[1:][-1:], *([self.last.solution] if self.last else [])]
        if failed:
            return self._verdict(candidates, Stop.SUBPROBLEM_FAILED, str(failed[-1]))
        return self._verdict(candidates, Stop.COLLAPSED)

    @property
    def _holds_slater(self) -> bool:
        return (
            self._slater is not None and self.last is not None and self.last.anchor is self._slater
        )

    def _refutes_critical_point(self) -> bool:
        """Whether later steps have gained more than its certificate allowed."""
        if self._critical is None or (point := self._critical.point) is None:
            return False
        gain = self.model.objective(point) - self.model.objective(self.x)
        return gain > self.settings.tol * self.model.size(point)

    def _is_near(self, distance: float, threshold: float) -> bool:
        """Whether to ask. That only saves gradients: the certificate is sound at any point."""
        return distance <= threshold

    def _is_idle(self, step: Step) -> bool:
        gain = self.model.objective(self.x) - self.model.objective(step.point)
        return gain <= step.solution.noise

    def _certificate(self, solution: Solution) -> Certificate:
        return certify(self.model, self.x, Multipliers.of(solution), self.settings)

    def _settled(self, solution: Solution) -> Ending | None:
        if not solution.speaks_for(self.x):
            return None
        certificate = self._certificate(solution)
        if certificate.critical:
            self.polished += 1
            self._critical = Ending(Stop.CONVERGED, certificate.residual, solution, point=self.x)
        if certificate.settled or (certificate.critical and self.polished > self.parts.polish):
            return Ending(Stop.CONVERGED, certificate.residual, solution)
        return None

    def _verdict(self, candidates: list[Solution], otherwise: Stop, detail: str = "") -> Ending:
        """Judge the last point with the best multipliers at hand."""
        if not candidates:
            return Ending(otherwise, np.inf, None, detail)
        judged = [(self._certificate(solution), solution) for solution in candidates]
        certificate, solution = min(judged, key=lambda pair: pair[0].residual)
        if certificate.critical:
            return Ending(Stop.CONVERGED, certificate.residual, solution)
        return self._critical or Ending(otherwise, certificate.residual, solution, detail)

    def _is_slow(self, distance: float) -> bool:
        """Whether for a long time neither the residual has halved, nor the objective fallen."""
        since, residual, value = self._milestone
        now = self.model.objective(self.x)
        if distance < residual / 2 or value - now > _SLOW_GAIN * self.model.variation(self.x):
            self._milestone = (self.taken, min(distance, residual), now)
            return False
        return self.taken - since > self.parts.patience
