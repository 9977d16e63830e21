"""From a subproblem's solution back to the feasible set: along a segment, or by Newton's method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy.optimize import brentq

from cvxpy_fpa.numerics.arrays import EPSILON, NOISE, ROUNDING, Array, Point
from cvxpy_fpa.solver.constraints import Constraints, Shape
from cvxpy_fpa.solver.feasibility import (
    excess,
    is_interior,
    judged_scales,
    row_scales,
    set_tolerance,
    tolerances,
)
from cvxpy_fpa.solver.functions import Budget
from cvxpy_fpa.solver.least_squares import fit_residual
from cvxpy_fpa.solver.method import Solver
from cvxpy_fpa.solver.model import SET_TOLERANCE, Model, Solution
from cvxpy_fpa.solver.steps import Step
from cvxpy_fpa.solver.subproblem import Curvature, LocalModel

Retract: TypeAlias = Callable[[Solution], Step | None]

_WELL_WITHIN = 0.1  # share of a tolerance that a retraction uses, so that the judge agrees
_ANCHOR_ATTEMPTS = 4  # each doubles the margins; by then a shorter step is the better cure
_BALL_MARGIN = 1.5  # the measured curvature, with room for the anchor's own
_CORRECTIONS = 40  # at a double root Newton's method only halves the error
_CONTRACTION = 0.75  # so each correction may be this share of the last
_LONGEST_CORRECTION = 2.0  # in lengths of the step; further off, the step was too long
_WORTH_CORRECTING = 0.25  # share of a step's gain that slack in its active rows may waste
_ROUNDING_MOVE = 1e-6  # relative length of a correction that is always allowed


class MovingBalls:
    """Retracts towards a nearby anchor: the same subproblem, with each row tightened.

    The tightening is the curvature term ``L_i |d|^2 / 2``, with ``L_i`` measured along the step.
    It needs no Slater point, so it serves nonconvex rows, and it keeps exact zeros.
    """

    def __init__(self, model: Model) -> None:
        self.model = model

    def __call__(self, solution: Solution) -> Step | None:
        """Return the step to a feasible point close to the solution, or None if it is too long."""
        model, local, u = self.model, solution.local, inside_domain(self.model, solution.point)
        constraints = local.constraints
        values = constraints.values(u)
        if not np.isfinite(values).all():
            return None
        if (values <= 0).all():
            return Step(solution, u)
        scales = judged_scales(model, local, u)
        tolerated = tolerances(model, constraints) * scales
        # Rows that are met to their own rounding are not worth another subproblem.
        allowed = tolerated * (constraints.concave | constraints.held) * _WELL_WITHIN
        if (values <= allowed).all():
            return Step(solution, u)
        anchor = self._anchor(solution, u, allowed, model.subproblem.accuracy * scales)
        if anchor is not None:
            return along_segment(solution, u, anchor, allowed)
        # A constraint with an empty interior cannot be tightened.
        return Step(solution, u) if (values <= tolerated).all() else None

    def _anchor(self, solution: Solution, u: Point, allowed: Array, errors: Array) -> Point | None:
        local = solution.local
        margins = np.zeros(local.constraints.size)
        point, values, latest = u, local.constraints.values(u), solution
        for attempt in range(_ANCHOR_ATTEMPTS):
            margins = np.maximum(margins, _BALL_MARGIN * latest.row_errors(point))
            wanted = np.maximum(margins, 2 * values + errors) * (2 if attempt else 1)
            margins = np.where(values > allowed, wanted, margins)
            tightened = self.model.solve(local, solution.curvature, solution.beta, margins)
            if tightened is None:
                return None
            point, latest = inside_domain(self.model, tightened.point), tightened
            worst, values = values.max(), local.constraints.values(point)
            if (values <= allowed).all():
                return point
            # Tightening that makes the rows worse means that the step is too long.
            if not np.isfinite(values).all() or values.max() > worst:
                return None
        return None


class TowardsSlater:
    """The paper's retraction: along the segment to a point strictly inside the majorants.

    Where there is no such point, the ``otherwise`` retraction serves.
    """

    def __init__(self, model: Model, slater: Point | None, otherwise: Retract) -> None:
        self.model, self.slater, self.otherwise = model, slater, otherwise

    def fits(self, majorants: Constraints) -> bool:
        return self.slater is not None and is_interior(majorants, self.slater)

    def __call__(self, solution: Solution) -> Step | None:
        if self.slater is None or not self.fits(solution.local.constraints):
            return self.otherwise(solution)
        return along_segment(solution, inside_domain(self.model, solution.point), self.slater)


class TowardsDeepest(TowardsSlater):
    """Algorithm 2 needs a point inside each majorant. Least squares gives the deepest."""

    def __call__(self, solution: Solution) -> Step | None:
        model, majorants = self.model, solution.local.constraints
        if model.constraints.shapes == {Shape.LOSS} and self.slater and not self.fits(majorants):
            budget = majorants.blocks[0].function
            assert isinstance(budget, Budget)
            deepest = fit_residual(budget.majorant(self.slater), self.slater, model.clock)
            self.slater = deepest if model.set_violation(deepest) <= 0 else self.slater
        return super().__call__(solution)


class NewtonRetraction:
    """Projects on the linearised constraints and C, again and again: Gauss-Newton's method.

    It serves equalities, which have no interior to retract towards.
    """

    def __init__(self, model: Model) -> None:
        self.model = model

    def __call__(self, solution: Solution) -> Step | None:
        model, u = self.model, inside_domain(self.model, solution.point)
        longest = np.sqrt(solution.squared_length) * _LONGEST_CORRECTION
        pressed = self._back_on_active_rows(solution, u)
        point = restore(model, pressed, solution.curvature.metric, longest, solution)
        if point is None:
            return None
        point = self._without_overshoot(pressed, point)
        kind = "newton" if solution.curvature.second_order else "plain"
        moved = point is not u
        return Step(solution, point, float(moved), point if moved else None, kind)

    def _without_overshoot(self, u: Point, point: Point) -> Point:
        """An interior-point method projects too far inside, so stop where the rows first hold."""
        model, constraints = self.model, self.model.constraints
        if point is u or model.projection.accuracy <= ROUNDING or constraints.two_sided.any():
            return point
        found = first_feasible(constraints, u, point, np.maximum(constraints.values(point), 0))
        return min(point, found[0], key=model.objective) if found else point

    def _back_on_active_rows(self, step: Solution, u: Point) -> Point:
        """Return to the rows that the step pressed against, if they curved away from it.

        This is the second-order correction, which the Lagrangian's Hessian counts on.
        """
        model = self.model
        if step.curvature.hessian is None:
            return u
        values = np.where(model.constraints.held, 0.0, model.constraints.values(u))
        promised = step.drop - step.second_order_term
        lost = -step.multipliers @ values
        if not (values <= 0).all() or not lost > _WORTH_CORRECTING * promised > step.noise:
            return u
        found = _correction(model, u, Curvature(step.curvature.metric), step)
        return inside_domain(model, found.point) if found else u


def restore(
    model: Model, x: Point, metric: Array, longest: float, step: Solution | None = None
) -> Point | None:
    """Return a feasible point near ``x``, a point of C, if Newton's method contracts to one.

    ``longest`` bounds the first correction. If ``x`` is the result of a ``step``, the
    corrections go through the same subproblem, so that they keep its zeros and its active set.
    """
    strict, curvature = model.unrelaxed or model, Curvature(metric)
    allowed = tolerances(strict, strict.constraints)
    aim = np.where(strict.constraints.held, allowed * _WELL_WITHIN, NOISE / 4)
    longest += _ROUNDING_MOVE * np.sqrt(curvature.squared_length(model.scaling.sizes(x)))
    best, least = None, np.inf
    for _ in range(_CORRECTIONS):
        violations = excess(strict, x)
        if (violations <= aim).all():
            return x
        worst = float((violations / allowed).max())
        if best is not None and worst > least / 10:
            break
        if worst <= 1:
            best, least = x, worst
        correction = _correction(strict, x, curvature, step)
        if correction is None or not (length := np.sqrt(correction.squared_length)) <= longest:
            break
        x, longest = inside_domain(model, correction.point), _CONTRACTION * length
    return best


def _correction(
    model: Model, x: Point, curvature: Curvature, step: Solution | None
) -> Solution | None:
    local = model.flat.linearise(x)
    margins = _room_for_error(model, local)
    # Kinks whose arguments are linearised anew would pull x along.
    same = step is not None and step.model is model and step.minimiser.kinks is None
    # A conic solver would spoil the last digits of a projection that is exact without it.
    accurate = model.subproblem.accuracy <= max(model.projection.accuracy, ROUNDING)
    prox = model.method.solver is Solver.PROX
    if step is None or not (same and accurate or prox):
        return model.flat.solve(local, curvature, 1.0, margins)
    # With this slope the step's subproblem leaves x where it is, until a row pushes on it.
    slope, beta = step.local.slope + step.row_gradient + step.imbalance, step.beta
    if not prox:
        # The correction has no Hessian to hold back the rounding of the step's own.
        slope[np.abs(slope) <= NOISE / EPSILON * step.curvature.rounding(x.z)] = 0.0
        # The rows stay pressed on too. An active-set method would search for them again, and an
        # interior-point method backs away from any constraint that nothing presses against.
        slope = slope - step.multipliers @ local.jacobian
        if step.drop > 0:
            beta = min(beta, step.squared_length / step.drop)
    local = replace(local, slope=slope, weighted_at=step.local.center)
    return model.solve(local, curvature, beta, margins)


def _room_for_error(model: Model, local: LocalModel) -> Array | float:
    """Return how far inside the violated inequalities an inexact solver has to aim."""
    constraints, x = local.constraints, local.center
    if model.projection.accuracy <= ROUNDING:
        return 0.0
    strict = (constraints.values(x) > 0) & ~constraints.held & ~constraints.two_sided
    return strict * model.projection.accuracy * row_scales(model, local, x)


def project(model: Model, x: Point, metric: Array | None = None) -> Point | None:
    """Return the point of C nearest to ``x``, or None if none was found."""
    if model.set_violation(x) <= model.projection.accuracy:
        return x
    flat = model.flat
    local = flat.linearise(x, Constraints([]))
    found = flat.solve(local, Curvature(model.scaling.metric if metric is None else metric), 1.0)
    inside = found is not None and model.set_violation(found.point) <= SET_TOLERANCE
    return found.point if found and inside else None


def inside_domain(model: Model, u: Point) -> Point:
    """Undo a subproblem's small error across the boundary of a closed domain."""
    if model.interior is None:
        return u
    for fraction in (0.0, 10 * model.subproblem.accuracy, 10 * set_tolerance(model)):
        point = u.towards(model.interior, fraction) if fraction else u
        if model.objective(point) < np.inf and np.isfinite(model.constraints.values(point).sum()):
            return point
    return u


