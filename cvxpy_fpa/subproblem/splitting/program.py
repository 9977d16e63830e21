"""What splitting holds: a sum of functions and sets, each of its own affine map."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import Array, Matrix
from cvxpy_fpa.prox.operators import Huber, Intervals, Kinked, LevelSet, Proximable, Squared
from cvxpy_fpa.subproblem.splitting.stack import Implicit, Stack

MOST_BLOCKS = 12  # functions to treat one by one, before Python's overhead dominates


class DualReader(NamedTuple):
    """Turns the subgradient in some rows of a part into a share of a constraint's multipliers."""

    key: Any
    rows: slice
    read: Callable[[Array], Any]


class Part(NamedTuple):
    """``function(matrix @ x + offset)``. The matrix may leave out the last unknowns."""

    function: Proximable
    matrix: Matrix | Implicit
    offset: Array
    readers: Sequence[DualReader] = ()


class ProgramBlock(NamedTuple):
    """A part's place in the stack. It is ``direct`` if each row reads at most one unknown."""

    function: Proximable
    rows: slice
    direct: bool


class Quadratic(NamedTuple):
    """``curvature @ x**2 / 2 + slope @ x``."""

    curvature: Array
    slope: Array

    def gradient(self, x: Array) -> Array:
        return self.curvature * x + self.slope


class SeparableQuadratic(NamedTuple):
    """``curvature @ (x - centre)**2 / 2 + slope @ x + constant``, whose value does not cancel."""

    curvature: Array
    centre: Array
    slope: Array
    constant: float

    def value(self, x: Array) -> float:
        return float(self.curvature @ (x - self.centre) ** 2 / 2 + self.slope @ x + self.constant)

    def gradient(self, x: Array) -> Array:
        return self.curvature * (x - self.centre) + self.slope


class SplitProgram:
    """The sum of the ``parts`` and of a ``separable`` quadratic.

    ``x`` holds the model's coordinates, and then the unknowns that stand for inner atoms. A local
    model whose weights or maps change makes a new program, and `ADMM.adopt` carries the state over.

    Attributes
    ----------
    lift : sparse array or None
        Maps ``x`` to bounds on the convex parts of the linearised rows.
    """

    def __init__(
        self, parts: Sequence[Part], separable: SeparableQuadratic, lift: Matrix = None
    ) -> None:
        self.parts, self.separable, self.lift = parts, separable, lift
        self.stack = Stack.of([part.matrix for part in parts], separable.slope.size)
        self.offset, self.blocks = np.empty(self.stack.rows), []
        for part, rows in zip(parts, self.stack.places, strict=True):
            self.offset[rows] = part.offset
            matrix: Matrix = part.matrix
            direct = sp.issparse(matrix) and np.diff(matrix.indptr).max() <= 1
            self.blocks.append(ProgramBlock(part.function, rows, bool(direct)))

    @cached_property
    def piecewise_quadratic(self) -> bool:
        """Whether the program is a linear or quadratic one, with a few bounds on sums of kinks."""
        plain = Kinked | Intervals | Squared | Huber
        others = [b.function for b in self.blocks if not isinstance(b.function, plain)]
        few = bool(self.blocks) and len(others) <= MOST_BLOCKS
        return few and all(
            isinstance(other, LevelSet) and all(isinstance(f, Kinked) for f, _ in other.parts)
            for other in others
        )

    @cached_property
    def equalities(self) -> Array:
        """A mask of the rows that must take one value."""
        mask = np.zeros(self.stack.rows, dtype=bool)
        for function, rows, _ in self.blocks:
            if isinstance(function, Intervals):
                mask[rows] = function.low == function.high
        return mask

    def image(self, x: Array) -> Array:
        image = self.stack.forward(x)
        image += self.offset
        return image

    def value(self, x: Array, z: Array) -> float:
        """Return the value with ``z`` in place of the rows."""
        return self.separable.value(x) + sum(b.function.value(z[b.rows]) for b in self.blocks)

    def duals(self, y: Array) -> dict[Any, Any]:
        """Return the constraints' multipliers, given the subgradients of the last proxes."""
        duals: dict[Any, Any] = {}
        for part, block in zip(self.parts, self.blocks, strict=True):
            for key, rows, read in part.readers:
                share = read(y[block.rows][rows])
                duals[key] = duals[key] + share if key in duals else share
        return duals

    def units(self, of_coordinates: Array) -> Array:
        """Extend the coordinates' sizes: an added unknown is as large as the rest of its rows."""
        stack, known = self.stack, of_coordinates.size
        units = np.pad(of_coordinates, (0, stack.columns - known))
        if stack.columns == known:
            return units
        parts = [abs(part) for part in (stack.sparse, stack.dense)]
        parts += [abs(part.rest) for part in stack.implicit]
        spans = (stack.sparse_rows, stack.dense_rows, *stack.implicit_rows)
        # An unknown that bounds other added ones gets its size after they have theirs.
        while (missing := units == 0).any():
            sizes = np.sqrt(stack.row_squares(units))
            total, weight = (
                np.sum(
                    [values[rows] @ part for part, rows in zip(parts, spans, strict=True)], axis=0
                )
                for values in (sizes, 1.0 * (sizes > 0))
            )
            if not (reached := missing & (weight > 0)).any():
                return np.where(missing, np.median(of_coordinates), units)
            units[reached] = total[reached] / weight[reached]
        return units
