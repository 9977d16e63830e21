"""Proxes derived from other proxes: through a scaled isometry, and onto a level set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.prox.operators.base import ROUNDING, TINY, Proximable

BRACKET_STEPS = 40  # the search has left the range of doubles by then
SEARCH_COST = 100  # of a level set's root search, in matrix entries read for each entry


@dataclass(frozen=True)
class Embedding:
    """The map ``y -> coef * y[position]``, whose columns are orthogonal.

    ``gain`` is the sum of ``coef**2`` for each entry of ``y``: a symmetric matrix holds it twice.
    """

    position: Array
    coef: Array
    gain: Array

    def lift(self, y: Array) -> Array:
        """Return the image of ``y``."""
        return self.coef * y.ravel()[self.position]

    def lower(self, image: Array) -> Array:
        """Return the ``y`` whose image is nearest."""
        return np.bincount(self.position, self.coef * image) / self.gain


@dataclass(eq=False)
class Embedded(Proximable):
    """``inner(embedding.lift(z))``, where the prox of ``inner`` keeps the embedding's range.

    Unless ``inner`` is ``elementwise``, all the gains must be equal.
    """

    inner: Proximable
    embedding: Embedding
    elementwise: bool = False
    homogeneous: bool = False

    def _steps(self, step: Array) -> Array:
        gain, position = self.embedding.gain, self.embedding.position
        if self.elementwise:
            return (step.ravel() * gain)[position]
        return np.broadcast_to(step.flat[0] * gain[0], position.shape)

    def level(self, weights: Array) -> Array:
        return weights if self.elementwise else super().level(weights)

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        image = self.inner.prox(self.embedding.lift(v), self._steps(step), margin)
        return self.embedding.lower(image).reshape(v.shape)

    def value(self, z: Array) -> float:
        return 0.0 if self.inner.is_set else self.inner.value(self.embedding.lift(z))

    def multipliers(self, v: Array, step: Array) -> list[Array]:
        """Return the multiplier of a cone, which is minus its normal."""
        if not self.inner.is_set:
            return []
        image, steps = self.embedding.lift(v), self._steps(step)
        return [(self.inner.prox(image, steps) - image) / steps]


class LevelSet(Proximable):
    """The set where a sum of functions, each of its own entries, is at most a level.

    The level is a constant or, if that is None, the last entry. The projection is the functions'
    prox at the one multiplier that meets the level.
    """

    is_set = True

    def __init__(self, parts: Sequence[tuple[Proximable, int]], limit: float | None) -> None:
        ends = np.cumsum([size for _, size in parts])
        self.parts = [(f, slice(end - n, end)) for (f, n), end in zip(parts, ends, strict=True)]
        self.limit, self.multiplier, self._guess = limit, 0.0, 1.0
        self.cost = sum(f.cost + SEARCH_COST * size for f, size in parts)

    def level(self, weights: Array) -> Array:
        levelled = [function.level(weights[own]) for function, own in self.parts]
        return np.concatenate([*levelled, weights[self.parts[-1][1].stop :]])

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        z = v.copy()

        def excess(multiplier: float) -> float:
            total = margin
            for function, own in self.parts:
                z[own] = function.prox(v[own], multiplier * step[own])
                total += function.value(z[own])
            if self.limit is None:
                z[-1] = v[-1] + multiplier * step[-1]
            return total - (z[-1] if self.limit is None else self.limit)

        self.multiplier = 0.0
        if excess(TINY**0.5) <= 0:
            return z
        near, outside, ratio = self._guess, excess(self._guess) > 0, 1.1
        for _ in range(BRACKET_STEPS):
            far, ratio = near * ratio if outside else near / ratio, min(ratio**2, 1e3)
            if (excess(far) > 0) != outside:
                far = brentq(excess, near, far, xtol=TINY, rtol=ROUNDING, disp=False)
                self._guess = far
                break
            near = far
        excess(far)
        self.multiplier = far
        return z

    def price(self, y: Array) -> float:
        return self.multiplier

    def excess(self, v: Array) -> float:
        total = sum(function.value(v[own]) for function, own in self.parts)
        over = total - (v[-1] if self.limit is None else self.limit)
        return float(over) if 0 < over < np.inf else 0.0
