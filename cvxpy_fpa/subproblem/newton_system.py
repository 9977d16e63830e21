"""The multipliers' Newton system, ``matrix @ prox'(v) @ (step * matrix.T) + diag(extra)``."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import Array, Matrix, ProxJacobian, dense, scale_columns, scale_rows
from cvxpy_fpa.numerics.linalg import cholesky
from cvxpy_fpa.solver.subproblem import SubproblemFailure
from cvxpy_fpa.subproblem.qp import ActiveSet, Program, minimise

NARROW_SHARE = 0.8  # of the soft rows: with fewer columns, eliminating those rows pays
DENSE_ROWS = 200  # up to here a dense factorisation beats sparse algebra's overhead
DENSE_GROUP_ENTRIES = 5000  # and up to here a dense matrix of the groups does


@dataclass(frozen=True)
class MultiplierSystem:
    """The system with an unknown for each row."""

    hessian: Matrix
    extra: Array
    residuals: Array

    def solve(self, floor: Array) -> Array:
        """Return the Newton direction, which may not fall below ``floor``."""
        hessian = self.hessian
        if sp.issparse(hessian):
            hessian = (hessian + sp.diags_array(self.extra)).tocsr()
        else:
            hessian[np.diag_indices(self.extra.size)] += self.extra
        below = np.zeros(floor.size, dtype=bool)
        with suppress(np.linalg.LinAlgError):
            direction = cholesky(hessian)(self.residuals)
            if not (below := direction < floor).any():
                return direction
        return _minimise_above(hessian, self.residuals, floor, below)


@dataclass(frozen=True)
class NarrowSystem:
    """The system for ``factor @ factor.T``, with fewer columns than soft rows to eliminate."""

    factor: Array
    extra: Array
    residuals: Array
    hard: int

    def solve(self, floor: Array) -> Array:
        """Return the Newton direction, with the soft rows eliminated by Woodbury's identity."""
        hard, soft = np.split(self.factor, [self.hard])
        of_hard, of_soft = np.split(self.residuals, [self.hard])
        gram = soft.T @ soft
        gram[np.diag_indices_from(gram)] += 1
        try:
            solved = cholesky(gram)(np.column_stack([of_soft @ soft, hard.T]))
        except np.linalg.LinAlgError as error:
            raise SubproblemFailure("the multipliers' Newton system is singular") from error
        free, response = solved[:, 0], solved[:, 1:]
        reduced = MultiplierSystem(hard @ response, self.extra[: self.hard], of_hard - hard @ free)
        direction = reduced.solve(floor[: self.hard])
        return np.concatenate([direction, of_soft - soft @ (free + response @ direction)])


def newton_system(
    matrix: Matrix, jacobian: ProxJacobian, step: Array, extra: Array, residuals: Array, soft: int
) -> MultiplierSystem | NarrowSystem:
    """Return the system in its cheaper form. The last ``soft`` rows have an ``extra`` of one."""
    diagonal = jacobian.diagonal * step
    if sp.issparse(matrix):
        hessian = matrix @ sp.diags_array(diagonal) @ matrix.T
    else:
        support = np.flatnonzero(diagonal)
        factor = matrix.take(support, axis=1)
        factor *= np.sqrt(np.abs(diagonal[support]))
        if jacobian.labels is None and 1 < support.size < NARROW_SHARE * soft:
            return NarrowSystem(factor, extra, residuals, extra.size - soft)
        hessian = factor @ factor.T
    if jacobian.labels is not None and jacobian.left is not None and jacobian.right is not None:
        used = jacobian.left != 0
        left = _group_sums(matrix, jacobian.left, jacobian.labels, used)
        right = _group_sums(matrix, jacobian.right * step, jacobian.labels, used)
        hessian = hessian + left @ right.T
    return MultiplierSystem(
        hessian if hessian.shape[0] > DENSE_ROWS else dense(hessian), extra, residuals
    )


def _minimise_above(hessian: Matrix, gradient: Array, floor: Array, guess: Array) -> Array:
    """Minimise ``d @ hessian @ d / 2 - gradient @ d`` subject to ``d >= floor``.

    ``guess`` marks the entries that are likely to be at the floor.
    """
    diagonal = hessian.diagonal()
    if not (diagonal.min() > 0 and np.isfinite(diagonal.sum())):
        raise SubproblemFailure("the multipliers' Newton system is singular")
    jacobi = diagonal**-0.5
    hessian = scale_rows(scale_columns(hessian, jacobi), jacobi)
    size = np.abs(jacobi * gradient).max() or 1.0
    units, none = size * jacobi, np.zeros(0)
    program = Program(
        hessian,
        slope=-jacobi * gradient / size,
        matrix=hessian[:0],
        values=none,
        equality=none.astype(bool),
        rounding=none,
        lower=floor / units,
        upper=np.full(floor.size, np.inf),
    )
    optimum = minimise(program, ActiveSet(program.equality, -guess.astype(int)))
    return np.where(optimum.d > program.lower, units * optimum.d, floor)


def _group_sums(matrix: Matrix, weights: Array, labels: Array, used: Array) -> Matrix:
    """Return the weighted sum of the matrix's columns for each label."""
    columns = np.flatnonzero(used)
    _, groups = np.unique(labels[columns], return_inverse=True)
    shape = (labels.size, int(groups.max(initial=0)) + 1)
    if shape[0] * shape[1] > DENSE_GROUP_ENTRIES or sp.issparse(matrix):
        return matrix @ sp.csc_array((weights[columns], (columns, groups)), shape=shape)
    spread = np.zeros(shape)
    spread[columns, groups] = weights[columns]
    return matrix @ spread
