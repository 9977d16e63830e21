"""ESQM's subproblem on the prox path: several rows that share one priced slack."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxpy_fpa.arrays import Array, ProxJacobian, dense
from cvxpy_fpa.subproblem.multipliers import Dual, MultiplierNewton, Prox, Rows

ROUNDS = 20


class _WithSlack:
    """A prox with one more coordinate, which is kept nonnegative."""

    def __init__(self, prox: Prox) -> None:
        self.inner = prox

    def prox(self, v: Array, step: Array) -> Array:
        return np.append(self.inner.prox(v[:-1], step[:-1]), max(v[-1], 0.0))

    def jacobian(self, v: Array, step: Array) -> ProxJacobian | None:
        inner = self.inner.jacobian(v[:-1], step[:-1])
        if inner is None:
            return None
        parts = (inner.labels, inner.left, inner.right)
        longer = (None if part is None else np.append(part, 0) for part in parts)
        return ProxJacobian(np.append(inner.diagonal, v[-1] > 0), *longer)


def solve_with_slack(
    prox: Prox, base: Array, step: Array, rows: Rows, count: int, price: float
) -> tuple[Dual, float]:
    """Solve with the first ``count`` rows at most ``s``, paying ``price * s``. Return ``s`` too.

    The slack has no quadratic term of its own, so it gets a weak one that is re-centred.
    """
    matrix, column = dense(rows.matrix), -(np.arange(rows.values.size) < count).astype(float)
    weight = max(((matrix**2) @ step)[:count].max(initial=0), np.abs(rows.values).max() / price)
    steps = np.append(step, 1e3 * weight or 1.0)
    wider = replace(
        rows, matrix=np.column_stack([matrix, column]), center=np.append(rows.center, 0)
    )
    slack, multipliers = 0.0, np.zeros(column.size)
    for _ in range(ROUNDS):
        centre = np.append(base, slack - steps[-1] * price)
        dual = MultiplierNewton(_WithSlack(prox), centre, steps, wider).solve(multipliers)
        change, slack, multipliers = dual.u[-1] - slack, dual.u[-1], dual.multipliers
        if abs(change) <= 1e-11 * steps[-1] * price:
            break
    return Dual(multipliers, dual.v[:-1], dual.u[:-1], dual.residuals), float(slack)
