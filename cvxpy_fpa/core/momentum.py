"""Proposals from the free sequence: its points, retracted, where they beat the loop's iterate."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np

from cvxpy_fpa.arrays import Point
from cvxpy_fpa.core.acceleration import Acceleration, Proposals
from cvxpy_fpa.core.free_sequence import FreeSequence, Stride
from cvxpy_fpa.core.retraction import TowardsSlater
from cvxpy_fpa.core.steps import Step


class Momentum(Acceleration):
    """Runs the free sequence between the loop's steps, until it settles or stalls.

    Parameters
    ----------
    origin : Point
        Where the sequence begins. It need not be feasible.
    waiting : int
        The steps that the loop takes first.
    """

    def __init__(
        self, sequence: FreeSequence, retraction: TowardsSlater, origin: Point, waiting: int
    ) -> None:
        self.model, self.sequence, self.retraction = sequence.model, sequence, retraction
        self.origin: Point | None = origin
        self.waiting = waiting

    @property
    def exhausted(self) -> bool:
        return self.sequence.schedule.exhausted

    @property
    def steps(self) -> int:
        return self.sequence.schedule.steps

    def __call__(self, x: Point, last: Step | None) -> Proposals:
        origin, self.origin = self.origin, None
        if self.waiting:
            self.waiting -= 1
            return x
        model, sequence = self.model, self.sequence
        majorants = model.constraints.majorants(x)
        with closing(sequence.run(origin or x, majorants, self.retraction.slater)) as strides:
            for stride in strides:
                if (step := self._retracted(stride)) is None:
                    continue
                sequence.majorants = model.constraints.majorants(step.point)
                if not stride.exact:
                    continue
                gain, noise = model.objective(x) - model.objective(step.point), step.solution.noise
                if gain > noise or (stride.final and gain >= -noise):
                    sequence.idle, x = 0 if gain > noise else sequence.idle, step.point
                    yield step
        return x

    def _retracted(self, stride: Stride) -> Step | None:
        """Retract a solution. The final one goes to a nearby anchor, which keeps its zeros."""
        solution, majorants = stride.solution, stride.solution.local.constraints
        # After a narrow step, a retraction only serves to weight a concave loss.
        weighted = majorants is not self.model.constraints
        if not (stride.exact or weighted and self.retraction.fits(majorants)):
            return None
        step = (self.retraction.otherwise if stride.final else self.retraction)(solution)
        if step is None or not self.model.objective(step.point) < np.inf:
            return None
        return replace(step, kind="newton" if solution.curvature.second_order else "momentum")
