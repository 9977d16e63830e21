"""The problem as the loop sees it, and the interface of its subproblem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, Protocol

import numpy as np

from cvxpy_fpa.algorithms.functions import Budget, Function, Product
from cvxpy_fpa.arrays import Array, Matrix, Point, stack_rows

ONE = np.ones(1)


class Shape(Enum):
    """What is known of a constraint function."""

    QUADRATIC = auto()  # convex, with a closed-form retraction
    CONVEX = auto()
    LOSS = auto()  # has a weighted quadratic majorant
    CONCAVE = auto()  # lies below its linearisation
    OTHER = auto()


@dataclass(frozen=True)
class Block:
    """Rows ``function(z) <= 0``. The subproblem holds ``function - linearised`` exactly."""

    function: Function
    linearised: Function
    shape: Shape

    def majorant(self, point: Point) -> Block:
        if self.shape is not Shape.LOSS:
            return self
        assert isinstance(self.function, Budget)
        quadratic = self.function.majorant(point)
        return Block(quadratic, quadratic, Shape.QUADRATIC)


class Constraints:
    """The constraints outside C, as one vector ``g(z) <= 0``."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = list(blocks)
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

    def rows_with(self, *shapes: Shape) -> Array:
        """Return a mask of the rows that have one of these shapes."""
        mask = np.zeros(self.size, dtype=bool)
        for block, rows in zip(self.blocks, self.slices, strict=True):
            mask[rows] = block.shape in shapes
        return mask

    def majorants(self, point: Point) -> Constraints:
        if Shape.LOSS not in self.shapes:
            return self
        return Constraints([block.majorant(point) for block in self.blocks])

    def values(self, point: Point) -> Array:
        return _join([block.function.value(point) for block in self.blocks])

    def linearised_values(self, point: Point) -> Array:
        return _join([block.linearised.value(point) for block in self.blocks])

    def jacobian(self, point: Point) -> Matrix:
        """Return the Jacobian of the linearised parts."""
        rows = [block.linearised.jacobian(point) for block in self.blocks]
        return stack_rows(rows, point.z.size)


def _join(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate([np.empty(0), *arrays])


@dataclass(frozen=True)
class LocalModel:
    """The linearised parts of the objective and of ``constraints`` at ``center``."""

    center: Point
    slope: Array
    constraints: Constraints
    values: Array
    jacobian: Matrix

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.slope.sum() + self.values.sum() + self.jacobian.sum()))

    def without_rows(self) -> LocalModel:
        return LocalModel(
            self.center, self.slope, Constraints([]), self.values[:0], self.jacobian[:0]
        )

    def row_errors(self, point: Point) -> Array:
        """Return how far each constraint lies above its linearisation at ``point``."""
        linear = self.values + self.jacobian @ (point.z - self.center.z)
        return self.constraints.linearised_values(point) - linear

    def row_scales(self, point: Point) -> Array:
        """Return the size of the numbers that cancel in each constraint."""
        scales = abs(self.jacobian) @ np.abs(point.z) + np.abs(self.values)
        return scales + np.abs(self.constraints.values(self.center) - self.values)


@dataclass(frozen=True)
class Solution:
    """A subproblem's minimiser, the multipliers of ``g``, and those of C on demand."""

    point: Point
    multipliers: Array
    set_duals: Callable[[], dict[Any, Array]] = dict
    accurate: bool = True


class SubproblemFailure(Exception):
    """The subproblem has no solution, or none was found. ``proven`` tells which.

    ``ray`` is a direction along which the solver found it unbounded.
    """

    def __init__(self, message: str, proven: bool = False, ray: Array | None = None) -> None:
        super().__init__(message)
        self.proven, self.ray = proven, ray


class Subproblem(Protocol):
    """Minimises ``P1(u) + <slope, d> + |d|^2 / (2 beta)`` over C and the linearised rows.

    Here ``d = u - center``, and ``|d|^2 = sum(metric * d**2)``.
    """

    metric: Array
    accuracy: float  # relative error of its solutions
    longest_step: float  # in lengths of the point; longer ones lose accuracy
    cheap: bool  # whether a solve costs about as much as a gradient
    systems: int  # Newton systems solved so far

    def solve(
        self,
        local: LocalModel,
        beta: float,
        margins: Array | float = 0.0,
        curvature: Matrix | None = None,
    ) -> Solution:
        """Solve with rows ``<= -margins``, and ``|curvature @ d|^2 / 2`` added."""

    def solve_elastic(
        self,
        local: LocalModel,
        beta: float,
        slacks: Matrix,
        price: float,
        margins: Array | float = 0.0,
    ) -> tuple[Solution, Array]:
        """Solve with rows ``<= slacks @ s - margins``, paying ``price * sum(s)`` for ``s >= 0``."""

    def without_objective(self) -> Subproblem:
        """Return the same subproblem with ``P1 = 0``."""


