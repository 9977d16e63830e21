"""Semismooth Newton (Qi and Sun, 1993) on the multipliers of linear rows over a prox.

The minimiser for multipliers ``lam`` is ``u = prox(base - step * (lam @ matrix))``, and the rows'
residuals at ``u`` are the gradient of a concave dual function.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import EPSILON, Array, Matrix, ProxJacobian, dense
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.solver.subproblem import SubproblemFailure
from cvxpy_fpa.subproblem.newton_system import MultiplierSystem, NarrowSystem, newton_system
from cvxpy_fpa.subproblem.roots import Probe, decreasing_root

USUAL_STEPS, NEWTON_STEPS = 5, 80  # after which the clock is read, and at most
LARGEST_SHIFT = 1e13  # a multiplier that moves the prox's argument further means infeasible rows
LEAST_SLOPE = 1e-3  # of a row's weight; a flatter estimate would send the next secant step far off
AIMED_ERROR, ACCEPTED_ERROR = 4, 1e3  # in rounding errors: the aim, and enough once steps stall
SOFT_TOLERANCE = 1e-6  # soft rows only model curvature, so they need not be exact
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-9, 1e-13, 1e-2  # shares of each row's weight
SHORT_STEP, DAMPING_FACTOR = 0.3, 30  # the damping rises after a shorter step, and else falls
LONGEST_STEP = 1e6  # in Newton steps, along a direction that no sign limits
SLOPE_BEFORE, SLOPE_AFTER = 0.5, 0.1  # shares of its first slope at which a search may stop
DIFFERENCE = 1e-7  # relative width of a finite difference: about the root of the precision


class Prox(Protocol):
    """A prox under a diagonal metric, with its derivative if that is known."""

    def prox(self, v: Array, step: Array) -> Array: ...

    def jacobian(self, v: Array, step: Array) -> ProxJacobian | None: ...


@dataclass(frozen=True)
class Residuals:
    """Residuals ``values + matrix @ (u - center) - compliance * lam``.

    Each is zero at the solution; a ``signed`` row may instead be negative with a zero multiplier.
    The soft rows come last: each has compliance 1, and adds half its square to the objective.
    """

    matrix: Matrix
    values: Array
    center: Array
    signed: Array
    compliance: Array


class Dual(NamedTuple):
    """Multipliers, the prox's argument and result for them, and the rows' residuals."""

    multipliers: Array
    v: Array
    u: Array
    residuals: Array


def solve_one_row(
    prox: Prox, base: Array, step: Array, rows: Residuals, guess: float, share: float, cap: float
) -> tuple[Dual, float]:
    """Solve with one inequality whose multiplier is at most ``cap``.

    ``share`` estimates the residual's slope, over what it would be if the prox were the identity.
    The new estimate is returned.
    """
    row, value = dense(rows.matrix)[0], float(rows.values[0])
    shift = step * row
    weight = float(row @ shift)
    size = np.abs(row)
    rounding = EPSILON * (abs(value) + float(size @ np.abs(rows.center)))

    def probe(t: float) -> Probe[tuple[Array, Array]]:
        v = base - t * shift
        u = prox.prox(v, step)
        return Probe(t, value + float(row @ (u - rows.center)), rounding, (v, u))

    if weight > 0:
        span = (
            abs(value) + float(size @ np.abs(base - prox.prox(base, step) + rows.center))
            if not guess
            else 0
        )
        upper = min(cap, LARGEST_SHIFT * max(guess, (span + rounding / EPSILON) / weight))
        root, slope = decreasing_root(probe, guess, share * weight, upper)
        share = min(max(slope / weight, LEAST_SLOPE), 1.0)
    else:
        root = probe(0.0)
        root = root._replace(t=cap) if root.value > 0 and cap < np.inf else root
    v, u = root.result
    allowed = ACCEPTED_ERROR * (rounding + EPSILON * float(size @ np.abs(u)))
    if root.t < cap and not root.value <= allowed:
        raise SubproblemFailure("the linearised constraint cannot be met")
    return Dual(np.array([root.t]), v, u, np.array([root.value])), share


class MultiplierNewton:
    """Solves with several rows: regularised Newton directions, and a search along each."""

    def __init__(self, prox: Prox, base: Array, step: Array, rows: Residuals) -> None:
        self.prox, self.base, self.step, self.rows = prox, base, step, rows
        self.systems = 0
        self.hard = np.count_nonzero(rows.compliance == 0)
        matrix = rows.matrix
        self.sizes = abs(matrix[: self.hard])
        sparse = sp.issparse(matrix)
        self.squares = matrix**2 @ step if sparse else np.einsum("ij,ij,j->i", matrix, matrix, step)
        self.weights = self.squares + rows.compliance
        self.fixed_scale = np.abs(rows.values) + self._sizes_of(np.abs(rows.center))

    def _sizes_of(self, magnitudes: Array) -> Array:
        """Return ``abs(matrix) @ magnitudes``. A bound will do for the many soft rows."""
        soft = np.sqrt(self.squares[self.hard :] * (magnitudes**2 / self.step).sum())
        return np.concatenate([self.sizes @ magnitudes, soft])

    def solve(self, guess: Array, clock: Clock | None = None) -> Dual:
        rows = self.rows
        guess = np.where(self.weights > 0, guess, 0.0)
        dual = self._at(guess, self.base - self.step * (guess @ rows.matrix))
        damping, best, least = FIRST_DAMPING, dual, np.inf
        for _ in range(NEWTON_STEPS):
            error = self._error(dual)
            if error <= AIMED_ERROR or (least <= ACCEPTED_ERROR and error > least / 2):
                return dual if error < least else best
            if error < least:
                best, least = dual, error
            if clock is not None and self.systems >= USUAL_STEPS:
                clock.check("multiplier steps")
            dual, length = self._search(dual, self._direction(dual, damping))
            damping *= DAMPING_FACTOR if length < SHORT_STEP else 1 / DAMPING_FACTOR
            damping = min(max(damping, LEAST_DAMPING), MOST_DAMPING)
        if least <= ACCEPTED_ERROR:
            return best
        raise SubproblemFailure("Newton's method on the multipliers did not converge")

    def _at(self, multipliers: Array, v: Array) -> Dual:
        rows, u = self.rows, self.prox.prox(v, self.step)
        residuals = rows.values + rows.matrix @ (u - rows.center) - rows.compliance * multipliers
        return Dual(multipliers, v, u, residuals)

    def _error(self, dual: Dual) -> float:
        """Return the largest residual that matters, in units of its rounding error."""
        rows = self.rows
        slack = rows.signed & (dual.multipliers == 0)
        errors = np.where(slack, np.maximum(dual.residuals, 0), np.abs(dual.residuals))
        # The prox's own rounding is that of the terms in its argument, but huge ones are no excuse.
        terms = np.abs(dual.v) + self.step * (np.abs(dual.multipliers[: self.hard]) @ self.sizes)
        size = np.abs(dual.u) + np.minimum(terms, 10 * np.abs(dual.u).max(initial=0))
        scale = self.fixed_scale + self._sizes_of(size)
        loose = SOFT_TOLERANCE * rows.compliance * np.abs(rows.compliance * dual.multipliers).max()
        error = float((errors / (EPSILON * scale + loose + np.finfo(float).tiny)).max())
        if error != error:
            raise SubproblemFailure("the multipliers diverged")
        return error

    def _direction(self, dual: Dual, damping: float) -> Array:
        rows, multipliers = self.rows, dual.multipliers
        moving = ~rows.signed | (multipliers > 0) | (dual.residuals > 0)
        moving &= self.weights > 0
        if not moving.any():
            raise SubproblemFailure("a linearised constraint has no gradient")
        chosen = np.flatnonzero(moving)
        matrix = rows.matrix if moving.all() else rows.matrix[chosen]
        soft = int(rows.compliance[chosen].sum())
        extra = np.where(rows.compliance > 0, 1.0, damping * self.weights)[chosen]
        floor = np.where(rows.signed[chosen], -multipliers[chosen], -np.inf)
        jacobian = self.prox.jacobian(dual.v, self.step)
        system: MultiplierSystem | NarrowSystem
        if jacobian is None:
            hessian = self._hessian_by_differences(dual, dense(matrix))
            system = MultiplierSystem(hessian, extra, dual.residuals[chosen])
        else:
            system = newton_system(matrix, jacobian, self.step, extra, dual.residuals[chosen], soft)
        self.systems += 1
        direction = np.zeros(multipliers.size)
        direction[chosen] = system.solve(floor)
        return direction

    def _hessian_by_differences(self, dual: Dual, matrix: Array) -> Array:
        size = np.abs(dual.v).max() or np.abs(self.fixed_scale).max() or 1.0
        columns = []
        for shift in matrix * self.step:
            width = DIFFERENCE * size / (np.abs(shift).max() or 1.0)
            columns.append((self.prox.prox(dual.v + width * shift, self.step) - dual.u) / width)
        hessian = matrix @ np.transpose(columns)
        # Differences across a kink need not be symmetric or positive.
        scale = np.sqrt((matrix * matrix) @ self.step)
        scale[scale == 0] = 1.0
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / scale / scale[:, None])
        vectors = vectors * scale[:, None]
        return (vectors * np.maximum(values, 0)) @ vectors.T

    def _search(self, dual: Dual, direction: Array) -> tuple[Dual, float]:
        """Move along the direction to near the dual function's maximum."""
        ascent = float(dual.residuals @ direction)
        if not ascent > 0:
            return dual, 0.0
        shift = self.step * (direction @ self.rows.matrix)
        falling = self.rows.signed & (direction < 0)
        limits = -dual.multipliers[falling] / direction[falling]
        upper = max(1.0, float(limits.min(initial=LONGEST_STEP)))

        def probe(t: float) -> Probe[Dual]:
            multipliers = dual.multipliers + t * direction
            multipliers[falling] = np.where(limits <= t, 0.0, multipliers[falling])
            # Updating v, rather than forming it anew, keeps small corrections from cancelling.
            moved = self._at(multipliers, dual.v - t * shift)
            slope = float(moved.residuals @ direction)
            return Probe(t, slope, ascent * (SLOPE_BEFORE if slope > 0 else SLOPE_AFTER), moved)

        root, _ = decreasing_root(probe, 1.0, ascent, upper, Probe(0.0, ascent, 0.0, dual))
        sizes = np.abs(root.result.u).max() + np.abs(self.base).max() + np.abs(dual.u).max()
        if sizes and np.abs(root.result.v).max() > LARGEST_SHIFT * sizes:
            raise SubproblemFailure("the linearised constraints cannot be met")
        return root.result, root.t
