"""Bounds on the number of nonzero derivatives, from the number in each row of each Jacobian."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives.forms import ENTRY_MASK, SOURCE_SHIFT, AffineForm
from cvxpy_fpa.derivatives.nodes import AtomNode
from cvxpy_fpa.derivatives.products import Product
from cvxpy_fpa.derivatives.rules import Rowwise
from cvxpy_fpa.derivatives.second_order import Coupling
from cvxpy_fpa.derivatives.sources import Source
from cvxpy_fpa.numerics.arrays import Array

MATRIX_FREE_ENTRIES = 2**62  # more than can be stored


def coupled_entries(node: AtomNode, counts: list[Array], width: int) -> tuple[float, float]:
    """Bound the nonzeros of an atom's Hessian in ``z``, and those of the factors that give it.

    ``counts`` has, in the shape of each argument, the nonzeros of each entry's gradient.
    """
    coupling, inner = node.second_order.coupling, sum(float(c.sum()) for c in counts)
    if coupling is Coupling.NONE:
        return 0.0, 0.0
    if coupling is Coupling.ALL:
        return inner**2, inner + sum(a.size for _, a in node.varying) ** 2
    if coupling is Coupling.FACTORS:
        left, right = counts
        by_column = np.atleast_2d(left).sum(axis=-2, dtype=float)
        by_row = right if right.ndim == 1 else right.sum(axis=-1)
        return 2 * float((by_column * by_row).sum()), inner
    if not isinstance(node.rule, Rowwise):
        return float(np.square(counts[0], dtype=float).sum()), inner
    rows = [c.reshape(len(c), -1) for c in counts]
    joint = sum(c.sum(axis=1) if coupling is Coupling.ROWS else c for c in rows)
    return float(np.square(np.minimum(joint, width), dtype=float).sum()), inner


class RowCounts:
    """Bounds on the nonzeros in each row of each node's Jacobian, as if no two terms overlapped.

    Parameters
    ----------
    nodes : dict
        By number and in order of depth. None is matrix-free.
    width : int
        The length of ``z``.
    """

    def __init__(self, nodes: dict[int, Source], width: int) -> None:
        self._width = width
        self._numbers = np.array(sorted([0, *nodes]))
        sizes = np.array([nodes[k].size if k else width for k in self._numbers.tolist()])
        self._starts, self._counts = sizes.cumsum() - sizes, np.ones(sizes.sum())
        self._pairs = self._inner = 0.0
        for number, node in nodes.items():
            start = self._starts[self._numbers.searchsorted(number)]
            self._counts[start : start + node.size] = np.minimum(self._of_node(node), width)

    @property
    def hessian_entries(self) -> int:
        """A bound on the nonzeros of the Hessian, and of the factors that give it."""
        return int(min(self._pairs, self._width**2) + self._inner)

    def of_form(self, form: AffineForm) -> Array:
        """Return the bound for each row of a real form."""
        starts = self._starts[self._numbers.searchsorted(form.columns >> SOURCE_SHIFT)]
        terms = self._counts[starts + (form.columns & ENTRY_MASK)]
        return np.minimum(np.bincount(form.rows, terms, form.size), self._width)

    def _of_node(self, node: Source) -> Array:
        # The two parts of a complex entry count as one entry.
        counts = [
            self.of_form(a.form).reshape(-1, 2 if a.is_complex else 1).sum(axis=1)
            for a in node.arguments
        ]
        if isinstance(node, AtomNode):
            counts = [c.reshape(shape) for c, shape in zip(counts, node.shapes, strict=True)]
            pairs, inner = coupled_entries(node, counts, self._width)
            self._pairs, self._inner = self._pairs + pairs, self._inner + inner
        result = _through(node, counts)
        return result.ravel().repeat(node.size // result.size)


def _through(node: Source, counts: list[Array]) -> Array:
    """Add up the counts behind each entry of a node's result, or behind all if that is unknown."""
    if isinstance(node, Product):
        matrix, operand = node.matrix, counts[0].reshape(node.matrix.shape[1], -1)
        if sp.issparse(matrix):
            if matrix.format == "csr" and (operand == 1).all():
                return np.diff(matrix.indptr)[:, None] * operand[:1]
            return (matrix != 0) @ operand
        return np.broadcast_to(operand.sum(axis=0), (matrix.shape[0], operand.shape[1]))
    if isinstance(node, AtomNode) and isinstance(node.rule, Rowwise):
        return np.sum([c.reshape(len(c), -1).sum(axis=1) for c in counts], axis=0)
    if isinstance(node, AtomNode) and node.second_order.coupling is Coupling.FACTORS:
        left, right = np.atleast_2d(counts[0]), counts[1]
        right = right[:, None] if right.ndim == 1 else right
        return left.sum(axis=-1, keepdims=True) + right.sum(axis=-2, keepdims=True)
    return np.asarray(sum(c.sum() for c in counts))
