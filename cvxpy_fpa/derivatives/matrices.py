"""Rules for the atoms of whole arrays: spectral functions, matrix products and scans."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.conv import conv, convolve
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.quad_form import QuadForm
from numpy import linalg
from scipy import special

from cvxpy_fpa.derivatives.blocks import real_matrix
from cvxpy_fpa.derivatives.elementwise import nonnegative
from cvxpy_fpa.derivatives.forms import numbered
from cvxpy_fpa.derivatives.reductions import by_rank, largest_weights
from cvxpy_fpa.derivatives.rules import Mapping, Rule
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import Array, Matrix

_ROUNDING = 1e-13


def _adjoint(x: Array) -> Array:
    return x.conj().mT


def _hermitian(x: Array) -> Array:
    return (x + _adjoint(x)) / 2


def _eigh(x: Array) -> tuple[Array, Array]:
    """Decompose the Hermitian part. A matrix that is not finite gets NaN eigenvalues."""
    finite = np.asarray(np.isfinite(x).all(axis=(-2, -1)))
    values, vectors = linalg.eigh(np.where(finite[..., None, None], _hermitian(x), 0.0))
    return np.where(finite[..., None], values, np.nan), vectors


def _eigvalsh(x: Array) -> Array:
    finite = np.asarray(np.isfinite(x).all(axis=(-2, -1)))[..., None]
    values = linalg.eigvalsh(np.where(finite[..., None], _hermitian(x), 0.0))
    return np.where(finite, values, np.nan)


def _log_det(x: Array) -> Array:
    """Cholesky's factor is ten times cheaper than the spectrum, which tells -inf from NaN."""
    try:
        factor = linalg.cholesky(_hermitian(_finite(x)))
    except linalg.LinAlgError:
        return np.log(_eigvalsh(x)).sum(axis=-1)
    return 2 * np.log(linalg.diagonal(factor).real).sum(axis=-1)


def _compose(vectors: Array, values: Array) -> Array:
    return (vectors * values[..., None, :]) @ _adjoint(vectors)


def _semidefinite(values: Array) -> Array:
    """Return eigenvalues with zero for those negative by rounding, and NaN for those below."""
    slack = _ROUNDING * np.abs(values).max()
    return np.where(values >= -slack, np.maximum(values, 0.0), np.nan)


def _of_spectrum(slope: Callable[..., Any]) -> Callable[..., Array]:
    def gradient(result: Array, x: Array, *data: Any) -> Array:
        values, vectors = _eigh(x)
        return _compose(vectors, slope(values, *data))

    return gradient


def _spectral(value: Callable[..., Any], slope: Callable[..., Any], **options: Any) -> Rule:
    """Return the rule for a symmetric function of the ascending eigenvalues."""
    return Rule(lambda x, *data: value(_eigvalsh(x), *data), _of_spectrum(slope), **options)


def _largest(settings: Callable[[Any], tuple[Any, ...]]) -> Rule:
    return _spectral(
        lambda w, k: w @ largest_weights(w.shape[-1], k),
        lambda w, k: largest_weights(w.shape[-1], k),
        smooth=False,
        settings=settings,
    )


def _condition_slope(values: Array) -> Array:
    slope = np.zeros(values.size)
    slope[-1] += 1 / values[0]
    slope[0] -= values[-1] / values[0] ** 2
    return slope


def _finite(x: Array) -> Array:
    # LAPACK's singular value routines may print or not return on other input.
    if not np.isfinite(x).all():
        raise linalg.LinAlgError
    return np.atleast_2d(x)


def _singular(count: int | None) -> Rule:
    """Return the rule for the sum of the ``count`` largest singular values."""

    def gradient(result: Array, x: Array) -> Array:
        left, values, right = linalg.svd(_finite(x), full_matrices=False)
        rank = np.count_nonzero(values[:count] > _ROUNDING * values[0])
        return left[:, :rank] @ right[:rank]

    return Rule(lambda x: linalg.svdvals(_finite(x))[:count].sum(), gradient, smooth=False)


def _whitener(p: Array) -> Array:
    """Return ``W`` with ``W @ p @ W.H = I``. Raises unless ``p`` is positive definite."""
    return linalg.inv(linalg.cholesky(_hermitian(_finite(p))))


def _matrix_frac(x: Array, p: Array) -> Array:
    return (np.abs(_whitener(p) @ x.reshape(len(p), -1)) ** 2).sum()


