"""What the algorithms need of a function, and the budgets on a residual that they know."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import Array, Matrix, Point, scale_rows

ONE = np.ones(1)


class Function(Protocol):
    """A vector function of the coordinates, with a subgradient at each kink."""

    @property
    def size(self) -> int: ...

    @property
    def is_affine(self) -> bool: ...

    def value(self, point: Point) -> Array: ...

    def magnitudes(self, point: Point) -> Array:
        """Return the sum of the absolute values of each row's terms."""

    def pullback(self, point: Point, cotangent: Array) -> Array: ...

    def jacobian(self, point: Point) -> Matrix: ...

    def has_infinite_slope(self, point: Point) -> bool:
        """Whether an atom inside it has one, even if its weight is zero."""

    def hessian(self, point: Point, cotangent: Array) -> Matrix:
        """Return the Hessian of ``cotangent @ self``, on the active piece at a kink."""

    @property
    def jacobian_entries(self) -> float:
        """An estimate of the numbers that `jacobian` has to store."""

    @property
    def hessian_entries(self) -> float:
        """An estimate of the numbers that `hessian` has to store."""

    def inner(self) -> Sequence[AffineMap]:
        """Return the affine maps that its nonlinear atoms are applied to."""

    def inner_curvatures(self, point: Point, cotangent: Array) -> Sequence[Array]:
        """Return, for each inner map, the Hessian's diagonal with respect to its output."""


class AffineMap(Function, Protocol):
    """An affine function."""

    @property
    def offset(self) -> Array: ...

    @property
    def products(self) -> Sequence[Product]: ...

    def matrix(self) -> Matrix: ...

    def gather(self) -> Any:
        """Return it as a scaled selection, or None if it mixes coordinates."""

    def column_squares(self, row_weights: Array | None = None) -> Array: ...


class Product(Protocol):
    """A costly product with a constant matrix or operator."""

    @property
    def entries(self) -> int: ...

    @property
    def matrix_free(self) -> bool: ...

    def narrow(self, coordinates: Array, point: Point) -> bool:
        """From a point on, let products be rough and keep to a mask; return if they will."""

    def widen(self) -> None:
        """Make products exact again."""


def gram_entries(function: Function) -> float:
    """Estimate the entries of ``J.T @ J``, as if the rows of the Jacobian were alike."""
    return function.jacobian_entries**2 / max(function.size, 1)


class Zero:
    """The objective of a model that only asks for a feasible point."""

    size, jacobian_entries, hessian_entries = 1, 0, 0
    is_affine = True

    def __init__(self, coordinates: int) -> None:
        self.coordinates = coordinates

    def value(self, point: Point) -> Array:
        return np.zeros(1)

    magnitudes = value

    def pullback(self, point: Point, cotangent: Array) -> Array:
        return np.zeros(self.coordinates)

    def has_infinite_slope(self, point: Point) -> bool:
        return False

    def jacobian(self, point: Point) -> Matrix:
        return np.zeros((1, self.coordinates))

    def hessian(self, point: Point, cotangent: Array) -> Matrix:
        return sp.csr_array((self.coordinates, self.coordinates))

    def inner(self) -> Sequence[AffineMap]:
        return []

    def inner_curvatures(self, point: Point, cotangent: Array) -> Sequence[Array]:
        return []


class Budget:
    """``sum(phi(r**2)) - level`` for an affine residual ``r`` and a concave ``phi``."""

    size, is_affine = 1, False

    def __init__(self, residual: AffineMap, level: float) -> None:
        self.residual = residual
        self.level = level

    def loss(self, r: Array) -> float:
        raise NotImplementedError

    def weights_at(self, r: Array) -> Array:
        """Return ``phi'(r**2)``."""
        raise NotImplementedError

    def majorant(self, point: Point) -> SquaresBudget:
        """Return the weighted quadratic that lies above the budget and touches it here."""
        return self.majorant_at(self.residual.value(point))

    def majorant_at(self, r: Array) -> SquaresBudget:
        weights = self.weights_at(r)
        return SquaresBudget(self.residual, self.level - self.loss(r) + weights @ r**2, weights)

    def value(self, point: Point) -> Array:
        return np.array([self.loss(self.residual.value(point)) - self.level])

    def magnitudes(self, point: Point) -> Array:
        return np.array([self.loss(self.residual.value(point)) + abs(self.level)])

    def pullback(self, point: Point, cotangent: Array) -> Array:
        r = self.residual.value(point)
        return self.residual.pullback(point, 2 * cotangent[0] * self.weights_at(r) * r)

    def has_infinite_slope(self, point: Point) -> bool:
        return False

    def jacobian(self, point: Point) -> Matrix:
        return self.pullback(point, np.ones(1))[None]

    def hessian(self, point: Point, cotangent: Array) -> Matrix:
        """Return the Hessian of the majorant."""
        matrix = self.residual.matrix()
        return matrix.T @ scale_rows(matrix, self.inner_curvatures(point, cotangent)[0])

    @property
    def jacobian_entries(self) -> float:
        return self.residual.jacobian_entries

    @property
    def hessian_entries(self) -> float:
        return gram_entries(self.residual)

    def inner(self) -> Sequence[AffineMap]:
        return [self.residual]

    def inner_curvatures(self, point: Point, cotangent: Array) -> Sequence[Array]:
        return [2 * cotangent[0] * self.weights_at(self.residual.value(point))]


class SquaresBudget(Budget):
    """``sum(weights * r**2) - level``: convex, and so its own majorant."""

    def __init__(self, residual: AffineMap, level: float, weights: Array) -> None:
        super().__init__(residual, level)
        self.weights = weights

    def loss(self, r: Array) -> float:
        return float((self.weights * r) @ r)

    def weights_at(self, r: Array) -> Array:
        return self.weights

    def majorant_at(self, r: Array) -> SquaresBudget:
        return self


class ConcaveBudget(Budget):
    """The constraint of the paper's Algorithm 2."""

    def __init__(
        self,
        residual: AffineMap,
        level: float,
        phi: Callable[[Array], Array],
        dphi: Callable[[Array], Array],
    ) -> None:
        super().__init__(residual, level)
        self.phi, self.dphi = phi, dphi

    def loss(self, r: Array) -> float:
        return float(self.phi(r * r).sum())

    def weights_at(self, r: Array) -> Array:
        return self.dphi(r * r)
