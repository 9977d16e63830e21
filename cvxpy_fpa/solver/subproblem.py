"""The convex subproblem: its data, its answer, and the interface of those who solve it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from cvxpy_fpa.numerics.arrays import EPSILON, Array, Matrix, Point
from cvxpy_fpa.solver.constraints import Constraints
from cvxpy_fpa.solver.functions import Function


@dataclass(frozen=True)
class LocalModel:
    """The linearised parts of the objective and of ``constraints`` at ``center``.

    ``weighted_at`` is where a prox takes the weights of a composition's kinks, if not there.
    """

    center: Point
    slope: Array
    constraints: Constraints
    values: Array
    jacobian: Matrix
    weighted_at: Point | None = None

    @cached_property
    def finite(self) -> bool:
        return bool(np.isfinite(self.slope.sum() + self.values.sum() + self.jacobian.sum()))

    def without_rows(self) -> LocalModel:
        return LocalModel(
            self.center, self.slope, Constraints([]), self.values[:0], self.jacobian[:0]
        )

    def row_errors(self, point: Point) -> Array:
        """Return how far each constraint lies above its linearisation at ``point``."""
        linear = self.values + self.jacobian @ (point.z - self.center.z)
        return self.constraints.linearised_values(point) - linear


@dataclass(frozen=True)
class Curvature:
    """The quadratic term ``sum(metric * d**2) / (2 beta) + d @ H @ d / 2``.

    ``H`` is positive semidefinite. It is ``hessian``, or ``rows.T @ rows``, or zero.
    """

    metric: Array
    hessian: Matrix | None = None
    rows: Matrix | None = None

    @property
    def second_order(self) -> bool:
        return self.hessian is not None or self.rows is not None

    def times(self, d: Array) -> Array:
        """Return ``H @ d``."""
        if self.rows is not None:
            return (self.rows @ d) @ self.rows
        return np.zeros(d.size) if self.hessian is None else self.hessian @ d

    def rounding(self, z: Array) -> Array:
        """Return the error of ``H @ d``, where ``d`` is the difference of two points near ``z``."""
        hessian, rows = (None if m is None else abs(m) for m in (self.hessian, self.rows))
        return Curvature(self.metric, hessian, rows).times(EPSILON * np.abs(z))

    def squared_length(self, d: Array) -> float:
        return float((self.metric * d) @ d)

    def dual_length(self, gradient: Array) -> float:
        return float(np.sqrt((gradient / self.metric) @ gradient))


class Face(NamedTuple):
    """The part of C that pushes on a point: the coordinates at a bound, and the rows' normals."""

    fixed: Array
    normals: Matrix


class HeldKinks(NamedTuple):
    """What a subproblem held of the compositions. It is a model of them at ``centre`` only.

    Attributes
    ----------
    objective, rows
        How much the held atoms change the objective and each row, from there to the minimiser.
    terms : callable
        Returns the size of the gradients that cancel among them, in each coordinate.
    arguments : sequence of (Function, ndarray)
        Their linearised arguments, with multipliers.
    """

    centre: Point
    objective: float
    rows: Array
    terms: Callable[[], Array]
    arguments: Sequence[tuple[Function, Array]] = ()


class Subgradient(NamedTuple):
    """A plane below all that a subproblem holds exactly, with what is known of its errors.

    The errors are measured on the solver's answer, and not taken from its tolerances.

    Attributes
    ----------
    vector : ndarray
        The plane's slope.
    terms : ndarray or float
        The sum of the absolute terms in each entry of ``vector``, or a lower bound on it.
    value : float or None
        The plane's height at the minimiser. None stands for the held functions' own value.
    gap : float
        By how much the plane may have to be lowered.
    rounding : ndarray or float
        The rounding error of each entry.
    error : ndarray or float
        An inexact method's dual residual, whose effect on values is already in ``gap``.
    """

    vector: Array
    terms: Array | float = 0.0
    value: float | None = None
    gap: float = 0.0
    rounding: Array | float = 0.0
    error: Array | float = 0.0


class Minimiser(NamedTuple):
    """A subproblem's minimiser and the multipliers of its linearised rows.

    Attributes
    ----------
    set_duals : callable
        Returns the multipliers of C.
    error : float
        How far above the least value an inexact solver may have stopped.
    face : Face or None
        Known to solvers that identify the active set exactly.
    slacks : ndarray or None
        The values of any `Slacks`.
    kept : float or None
        What stood for P1 at the minimiser, if the subproblem holds only a model of it.
    kinks : HeldKinks or None
    subgradient : callable or None
        Returns the `Subgradient`. None where the optimality condition gives it, as for a prox.
    unprojected : Point or None
        The solver's own answer, at which the subgradient holds, if that missed C.
    """

    point: Point
    multipliers: Array
    set_duals: Callable[[], dict[Any, Array]] = dict
    error: float = 0.0
    face: Face | None = None
    slacks: Array | None = None
    kept: float | None = None
    kinks: HeldKinks | None = None
    subgradient: Callable[[], Subgradient] | None = None
    unprojected: Point | None = None


class Slacks(NamedTuple):
    """Extra unknowns ``s`` that loosen the rows to ``matrix @ s``.

    With a ``price`` they are nonnegative and cost that much each. Without, they cost ``s**2 / 2``.
    """

    matrix: Matrix
    price: float | None = None


class SubproblemFailure(Exception):
    """No solution was found."""


class SubproblemInfeasible(SubproblemFailure):
    """The solver calls the subproblem infeasible. That is its verdict, and no proof."""


class Subproblem(Protocol):
    """Minimises ``P1(u) + <slope, d>`` plus the quadratic term, where ``d = u - center``.

    ``u`` lies in C, and the linearised rows are at most ``-margins``, or equal to that.
    """

    accuracy: float  # relative error of its solutions
    longest_step: float  # in lengths of the point; longer ones lose accuracy
    systems: int  # Newton systems solved so far

    def solve(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float = 0.0,
        slacks: Slacks | None = None,
    ) -> Minimiser:
        """Return the minimiser, or raise `SubproblemFailure`."""
