"""Over-relaxed ADMM (Eckstein and Bertsekas, 1992), with a penalty for each block.

It is written in its primal-dual form, so the linear system may be replaced by a larger one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxpy_fpa.numerics.arrays import ROUNDING, Array
from cvxpy_fpa.numerics.linalg import SPARSE_ENTRY_COST, LinearMap
from cvxpy_fpa.subproblem.splitting.program import Quadratic, SplitProgram
from cvxpy_fpa.subproblem.splitting.system import SplitSystem

RELAXATION = 1.8  # any value below two converges, and faster near it
ITERATION_OVERHEAD = 1.5e5  # Python's share of an iteration, in matrix entries read

DAMPING, DAMPING_GROWTH = 1e-6, 1e2  # keeps the system definite; its growth if it does not
REUSE_RANGE = 4  # factors are kept while their diagonal is at most this much too large

REVIEW_INTERVAL = 10  # the fewest iterations between two changes of the penalties
REVIEW_GROWTH = 1.5  # the run grows this much between two changes, so that they settle
LEAST_MOVE = 1e-3  # share of the mean move that a block at rest is credited with
BALANCE_POWER, BALANCE_RANGE = 0.25, 100  # of the primal error over the dual; the most it counts
PENALTY_BIAS = 1.5  # too stiff a penalty costs less than too soft a one
LARGE_CHANGE = 2  # a penalty that twice moves one way by this factor is reviewed again at once
LEAST_CHANGE = 1.5  # a smaller change of the penalties does not pay for new factors
PENALTY_RANGE = 1e10  # the most that a penalty changes in all


class SplitIterate(NamedTuple):
    """Unknowns ``x``, their rows ``image``, and exact subgradients ``y`` at the copies ``z``."""

    x: Array
    image: Array
    z: Array
    y: Array
    margins: Array


class ADMM:
    """Keeps its point, multipliers, penalties and factorisation from one subproblem to the next.

    Attributes
    ----------
    weights : ndarray
        The penalty on each row.
    margins : ndarray
        How far each block's set is tightened.
    cost : float
        The work of one iteration, in matrix entries read.
    """

    def __init__(self, program: SplitProgram, units: Array, objective: float, x: Array) -> None:
        self.program, self.units, stack = program, units, program.stack
        self.system = SplitSystem(stack, units, wide=False)
        self.margins, self._rows = np.zeros(len(program.blocks)), stack.places
        squares = stack.row_squares(units)
        self.weights = np.empty(stack.rows)
        for function, rows, _ in program.blocks:
            levelled = function.level(squares[rows])
            levelled = np.where(levelled > 0, levelled, levelled.max() or 1.0)
            self.weights[rows] = objective / levelled.size / levelled
        self._trend = np.zeros(stack.rows)
        self._first_weights = self.weights.copy()
        self._damping = DAMPING * objective / units.size / units**2
        self.cost = ITERATION_OVERHEAD + self.system.solve_cost + 2 * stack.dense.size
        self.cost += SPARSE_ENTRY_COST * (2 * stack.sparse.nnz + 5 * stack.rows)
        self.cost += sum(block.function.cost for block in program.blocks)
        self.count, self._next_review = 0, REVIEW_INTERVAL
        self._solve: LinearMap | None = None
        self._factored = np.zeros(units.size)
        self._mark: SplitIterate | None = None
        self._relaxation = np.full(units.size + 2 * stack.rows, RELAXATION)
        # An equality's prox is a reflection, which over-relaxation would keep ringing.
        self._unpacked(self._relaxation)[2][program.equalities] = 1.0
        self.restart(x, np.zeros(stack.rows))

    def restart(self, x: Array, y: Array, z: Array | None = None) -> None:
        """Go on from another point and other multipliers, and their copies if these are known."""
        image, self._steps = self.program.image(x), 1 / self.weights
        self._state = np.concatenate([x, image, (image if z is None else z) + y * self._steps])

    def _unpacked(self, state: Array) -> tuple[Array, Array, Array]:
        """Return views of the point, of its rows, and of the proxes' argument."""
        size, rows = self.units.size, self.weights.size
        return state[:size], state[size : size + rows], state[size + rows :]

    def adopt(self, other: ADMM) -> None:
        """Take over from a program with other weights or maps, wherever the parts correspond."""
        last, x, y = other.look(), self._unpacked(self._state)[0], np.zeros(self.weights.size)
        shared = min(x.size, last.x.size)
        x[:shared] = last.x[:shared]
        for k, (mine, theirs) in enumerate(zip(self._rows, other._rows, strict=False)):
            if mine.stop - mine.start == theirs.stop - theirs.start:
                y[mine], self.margins[k] = last.y[theirs], other.margins[k]
                self.weights[mine] *= other.weights[theirs][0] / other._first_weights[theirs][0]
        self.count, self._next_review = other.count, other._next_review
        self.restart(x, y)

    def look(self) -> SplitIterate:
        """Return the present point with its proxes, without a step."""
        x, image, v = self._unpacked(self._state.copy())
        z = self._prox(v)
        return SplitIterate(x, image, z, self.weights * (v - z), self.margins.copy())

    def run(self, quadratic: Quadratic, count: int) -> SplitIterate:
        """Take some iterations, and return the last."""
        program, solve = self.program, self._solver(quadratic.curvature)
        for left in reversed(range(count)):
            x, image, v = self._unpacked(self._state)
            z = self._prox(v)
            residual = image + v
            residual -= z
            residual -= z
            residual *= self.weights
            ahead = x - solve(quadratic.gradient(x) + program.stack.adjoint(residual))
            there = program.image(ahead)
            if not left:
                last = SplitIterate(ahead, there, z, self.weights * (v - z), self.margins.copy())
            change = np.empty(self._state.size)
            for part, new, old in zip(
                self._unpacked(change), (ahead, there, there), (x, image, z), strict=True
            ):
                np.subtract(new, old, out=part)
            change *= self._relaxation
            change += self._state
            self._state = change
        self.count += count
        return last

    def review(self, now: SplitIterate, balance: float) -> None:
        """Now and then, weight each block so that its copies and multipliers move equally far.

        ``balance`` is the primal error over the dual error, and tilts all the weights together.
        """
        if self.count < self._next_review:
            return
        self._next_review = max(self.count + REVIEW_INTERVAL, int(REVIEW_GROWTH * self.count))
        mark, self._mark = self._mark, now
        moved = SplitIterate(*map(np.subtract, now, mark)) if mark else now
        primal = self.system.row_shares(moved.x, moved.z, self.weights)
        dual = moved.y**2 / self.weights
        energy = self.weights @ now.z**2 + now.y**2 @ (1 / self.weights)
        if primal.sum() + dual.sum() <= ROUNDING**2 * energy:
            return  # moves that are rounding say nothing of the weights
        shared = LEAST_MOVE * (primal.sum() + dual.sum()) / max(primal.size, 1)
        balance = np.clip(balance, 1 / BALANCE_RANGE, BALANCE_RANGE)
        factors, tilt = np.ones(primal.size), PENALTY_BIAS * balance**BALANCE_POWER
        for _, rows, _ in self.program.blocks:
            ratio = np.sqrt((dual[rows].mean() + shared) / (primal[rows].mean() + shared))
            factors[rows] = np.sqrt(tilt * ratio)  # half way, on a logarithmic scale
        room = self._first_weights / self.weights
        factors = np.clip(factors, room / PENALTY_RANGE, room * PENALTY_RANGE)
        far = np.sign(np.log(factors)) * (np.abs(np.log(factors)) > np.log(LARGE_CHANGE))
        if (far * self._trend > 0).any():
            self._next_review = self.count + REVIEW_INTERVAL
        self._trend = far
        if np.abs(np.log(factors)).max(initial=0) > np.log(LEAST_CHANGE):
            self.weights, self._solve = self.weights * factors, None
            self._damping = self._damping * min(1.0, factors.max())
            self.restart(now.x, now.y, now.z)

    def _prox(self, v: Array) -> Array:
        z = np.empty(v.size)
        for (function, rows, _), margin in zip(self.program.blocks, self.margins, strict=True):
            z[rows] = function.prox(v[rows], self._steps[rows], margin)
        return z

    def _solver(self, curvature: Array) -> LinearMap:
        """Any diagonal above the curvature serves, so a new step size seldom needs new factors."""
        largest = REUSE_RANGE * (curvature + self._damping)
        fits = (curvature <= self._factored).all() and (self._factored <= largest).all()
        while self._solve is None or not fits:
            self._factored = curvature + self._damping
            try:
                self._solve, fits = self.system.factor(self._factored, self.weights), True
            except np.linalg.LinAlgError:
                if not np.isfinite(self._damping.sum()):
                    raise
                self._damping = self._damping * DAMPING_GROWTH
        return self._solve
