"""Slacks on the prox path, as further coordinates of the prox."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import Array, ProxJacobian, dense
from cvxpy_fpa.solver.subproblem import Slacks
from cvxpy_fpa.subproblem.multipliers import Prox, Residuals


class WithSlacks:
    """A prox with ``count`` more coordinates, which are at least ``floor``."""

    def __init__(self, prox: Prox, count: int, floor: float) -> None:
        self.inner, self.count, self.floor = prox, count, floor

    def prox(self, v: Array, step: Array) -> Array:
        own = self.inner.prox(v[: -self.count], step[: -self.count])
        return np.concatenate([own, np.maximum(v[-self.count :], self.floor)])

    def jacobian(self, v: Array, step: Array) -> ProxJacobian | None:
        inner = self.inner.jacobian(v[: -self.count], step[: -self.count])
        if inner is None:
            return None
        parts = (inner.labels, inner.left, inner.right)
        longer = (None if part is None else np.pad(part, (0, self.count)) for part in parts)
        return ProxJacobian(np.append(inner.diagonal, v[-self.count :] > self.floor), *longer)


def widened(rows: Residuals, slacks: Slacks) -> Residuals:
    """Return the rows over the coordinates and the slacks, which reach only the first rows."""
    reached, count = slacks.matrix.shape
    if sp.issparse(rows.matrix):
        columns = sp.vstack([slacks.matrix, sp.csr_array((rows.values.size - reached, count))])
        matrix = sp.hstack([rows.matrix, -columns], format="csr")
    else:
        columns = np.pad(dense(slacks.matrix), ((0, rows.values.size - reached), (0, 0)))
        matrix = np.hstack([rows.matrix, -columns])
    return replace(rows, matrix=matrix, center=np.pad(rows.center, (0, count)))
