"""Products with the things that `operator` accepts: matrices, operators and Dask arrays."""

from __future__ import annotations

import abc
import uuid
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.errors import DataError
from cvxpy_fpa.numerics.arrays import Array, doubles

# An imaginary part below this share of a result is rounding, as after an FFT and its inverse.
IMAGINARY_ROUNDING = 1e-5


def source_of(A: Any) -> Source:
    """Return the source that fits the argument of `operator`."""
    if hasattr(A, "matvec"):
        return MatvecSource(A)
    if hasattr(A, "__dask_graph__") and hasattr(A, "chunks"):
        return DaskSource(A)
    matrix = A if sp.issparse(A) else np.asarray(A)
    if matrix.dtype.kind not in "biufc":
        raise DataError(
            "operator(A) takes a SciPy LinearOperator, a PyLops operator, a Dask array or a "
            f"matrix of numbers, not {type(A).__name__}."
        )
    if sp.issparse(matrix):
        return MatrixSource(sp.csr_array(matrix, dtype=np.result_type(matrix.dtype, float)))
    return MatrixSource(doubles(matrix))


class Source(abc.ABC):
    """The user's object, with one way to multiply by it."""

    def __init__(self, A: Any) -> None:
        shape: tuple[Any, ...] = getattr(A, "shape", ())
        if len(shape) != 2 or not all(size >= 1 for size in shape):
            raise DataError(
                f"operator(A) needs a two-dimensional A of known, nonzero size, not shape {shape}. "
                "Reshape it; for a Dask array of unknown size, call compute_chunk_sizes()."
            )
        self.A = A
        self.shape = (int(shape[0]), int(shape[1]))
        self.is_complex = np.dtype(getattr(A, "dtype", None)).kind == "c"

    @abc.abstractmethod
    def multiply(self, operand: Array, adjoint: bool) -> Array:
        """Return a new array ``A @ operand`` or ``A^H @ operand``, of the operand's type."""


def _matrix_product(operand: Array, adjoint: bool, matrix: Any) -> Array:
    # Conjugating the operand spares a copy of the matrix.
    return np.asarray((matrix.T @ operand.conj()).conj() if adjoint else matrix @ operand)


class MatrixSource(Source):
    """A dense or sparse matrix."""

    def multiply(self, operand: Array, adjoint: bool) -> Array:
        return _matrix_product(operand, adjoint, self.A)


class MatvecSource(Source):
    """Anything with ``matvec`` and ``rmatvec``, as SciPy's and PyLops's operators have."""

    def __init__(self, A: Any) -> None:
        super().__init__(A)
        if not getattr(A, "clinear", True):
            raise DataError(
                "operator(A) needs a map that is linear over the complex numbers, and this one "
                "has clinear=False. Use its complex form, with cp.real or cp.conj around it."
            )

    def multiply(self, operand: Array, adjoint: bool) -> Array:
        if operand.ndim == 2:
            # SciPy's matmat passes n-by-1 columns, which a routine for vectors may misread.
            return np.column_stack([self.multiply(column, adjoint) for column in operand.T])
        method, size = ("rmatvec", self.shape[1]) if adjoint else ("matvec", self.shape[0])
        routine = f"{method} of the {self.shape[0]}x{self.shape[1]} operator"
        try:
            # Both copies guard against a routine that works in place or reuses a buffer.
            result = doubles(getattr(self.A, method)(operand.copy())).copy()
        except (NotImplementedError, AttributeError) as error:
            role = "the adjoint (conjugate transpose)" if adjoint else "the map"
            raise DataError(
                f"{routine} is missing or failed ({error}). Define it to apply {role}."
            ) from error
        except ValueError as error:
            raise DataError(
                f"{routine} failed ({error}). It must return shape ({size},)."
            ) from error
        if result.shape not in ((size,), (size, 1)):
            raise DataError(f"{routine} returned shape {result.shape}. It must be ({size},).")
        if np.iscomplexobj(result) and not self.is_complex:
            if np.linalg.norm(result.imag) > IMAGINARY_ROUNDING * np.linalg.norm(result):
                raise DataError(
                    f"{routine} returned complex values, but its dtype is real. "
                    "Declare it with dtype=complex."
                )
            result = result.real
        return np.ascontiguousarray(result.ravel(), operand.dtype)


class DaskSource(Source):
    """A Dask array. Each block is multiplied where it lives, and only vectors travel."""

    @cached_property
    def _graph(self) -> dict[Any, Any]:
        # Materialised once: dask.array's own matmul rebuilds and optimises a graph per product.
        return dict(self.A.__dask_graph__())

    @cached_property
    def _blocks(self) -> list[list[Any]]:
        # With query planning, the blocks' keys do not begin with the array's name.
        return self.A.__dask_keys__()

    def multiply(self, operand: Array, adjoint: bool) -> Array:
        from dask.base import get_scheduler

        outputs, inputs = self.A.chunks[::-1] if adjoint else self.A.chunks
        pieces = np.split(operand, np.cumsum(inputs)[:-1])
        name = f"operator-product-{uuid.uuid4().hex}"  # a cluster caches results by key
        tasks = {
            (name, i, j): (
                partial(_matrix_product, piece, adjoint),
                self._blocks[j][i] if adjoint else self._blocks[i][j],
            )
            for i in range(len(outputs))
            for j, piece in enumerate(pieces)
        }
        keys = [[(name, i, j) for j in range(len(inputs))] for i in range(len(outputs))]
        rows = get_scheduler(collections=[self.A])(self._graph | tasks, keys)
        return np.concatenate([np.sum(row, axis=0) for row in rows])
