"""An accepted iterate, as callbacks and ``iterate`` show it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.frontend.duals import as_written
from cvxpy_fpa.frontend.formulation import Formulation
from cvxpy_fpa.numerics.arrays import Array, Point
from cvxpy_fpa.solver.steps import Step


class Iterate:
    """One accepted iterate: ``values = (1 - tau) * subproblem_values + tau * anchor``.

    Points are dicts from variables to arrays, which are yours to keep or change.

    Attributes
    ----------
    k : int
        The iteration, from 1.
    objective : float
        The objective as you wrote it.
    violation : float
        The largest excess of a constraint outside C. Zero to rounding, except for ESQM.
    kkt_residual : float
        The relative residual at the point where the step began.
    beta, tau : float
        The step size, and the fraction of the way to the anchor.
    time : float
        Seconds since the call began.
    kind : str
        ``"plain"`` (the paper's step), ``"momentum"``, ``"newton"``, ``"escape"`` or ``"esqm"``.
    start : int
        The start that it belongs to: 0, or the number of a restart.
    """

    def __init__(
        self, step: Step, named: Mapping[str, float], formulation: Formulation, start: int
    ) -> None:
        self._step, self._formulation = step, formulation
        self.k, self.objective = int(named["k"]), named["objective"]
        self.violation, self.kkt_residual = named["violation"], named["kkt_residual"]
        self.beta, self.tau, self.kind, self.start = named["beta"], step.tau, step.kind, start
        self.time = named["time"]

    def __repr__(self) -> str:
        return (
            f"Iterate(k={self.k}, objective={self.objective:.8g}, beta={self.beta:.3g}, "
            f"tau={self.tau:.3g})"
        )

    def _values_at(self, point: Point) -> dict[cp.Variable, Array]:
        with np.errstate(all="ignore"):
            return self._formulation.analysis.values(point.z)

    @cached_property
    def values(self) -> dict[cp.Variable, Array]:
        """The iterate."""
        return self._values_at(self._step.point)

    @cached_property
    def center(self) -> dict[cp.Variable, Array]:
        """Where the model was linearised: the last iterate, or an extrapolation of it."""
        return self._values_at(self._step.solution.local.center)

    @cached_property
    def subproblem_values(self) -> dict[cp.Variable, Array]:
        """The subproblem's solution ``u``, before the retraction."""
        return self._values_at(self._step.solution.point)

    @cached_property
    def anchor(self) -> dict[cp.Variable, Array] | None:
        """The feasible point that ``u`` was retracted towards, or None if ``u`` is feasible.

        Newton's retraction, which equalities take, has the iterate for its anchor and ``tau = 1``.
        """
        return None if self._step.anchor is None else self._values_at(self._step.anchor)

    @cached_property
    def multipliers(self) -> dict[cp.Constraint, Any]:
        """The subproblem's multiplier for each linearised constraint, as you wrote it."""
        found = self._formulation.multipliers(self._step.solution).items()
        return {
            item.source: as_written(item, dual) for item, dual in found if item.source is not None
        }

    def linearised(self, values: Mapping[cp.Variable, Any]) -> Array:
        """Evaluate the constraints outside C as this step's subproblem saw them.

        Parameters
        ----------
        values : dict
            A point, such as ``subproblem_values``.

        Returns
        -------
        ndarray
            One entry for each row, at most zero where the subproblem allows the point, or zero for
            an equality. A bound on a Euclidean norm is squared first.
        """
        local, point = (
            self._step.solution.local,
            Point(self._formulation.analysis.layout.pack(values)),
        )
        with np.errstate(all="ignore"):
            return local.constraints.values(point) - local.row_errors(point)