def _matrix_frac_slopes(result: Array, x: Array, p: Array) -> tuple[Array, Array]:
    solved = linalg.solve(_hermitian(p), x.reshape(len(p), -1))
    return 2 * solved, -solved @ _adjoint(solved)


def _generalised(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the largest generalised eigenvalue and its vector."""
    whitener = _whitener(b)
    values, vectors = _eigh(whitener @ a @ _adjoint(whitener))
    return values[-1], _adjoint(whitener) @ vectors[:, -1]


def _generalised_slopes(result: Array, a: Array, b: Array) -> tuple[Array, Array]:
    vector = _generalised(a, b)[1]
    outer = np.outer(vector, vector.conj())
    return outer, -result * outer


def _perron_slope(result: Array, x: Array) -> Array:
    values, right = linalg.eig(x)
    top = np.abs(values).argmax()
    return (np.sign(values[top]).conj() * np.outer(linalg.inv(right)[top], right[:, top])).real


def _quantum_rel_entr(x: Array, y: Array) -> Array:
    values, vectors = _eigh(y)
    mass = np.diagonal(_adjoint(vectors) @ x @ vectors).real
    own = special.entr(_semidefinite(_eigh(x)[0])).sum()
    return -own - special.xlogy(mass, _semidefinite(values)).sum()


def _quantum_rel_entr_slopes(result: Array, x: Array, y: Array) -> tuple[Array, Array]:
    (a, u), (b, v) = _eigh(x), _eigh(y)
    # The derivative of the matrix logarithm multiplies by divided differences of log.
    gap = b[:, None] / b - 1
    differences = np.where(gap == 0, 1.0, np.log1p(gap) / gap) / b
    rotated = _adjoint(v) @ _hermitian(x) @ v
    in_x = _compose(u, np.log(a) + 1) - _compose(v, np.log(b))
    return in_x, -v @ (differences * rotated) @ _adjoint(v)


def _quad_form_slopes(result: Array, x: Array, p: Array) -> tuple[Array, Array]:
    return 2 * _hermitian(np.atleast_2d(p)) @ x.ravel(), np.outer(x, x.conj())


def _padded(x: Array, weights: Array) -> Array:
    return np.pad(weights.ravel(), (0, x.size - weights.size))


def _distance_ratio_slope(result: Array, x: Array, a: Array, b: Array) -> Array:
    near, far = linalg.norm(x - a), linalg.norm(x - b)
    return (x - a) / ((near or 1.0) * far) - result * (x - b) / far**2


def _resolvent(x: Array) -> Array:
    try:
        return linalg.inv(np.eye(len(x)) - x)
    except linalg.LinAlgError:
        return np.full(x.shape, np.nan)


def _matmul_pullback(cotangent: Array, result: Array, a: Array, b: Array) -> tuple[Array, Array]:
    a, b = (a[None] if a.ndim == 1 else a), (b[:, None] if b.ndim == 1 else b)
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    seed = cotangent.reshape(*batch, a.shape[-2], b.shape[-1])
    return _sum_to(seed @ _adjoint(b), a), _sum_to(_adjoint(a) @ seed, b)


def factor_positions(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return the flat positions in ``a``, ``b`` and ``a @ b`` of each multiplication in that.

    The three arrays broadcast together.
    """
    left, right = np.atleast_2d(numbered(a.shape)), numbered(b.shape)
    right = right[:, None] if right.ndim == 1 else right
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    product = numbered((*batch, left.shape[-2], 1, right.shape[-1]))
    return left[..., None], right[..., None, :, :], product


class _MatrixProduct(Mapping):
    """The product of two matrices, whose Jacobians are sparse."""

    def jacobians(self, values: list[Array], result: Array) -> list[Matrix]:
        left, right, rows = (k.ravel() for k in np.broadcast_arrays(*factor_positions(*values)))
        a, b = values
        slopes = [
            sp.csr_array((b.ravel()[right], (rows, left)), shape=(result.size, a.size)),
            sp.csr_array((a.ravel()[left], (rows, right)), shape=(result.size, b.size)),
        ]
        if result.dtype.kind != "c":
            return slopes
        return [real_matrix(s, v.dtype.kind == "c") for s, v in zip(slopes, values, strict=True)]


def _sum_to(array: Array, like: Array) -> Array:
    """Undo the broadcasting of ``like`` by summing."""
    shape = (1,) * (array.ndim - like.ndim) + like.shape
    return array.sum(axis=tuple(axis for axis, length in enumerate(shape) if length == 1))


def _cummax_pullback(cotangent: Array, result: Array, x: Array, axis: int | None) -> tuple[Array]:
    positions = np.arange(x.size).reshape(result.shape)
    records = np.where(x.reshape(result.shape) == result, positions, 0)
    leaders = np.maximum.accumulate(records, axis=axis or 0)
    return (np.bincount(leaders.ravel(), cotangent.ravel(), x.size),)


def _cumprod_pullback(cotangent: Array, result: Array, x: Array, axis: int | None) -> tuple[Array]:
    seed, products, factors = (
        np.moveaxis(array.reshape(result.shape), axis or 0, 0)
        for array in (cotangent, result.conj(), x.conj())
    )
    # A recurrence and not a division, so that zero entries are exact.
    pulled = seed.copy()
    for k in range(len(pulled) - 2, -1, -1):
        pulled[k] += pulled[k + 1] * factors[k + 1]
    pulled[1:] *= products[:-1]
    return (np.moveaxis(pulled, 0, axis or 0),)


_CONVOLUTION = Mapping(
    lambda a, b: np.convolve(a.ravel(), b.ravel()),
    lambda seed, _, a, b: (np.correlate(seed, b.ravel()), np.correlate(seed, a.ravel())),
)

RULES: dict[type, Rule] = {
    kinds.condition_number: _spectral(
        lambda w: w[-1] / nonnegative(w[0]), _condition_slope, smooth=False
    ),
    kinds.cummax: Mapping(
        lambda x, axis: np.maximum.accumulate(x.ravel() if axis is None else x, axis=axis or 0),
        _cummax_pullback,
        smooth=False,
        settings=lambda atom: (atom.axis,),
    ),
    kinds.cumprod: Mapping(np.cumprod, _cumprod_pullback, settings=lambda atom: (atom.axis,)),
    kinds.dist_ratio: Rule(
        lambda x, a, b: linalg.norm(x - a) / linalg.norm(x - b),
        _distance_ratio_slope,
        smooth=False,
        differentiated=1,
    ),
    kinds.dotsort: Rule(
        lambda x, w: np.sort(x, axis=None) @ np.sort(_padded(x, w)),
        lambda _, x, w: by_rank(x.ravel(), np.sort(_padded(x, w))),
        smooth=False,
        differentiated=1,
    ),
    kinds.eye_minus_inv: Mapping(_resolvent, lambda seed, y, _: (y.T @ seed @ y.T,)),
    kinds.gen_lambda_max: Rule(
        lambda a, b: _generalised(a, b)[0], _generalised_slopes, smooth=False
    ),
    kinds.gmatmul: Mapping(
        lambda x, a: np.exp(a @ np.log(x)),
        lambda seed, y, x, a: (np.atleast_2d(a).T @ np.atleast_1d(seed * y) / x,),
        settings=lambda atom: (atom.A,),
    ),
    kinds.lambda_max: _largest(lambda atom: (1,)),
    kinds.lambda_sum_largest: _largest(lambda atom: (atom.k,)),
    kinds.log_det: Rule(_log_det, _of_spectrum(np.reciprocal)),
    cp.MulExpression: _MatrixProduct(np.matmul, _matmul_pullback),
    kinds.normNuc: _singular(None),
    kinds.pf_eigenvalue: Rule(lambda x: np.abs(linalg.eigvals(x)).max(), _perron_slope),
    kinds.quantum_rel_entr: Rule(_quantum_rel_entr, _quantum_rel_entr_slopes),
    kinds.sigma_max: _singular(1),
    kinds.tr_inv: _spectral(lambda w: (1 / nonnegative(w)).sum(), lambda w: -1 / w**2),
    kinds.von_neumann_entr: _spectral(
        lambda w: special.entr(_semidefinite(w)).sum(), lambda w: -np.log(w) - 1
    ),
    conv: _CONVOLUTION,
    convolve: _CONVOLUTION,
    MatrixFrac: Rule(_matrix_frac, _matrix_frac_slopes),
    QuadForm: Rule(lambda x, p: np.vdot(x, np.dot(p, x)).real, _quad_form_slopes),
}
