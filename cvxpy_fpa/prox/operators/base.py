"""The interface of a proximable function."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from typing import Self

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, ProxJacobian

ROUNDING = 1e-13  # the relative error of a sum of many terms
TINY = np.finfo(float).tiny
NEWTON_STEPS = 60  # a scalar search has run out of digits by then


def same(first: Array | float, second: Array | float) -> Array:
    """Return where two arrays agree to rounding, whatever their scale."""
    with np.errstate(invalid="ignore"):
        gap = np.abs(np.subtract(first, second))
    return (first == second) | (gap <= ROUNDING * np.minimum(np.abs(first), np.abs(second)))


class Proximable:
    """A closed convex function, or the indicator of a set, whose prox is cheap.

    Points and steps are flat, or have a row for each group. No method changes its arguments.

    Attributes
    ----------
    width : int or None
        The length of the independent groups of entries, or None if all entries are coupled.
    cost : float
        The work of a prox beyond a few passes over its entries, in matrix entries read.
    homogeneous : bool
        The function is positively homogeneous; a set is a cone.
    keeps_signs : bool
        The prox never changes the sign of an entry, except to zero.
    """

    width: int | None = None
    cost = 0.0
    is_set = False
    homogeneous = False
    keeps_signs = False

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        """Return the ``z`` that minimises ``f(z) + sum((z - v)**2 / (2 step))``.

        ADMM tightens a set by a ``margin``, so that points near its projections lie inside it.
        """
        raise NotImplementedError

    def value(self, z: Array) -> float:
        """Return the value at a point of the domain."""
        return 0.0

    def level(self, weights: Array) -> Array:
        """Return the weights, averaged over the entries that must share a step."""
        width = self.width or weights.size
        return weights if width == 1 else group_means(weights, width)

    def jacobian(self, v: Array, step: Array) -> ProxJacobian | None:
        """Return the prox's derivative in arrays that broadcast to ``v``, if that is known."""
        return None

    def multipliers(self, v: Array, step: Array) -> list[Array]:
        """Return the multipliers at the prox, an array for each kind of constraint in the set."""
        return []

    def price(self, y: Array) -> float:
        """Return the multiplier of the margin, given the subgradient ``y`` of the last `prox`."""
        return 0.0

    def excess(self, v: Array) -> float:
        """Return the margin by which a point misses the set."""
        return 0.0

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the sum of functions of one width, each of its own entries."""
        columns = ([getattr(p, f.name) for p in parts] for f in fields(cls))  # type: ignore[arg-type]
        return cls(*(np.concatenate(c) if np.ndim(c[0]) else c[0] for c in columns))


def group_means(values: Array, width: int) -> Array:
    """Replace each entry by the mean of its group. Equal entries stay exactly as they are."""
    groups = values.reshape(-1, width)
    mean = groups[:, 0] + (groups - groups[:, :1]) @ np.full(width, 1 / width)
    return mean.repeat(width).reshape(values.shape)
