"""A function whose prox is a user's routine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxpy_fpa.errors import SolveError, quote
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.prox.operators.base import Proximable, group_means


@dataclass(eq=False)
class Routine(Proximable):
    """A weighted sum of ``function`` over consecutive arrays of one shape.

    ``weight`` has an entry for each array. If the function is ``elementwise``, there is one array,
    with a weight and a step for each entry.
    """

    routine: Callable[[Array, Array | float], Array]
    function: Callable[[Array], Array]
    weight: Array
    shape: tuple[int, ...]
    is_complex: bool
    elementwise: bool
    name: str
    source: object

    def _arrays(self, v: Array) -> list[Array]:
        """Return copies, since a routine may overwrite its argument."""
        rows = v.copy().reshape(1 if self.elementwise else self.weight.size, -1)
        return [(row.view(complex) if self.is_complex else row).reshape(self.shape) for row in rows]

    def level(self, weights: Array) -> Array:
        return group_means(weights, weights.size // self.weight.size)

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        scaled = step[:: step.size // self.weight.size] * self.weight
        steps = [scaled.reshape(self.shape)] if self.elementwise else scaled.tolist()
        return np.concatenate(list(map(self._checked, self._arrays(v), steps)))

    def value(self, z: Array) -> float:
        return float(self.weight @ np.ravel([self.function(array) for array in self._arrays(z)]))

    def _checked(self, array: Array, step: Array | float) -> Array:
        result = np.asarray(self.routine(array, step))
        if result.shape != array.shape:
            fault = f"shape {result.shape} for an input of shape {array.shape}"
        elif not np.can_cast(result.dtype, array.dtype, "same_kind"):
            fault = f"values of type {result.dtype} for an input of type {array.dtype}"
        elif not np.isfinite(result).all():
            fault = "NaN or infinite values"
        else:
            return np.ravel(result).astype(array.dtype).view(float)
        raise SolveError(
            f"The prox routine {self.name} for {quote(self.source)} returned {fault}. "
            "It must return a finite array shaped like its input; test it with check_prox."
        )
