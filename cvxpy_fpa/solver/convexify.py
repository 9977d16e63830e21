"""Positive semidefinite stand-ins for a Hessian that keep its curvature along the constraints.

Only that curvature shapes a Newton step, and at a minimum it is positive even where the whole
Hessian is not. Everything is done in coordinates divided by ``sizes``.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import Array, Matrix, dense, row_norms, scale_columns, scale_rows
from cvxpy_fpa.numerics.linalg import is_semidefinite
from cvxpy_fpa.solver.subproblem import Face

ZERO_EIGENVALUE = 1e-14  # a smaller share of the largest is rounding
FLAT = 1e-9  # curvature below this share of the largest has no certain sign
DEPENDENT = 1e-10  # a singular value of unit normals below this is a repeated constraint
LONGEST_NORMAL = 40  # entries; the square of a longer one would fill a sparse Hessian
AUGMENTATIONS = (1.0, 1e2, 1e4, 1e6)  # weights of the active normals; more would cost accuracy


def convexify(hessian: Matrix, face: Face, sizes: Array) -> Matrix | None:
    """Return a positive semidefinite matrix that agrees with the Hessian along a face, or None."""
    scaled = scale_rows(scale_columns(hessian, sizes), sizes)
    entries = scaled.data if sp.issparse(scaled) else scaled
    if not entries.any() or not np.isfinite(entries).all():
        return None
    if is_semidefinite(scaled):
        return hessian
    convex = (_augmented if sp.issparse(scaled) else _projected)(scaled, face, sizes)
    return scale_rows(scale_columns(convex, 1 / sizes), 1 / sizes)


def least_curvature(hessian: Matrix, face: Face, sizes: Array) -> tuple[int, Array | None]:
    """Return the sign of the least curvature along a face, and a direction if that is negative."""
    scaled = scale_rows(scale_columns(hessian, sizes), sizes)
    if sp.issparse(scaled):
        largest = abs(scaled).max()
        penalised = scaled + AUGMENTATIONS[-1] * largest * _normal_gram(face, sizes)
        return int(bool(largest) and is_semidefinite(penalised)), None
    tangents, _ = _bases(face, sizes)
    if not tangents.size:
        return 1, None
    values, vectors = np.linalg.eigh(tangents.T @ scaled @ tangents)
    clear = FLAT * np.abs(scaled).max()
    if values[0] < -clear:
        return -1, sizes * (tangents @ vectors[:, 0])
    return int(values[0] > clear), None


def factor(hessian: Array) -> Array | None:
    """Return rows ``R`` such that ``R.T @ R`` is the positive part of a dense Hessian."""
    diagonal = np.abs(np.diag(hessian))
    if not np.isfinite(hessian).all() or not hessian.any():
        return None
    scale = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(hessian).max()))
    values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
    keep = values > ZERO_EIGENVALUE * np.abs(values).max()
    return (vectors[:, keep] * np.sqrt(values[keep])).T * scale if keep.any() else None


def _bases(face: Face, sizes: Array) -> tuple[Array, Array]:
    """Return orthonormal bases of the directions along a face, and of those that leave it."""
    identity, free = np.eye(sizes.size), ~face.fixed
    normals = (dense(face.normals) * sizes)[:, free]
    if not normals.size or not np.isfinite(normals).all():
        return identity[:, free], identity[:, ~free]
    _, values, right = np.linalg.svd(normals / row_norms(normals)[:, None])
    rank, basis = np.count_nonzero(values > DEPENDENT), identity[:, free] @ right.T
    return basis[:, rank:], np.hstack([basis[:, :rank], identity[:, ~free]])


def _projected(hessian: Array, face: Face, sizes: Array) -> Array:
    """Keep the positive curvature along the face and across it, and drop what couples the two."""
    convex = np.zeros_like(hessian)
    for basis in _bases(face, sizes):
        if basis.size:
            values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
            half = basis @ vectors * np.sqrt(np.maximum(values, 0))
            convex += half @ half.T
    return convex


def _normal_gram(face: Face, sizes: Array) -> Matrix:
    """Return ``A.T @ A`` for the face's unit normals, without the few that would make it dense."""
    normals = scale_columns(sp.csr_array(face.normals), sizes)
    normals = normals[np.flatnonzero(np.diff(normals.indptr) <= LONGEST_NORMAL)]
    normals = scale_rows(normals, 1 / row_norms(normals))
    return normals.T @ normals + sp.diags_array(face.fixed.astype(float))


def _augmented(hessian: Matrix, face: Face, sizes: Array) -> Matrix:
    """Add the augmented Lagrangian's term, which vanishes along the face. Failing that, shift."""
    largest, gram = abs(hessian).max(), _normal_gram(face, sizes)
    for weight in AUGMENTATIONS if gram.nnz else ():
        if is_semidefinite(augmented := hessian + weight * largest * gram):
            return augmented
    # Gershgorin's shift always does, and is exact for the rows that stand alone.
    diagonal = hessian.diagonal()
    shift = np.maximum(abs(hessian) @ np.ones(sizes.size) - np.abs(diagonal) - diagonal, 0)
    return hessian + sp.diags_array(shift)
