"""What the loops take and yield: settings, steps, and the reasons to stop."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from enum import Enum
from typing import TypeAlias

from cvxpy_fpa.numerics.arrays import Point
from cvxpy_fpa.solver.model import Solution


@dataclass(frozen=True)
class Settings:
    """The tolerances and the paper's constants.

    ``optimal`` promises the residual ``tol``. A run goes on to ``aim`` where it can. If it
    ``searches_globally``, it may jump to another basin; a start that the user gave keeps its own.
    """

    tol: float
    aim: float
    c: float
    eta: float
    beta_min: float | None
    beta_max: float | None
    delta: float
    searches_globally: bool = False


class Stop(Enum):
    """Why a run ended."""

    CONVERGED = "converged"
    COLLAPSED = "step_collapsed"
    SLOW = "slow_progress"
    SUBPROBLEM_FAILED = "subproblem_failed"
    DIVERGED = "diverged"
    SEEMS_UNBOUNDED = "seems_unbounded"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"
    PAUSED = "paused"
    DROPPED = "dropped"
    INFEASIBLE = "infeasible"
    NO_FEASIBLE_POINT = "no_feasible_point"


STALLED = (Stop.SLOW, Stop.COLLAPSED, Stop.SUBPROBLEM_FAILED)


@dataclass(frozen=True)
class Step:
    """A subproblem's solution ``u``, retracted to ``point = (1 - tau) u + tau anchor``."""

    solution: Solution
    point: Point
    tau: float = 0.0
    anchor: Point | None = None
    kind: str = "plain"


@dataclass(frozen=True)
class Start:
    """A feasible ``point``, and what else the search for it found.

    Attributes
    ----------
    origin : Point
        The guess, in C. An infeasible sequence may begin there.
    slater : Point or None
        A point strictly inside the constraints.
    step : Step or None
        The step that led to the point, if one did.
    beta : float or None
        A step size that an earlier solve ended with.
    travelled : int
        The unreported steps that led to the point.
    """

    point: Point
    origin: Point
    slater: Point | None = None
    step: Step | None = None
    beta: float | None = None
    travelled: int = 0


@dataclass(frozen=True)
class Ending:
    """How a descent ended: the residual of its last point, and the solution behind the duals."""

    stop: Stop
    residual: float = float("nan")
    solution: Solution | None = None
    detail: str = ""
    point: Point | None = None  # the point judged, if that is not the last iterate
    may_go_on: bool = True  # whether another descent from that point could change the verdict


Steps: TypeAlias = Generator[Step, None, Ending]
