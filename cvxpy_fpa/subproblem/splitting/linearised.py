"""The linearised rows of one subproblem, as further parts of the program."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import ROUNDING, Array, Point, dense
from cvxpy_fpa.prox.operators import Intervals
from cvxpy_fpa.solver.subproblem import LocalModel, Slacks
from cvxpy_fpa.subproblem.splitting.program import Part, SeparableQuadratic, SplitProgram
from cvxpy_fpa.subproblem.splitting.stack import stored

EQUALITY_ALLOWANCE = 100  # times that for an equality, which no margin can tighten


class LinearisedRows:
    """Extends a program by the rows of a local model, and by any slacks as its last unknowns.

    Attributes
    ----------
    program : SplitProgram
    """

    def __init__(
        self, base: SplitProgram, local: LocalModel, margins: Array | float, slacks: Slacks | None
    ) -> None:
        self.local, self.margins, self.program = local, margins, base
        count, self._known = local.values.size, base.stack.columns
        slacks = slacks or Slacks(np.empty((count, 0)))
        self._loosening, self._price = slacks.matrix, slacks.price
        if not count:
            return
        extra, equality = self._loosening.shape[1], local.constraints.equality
        matrix = sp.csr_array(local.jacobian, copy=True)
        matrix.resize((count, self._known))
        matrix = matrix if base.lift is None else matrix + base.lift
        matrix = sp.hstack([matrix, -sp.csr_array(self._loosening)], format="csr")
        offset = local.values + margins - local.jacobian @ local.center.z
        rows = Intervals(np.where(equality, 0.0, -np.inf), np.zeros(count))
        parts = [*base.parts, Part(rows, stored(matrix), offset)]
        if extra and self._price is not None:
            own = sp.eye_array(extra, self._known + extra, k=self._known, format="csr")
            parts.append(
                Part(Intervals(np.zeros(extra), np.full(extra, np.inf)), own, np.zeros(extra))
            )
        curvature, centre, slope, constant = base.separable
        separable = SeparableQuadratic(
            np.pad(curvature, (0, extra), constant_values=self._price is None),
            np.pad(centre, (0, extra)),
            np.pad(slope, (0, extra), constant_values=self._price or 0.0),
            constant,
        )
        self.program = SplitProgram(parts, separable)
        self._rows = self.program.blocks[len(base.parts)].rows

    def slacks(self, x: Array) -> Array:
        return x[self._known :]

    def cost(self, x: Array) -> float:
        """Return what the slacks cost."""
        slacks = self.slacks(x)
        return float(slacks @ slacks / 2 if self._price is None else self._price * slacks.sum())

    def multipliers(self, y: Array) -> Array:
        return y[self._rows].copy() if self.local.values.size else y[:0]

    def hold_at(self, u: Point, x: Array) -> bool:
        """Whether the rows hold to rounding at ``u``, with their convex parts and the slacks."""
        local = self.local
        if not local.values.size:
            return True
        constraints, slacks = local.constraints, self.slacks(x)
        values = local.values + local.jacobian @ (u.z - local.center.z) + self.margins
        values = values - dense(self._loosening @ slacks)
        if constraints.held.any():
            held = constraints.values(u) - constraints.linearised_values(u)
            values += np.where(constraints.held, held, 0.0)
        scales = constraints.magnitudes(local.center) + abs(local.jacobian) @ np.abs(u.z)
        scales += abs(self._loosening) @ np.abs(slacks)
        excess = np.where(constraints.equality, np.abs(values) / EQUALITY_ALLOWANCE, values)
        return bool((excess <= ROUNDING * scales).all())
