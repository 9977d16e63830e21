"""A point deep inside a quadratic budget, by a few steps of LSQR."""

from __future__ import annotations

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, Point, dense, norm
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.numerics.linalg import cholesky, iterative_least_squares, least_squares
from cvxpy_fpa.solver.functions import SquaresBudget

DEPTH = 0.3  # the residual that is aimed at, as a share of the budget's radius
LSQR_TOLERANCE, LSQR_STEPS = 1e-9, 2000  # for a map that cannot be factorised
DIRECT_ENTRIES = 2e7  # the largest matrix that is factorised if LSQR is slow


def fit_residual(budget: SquaresBudget, start: Point, clock: Clock) -> Point:
    """Return a point with a small residual."""
    residual, root = budget.residual, np.sqrt(budget.weights)
    target = DEPTH * np.sqrt(max(budget.level, 0.0))
    rhs = -root * residual.value(start)
    if norm(rhs) <= target:
        return start

    squares = residual.column_squares()
    scale = np.divide(1, np.sqrt(squares), out=np.zeros_like(squares), where=squares > 0)
    # An affine map's offset would drown a unit vector if the data is large, or the reverse.
    size = norm(rhs) / max(float(root.max()), np.finfo(float).tiny)

    def forward(vector: Array) -> Array:
        clock.check("least-squares steps")
        return root * (residual.value(Point(size * scale * vector)) - residual.offset)

    def adjoint(vector: Array) -> Array:
        return size * scale * residual.pullback(start, root * vector)

    shape = (residual.size, start.z.size)
    explicit = not any(product.matrix_free for product in residual.products)
    direct = explicit and shape[0] * shape[1] <= DIRECT_ENTRIES
    # So many steps cost about as much as the factorisation.
    steps = max(20, min(shape) // 4) if direct else LSQR_STEPS
    move, _ = iterative_least_squares(
        forward, adjoint, rhs, start.z.size, steps, target, LSQR_TOLERANCE
    )
    point = Point(start.z + size * scale * move)
    if budget.value(point)[0] < 0 or not direct:
        return point

    matrix = root[:, None] * dense(residual.matrix()) * scale
    wide = shape[0] < shape[1]
    damped = _damped_solution(matrix, rhs, target) if wide else None
    move = least_squares(matrix, rhs) if damped is None else damped
    return Point(start.z + scale * move)


def _damped_solution(matrix: Array, rhs: Array, target: float) -> Array | None:
    """Solve a wide system through its Gram matrix, if that is accurate enough."""
    gram = matrix @ matrix.T
    gram[np.diag_indices_from(gram)] *= 1 + 1e-12
    try:
        move = cholesky(gram)(rhs) @ matrix
    except np.linalg.LinAlgError:
        return None
    return move if norm(matrix @ move - rhs) <= target else None
