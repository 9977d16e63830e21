"""Array types that every layer shares, and the point that remembers its products."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a two-dimensional NumPy array or a SciPy CSR array

EPSILON = float(np.finfo(float).eps)
NOISE = 16 * EPSILON  # the rounding of one evaluation, relative to its terms
LARGEST = float(np.sqrt(np.finfo(float).max))  # beyond it, squares overflow
SHIFT_ROUNDING = 1e-14  # all that large coordinates excuse, since they may only be shifted
ROUNDING = 1e-12  # a row's relative error after thousands of operations
NEAR_OVERFLOW = 1e100  # squares of larger numbers soon overflow


class Point:
    """All variables as one real vector, with what has been computed there.

    Attributes
    ----------
    z : ndarray
        The coordinates. Never changed in place.
    products : dict
        Costly affine images of ``z``, keyed by the object that computed them.
    memo : dict
        Any other result at ``z``.
    """

    __slots__ = ("memo", "products", "z")

    def __init__(self, z: Array) -> None:
        self.z = z
        self.products: dict[object, Array] = {}
        self.memo: dict[object, Any] = {}

    def towards(self, other: Point, fraction: float) -> Point:
        """Return ``self + fraction * (other - self)``, with no new product with a matrix."""
        mixed = Point(self.z + fraction * (other.z - self.z))
        for key, mine in self.products.items():
            theirs = other.products.get(key)
            if theirs is not None:
                mixed.products[key] = mine + fraction * (theirs - mine)
        return mixed


@dataclass(frozen=True)
class ProxJacobian:
    """The derivative of a prox: ``diag(diagonal) + sum_g left_g @ right_g.T``.

    ``left_g`` and ``right_g`` are ``left`` and ``right`` with zeros wherever ``labels != g``.
    The three are None when the derivative is diagonal.
    """

    diagonal: Array
    labels: Array | None = None
    left: Array | None = None
    right: Array | None = None


def norm(vector: Array) -> float:
    """Return the Euclidean norm of a real vector, without ``np.linalg.norm``'s overhead."""
    return float(np.sqrt(vector @ vector))


def dense(matrix: Matrix) -> Array:
    """Return a dense or sparse matrix as a NumPy array."""
    return matrix.toarray() if sp.issparse(matrix) else matrix


def doubles(value: Any) -> Array:
    """Return a number, an array or a sparse matrix as an array of doubles, real or complex."""
    array = value.toarray() if sp.issparse(value) else np.asarray(value)
    return np.asarray(array, dtype=complex if array.dtype.kind == "c" else float)


def unwrapped(value: Any) -> Any:
    """Return the number in an array of one entry, which CVXPY takes for a scalar, or the value."""
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    """Return ``diag(factors) @ matrix``, which is sparse if the matrix is."""
    if not sp.issparse(matrix):
        return factors[:, None] * matrix
    matrix = matrix.tocsr()
    data = matrix.data * factors.repeat(np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    """Return ``matrix @ diag(factors)``, which is sparse if the matrix is."""
    if not sp.issparse(matrix):
        return matrix * factors
    matrix = matrix.tocsr()
    data = matrix.data * factors[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def row_norms(matrix: Matrix) -> Array:
    """Return the sum of each row's absolute values, or one for a row of zeros."""
    norms = abs(matrix) @ np.ones(matrix.shape[1])
    return np.where(norms > 0, norms, 1.0)


def stack_rows(blocks: Sequence[Matrix], columns: int) -> Matrix:
    """Stack matrices, sparsely only where that saves much."""
    blocks = [block for block in blocks if block.shape[0]]
    if not blocks:
        return np.empty((0, columns))
    cells = columns * sum(block.shape[0] for block in blocks)
    stored = sum(block.size for block in blocks)  # a sparse matrix's size counts its nonzeros
    if cells > 20_000 and stored < cells / 10:
        return sp.vstack([sp.csr_array(block) for block in blocks], format="csr")
    return dense(blocks[0]) if len(blocks) == 1 else np.vstack([dense(b) for b in blocks])
