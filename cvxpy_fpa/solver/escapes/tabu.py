"""Minimises a quadratic over the corners of the unit cube, by tabu search."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize

from cvxpy_fpa.numerics.arrays import ROUNDING, Array, Matrix, dense
from cvxpy_fpa.numerics.clock import Clock

_EQUAL_EXCESS = 1e-6  # relative difference within which two violations tie
_RELAXATION_STEPS = 100  # the relaxation only has to pick a basin
_TABU_TENURE = 5  # least moves before one may be undone; the usual choice for binary quadratics
_TABU_PATIENCE, _LONGEST_TABU = 5, 2000  # moves with no new best: for each coordinate, and in all


class BinaryProgram(NamedTuple):
    """Minimise ``slope @ t + t @ hessian @ t / 2`` subject to ``rows @ t <= room``.

    ``t = 0`` is feasible.
    """

    slope: Array
    hessian: Matrix
    rows: Array
    room: Array

    def value(self, t: Array) -> float:
        return float((self.slope + self.hessian @ t / 2) @ t)


def best_corner(program: BinaryProgram, clock: Clock) -> Array:
    """Return the best corner found from zero and, if it is convex, from the rounded relaxation."""
    starts: list[Array] = [np.zeros(program.slope.size)]
    if not program.room.size and (program.hessian.diagonal() > 0).all():
        starts.append(np.round(_relaxed(program)))
    return min((_search(program, t, clock) for t in starts), key=program.value)


def _relaxed(program: BinaryProgram) -> Array:
    """Roughly minimise over the whole cube."""
    scale = program.hessian.diagonal().mean()

    def with_gradient(t: Array) -> tuple[float, Array]:
        bend = program.hessian @ t
        return (program.slope + bend / 2) @ t / scale, (program.slope + bend) / scale

    centre, options = np.full(program.slope.size, 0.5), {"maxiter": _RELAXATION_STEPS}
    return minimize(
        with_gradient, centre, jac=True, method="L-BFGS-B", bounds=Bounds(0, 1), options=options
    ).x


def _search(program: BinaryProgram, start: Array, clock: Clock) -> Array:
    """Make the best flip, even uphill, and forbid its reversal for a while."""
    hessian, size = program.hessian, start.size
    signs, halves = 1 - 2 * start, hessian.diagonal() / 2
    gradient, room = program.slope + hessian @ start, program.room - program.rows @ start
    resolution = ROUNDING * (np.abs(program.slope).sum() + np.abs(halves).sum())
    # Tenures that vary keep the search out of cycles.
    shortest = min(size // 4, _TABU_TENURE + size // 100)
    tenures = np.random.default_rng(0).integers(shortest + 1, 2 * shortest + 3, size)
    patience = min(_TABU_PATIENCE * size, size**2 // 2 + 1, _LONGEST_TABU)
    free_from, best, above_best, move, improved = np.zeros(size), signs.copy(), 0.0, 0, 0
    while move - improved < patience and clock.elapsed() < clock.limit:
        changes = signs * gradient + halves
        barred = (free_from > move) & (changes >= -above_best - resolution)
        if room.size and room.min() < 0:
            # A flip that broke a row is followed by those that mend it, which makes a swap.
            excess = np.maximum(program.rows * signs - room[:, None], 0).sum(axis=0)
            excess[free_from > move] = np.inf
            barred = excess > excess.min() * (1 + _EQUAL_EXCESS)
        k = int(np.where(barred, np.inf, changes).argmin())
        above_best += changes[k]
        gradient += signs[k] * (dense(hessian[[k]])[0] if sp.issparse(hessian) else hessian[k])
        if room.size:
            room = room - signs[k] * program.rows[:, k]
        signs[k], move = -signs[k], move + 1
        free_from[k] = move + tenures[move % size]
        if above_best < -resolution and (room >= 0).all():
            best, above_best, improved = signs.copy(), 0.0, move
    return (1 - best) / 2
