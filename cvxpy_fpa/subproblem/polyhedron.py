"""The affine constraints in C."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import Array, Matrix


class Polyhedron:
    """Rows ``matrix @ z + offset`` that are at most zero, and zero where ``equality`` holds.

    Parameters
    ----------
    owners : sequence of (key, size)
        Who the rows belong to, in order. Duals are returned under these keys.
    """

    def __init__(
        self, matrix: Matrix, offset: Array, equality: Array, owners: Sequence[tuple[Any, int]]
    ) -> None:
        self._owners, self._total = owners, offset.size
        # A row such as x <= inf, or 0 <= 1, says nothing.
        used = abs(matrix) @ np.ones(matrix.shape[1]) > 0
        holds = np.where(equality, offset == 0, offset <= 0)
        void = ~used | np.isinf(offset)
        self.empty = bool((void & ~holds).any())
        self._kept = np.flatnonzero(~void)
        self.matrix = matrix[self._kept] if void.any() else matrix
        self.offset, self.equality = offset[self._kept], equality[self._kept]
        self.size = self.offset.size

    @cached_property
    def magnitudes(self) -> Matrix:
        """The absolute values of the matrix's entries."""
        return abs(self.matrix)

    @cached_property
    def triplets(self) -> sp.coo_array:
        return sp.coo_array(self.matrix)

    def duals(self, multipliers: Array) -> dict[Any, Array]:
        """Deal the rows' multipliers out to their owners."""
        full = np.zeros(self._total)
        full[self._kept] = multipliers
        ends = np.cumsum([size for _, size in self._owners])
        pairs = zip(self._owners, ends, strict=True)
        return {key: full[end - size : end] for (key, size), end in pairs}
