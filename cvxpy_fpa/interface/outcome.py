"""A run's result, as plain arrays that can cross between processes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, norm
from cvxpy_fpa.solver.progress import progress
from cvxpy_fpa.solver.steps import Step, Stop

COLUMNS = ("k", "objective", "violation", "kkt_residual", "step", "beta", "tau", "time")


class History:
    """One row for each accepted iterate."""

    def __init__(self, earlier: dict[str, Array] | None = None) -> None:
        columns = [earlier[name].tolist() for name in COLUMNS] if earlier else []
        self.rows: list[tuple[float, ...]] = list(zip(*columns, strict=True))
        self.residual = float("nan")

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def last(self) -> dict[str, float]:
        return dict(zip(COLUMNS, self.rows[-1], strict=True))

    def add(self, step: Step, objective: float, sign: int, violation: float, time: float) -> None:
        solution = step.solution
        self.residual = progress(solution).residual
        value, length = sign * (objective + solution.model.constant), norm(solution.move)
        self.rows.append(
            (len(self) + 1, value, violation, self.residual, length, solution.beta, step.tau, time)
        )

    def arrays(self) -> dict[str, Array]:
        table = np.array(self.rows, dtype=float).reshape(-1, len(COLUMNS))
        return dict(zip(COLUMNS, table.T.copy(), strict=True)) | {"k": table[:, 0].astype(int)}


@dataclass(frozen=True)
class Outcome:
    """How a run ended.

    Attributes
    ----------
    z : ndarray or None
        The best feasible point, if there is one.
    units : ndarray or float
        The typical size of its coordinates.
    value : float
        Its objective, with the sign of a minimisation.
    duals : dict
        Flat multipliers, by position in the analysis's items.
    extra : dict
        More entries for ``solver_stats.extra_stats``.
    resolution, escape_gain : float
        With restarts: the difference up to which another value counts as the same, and the gain
        since the first critical point that the run escaped from.
    """

    stop: Stop
    subproblem: str
    history: dict[str, Array]
    setup_time: float
    detail: str = ""
    handover: str = ""
    z: Array | None = None
    value: float = np.inf
    duals: dict[int, Array] = field(default_factory=dict)
    residual: float = np.nan
    extra: dict[str, Any] = field(default_factory=dict)
    resolution: float = 0.0
    escape_gain: float = 0.0
    units: Array | float = 1.0
