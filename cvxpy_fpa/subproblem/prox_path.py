"""The subproblem when P1 and the simple part of C have a joint prox."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cvxpy_fpa.numerics.arrays import (
    EPSILON,
    ROUNDING,
    Array,
    Matrix,
    Point,
    ProxJacobian,
    dense,
    stack_rows,
)
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.prox import ProxPlan
from cvxpy_fpa.solver.subproblem import Curvature, LocalModel, Minimiser, Slacks, SubproblemFailure
from cvxpy_fpa.subproblem.multipliers import Dual, MultiplierNewton, Prox, Residuals, solve_one_row
from cvxpy_fpa.subproblem.polyhedron import Polyhedron
from cvxpy_fpa.subproblem.slacks import WithSlacks, widened

SLACK_ROUNDS, SLACK_STEP = 20, 1e3  # a priced slack gets a proximal term this weak, re-centred
LOST_DIGITS = 1e-9  # an affine row that is further off than this is not met to rounding

_NONE = np.empty(0)


class Projection:
    """A plan's prox with its function left out."""

    def __init__(self, plan: ProxPlan) -> None:
        self.plan = plan

    def prox(self, v: Array, step: Array) -> Array:
        return self.plan.project(v, step)

    def jacobian(self, v: Array, step: Array) -> ProxJacobian | None:
        return self.plan.projection_jacobian(v, step)


