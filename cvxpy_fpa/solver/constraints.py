"""The constraints outside C, as one vector of rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, Matrix, Point, stack_rows
from cvxpy_fpa.solver.functions import Budget, Function


class Shape(Enum):
    """What is known of a constraint function."""

    QUADRATIC = auto()  # convex, with a closed-form retraction
    CONVEX = auto()
    LOSS = auto()  # has a weighted quadratic majorant
    CONCAVE = auto()  # lies below its linearisation
    OTHER = auto()


@dataclass(frozen=True)
class Block:
    """Rows ``function(z) <= 0``, or ``== 0`` where ``equality`` is set.

    The subproblem holds ``function - linearised`` exactly.
    """

    function: Function
    linearised: Function
    shape: Shape
    equality: Array | bool = False
    two_sided: Array | bool = False  # an equality, or one of the two sides of one
    kinked: Array | bool = False

    @property
    def is_held(self) -> bool:
        return self.function is not self.linearised

    def majorant(self, point: Point) -> Block:
        if self.shape is not Shape.LOSS:
            return self
        assert isinstance(self.function, Budget)
        quadratic = self.function.majorant(point)
        return Block(quadratic, quadratic, Shape.QUADRATIC)

    def shrunk_majorant(self, point: Point, last: Block | None) -> Block:
        if self.shape is not Shape.LOSS:
            return self
        assert isinstance(budget := self.function, Budget)
        r = budget.residual.value(point)
        inner = last.function if last else budget.majorant_at(0 * r)
        assert isinstance(inner, Budget)
        if inner.loss(r) > inner.level > 0:
            r = r * np.sqrt(inner.level / inner.loss(r))
        quadratic = budget.majorant_at(r)
        return Block(quadratic, quadratic, Shape.QUADRATIC)


class Constraints:
    """The rows ``g(z) <= 0`` and ``h(z) == 0``, block after block."""

    def __init__(self, blocks: Sequence[Block], origin: object = None) -> None:
        self.blocks, self._origin = list(blocks), origin
        self.shapes = {block.shape for block in blocks}
        self.slices: list[slice] = []
        self.size = 0
        for block in blocks:
            self.slices.append(slice(self.size, self.size + block.function.size))
            self.size += block.function.size

    @property
    def convex(self) -> bool:
        return self.shapes <= {Shape.QUADRATIC, Shape.CONVEX}

    @property
    def has_convex_majorants(self) -> bool:
        return self.shapes <= {Shape.QUADRATIC, Shape.CONVEX, Shape.LOSS}

    @cached_property
    def equality(self) -> Array:
        """A mask of the equalities."""
        return self._mask([block.equality for block in self.blocks])

    @cached_property
    def two_sided(self) -> Array:
        """A mask of the rows that leave no interior: equalities, and either side of one."""
        return self._mask([block.two_sided for block in self.blocks])

    @cached_property
    def held(self) -> Array:
        """A mask of the rows with a convex part that the subproblem holds exactly."""
        return self._mask([block.is_held for block in self.blocks])

    @cached_property
    def concave(self) -> Array:
        """A mask of the rows that hold wherever the subproblem's version of them does."""
        return self._mask([block.shape is Shape.CONCAVE for block in self.blocks])

    @cached_property
    def kinked(self) -> Array:
        """A mask of the rows that linearise a nonsmooth term, and so may have no multiplier."""
        return self._mask([block.kinked for block in self.blocks])

    def _mask(self, by_block: Sequence[Array | bool]) -> Array:
        mask = np.zeros(self.size, dtype=bool)
        for rows, flags in zip(self.slices, by_block, strict=True):
            mask[rows] = flags
        return mask

    def majorants(self, point: Point) -> Constraints:
        if Shape.LOSS not in self.shapes:
            return self
        return Constraints([block.majorant(point) for block in self.blocks], "majorant")

    def shrunk_majorants(self, point: Point, last: Constraints | None = None) -> Constraints:
        """Return the majorants where each residual, shrunk towards zero, enters the ``last`` ones.

        This is Algorithm 2's retraction, made on the residuals alone. Weights that are taken at
        an infeasible residual mislead.
        """
        if Shape.LOSS not in self.shapes:
            return self
        earlier = last.blocks if last else [None] * len(self.blocks)
        blocks = [b.shrunk_majorant(point, e) for b, e in zip(self.blocks, earlier, strict=True)]
        return Constraints(blocks, "majorant")

    @property
    def levels(self) -> Array:
        """How far inside each budget a zero residual lies, and zero for any other row."""
        levels = np.zeros(self.size)
        for block, rows in zip(self.blocks, self.slices, strict=True):
            levels[rows] = block.function.level if isinstance(block.function, Budget) else 0.0
        return levels

    def values(self, point: Point) -> Array:
        """Return the rows' values, which must not be changed."""
        return self._remembered(
            point, "values", lambda: _join([b.function.value(point) for b in self.blocks])
        )

    def violations(self, point: Point) -> Array:
        """Return the signed part of each row's value that breaks the constraint."""
        values = self.values(point)
        return np.where(self.equality, values, np.maximum(values, 0))

    def magnitudes(self, point: Point) -> Array:
        """Return the size of the terms that cancel in each row."""
        return self._remembered(
            point, "magnitudes", lambda: _join([b.function.magnitudes(point) for b in self.blocks])
        )

    def linearised_values(self, point: Point) -> Array:
        if not self.held.any():
            return self.values(point)
        return _join([block.linearised.value(point) for block in self.blocks])

    def jacobian(self, point: Point) -> Matrix:
        """Return the Jacobian of the linearised parts."""
        rows = (block.linearised.jacobian(point) for block in self.blocks)
        return self._remembered(point, "jacobian", lambda: stack_rows(list(rows), point.z.size))

    def whole_jacobian(self, point: Point) -> Matrix:
        """Return the Jacobian of the rows themselves."""
        return stack_rows([block.function.jacobian(point) for block in self.blocks], point.z.size)

    def _remembered(self, point: Point, name: str, compute: Callable[[], Any]) -> Any:
        # Majorants come and go, so they share one slot in a long-lived point such as an anchor.
        key = (name, self._origin or self)
        known = point.memo.get(key)
        if known is None or known[0] is not self:
            known = point.memo[key] = (self, compute())
        return known[1]


def _join(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate([np.empty(0), *arrays])
