"""The two kinds of thing in a compiled expression: sources, and affine forms that read them."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol

from cvxpy_fpa.derivatives.forms import AffineForm, Shape
from cvxpy_fpa.numerics.arrays import Array, Matrix, Point


class Gather(NamedTuple):
    """Entry ``k`` is ``coef[k] * z[index[k]] + offset[k]``. A constant entry has index -1."""

    index: Array  # type: ignore[assignment]
    coef: Array
    offset: Array


class Argument(Protocol):
    """What a node needs of its arguments. `Function` provides it, and documents it."""

    form: AffineForm
    shaped_form: AffineForm
    shape: Shape
    size: int
    depth: int
    is_complex: bool
    is_affine: bool
    is_constant: bool
    reads: dict[int, Source]

    def shaped(self, point: Point, shape: Shape) -> Array: ...
    def jacobian(self, point: Point) -> Matrix: ...
    def gather(self) -> Gather | None: ...
    def spread(self, cotangent: Array, totals: dict[Source, Array]) -> None: ...
    def spread_squares(self, weights: Array, totals: dict[Source, Array]) -> None: ...
    def tape_sources(self) -> list[Source]: ...
    def linear_maps(self) -> list[tuple[Source, Matrix | None]]: ...


class Source:
    """A real vector that is known at each point. The base class is ``z`` itself."""

    is_affine = True

    def __init__(self, shape: Shape, is_complex: bool, arguments: Sequence[Argument]) -> None:
        self.shape, self.is_complex, self.arguments = shape, is_complex, arguments
        self.size = math.prod(shape) * (2 if is_complex else 1)
        self.depth: int = max((argument.depth + 1 for argument in arguments), default=0)

    @property
    def kind(self) -> Hashable:
        """What nodes must share to be evaluated as one. None if this one stands alone."""
        return None

    def output(self, point: Point) -> Array:
        """Return the flat value. It is shared, so it must not be changed."""
        return point.z

    def pull(self, point: Point, cotangent: Array) -> list[tuple[Argument, Array]]:
        """Return each varying argument with its cotangent."""
        return []

    def pull_rows(self, point: Point, rows: Matrix | None) -> list[tuple[Argument, Matrix]]:
        """Return each varying argument with ``rows @ jacobian``. None is the identity."""
        return []