class ProxSubproblem:
    """Finds the multipliers of the linearised rows and of C's affine rows, warm-started."""

    accuracy = 8 * EPSILON
    longest_step = 1e3
    systems = 0

    def __init__(
        self,
        plan: ProxPlan,
        prox: Prox,
        polyhedron: Polyhedron,
        metric: Array,
        clock: Clock,
        set_violation: Callable[[Point], float],
    ) -> None:
        self.plan, self.prox, self.polyhedron = plan, prox, polyhedron
        self.metric, self.clock, self.set_violation = metric, clock, set_violation
        self._guesses: dict[tuple[int, int], Array] = {}
        self._slope_share = 1.0

    def solve(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float = 0.0,
        slacks: Slacks | None = None,
    ) -> Minimiser:
        own = curvature.metric is self.metric
        step = beta / (self.metric if own else self.plan.metric(curvature.metric))
        base, count = local.center.z - step * local.slope, local.values.size
        rows = self._rows(local, margins, curvature.rows)
        if slacks is None or not count:
            dual, spent = self._solve(self.prox, base, step, rows, count), None
        elif slacks.price is None:
            dual, spent = self._with_squared_slacks(base, step, rows, slacks)
        else:
            dual, spent = self._with_priced_slack(base, step, rows, slacks, slacks.price)

        def set_duals() -> dict[Any, Array]:
            affine = self.polyhedron.duals(dual.multipliers[count:][: self.polyhedron.size])
            return self.plan.duals(dual.v[: step.size], step) | affine

        u = Point(dual.u[: step.size])
        self._check_affine_rows(u)
        return Minimiser(u, dual.multipliers[:count], set_duals, slacks=spent)

    def _check_affine_rows(self, u: Point) -> None:
        """They hold to the rounding of the prox's argument, which a long step makes far larger."""
        if not (affine := self.polyhedron).size:
            return
        values = affine.matrix @ u.z + affine.offset
        excess = np.where(affine.equality, np.abs(values), values)
        # The first test is the cheaper, but a row whose terms are all zero can fail it.
        suspect = (excess > LOST_DIGITS * (affine.magnitudes @ np.minimum(np.abs(u.z), 1))).any()
        if suspect and self.set_violation(u) > LOST_DIGITS:
            raise SubproblemFailure("rounding has broken an affine constraint")

    def _rows(self, local: LocalModel, margins: Array | float, soft: Matrix | None) -> Residuals:
        """Stack the linearised rows, then C's affine rows, then the rows of curvature."""
        center, affine, signed = local.center.z, self.polyhedron, ~local.constraints.equality
        values, count = local.values + margins, local.values.size
        if soft is None and not affine.size:
            return Residuals(local.jacobian, values, center, signed, np.zeros(count))
        soft = np.empty((0, center.size)) if soft is None else soft
        zeros = np.zeros(soft.shape[0])
        return Residuals(
            stack_rows([local.jacobian, affine.matrix, soft], center.size),
            np.concatenate([values, affine.matrix @ center + affine.offset, zeros]),
            center,
            np.concatenate([signed, ~affine.equality, zeros.astype(bool)]),
            np.concatenate([np.zeros(count + affine.size), zeros + 1]),
        )

    def _solve(
        self, prox: Prox, base: Array, step: Array, rows: Residuals, count: int, cap: float = np.inf
    ) -> Dual:
        key, hard = (count, base.size), count + self.polyhedron.size
        guess = self._guesses.get(key, np.zeros(hard))
        if not rows.values.size:
            dual = Dual(_NONE, base, prox.prox(base, step), _NONE)
        elif rows.values.size == 1 and rows.signed[0]:
            dual, self._slope_share = solve_one_row(
                prox, base, step, rows, float(guess[0]), self._slope_share, cap
            )
        else:
            guess = np.concatenate([guess, np.zeros(rows.values.size - hard)])
            newton = MultiplierNewton(prox, base, step, rows)
            self._guesses.pop(key, None)  # a guess that led to a failure is not tried again
            try:
                dual = newton.solve(guess, self.clock)
            finally:
                self.systems += newton.systems
        self._guesses[key] = dual.multipliers[:hard]
        return dual

    def _with_squared_slacks(
        self, base: Array, step: Array, rows: Residuals, slacks: Slacks
    ) -> tuple[Dual, Array]:
        count, extra = slacks.matrix.shape
        prox, steps = WithSlacks(self.prox, extra, -np.inf), np.append(step, np.ones(extra))
        dual = self._solve(prox, np.pad(base, (0, extra)), steps, widened(rows, slacks), count)
        return dual, dual.u[step.size :]

    def _with_priced_slack(
        self, base: Array, step: Array, rows: Residuals, slacks: Slacks, price: float
    ) -> tuple[Dual, Array]:
        """Solve with one slack that all linearised rows share, as in ESQM."""
        count = slacks.matrix.shape[0]
        if count == rows.values.size == 1 and rows.signed[0]:
            dual = self._solve(self.prox, base, step, rows, count, cap=price)
            return dual, np.maximum(dual.residuals, 0) * (dual.multipliers == price)
        rows = replace(rows, matrix=dense(rows.matrix))
        if count == 1:
            return self._with_priced_row(base, step, rows, price * dense(slacks.matrix).item())
        weight = max((rows.matrix**2 @ step)[:count].max(), np.abs(rows.values).max() / price)
        prox, steps = WithSlacks(self.prox, 1, 0.0), np.append(step, SLACK_STEP * weight or 1.0)
        wider, slack = widened(rows, slacks), 0.0
        for _ in range(SLACK_ROUNDS):
            dual = self._solve(
                prox, np.append(base, slack - steps[-1] * price), steps, wider, count
            )
            change, slack = dual.u[-1] - slack, dual.u[-1]
            if abs(change) <= 1e-11 * steps[-1] * price:
                break
        return dual, dual.u[-1:]

    def _with_priced_row(
        self, base: Array, step: Array, rows: Residuals, multiplier: float
    ) -> tuple[Dual, Array]:
        """Either the first row is broken and has this multiplier, or it holds as a hard one."""
        row = rows.matrix[0]
        others = Residuals(
            rows.matrix[1:], rows.values[1:], rows.center, rows.signed[1:], rows.compliance[1:]
        )
        dual = self._solve(self.prox, base - multiplier * step * row, step, others, 0)
        slack = np.sign(multiplier) * (rows.values[0] + row @ (dual.u - rows.center))
        if slack < -ROUNDING * (np.abs(row) @ np.abs(dual.u)):
            return self._solve(self.prox, base, step, rows, 1), np.zeros(1)
        multipliers = np.append(multiplier, dual.multipliers)
        return dual._replace(multipliers=multipliers), np.array([max(slack, 0.0)])
