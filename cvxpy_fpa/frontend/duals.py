"""Multipliers in the shapes of the constraints that the user wrote."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.roles import Item
from cvxpy_fpa.numerics.arrays import Array, norm


def as_written(item: Item, dual: Array) -> Any:
    """Return a multiplier in the shape of the user's constraint."""
    assert item.source is not None
    if item.kind == "cone" or isinstance(item.source, kinds.SOC):
        return dual
    if item.pinned:
        dual = np.full(item.source.size, norm(dual) / item.pinned)
    shape = item.source.shape
    if dual.size == 2 * item.source.size:
        dual = np.ascontiguousarray(dual).view(complex)
    if item.mirrored:
        return (dual.reshape(shape) + dual.reshape(shape).conj().T) / 2
    return dual.reshape(shape) if shape else dual.item()
