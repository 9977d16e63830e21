"""A proximable function placed on coordinates: one link in the chain of a joint prox."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvxpy_fpa.numerics.arrays import EPSILON, Array
from cvxpy_fpa.prox.operators import Embedded, Proximable


@dataclass(frozen=True)
class Side:
    """Lower or upper bounds. A normal ``n`` there adds ``factor * n`` to the dual in ``slot``."""

    limit: Array
    slot: Array
    factor: Array

    def __getitem__(self, index: Array) -> Side:
        return Side(self.limit[index], self.slot[index], self.factor[index])


class Selector:
    """Reads and writes ``vector[index]``, through a view when the entries are contiguous."""

    def __init__(self, index: Array) -> None:
        self.index = index
        self.span: slice | None = None
        self.transposed = False
        start = int(index.flat[0])
        run = np.arange(start, start + index.size)
        for transposed in (False, True):
            if np.array_equal((index.T if transposed else index).ravel(), run):
                self.span, self.transposed = slice(start, start + index.size), transposed
                break

    def take(self, vector: Array) -> Array:
        """Return the selected entries, in the shape of the index."""
        if self.span is None:
            return vector[self.index]
        if self.transposed:
            return vector[self.span].reshape(self.index.shape[::-1]).T
        return vector[self.span].reshape(self.index.shape)

    def put(self, vector: Array, values: Array) -> None:
        """Overwrite the selected entries."""
        if self.span is None:
            vector[self.index] = values
        else:
            self.take(vector)[...] = values


class Link:
    """``function(z[index] - centre)``, where ``index`` has a row for each independent group.

    Attributes
    ----------
    name : str
        What the function is, for the analysis.
    source : object
        The expression or the label that it comes from, for messages.
    sides : sequence of Side
        Where each array of the function's multipliers goes.
    """

    def __init__(
        self,
        function: Proximable,
        index: Array,
        centre: Array,
        name: str,
        source: object,
        sides: Sequence[Side] = (),
    ) -> None:
        self.function, self.index, self.centre = function, index, centre
        self.name, self.source, self.sides = name, source, sides
        self.selector = Selector(index[:, 0] if function.width == 1 else index)
        self._shift = centre.reshape(self.selector.index.shape) if centre.any() else None

    def local(self, z: Array) -> Array:
        """Return the function's argument at the point ``z``."""
        y = self.selector.take(z)
        return y if self._shift is None else y - self._shift

    def act(self, z: Array, step: Array) -> None:
        """Replace the link's coordinates of ``z`` by their prox."""
        result = self.function.prox(self.local(z), self.selector.take(step))
        self.selector.put(z, result if self._shift is None else result + self._shift)

    def subtract_subgradient(self, z: Array, step: Array, final: Array) -> None:
        """Subtract from ``z`` the steps times a subgradient at ``final``, the whole chain's prox.

        The link's own prox does that whenever the later ones keep its subgradients.
        """
        if not (isinstance(self.function, Embedded) and self.function.elementwise):
            return self.act(z, step)
        # A bound moves the point, so the slope is taken there, from the prox of a short step.
        y, fraction = self.local(final), np.sqrt(EPSILON)
        z[self.index] -= (y - self.function.prox(y, fraction * self.selector.take(step))) / fraction

    def level(self, metric: Array) -> None:
        """Average ``metric``, in place, over the coordinates that must share a step."""
        if self.function.width != 1:
            self.selector.put(metric, self.function.level(self.selector.take(metric)))

    def duals(self, z: Array, step: Array) -> Iterator[tuple[Array, Array]]:
        """Yield slots of the duals, and what the prox at ``z`` adds to them."""
        if self.sides:
            multipliers = self.function.multipliers(self.local(z), self.selector.take(step))
            for side, values in zip(self.sides, multipliers, strict=True):
                yield side.slot, side.factor * values
