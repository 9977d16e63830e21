"""The accelerator that proposes nothing, as in the paper."""

from __future__ import annotations

from collections.abc import Generator

from cvxpy_fpa.numerics.arrays import Point
from cvxpy_fpa.solver.steps import Step

Proposals = Generator[Step, None, Point]


class Acceleration:
    """The interface of all accelerators."""

    @property
    def exhausted(self) -> bool:
        """Whether the run has proved so slow that the plan's fallback should take over."""
        return False

    @property
    def steps(self) -> int:
        """The steps taken between the loop's own."""
        return 0

    def __call__(self, x: Point, last: Step | None) -> Proposals:
        """Yield steps that improve on ``x``, which ``last`` led to, and return the final point."""
        yield from ()
        return x
