"""Matrix-free products in CVXPY expressions: ``operator(A) @ x``."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom

from cvxpy_fpa.atoms.base import as_expression
from cvxpy_fpa.atoms.sources import Source, source_of
from cvxpy_fpa.compat.internals import refuse_complex_canonicalisation
from cvxpy_fpa.errors import DataError, ModelError, quote
from cvxpy_fpa.numerics.arrays import Array, doubles, unwrapped

# Of the dot test, relative to its terms. Single precision leaves about 1e-7 per operation.
ADJOINT_TOLERANCE = 1e-4


def operator(A: Any) -> LinearMap:
    """Wrap a linear map so that ``operator(A) @ x`` is an expression that never forms a matrix.

    Parameters
    ----------
    A : LinearOperator, PyLops operator, Dask array, ndarray or sparse matrix
        An operator needs ``shape``, ``matvec`` and ``rmatvec`` (the conjugate transpose).
        Products with a Dask array run on the active scheduler or client. Call ``A.persist()``
        first, or every product builds the blocks again.

    Returns
    -------
    LinearMap
        Supports ``@``, ``.T``, ``.H``, ``.shape`` and multiplication by a number.

    Examples
    --------
    >>> from scipy.sparse.linalg import aslinearoperator
    >>> (operator(aslinearoperator(np.ones((2, 3)))) @ cp.Variable(3)).shape
    (2,)
    """
    return A if isinstance(A, LinearMap) else _Wrapped(source_of(A))


class LinearMap(abc.ABC):
    """A linear map known by its products. `operator` makes one.

    Attributes
    ----------
    shape : tuple of int
        Rows and columns.
    dtype : numpy.dtype
        float64 or complex128.
    """

    __array_ufunc__ = None  # a NumPy scalar on the left then defers to __rmul__

    def __init__(self, shape: tuple[int, int], is_complex: bool) -> None:
        self.shape = shape
        self.is_complex = is_complex
        self.dtype = np.dtype(complex if is_complex else float)
        self._adjoint_checked = False

    @abc.abstractmethod
    def _apply(self, operand: Array, adjoint: bool) -> Array:
        """Multiply an operand of the right shape by the map or by its adjoint."""

    def forward(self, array: Any) -> Array:
        """Return ``A @ array`` for a vector or a matrix."""
        operand = doubles(array)
        self.require_operand(operand.shape)
        return self._apply(operand, False)

    def adjoint(self, array: Any) -> Array:
        """Return ``A.conj().T @ array`` for a vector or a matrix."""
        return self.H.forward(array)

    def require_operand(self, shape: tuple[int, ...]) -> None:
        """Raise `DataError` unless the map can multiply something of this shape."""
        if len(shape) not in (1, 2) or shape[0] != self.shape[1]:
            raise DataError(
                f"{self} of shape {self.shape} cannot multiply an operand of shape {shape}. "
                f"Give a vector or a matrix with {self.shape[1]} rows."
            )

    def check_adjoint(self) -> None:
        """Test ``<A u, v> = <u, A^H v>`` on one seeded pair. A pass is remembered.

        Raises
        ------
        DataError
            If the adjoint is missing or wrong, or a product is not finite.
        """
        if self._adjoint_checked:
            return
        rng = np.random.default_rng(0)
        v, u = (
            rng.standard_normal(2 * size).view(complex)
            if self.is_complex
            else rng.standard_normal(size)
            for size in self.shape
        )
        image, preimage = self.forward(u), self.adjoint(v)
        if not (np.isfinite(image).all() and np.isfinite(preimage).all()):
            raise DataError(f"{self} returns values that are not finite. Remove its NaN and inf.")
        left, right = np.vdot(v, image), np.vdot(preimage, u)
        # With standard normal u and v, these norms are the typical sizes of the two sides.
        scale = np.linalg.norm(image) + np.linalg.norm(preimage)
        if abs(left - right) > ADJOINT_TOLERANCE * scale:
            raise DataError(
                f"The adjoint of {self} is wrong: <A u, v> = {left:.6g} but <u, A^H v> = "
                f"{right:.6g}. rmatvec must apply the conjugate transpose of matvec."
            )
        self._adjoint_checked = True

    @property
    def H(self) -> LinearMap:
        """The conjugate transpose."""
        return _Transposed(self, conjugate=True)

    @property
    def T(self) -> LinearMap:
        """The transpose."""
        return _Transposed(self, conjugate=False)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, cp.Expression):
            return OperatorProduct(other, self)
        if isinstance(other, LinearMap) or hasattr(other, "matvec"):
            return _Composed(self, operator(other))
        return self.forward(other)

    def __mul__(self, factor: Any) -> LinearMap:
        return _Scaled(self, _finite_factor(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> LinearMap:
        if _finite_factor(divisor) == 0:
            raise DataError(f"{self} is divided by zero. Give a nonzero divisor.")
        return self * (1 / divisor)

    def __neg__(self) -> LinearMap:
        return self * -1


class _Wrapped(LinearMap):
    def __init__(self, source: Source) -> None:
        super().__init__(source.shape, source.is_complex)
        self.source = source

    def __repr__(self) -> str:
        return f"operator({self.shape[0]}x{self.shape[1]})"

    def _apply(self, operand: Array, adjoint: bool) -> Array:
        multiply = self.source.multiply
        if np.iscomplexobj(operand) and not self.is_complex:
            return multiply(operand.real, adjoint) + 1j * multiply(operand.imag, adjoint)
        # BLAS needs contiguous data.
        return multiply(np.ascontiguousarray(operand, self.dtype), adjoint)


class _Transposed(LinearMap):
    def __init__(self, inner: LinearMap, conjugate: bool) -> None:
        super().__init__((inner.shape[1], inner.shape[0]), inner.is_complex)
        self.inner, self.conjugate = inner, conjugate

    def __repr__(self) -> str:
        return f"{self.inner}.{'H' if self.conjugate else 'T'}"

    def _apply(self, operand: Array, adjoint: bool) -> Array:
        if self.conjugate or not self.is_complex:
            return self.inner._apply(operand, not adjoint)
        return self.inner._apply(operand.conj(), not adjoint).conj()


class _Composed(LinearMap):
    def __init__(self, left: LinearMap, right: LinearMap) -> None:
        left.require_operand(right.shape)
        super().__init__((left.shape[0], right.shape[1]), left.is_complex or right.is_complex)
        self.left, self.right = left, right

    def __repr__(self) -> str:
        return f"({self.left} @ {self.right})"

    def _apply(self, operand: Array, adjoint: bool) -> Array:
        first, second = (self.left, self.right) if adjoint else (self.right, self.left)
        return second._apply(first._apply(operand, adjoint), adjoint)


class _Scaled(LinearMap):
    def __init__(self, inner: LinearMap, factor: complex) -> None:
        super().__init__(inner.shape, inner.is_complex or isinstance(factor, complex))
        self.inner, self.factor = inner, factor

    def __repr__(self) -> str:
        return f"({self.factor:g} * {self.inner})"

    def _apply(self, operand: Array, adjoint: bool) -> Array:
        factor = self.factor.conjugate() if adjoint else self.factor
        return factor * self.inner._apply(operand, adjoint)


def _finite_factor(factor: Any) -> complex:
    factor = unwrapped(factor)
    if not (isinstance(factor, int | float | complex | np.number) and np.isfinite(factor)):
        raise DataError(
            f"An operator can be scaled by a finite number only, not by {quote(factor)}. "
            "Write operator(A) @ x for a product, and p * (operator(A) @ x) for a Parameter."
        )
    return doubles(factor).item()


class OperatorProduct(AffAtom):
    """The expression ``linear_map @ x``.

    Attributes
    ----------
    linear_map : LinearMap
        The map applied to the only argument.
    """

    def __init__(self, x: Any, linear_map: LinearMap) -> None:
        self.linear_map = linear_map
        super().__init__(as_expression(x))

    def get_data(self) -> list[Any]:
        return [self.linear_map]

    def name(self) -> str:
        text = self.args[0].name()
        return f"{self.linear_map} @ {f'({text})' if self.args[0].args else text}"

    def validate_arguments(self) -> None:
        self.linear_map.require_operand(self.args[0].shape)

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.linear_map.shape[0], *self.args[0].shape[1:])

    def numeric(self, values: Sequence[Any]) -> Array:
        return self.linear_map.forward(values[0])

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_complex(self) -> bool:
        return self.linear_map.is_complex or self.args[0].is_complex()

    def is_imag(self) -> bool:
        return not self.linear_map.is_complex and self.args[0].is_imag()

    def graph_implementation(self, arg_objs: Any, shape: Any, data: Any = None) -> NoReturn:
        raise ModelError(
            f"{quote(self)} is matrix-free, and a conic solver needs the explicit matrix. "
            'Write A @ x with a NumPy or SciPy matrix, or use method="fpa_retract" with the '
            "product in a smooth term or a smooth inequality."
        )


refuse_complex_canonicalisation(OperatorProduct)
