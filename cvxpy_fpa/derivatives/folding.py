"""The value of one atom on constant arguments, without making a sparse matrix dense."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.diag import diag_mat
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom

from cvxpy_fpa.errors import DataError, quote
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import Array, doubles

_NORMS = (kinds.norm_inf, kinds.normNuc, kinds.pnorm, kinds.sigma_max)


def fold(atom: Atom, values: list[Any]) -> Any:
    """Return an atom's value. Each argument is an array or a sparse matrix."""
    if 0 in atom.shape:
        return np.zeros(atom.shape)
    if any(0 in arg.shape for arg in atom.args):
        return _of_no_entries(atom, values)
    if any(map(sp.issparse, values)):
        rule = next(filter(None, map(_SPARSE_RULES.get, type(atom).__mro__)), None)
        result = None if rule is None else rule(atom, *values)
        if result is not None:
            if not sp.issparse(result):
                return result
            return sp.csr_array(result) if result.shape == atom.shape else result.toarray()
    if type(atom) in (Promote, kinds.broadcast_to):
        # A view, since CVXPY spreads the 2 of 2 * A over the whole shape of A.
        return np.broadcast_to(doubles(values[0]), atom.shape)
    return atom.numeric(list(map(doubles, values)))


def _of_no_entries(atom: Atom, values: list[Any]) -> Any:
    """Return an empty sum, product or norm. An empty maximum has no value."""
    if isinstance(atom, _NORMS):
        return np.zeros(atom.shape)
    try:
        return atom.numeric(list(map(doubles, values)))
    except (IndexError, ValueError) as error:
        raise DataError(
            f"{quote(atom)} has no value, because its argument has no entries. Leave it out "
            "where the data is empty."
        ) from error


def _distinct(array: Array) -> Array:
    """Return an array without the copies that broadcasting has made."""
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]


def _on_entries(operation: Callable[..., Array], atom: Atom, matrix: Any, other: Array) -> Any:
    """Combine a sparse matrix with an array, if that keeps its zeros."""
    if matrix.shape != atom.shape or operation(0.0, _distinct(other)).any():
        return None
    entries = matrix.tocoo()
    data = operation(entries.data, np.broadcast_to(other, atom.shape)[entries.row, entries.col])
    return sp.csr_array((data, (entries.row, entries.col)), shape=atom.shape)


def _multiply(atom: Atom, left: Any, right: Any) -> Any:
    if sp.issparse(left) and sp.issparse(right):
        return left.multiply(right)
    return _on_entries(np.multiply, atom, *((left, right) if sp.issparse(left) else (right, left)))


def _divide(atom: Atom, left: Any, right: Any) -> Any:
    return None if sp.issparse(right) else _on_entries(np.divide, atom, left, right)


def _matmul(atom: Atom, left: Any, right: Any) -> Any:
    if not (left.ndim and right.ndim):
        return _multiply(atom, left, right)
    return left @ right if max(left.ndim, right.ndim) == 2 else None


def _add(atom: Atom, *values: Any) -> Any:
    kept = [value for value in values if sp.issparse(value) or _distinct(value).any()]
    fits = all(sp.issparse(value) and value.shape == atom.shape for value in kept)
    return sum(kept[1:], kept[0]) if fits else None


def _index(atom: Atom, matrix: Any) -> Any:
    grids = np.ogrid[: matrix.shape[0], : matrix.shape[1]]
    rows, columns = (np.asarray(atom.numeric([np.broadcast_to(g, matrix.shape)])) for g in grids)
    if rows.ndim == 2 and rows.strides[1] == columns.strides[0] == 0:
        return matrix[rows[:, 0]][:, columns[0]]
    entries = doubles(matrix[rows.ravel(), columns.ravel()]).reshape(atom.shape)
    return sp.csr_array(entries) if atom.ndim == 2 else entries


def _stack(join: Callable[..., Any]) -> Callable[..., Any]:
    return lambda atom, *values: (
        join([sp.csr_array(value) for value in values])
        if all(value.ndim == 2 for value in values)
        else None
    )


def _transpose(atom: Any, matrix: Any) -> Any:
    return matrix if atom.axes and atom.axes[0] % 2 == 0 else matrix.T


def _sum(atom: Any, matrix: Any) -> Any:
    return None if isinstance(atom.axis, tuple) else matrix.sum(axis=atom.axis)


# Each rule returns None where the result is dense anyway.
_SPARSE_RULES: dict[type, Any] = {
    kinds.abs: lambda atom, matrix: abs(matrix),
    cp.AddExpression: _add,
    kinds.conj: lambda atom, matrix: matrix.conj(),
    kinds.imag: lambda atom, matrix: matrix.imag,
    kinds.kron: lambda atom, left, right: sp.kron(left, right, format="csr"),
    cp.MulExpression: _matmul,
    kinds.multiply: _multiply,
    kinds.real: lambda atom, matrix: matrix.real,
    cp.Sum: _sum,
    cp.Trace: lambda atom, matrix: matrix.trace(),
    kinds.transpose: _transpose,
    diag_mat: lambda atom, matrix: matrix.diagonal(atom.k),
    DivExpression: _divide,
    Hstack: _stack(sp.hstack),
    index: _index,
    NegExpression: lambda atom, matrix: -matrix,
    special_index: _index,
    Vstack: _stack(sp.vstack),
    Wrap: lambda atom, matrix: matrix,
}
