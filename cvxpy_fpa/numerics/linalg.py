"""Factorisations and least squares, by LAPACK, QDLDL, SuperLU and LSQR.

A factorisation returns a function that solves for a vector or for the columns of a matrix. One
that breaks down raises ``LinAlgError``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, lsqr, splu

from cvxpy_fpa.numerics.arrays import EPSILON, Array, Matrix, norm

LinearMap: TypeAlias = Callable[[Array], Array]

# Work is counted in entries of a dense matrix that a product reads.
SPARSE_ENTRY_COST = 4  # a sparse entry comes with an index and a scattered access
FLOPS_PER_ENTRY = 10  # blocked factorisations are not limited by memory, as products are

PIVOT_ROUNDING = 1e-14  # relative error of a Cholesky pivot
KKT_REGULARISATION = 1e-14  # keeps a KKT matrix regular when its rows are dependent
KKT_REFINEMENTS = 2  # undo that, and make the residual small in each equation by itself
RANK_TOLERANCE = 10 * EPSILON  # a smaller share of the largest singular value is rounding


def cholesky(matrix: Matrix) -> LinearMap:
    """Factorise a dense or sparse positive definite matrix, given by its lower triangle."""
    if not matrix.shape[0]:  # LAPACK would print an error
        return np.copy
    if sp.issparse(matrix):
        return SparseLDL().factorise(sp.tril(matrix, format="csr").T)
    # SciPy's wheels have a BLAS of their own. Its threads fight NumPy's if it factorises.
    upper = np.linalg.cholesky(matrix).T
    # For one vector, two triangular solves are faster than dpotrs.
    return lambda rhs: lapack.dtrtrs(upper, lapack.dtrtrs(upper, rhs, trans=1)[0])[0]


def banded_cholesky(bands: Array) -> LinearMap:
    """Factorise a positive definite matrix whose ``k``-th subdiagonal starts ``bands[k]``.

    The bands are overwritten, and so is each right-hand side.
    """
    if len(bands) == 2:  # LAPACK's tridiagonal routines are several times faster
        *factors, failed = lapack.dpttrf(bands[0], bands[1, :-1])
        solve = partial(lapack.dpttrs, *factors)
    else:
        factor, failed = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
        solve = partial(lapack.dpbtrs, factor, lower=1)
    if failed:
        raise LinAlgError("the band is not positive definite")
    return lambda rhs: solve(rhs, overwrite_b=1)[0]


class SparseLDL:
    """``L D L'`` without pivoting, for matrices that share one pattern and so one ordering."""

    def __init__(self) -> None:
        self._solver: Any = None

    def factorise(self, upper: Matrix) -> LinearMap:
        """Factorise the matrix with this CSC upper triangle, in place of the last one."""
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise LinAlgError(error) from None
        solve = self._solver.solve
        return lambda rhs: solve(rhs) if rhs.ndim == 1 else np.array(list(map(solve, rhs.T))).T

    def pivots(self) -> Array:
        """Return the diagonal of ``D``, which has the signs of the eigenvalues."""
        return self._solver.factors()[1]


def is_semidefinite(matrix: Matrix) -> bool:
    """Whether a symmetric matrix has positive pivots once its diagonal is raised by rounding."""
    diagonal = matrix.diagonal()
    if diagonal.min() < 0:
        return False
    shift = PIVOT_ROUNDING * (diagonal + PIVOT_ROUNDING * diagonal.max()) + np.finfo(float).tiny
    try:
        if not sp.issparse(matrix):
            cholesky(matrix + np.diag(shift))
            return True
        factors = SparseLDL()
        factors.factorise(sp.triu(matrix + sp.diags_array(shift), format="csc"))
    except LinAlgError:
        return False
    return bool((factors.pivots() > 0).all())


def solve_kkt(hessian: Matrix, matrix: Matrix, rhs: Array) -> Array:
    """Solve with ``[[hessian, matrix.T], [matrix, 0]]``, where the rows have norms near one.

    The rows may be dependent. The matrix is made quasi-definite, and iterative refinement removes
    that change. It is factorised by LU: ``L D L'`` without pivoting would need a regularisation
    of 1e-8, which swamps the squared singular values of a long chain of differences.
    """
    if not rhs.size:
        return rhs
    rows, size = matrix.shape
    shift = np.zeros(size + rows)
    shift[size:] = KKT_REGULARISATION
    if sp.issparse(hessian):
        # SciPy's block_array would cost more than the factorisation.
        top, side, own = hessian.tocoo(), matrix.tocoo(), size + np.arange(rows)
        data = np.concatenate([top.data, side.data, side.data, -shift[size:]])
        row = np.concatenate([top.row, size + side.row, side.col, own]).astype(np.intc)
        column = np.concatenate([top.col, side.col, size + side.row, own]).astype(np.intc)
        system = sp.csc_array((data, (row, column)), shape=(rhs.size, rhs.size))
    else:
        system = np.diag(-shift).T  # in LAPACK's column order
        system[:size, :size], system[size:, :size], system[:size, size:] = hessian, matrix, matrix.T
    solve = _lu(system)
    solution = solve(rhs)
    for _ in range(KKT_REFINEMENTS):
        solution += solve(rhs - system @ solution - shift * solution)
    if not np.isfinite(solution).all():
        raise LinAlgError("the KKT matrix is singular")
    return solution


def _lu(matrix: Matrix) -> LinearMap:
    if sp.issparse(matrix):
        try:
            # Supernodes only cost time on the narrow bands that come here.
            return splu(matrix, relax=1, panel_size=1).solve
        except RuntimeError as error:
            raise LinAlgError(error) from None
    factors, order, singular = lapack.dgetrf(matrix)
    if singular:
        raise LinAlgError("the matrix is singular")
    return lambda rhs: lapack.dgetrs(factors, order, rhs)[0]


def least_squares(matrix: Array, rhs: Array) -> Array:
    """Return the shortest minimiser of ``norm(matrix @ x - rhs)``, by QR with pivoting."""
    return scipy.linalg.lstsq(matrix, rhs, cond=RANK_TOLERANCE, lapack_driver="gelsy")[0]


def iterative_least_squares(
    forward: LinearMap,
    adjoint: LinearMap,
    rhs: Array,
    columns: int,
    steps: int,
    target: float = 0.0,
    tolerance: float = 0.0,
) -> tuple[Array, int]:
    """Reduce ``norm(forward(x) - rhs)`` from zero by LSQR (Paige and Saunders, 1982).

    It stops after ``steps``, at a residual of ``target``, or at a minimiser for a map that
    differs by the relative ``tolerance``. Returns ``x`` and the steps taken.
    """
    operator = LinearOperator((rhs.size, columns), forward, adjoint, dtype=float)
    share = target / (norm(rhs) or 1.0)
    x, _, taken, *_ = lsqr(operator, rhs, atol=tolerance, btol=share, conlim=0, iter_lim=steps)
    return x, taken