def along_segment(
    solution: Solution, u: Point, anchor: Point, allowed: Array | float = 0.0
) -> Step | None:
    """Return the step to the first feasible point on the segment from ``u`` to the anchor."""
    found = first_feasible(solution.local.constraints, u, anchor, allowed)
    return found and Step(solution, *found, anchor if found[1] else None)


def first_feasible(
    constraints: Constraints, u: Point, anchor: Point, allowed: Array | float = 0.0
) -> tuple[Point, float] | None:
    """Return the first ``(1 - tau) u + tau anchor`` where ``g <= allowed``, and ``tau``."""
    outer = constraints.values(u) - allowed
    if not np.isfinite(outer).all():
        return None
    violated = outer > 0
    if not violated.any():
        return u, 0.0
    inner = constraints.values(anchor) - allowed

    def over(tau: float) -> Array:
        return constraints.values(u.towards(anchor, tau)) - allowed

    if constraints.shapes == {Shape.QUADRATIC}:
        tau = _quadratic_root(outer[violated], over(0.5)[violated], inner[violated])
    else:
        scales = np.abs(outer) + np.abs(inner) + np.finfo(float).tiny

        def worst(tau: float) -> float:
            values = inner if tau == 1 else over(tau)
            return float(np.nan_to_num((values / scales).max(), nan=1.0, posinf=1.0))

        tau = brentq(worst, 0.0, 1.0, xtol=EPSILON / 200, rtol=4 * EPSILON, disp=False)

    # Rounding may leave the root on the wrong side.
    nudge = 4 * EPSILON * max(tau, 0.01)
    while tau < 1:
        point = u.towards(anchor, tau)
        if (constraints.values(point) <= allowed).all():
            return point, tau
        tau, nudge = tau + nudge, 8 * nudge
    return anchor, 1.0


def _quadratic_root(start: Array, middle: Array, end: Array) -> float:
    """Return the largest first root of the parabolas through three values on [0, 1]."""
    a = 2 * (start - 2 * middle + end)
    b = end - start - a
    roots = 2 * start / (np.sqrt(np.maximum(b * b - 4 * a * start, 0)) - b)
    tau = float(roots.max())
    return tau if 0 <= tau <= 1 else 1.0
