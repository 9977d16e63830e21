"""What one solve leaves for the next, which may have other Parameter values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxpy_fpa.frontend import Analysis
from cvxpy_fpa.interface.guesses import Guess
from cvxpy_fpa.numerics.arrays import Array, Point, norm

FARTHEST_PREDICTION = 3.0  # in multiples of the Parameters' last change
LARGEST_PARAMETER = 100_000


class _Solved(NamedTuple):
    z: Array
    parameters: Array
    beta: float | None


class Hints:
    """The last Slater point and, if this run starts at the last solution, the solutions so far."""

    def __init__(self, analysis: Analysis, guess: Guess) -> None:
        self._memory = analysis.memory
        values = [np.ravel(v) for v in analysis.parameters if v.size <= LARGEST_PARAMETER]
        self._parameters = np.concatenate([np.empty(0, complex), *values]).view(float)
        self.slater: Point | None = self._memory.get("slater") if guess.warm else None
        if self.slater is not None:
            # A product with an earlier value of a Parameter would keep that matrix alive.
            current, known = set(analysis.compiler.products), self.slater.products
            self.slater.products = {key: known[key] for key in known if key in current}
        trail: list[_Solved] = self._memory.get("trail", [])
        resumes = guess.warm and trail and np.allclose(trail[-1].z, guess.given, 1e-12, 0)
        self._trail = trail if resumes else []

    @property
    def beta(self) -> float | None:
        return self._trail[-1].beta if self._trail else None

    def prediction(self) -> Point | None:
        """Extrapolate the last two solutions, if the Parameters go on in the same direction."""
        if len(self._trail) < 2:
            return None
        earlier, last = self._trail
        before, change = last.parameters - earlier.parameters, self._parameters - last.parameters
        t = (change @ before) / (before @ before)
        if not (0 < t <= FARTHEST_PREDICTION and norm(change - t * before) < norm(change) / 4):
            return None
        z = last.z + t * (last.z - earlier.z)
        return Point(np.where(z * last.z > 0, z, 0.0))  # a kink at zero holds what reaches it

    def keep_slater(self, slater: Point | None) -> None:
        self._memory["slater"] = slater and slater.towards(slater, 0.0)  # only its products last

    def keep_solution(self, point: Point, beta: float | None) -> None:
        if self._parameters.size:
            self._memory["trail"] = [*self._trail[-1:], _Solved(point.z, self._parameters, beta)]
