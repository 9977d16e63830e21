"""From a subproblem's solution back to the feasible set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from cvxpy_fpa.algorithms.model import (
    Constraints,
    LocalModel,
    Model,
    Shape,
    Solution,
    SubproblemFailure,
)
from cvxpy_fpa.arrays import EPSILON, Array, Matrix, Point

ROUNDING = 1e-13
SOLVER_ERROR = 1e-7


@dataclass(frozen=True)
class Retracted:
    """The feasible point ``(1 - tau) u + tau anchor``."""

    point: Point
    tau: float = 0.0
    anchor: Point | None = None


def retract(
    constraints: Constraints, u: Point, anchor: Point, allowed: Array | float = 0.0
) -> Retracted | None:
    """Return the point nearest ``u`` on the segment to ``anchor`` where ``g <= allowed``."""
    outer, inner = constraints.values(u) - allowed, constraints.values(anchor) - allowed
    if not np.isfinite(outer).all():
        return None
    violated = outer > 0
    if not violated.any():
        return Retracted(u)

    def excess(tau: float) -> Array:
        return constraints.values(u.towards(anchor, tau)) - allowed

    if constraints.shapes == {Shape.QUADRATIC}:
        tau = _quadratic_root(outer[violated], excess(0.5)[violated], inner[violated])
    else:
        scales = np.abs(outer) + np.abs(inner) + np.finfo(float).tiny

        def worst(tau: float) -> float:
            values = inner if tau == 1 else excess(tau)
            return float(np.nan_to_num((values / scales).max(), nan=1.0, posinf=1.0))

        tau = brentq(worst, 0.0, 1.0, xtol=1e-18, rtol=4 * EPSILON, disp=False)

    # Rounding may leave the root on the wrong side.
    nudge = 4 * EPSILON * max(tau, 1e-2)
    while tau < 1:
        point = u.towards(anchor, tau)
        if (constraints.values(point) <= allowed).all():
            return Retracted(point, tau, anchor)
        tau, nudge = tau + nudge, 8 * nudge
    return Retracted(anchor, 1.0, anchor)


def _quadratic_root(start: Array, middle: Array, end: Array) -> float:
    """Return the largest first root of the parabolas through three values on [0, 1]."""
    a = 2 * (start - 2 * middle + end)
    b = end - start - a
    roots = 2 * start / (np.sqrt(np.maximum(b * b - 4 * a * start, 0)) - b)
    tau = float(roots.max())
    return tau if 0 <= tau <= 1 else 1.0


class Retractor:
    """Makes a subproblem's solution feasible, with the Slater point or a nearby anchor.

    The nearby anchor solves the same subproblem with each row tightened by its curvature term
    ``L_i |d|^2 / 2``, where ``L_i`` is measured along the step and raised until the anchor is
    feasible. These are the moving balls. They need no Slater point, and they keep exact zeros.
    """

    def __init__(self, model: Model, slater: Point | None) -> None:
        self.model, self.slater = model, slater
        self.concave = model.constraints.rows_with(Shape.CONCAVE)

    def slater_fits(self, constraints: Constraints) -> bool:
        """Whether the Slater point is strictly inside these majorants."""
        return self.slater is not None and bool((constraints.values(self.slater) < 0).all())

    def restore(
        self,
        local: LocalModel,
        solution: Solution,
        beta: float,
        nearby: bool,
        curvature: Matrix | None = None,
    ) -> Retracted | None:
        """Return a feasible point close to the solution, or None if the step is too long."""
        constraints, u = local.constraints, self._inside_domain(local, solution.point)
        values = constraints.values(u)
        if (values <= 0).all():
            return Retracted(u)
        if not np.isfinite(values).all():
            return None
        cheap = self.model.subproblem.cheap
        if not (nearby and cheap) and self.slater is not None and self.slater_fits(constraints):
            pulled = retract(constraints, u, self.slater)
            # A conic solver's own small error is not worth a second solve.
            if not nearby or (pulled is not None and pulled.tau < SOLVER_ERROR):
                return pulled

        scales = self.model.row_scales(local, u)
        allowed = ROUNDING * scales * self.concave
        if (values <= allowed).all():
            return Retracted(u)
        accuracy = self.model.subproblem.accuracy
        anchor = self._nearby_anchor(local, u, beta, curvature, allowed, accuracy * scales)
        if anchor is not None:
            return retract(constraints, u, anchor, allowed)
        # A constraint with an empty interior cannot be tightened.
        return Retracted(u) if (values <= 100 * accuracy * scales).all() else None

    def _nearby_anchor(
        self,
        local: LocalModel,
        u: Point,
        beta: float,
        curvature: Matrix | None,
        allowed: Array,
        errors: Array,
    ) -> Point | None:
        margins = np.zeros(local.constraints.size)
        point, values = u, local.constraints.values(u)
        for _ in range(4):
            margins = np.maximum(margins, 1.5 * local.row_errors(point))
            short = values > allowed
            margins[short] = np.maximum(margins, 2 * values + errors)[short] * (
                1 if point is u else 2
            )
            try:
                point = self.model.subproblem.solve(local, beta, margins, curvature).point
            except SubproblemFailure:
                return None
            values = local.constraints.values(point)
            if (values <= allowed).all():
                return point
            if not np.isfinite(values).all():
                return None
        return None

    def _inside_domain(self, local: LocalModel, u: Point) -> Point:
        """Undo a subproblem's small error across the boundary of a closed domain."""
        model = self.model
        if model.interior is None:
            return u
        for fraction in (0.0, 10 * model.subproblem.accuracy, 1e3 * model.subproblem.accuracy):
            point = u.towards(model.interior, fraction) if fraction else u
            if np.isfinite(model.objective(point) + local.constraints.values(point).sum()):
                return point
        return u
