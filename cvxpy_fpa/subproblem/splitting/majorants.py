"""Budgets on concave losses, held as their quadratic majorants: the set of Algorithm 2's step 1.

Linearising the majorant too, as the paper does, would change ADMM's matrix and shorten the steps.
"""

from __future__ import annotations

import numpy as np

from cvxpy_fpa.numerics.arrays import ROUNDING, Array, Point
from cvxpy_fpa.prox.operators import Ellipsoid
from cvxpy_fpa.solver.functions import Budget
from cvxpy_fpa.solver.subproblem import LocalModel, SubproblemFailure
from cvxpy_fpa.subproblem.splitting.program import SplitProgram


class HeldMajorants:
    """Fits a program's ellipsoids, one for each row, to the majorants at a local model's centre."""

    def __init__(self, program: SplitProgram, local: LocalModel, margins: Array | float) -> None:
        self.program, self.local = program, local
        self._margins = np.broadcast_to(margins, local.values.shape)
        budgets = [block.function for block in local.constraints.blocks]
        self._majorants = [b.majorant(local.center) for b in budgets if isinstance(b, Budget)]
        self._sets = [(f, rows) for f, rows, _ in program.blocks if isinstance(f, Ellipsoid)]
        for (ellipsoid, _), majorant, margin in zip(
            self._sets, self._majorants, self._margins, strict=True
        ):
            ellipsoid.weights, ellipsoid.limit = majorant.weights, majorant.level - margin
            if not ellipsoid.limit > 0:
                raise SubproblemFailure("a majorant has no interior")

    def slacks(self, x: Array) -> Array:
        return x[:0]

    def cost(self, x: Array) -> float:
        return 0.0

    def multipliers(self, y: Array) -> Array:
        return np.array([ellipsoid.price(y[rows]) for ellipsoid, rows in self._sets])

    def hold_at(self, u: Point, x: Array) -> bool:
        """Whether ``u`` is inside the majorants. The centre may miss them by rounding."""
        tolerance = ROUNDING * (u is self.local.center)
        return all(
            majorant.value(u)[0] + margin <= tolerance * majorant.level
            for majorant, margin in zip(self._majorants, self._margins, strict=True)
        )
