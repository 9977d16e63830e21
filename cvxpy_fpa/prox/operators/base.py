"""What every operator shares: its coordinates, its centre and the traits that pairs rely on."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from cvxpy_fpa.arrays import Array, ProxJacobian

ROUNDING = 1e-13


def same(first: Array | float, second: Array | float) -> Array:
    """Return where two arrays agree to rounding, whatever their scale."""
    with np.errstate(invalid="ignore"):
        gap = np.abs(np.subtract(first, second))
    return (first == second) | (gap <= ROUNDING * np.minimum(np.abs(first), np.abs(second)))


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


class Operator(ABC):
    """The prox of a function or set of ``y = z[index] - centre``.

    Each row of ``index`` is an independent block, so that one operator serves thousands of
    groups. The methods receive ``y`` and the steps in the shape of ``index``.

    Attributes
    ----------
    name : str
        What the operator is, for the analysis.
    source : object
        The expression or the label that it comes from, for messages.
    rank : int
        Operators that share coordinates are applied in order of rank.
    one_step : bool
        The prox needs the same step throughout each block.
    homogeneous : bool
        The function is positively homogeneous in ``y``; for a set, it is a cone.
    keeps_signs : bool
        The prox never changes the sign of an entry of ``y``, except to zero.
    """

    name: str
    rank: int
    one_step = True
    homogeneous = False
    keeps_signs = False

    def __init__(self, index: Array, centre: Array, source: object) -> None:
        self.index = index
        self.centre = centre
        self.source = source
        self.selector = Selector(index)
        self.shifted = bool(centre.any())

    def local(self, z: Array) -> Array:
        """Return ``y`` at the point ``z``."""
        y = self.selector.take(z)
        return y - self.centre if self.shifted else y

    def act(self, z: Array, step: Array) -> None:
        """Replace the operator's coordinates of ``z`` by their prox."""
        y = self.local(z)
        result = self.prox(y, self.selector.take(step))
        if self.shifted:
            self.selector.put(z, result + self.centre)
        elif result is not y or self.selector.span is None:
            self.selector.put(z, result)

    def settle(self, z: Array, step: Array, final: Array) -> None:
        """Subtract from ``z`` the steps times a subgradient at ``final``, the whole chain's prox.

        The operator's own prox does that whenever the later ones keep its subgradients.
        """
        self.act(z, step)

    def level(self, metric: Array) -> None:
        """Average ``metric``, in place, over the coordinates that must share a step."""
        if self.one_step:
            blocks = self.selector.take(metric)
            # Averaging the differences keeps a metric that is already level exactly as it is.
            first, width = blocks[:, 0], blocks.shape[1]
            mean = first + (blocks - first[:, None]) @ np.full(width, 1 / width)
            self.selector.put(metric, mean[:, None])

    def homogeneous_about(self, origin: Array) -> Array:
        """Return which blocks are positively homogeneous about ``origin``."""
        return np.all(same(origin, self.centre), axis=1) & self.homogeneous

    @abstractmethod
    def prox(self, y: Array, step: Array) -> Array:
        """Return the prox at ``y``, which may be overwritten."""

    def value(self, y: Array) -> float:
        """Return the function's value; a set has none."""
        return 0.0

    def jacobian(self, y: Array, step: Array) -> ProxJacobian | None:
        """Return the derivative in arrays that broadcast to ``y``, with labels below its size."""
        return None

    def multipliers(self, y: Array, step: Array) -> list[tuple[Array, Array]]:
        """Return the multipliers of the operator's constraints, as pairs (slots, values)."""
        return []
