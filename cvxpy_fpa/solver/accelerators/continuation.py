"""Continuation: the constraints' levels start loose and tighten, so that iterates stay sparse."""

from __future__ import annotations

import numpy as np

from cvxpy_fpa.numerics.arrays import EPSILON, Array, Point
from cvxpy_fpa.solver.constraints import Constraints

RATE, NEWTON_RATE = 0.65, 0.2  # how fast the levels return; Newton steps follow them at once
LAG = 1.3  # following each dip of an extrapolated point lets in columns that leave again


class Continuation:
    """Loosens each row by a multiple of its depth at a Slater point, or of a budget's level.

    Attributes
    ----------
    factor : float
        The loose depth over the true one. It is one once the true levels hold.
    """

    def __init__(self, slater: Point | None, enabled: bool) -> None:
        self.slater, self.factor = slater, np.inf if enabled else 1.0

    @property
    def done(self) -> bool:
        return self.factor == 1

    def slack(self, rows: Constraints, y: Point, residual: float, newton: bool) -> Array | float:
        """Tighten the levels, at least so far that ``y`` only just meets them. Return the rest."""
        if self.done:
            return 0.0
        depths = rows.levels if self.slater is None else -rows.values(self.slater)
        if not (depths > 0).all() or rows.equality.any():
            self.factor = 1.0
            return 0.0
        needed = float((rows.values(y) / depths).max(initial=0)) + 1
        needed *= LAG if self.factor < np.inf else 1
        # The levels wait while the residual is large, or the support would only grow.
        rate = NEWTON_RATE if newton else min(RATE + residual, 1.0)
        self.factor = max(1.0, rate * min(self.factor, needed, 1 / EPSILON))
        return (self.factor - 1) * depths
