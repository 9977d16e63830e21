"""Jacobians and Hessians of any tape, by products of dense and sparse matrices."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives.blocks import chain, total
from cvxpy_fpa.derivatives.nodes import AtomNode
from cvxpy_fpa.derivatives.rules import weigh
from cvxpy_fpa.derivatives.second_order import RESULT, HessianBlock
from cvxpy_fpa.derivatives.sources import Argument, Source
from cvxpy_fpa.numerics.arrays import Array, Matrix, Point, dense

# Up to these sizes of a Jacobian and of a Hessian, dense algebra beats sparse algebra's overhead.
DENSE_CELLS = 10_000
_DENSE_COORDINATES = 150
DENSE_SHARE = 0.25  # of a matrix's cells, from which dense storage is no dearer


def dense_hessian_pays(size: int, nonzeros: int) -> bool:
    """Return whether a Hessian is small or full enough to be stored densely."""
    return size <= _DENSE_COORDINATES or nonzeros >= DENSE_SHARE * size**2


def times(left: Matrix, right: Matrix) -> Matrix:
    """Return ``left @ right``, in which zero times infinity is zero."""
    product = left @ right
    if np.isfinite(product.data if sp.issparse(product) else product).all():
        return product
    left, right = sp.csr_array(left, copy=True), sp.csr_array(right, copy=True)
    left.eliminate_zeros()
    right.eliminate_zeros()
    return left @ right


def symmetric_sum(halves: list[Matrix], size: int) -> Matrix:
    """Return the sum of square matrices and their transposes, dense if it is small or full."""
    half: Matrix = total(halves, (size, size))
    if dense_hessian_pays(size, 2 * half.size):
        half = dense(half)
        return half + half.T
    return sp.csr_array(half + half.T)


def jacobian(function: Argument, tape: list[Source], z: Source, point: Point) -> Matrix:
    """Pull all of a function's rows back through its tape at once, after the tape has run."""
    parts: dict[Source, list[Matrix | None]] = defaultdict(list)
    for source, matrix in function.linear_maps():
        parts[source].append(matrix)
    for node in reversed(tape):
        if node in parts:
            rows = total(parts.pop(node), (function.size, node.size))
            for argument, pulled in node.pull_rows(point, rows):
                for source, matrix in argument.linear_maps():
                    parts[source].append(chain(pulled, matrix))
    result = total(parts[z], (function.size, z.size))
    if isinstance(result, np.ndarray):
        return result
    sparse = sp.csr_array(sp.eye_array(function.size) if result is None else result)
    return sparse.toarray() if function.size * z.size <= DENSE_CELLS else sparse


def atom_cotangents(
    function: Argument, tape: list[Source], point: Point, cotangent: Array
) -> Iterator[tuple[AtomNode, Array]]:
    """Yield each atom that a cotangent reaches, with its own. The tape must have run."""
    totals: dict[Source, Array] = {}
    function.spread(cotangent, totals)
    for node in reversed(tape):
        if node.is_affine or node not in totals:
            continue
        seed = totals.pop(node)
        if isinstance(node, AtomNode) and seed.any():
            yield node, seed
        if not all(argument.is_affine for argument in node.arguments):
            for argument, part in node.pull(point, seed):
                argument.spread(part, totals)


def hessian(
    function: Argument, tape: list[Source], z: Source, point: Point, cotangent: Array
) -> Matrix:
    """Add up ``J.T @ H @ J`` over the atoms, after the tape has run.

    ``H`` is an atom's Hessian in its arguments, and ``J`` is their Jacobian.
    """
    blocks = [
        (node, block)
        for node, seed in atom_cotangents(function, tape, point, cotangent)
        for block in node.hessian_blocks(point, seed)
        if not any(k != RESULT and node.arguments[k].is_constant for k in block[:2])
    ]
    forward = _ForwardJacobians(tape, z, point, {node for node, _ in blocks})
    halves = [
        _half_hessian(
            block, forward.of_slot(node, block.first), forward.of_slot(node, block.second)
        )
        for node, block in blocks
    ]
    return symmetric_sum(halves, z.size)


def _half_hessian(block: HessianBlock, left: Matrix, right: Matrix) -> Matrix:
    """Return a matrix that gives a block's Hessian in ``z`` when its transpose is added."""
    local: Matrix = block.values / 2 if block.first == block.second else block.values
    if block.rows is not None and block.columns is not None:
        rows, columns, values = np.broadcast_arrays(block.rows, block.columns, local)
        if block.rows is block.columns and left is right and _is_selection(left):
            squares = weigh(values.ravel(), left.data[rows.ravel()] ** 2)
            diagonal = np.bincount(left.indices[rows.ravel()], squares, left.shape[1])
            return sp.diags_array(diagonal, format="csr")
        kept = values != 0
        shape = (left.shape[0], right.shape[0])
        local = sp.csr_array((values[kept], (rows[kept], columns[kept])), shape=shape)
    width = left.shape[1]
    (left, in_left), (right, in_right) = _used_columns(left), _used_columns(right)
    half = times(left.T, times(local, right))
    if half.shape == (width, width):
        return half
    half = sp.coo_array(half)
    return sp.csr_array((half.data, (in_left[half.row], in_right[half.col])), (width, width))


def _is_selection(matrix: Any) -> TypeGuard[sp.csr_array]:
    """Whether each row has one finite entry, which keeps a diagonal Hessian diagonal."""
    if not (isinstance(matrix, sp.csr_array) and matrix.nnz == matrix.shape[0]):
        return False
    return bool((np.diff(matrix.indptr) == 1).all() and np.isfinite(matrix.data).all())


def _used_columns(matrix: Matrix) -> tuple[Matrix, Array]:
    """Drop the zero columns of a dense Jacobian if they are many. Return the rest's positions."""
    width = matrix.shape[1]
    if not sp.issparse(matrix):
        used = np.flatnonzero(matrix.any(axis=0))
        if not dense_hessian_pays(width, used.size**2):
            return matrix[:, used], used
    return matrix, np.arange(width)


class _ForwardJacobians:
    """The Jacobians in ``z`` of the arguments and results of some atoms, each found once."""

    def __init__(self, tape: list[Source], z: Source, point: Point, atoms: set[Source]) -> None:
        self._point, self._width = point, z.size
        self._known: dict[Source | Argument, Matrix] = {z: sp.eye_array(z.size, format="csr")}
        below: set[Source] = set()
        for node in reversed(tape):
            if node in atoms or node in below:
                below.update(s for a in node.arguments if not a.is_affine for s in a.tape_sources())
        # In the tape's order, so that a deep tree needs no deep recursion.
        for node in tape:
            if node in below:
                self._of_node(node)

    def of_slot(self, node: Source, slot: int) -> Matrix:
        return self._of_node(node) if slot == RESULT else self._of_argument(node.arguments[slot])

    def _of_node(self, node: Source) -> Matrix:
        if node not in self._known:
            local = node.pull_rows(self._point, None)
            parts = [times(matrix, self._of_argument(argument)) for argument, matrix in local]
            self._known[node] = total(parts, (node.size, self._width))
        return self._known[node]

    def _of_argument(self, argument: Argument) -> Matrix:
        if argument in self._known:
            return self._known[argument]
        if argument.is_affine:
            result = argument.jacobian(self._point)
            # A Jacobian that is dense only for being short would make all above it dense.
            if not argument.depth and not dense_hessian_pays(self._width, 0):
                result = sp.csr_array(result)
        else:
            parts = [chain(matrix, self._known[s]) for s, matrix in argument.linear_maps()]
            result = total(parts, (argument.size, self._width))
        self._known[argument] = result
        return result
