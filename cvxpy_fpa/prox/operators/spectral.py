"""Functions and sets of a matrix's singular values or eigenvalues."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.prox.operators.base import Proximable

RESOLVED = 1e-4  # squaring leaves a singular value this far below the largest eight digits
EIGH_COST = 5  # of an eigendecomposition, in matrix entries read over the order cubed


def adjoint(matrix: Array) -> Array:
    """Return the conjugate transpose of a matrix, or of each in a stack."""
    return matrix.conj().swapaxes(-1, -2)


class SingularValues:
    """A matrix, decomposed through its smaller Gram matrix where that is accurate enough."""

    def __init__(self, matrix: Array) -> None:
        self._wide = matrix.shape[0] < matrix.shape[1]
        self._tall = matrix.T if self._wide else matrix
        scale = float(np.abs(matrix).max()) or 1.0
        scaled = self._tall / scale
        squares, self._right = np.linalg.eigh(adjoint(scaled) @ scaled)
        floor = RESOLVED**2 * squares[-1]
        self._unresolved = squares < floor
        self._values = scale * np.sqrt(np.maximum(squares, floor))

    def shrink(self, rule: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return the matrix with the singular values that a monotone rule gives, and those."""
        shrunk = rule(self._values)
        if shrunk[self._unresolved].any():
            _, self._values, right = np.linalg.svd(self._tall, full_matrices=False)
            self._right, self._unresolved[:], shrunk = adjoint(right), False, rule(self._values)
        used = shrunk != 0
        right = self._right[:, used]
        matrix = self._tall @ right * (shrunk[used] / self._values[used]) @ adjoint(right)
        return matrix.T if self._wide else matrix, shrunk


class Spectral(Proximable):
    """A symmetric function of the singular values, or of the Hermitian part's eigenvalues.

    Its prox applies that of ``inner`` to the spectrum: Parikh and Boyd, Proximal Algorithms (2014),
    section 6.7. A function of eigenvalues may take a stack of matrices.
    """

    def __init__(
        self, inner: Proximable, shape: tuple[int, ...], is_complex: bool, singular: bool
    ) -> None:
        self.inner, self.shape, self.is_complex, self.singular = inner, shape, is_complex, singular
        self.is_set, order = inner.is_set, min(shape[-2:])
        self.cost = EIGH_COST * order * (order**2 + shape[-2] * shape[-1] / 4)
        self._input = self._output = self._spectrum = self._shrunk = np.empty(0)

    def _matrix(self, v: Array) -> Array:
        return (np.ascontiguousarray(v).view(complex) if self.is_complex else v).reshape(self.shape)

    def _spectrum_of(self, v: Array) -> Array:
        matrix = self._matrix(v)
        if self.singular:
            return np.linalg.svd(matrix, compute_uv=False)
        return np.linalg.eigvalsh((matrix + adjoint(matrix)) / 2).ravel()

    def _decompose(self, v: Array) -> None:
        """A level set asks for several steps at one point, which share this work."""
        if np.array_equal(v, self._input):
            return
        self._input = v.copy()
        matrix = self._matrix(self._input)
        if self.singular:
            self._singular = SingularValues(matrix)
        else:
            hermitian = (matrix + adjoint(matrix)) / 2
            self._spectrum, self._vectors = np.linalg.eigh(hermitian)
            self._skew = matrix - hermitian

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        def rule(spectrum: Array) -> Array:
            return self.inner.prox(spectrum, step[: spectrum.size], margin)

        self._decompose(v)
        if self.singular:
            matrix, self._shrunk = self._singular.shrink(rule)
        else:
            self._shrunk = rule(self._spectrum.ravel())
            values = self._shrunk.reshape(self._spectrum.shape)
            used = values.reshape(-1, self.shape[-1]).any(axis=0)
            vectors = self._vectors[..., used]
            matrix = (vectors * values[..., None, used]) @ adjoint(vectors) + self._skew
        self._output = matrix.ravel().view(float)
        return self._output

    def value(self, z: Array) -> float:
        known = np.array_equal(z, self._output)
        return self.inner.value(self._shrunk if known else self._spectrum_of(z))

    def price(self, y: Array) -> float:
        return abs(float(np.trace(self._matrix(y)).real)) if self.is_set else 0.0

    def excess(self, v: Array) -> float:
        return self.inner.excess(self._spectrum_of(v))