@dataclass(frozen=True)
class Model:
    """Minimise ``kept(z) + linearised(z) + constant`` subject to ``g(z) <= 0`` and ``z`` in C.

    Attributes
    ----------
    kept : callable
        P1: the part of the objective that the subproblem holds exactly.
    linearised : Function
        The rest: smooth terms minus P2.
    curved : Function or None
        Those linearised terms that are not concave, and so limit the step size.
    extra_curvature : callable or None
        Rows of curvature that ``curved`` does not report.
    convex_part : Function or None
        ``linearised`` without P2, if the objective has convex terms and none of unknown curvature.
    terms : sequence of Function
        The objective's parts, for their inner maps.
    kinked : sequence of Function
        The subtracted nonsmooth terms of the objective and the constraints.
    set_violation : callable
        The relative distance of a point from C.
    length, longest : float
        The size of a coordinate, judged from the data: the typical estimate, and the largest.
    probes : pair of Point
        The origin, and a point with coordinates of that size.
    interior : Point or None
        A point of C inside every domain, if the model has domains.
    """

    kept: Callable[[Point], float]
    linearised: Function
    constraints: Constraints
    subproblem: Subproblem
    set_violation: Callable[[Point], float]
    length: float
    longest: float
    probes: tuple[Point, Point]
    constant: float = 0.0
    curved: Function | None = None
    extra_curvature: Callable[[Point], Matrix] | None = None
    convex_part: Function | None = None
    terms: Sequence[Function] = ()
    kinked: Sequence[Function] = ()
    products: Sequence[Product] = ()
    convex: bool = False
    has_domain: bool = False
    interior: Point | None = field(default=None, compare=False)

    @property
    def exact(self) -> bool:
        """Whether the subproblem is the convex problem itself, but for its proximal term."""
        bent = any(block.linearised.inner() for block in self.constraints.blocks)
        return self.convex and not (bent or self.linearised.inner() or self.subproblem.cheap)

    def objective(self, point: Point) -> float:
        """Return the objective without its constant, or infinity outside its domain."""
        value = point.memo.get(self.kept)
        if value is None:
            value = self.kept(point) + float(self.linearised.value(point)[0])
            point.memo[self.kept] = value = value if value == value else np.inf
        return float(value)

    def magnitude(self, point: Point) -> float:
        """Return the size of the objective's parts, before they cancel."""
        rest = float(self.linearised.value(point)[0])
        return abs(self.objective(point) - rest) + abs(rest)

    def linearise(self, point: Point, constraints: Constraints) -> LocalModel:
        local = self._linearise(point, constraints)
        if self.interior is None or local.finite:
            return local
        # On a domain's boundary the slope is infinite: take it from just inside.
        inside = self._linearise(point.towards(self.interior, 1e-13), constraints)
        return replace(inside, center=point, values=local.values)

    def _linearise(self, point: Point, constraints: Constraints) -> LocalModel:
        slope = self.linearised.pullback(point, ONE)
        values = constraints.linearised_values(point)
        return LocalModel(point, slope, constraints, values, constraints.jacobian(point))

    def row_scales(self, local: LocalModel, point: Point) -> Array:
        """Return the sizes that a constraint's violation is judged against."""
        scales, inside = local.row_scales(point), self.interior
        if inside is None:
            return scales
        # Next to a pole the slope is huge, which must not excuse a violation.
        if self.constraints not in inside.memo:
            inside.memo[self.constraints] = self._linearise(inside, self.constraints)
        return np.fmin(scales, 1e2 * inside.memo[self.constraints].row_scales(point))

    def objective_error(self, local: LocalModel, point: Point) -> float:
        """Return how far the objective lies above its local model at ``point``."""
        change = self.linearised.value(point)[0] - self.linearised.value(local.center)[0]
        return float(change - local.slope @ (point.z - local.center.z))

    def squared_length(self, vector: Array) -> float:
        return float((self.subproblem.metric * vector) @ vector)

    def gradient_size(self, gradient: Array) -> float:
        return float(np.sqrt((gradient / self.subproblem.metric) @ gradient))

    def random_direction(self, rng: np.random.Generator) -> Array:
        metric = self.subproblem.metric
        return rng.standard_normal(metric.size) / np.sqrt(metric)

    def reach(self, point: Point) -> float:
        """Return the length of a point, or a small typical one near the origin."""
        floor = 1e-3 * self.length * np.sqrt(max(point.z.size, 1))
        return max(float(np.sqrt(self.squared_length(point.z))), floor)
