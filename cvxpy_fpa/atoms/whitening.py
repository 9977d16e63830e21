"""The smooth map that turns a generalised eigenvalue problem into an ordinary one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxpy_fpa.atoms.base import OwnAtom
from cvxpy_fpa.numerics.arrays import Array


class Whitened(OwnAtom):
    """``inv(L) @ A @ inv(L).T`` for real symmetric ``A`` and ``B = L @ L.T``."""

    function_name = "whitened"

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def numeric(self, values: Sequence[Any]) -> Array:
        inverse = _inverse_factor(values[1])
        return inverse @ _symmetric(values[0]) @ inverse.T

    def pullback(self, values: Sequence[Any], cotangent: Any) -> list[Array | None]:
        inverse, seed = _inverse_factor(values[1]), _symmetric(cotangent)
        product = seed @ self.numeric(values)
        of_factor = np.diag(np.diag(product)) - 2 * np.tril(product)
        return [inverse.T @ _symmetric(part) @ inverse for part in (seed, of_factor)]


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _inverse_factor(matrix: Array) -> Array:
    try:
        return np.linalg.inv(np.linalg.cholesky(_symmetric(matrix)))
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)
