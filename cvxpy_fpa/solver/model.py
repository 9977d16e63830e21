"""The problem as the loop sees it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxpy_fpa.numerics.arrays import EPSILON, NOISE, Array, Matrix, Point
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.solver.constraints import Constraints
from cvxpy_fpa.solver.functions import ONE, Function, Product, Zero
from cvxpy_fpa.solver.method import Method, Solver
from cvxpy_fpa.solver.scaling import Scaling
from cvxpy_fpa.solver.subproblem import (
    Curvature,
    LocalModel,
    Minimiser,
    Slacks,
    Subgradient,
    Subproblem,
    SubproblemFailure,
    SubproblemInfeasible,
)

ALL_BUT_CONSTANT = 1e3  # terms this much larger than the objective's changes do not size a step
SET_TOLERANCE = 1e-6  # beyond this, a solver's answer is not in C, whatever its status says
JUST_INSIDE = 1e-13  # share of the way to an interior point at which a boundary's slope is read
ZERO_ESTIMATE = 1e-6  # for the estimate, share of the typical objective that counts as zero


class Facets(NamedTuple):
    """The polyhedral part of C: bounds, and rows ``matrix @ z + offset`` on several coordinates."""

    lower: Array
    upper: Array
    matrix: Matrix
    offset: Array
    equality: Array


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise ``kept(z) + linearised(z) + constant`` subject to ``constraints`` and ``z`` in C.

    Attributes
    ----------
    kept : callable
        P1: the part of the objective that the subproblem holds exactly.
    linearised : Function
        The rest: smooth terms minus P2.
    projection : Subproblem
        The subproblem with no P1.
    method, restoration : Method
        The loop's parts with ``subproblem``, and with ``projection``.
    set_violation : callable
        The relative distance of a point from C.
    curved : Function or None
        Those linearised terms that are not concave, and so limit the step size.
    convex_part : Function or None
        ``linearised`` without P2, if the objective has convex terms and none of unknown curvature.
    relaxation : Model or None
        The convex model in which the kinks of concave penalties have constant weights.
    terms : sequence of Function
        The objective's parts, for their inner maps.
    kinked : sequence of Function
        The subtracted nonsmooth terms of the objective and the constraints.
    denominators : Function or None
        What the model divides by. A run keeps each at the sign that ``sides`` gives it.
    interior : Point or None
        A point of C inside every domain, if the model has domains.
    unrelaxed : Model or None
        The model that decides feasibility, if the steps see only one side of an equality.
    facets : callable
        Returns the `Facets`, or None if they have no explicit matrix.
    failures : list
        The subproblem's failures so far.
    """

    kept: Callable[[Point], float]
    linearised: Function
    constraints: Constraints
    subproblem: Subproblem
    projection: Subproblem
    method: Method
    restoration: Method
    set_violation: Callable[[Point], float]
    scaling: Scaling
    clock: Clock
    constant: float = 0.0
    curved: Function | None = None
    convex_part: Function | None = None
    relaxation: Model | None = None
    terms: Sequence[Function] = ()
    kinked: Sequence[Function] = ()
    products: Sequence[Product] = ()
    convex: bool = False
    has_domain: bool = False
    denominators: Function | None = None
    sides: Array | None = None
    interior: Point | None = None
    unrelaxed: Model | None = None
    facets: Callable[[], Facets | None] = lambda: None
    failures: list[SubproblemFailure] = field(default_factory=list)

    @cached_property
    def typical_objective(self) -> float:
        """The objective's size at the data's scale, which is not zero where its optimum is."""
        sizes = [self.variation(point) for point in self.scaling.probes]
        return min((size for size in sizes if 0 < size < np.inf), default=1.0)

    @cached_property
    def _change(self) -> float:
        """The objective's change between the probes, or infinity if they show none."""
        origin, probe = map(self.objective, self.scaling.probes)
        return abs(probe - origin) or np.inf

    def objective(self, point: Point) -> float:
        """Return the objective without its constant: infinite beyond a domain or a pole."""
        value = point.memo.get(self)
        if value is None:
            value = self.kept_value(point) + float(self.linearised.value(point)[0])
            if value != value or self._beyond_a_pole(point):
                value = np.inf
            point.memo[self] = value
        return value

    def kept_value(self, point: Point) -> float:
        if self.kept not in point.memo:
            point.memo[self.kept] = self.kept(point)
        return point.memo[self.kept]

    def _beyond_a_pole(self, point: Point) -> bool:
        if self.denominators is None or self.sides is None:
            return False
        # A division by zero takes the sign of that zero.
        negative = np.signbit(self.denominators.value(point))
        return bool(np.where(negative, self.sides > 0, self.sides < 0).any())

    def magnitude(self, point: Point) -> float:
        """Return the size of the objective's terms, before they cancel."""
        key = (self.kept, self.linearised)
        if key not in point.memo:
            rest = float(self.linearised.magnitudes(point)[0])
            point.memo[key] = abs(self.kept_value(point)) + rest
        return point.memo[key]

    def variation(self, point: Point) -> float:
        """Return `magnitude` without a part that is all but constant, such as a far cost."""
        moved = abs(self.objective(point) - self.objective(self.scaling.probes[0]))
        return float(np.fmin(self.magnitude(point), ALL_BUT_CONSTANT * (moved + self._change)))

    def size(self, point: Point) -> float:
        """Return `variation`, or near zero a small share of its usual value. It only steers."""
        return max(self.variation(point), ZERO_ESTIMATE * self.typical_objective)

    def linearise(self, point: Point, constraints: Constraints | None = None) -> LocalModel:
        """Return the local model of the objective and of the constraints, or of their majorants."""
        constraints = constraints or self.constraints
        values = constraints.linearised_values(point)

        def with_slopes_at(near: Point) -> LocalModel:
            if (key := ("slope", self.linearised)) not in near.memo:
                near.memo[key] = self.linearised.pullback(near, ONE)
            slope = near.memo[key]
            return LocalModel(point, slope, constraints, values, constraints.jacobian(near))

        local = with_slopes_at(point)
        # At a domain's edge zero times infinity is not zero, but the limit from inside.
        parts = [self.linearised, *(block.linearised for block in constraints.blocks)]
        edge = self.has_domain and any(part.has_infinite_slope(point) for part in parts)
        return local if local.finite and not edge else with_slopes_at(self.just_inside(point))

    def just_inside(self, point: Point) -> Point:
        """Return where to take the derivatives that are infinite on a domain's boundary."""
        if self.interior is not None and self.interior is not point:
            return point.towards(self.interior, JUST_INSIDE)
        move = JUST_INSIDE * self.scaling.sizes(point) * self.scaling.pattern
        lower, upper = self.scaling.bounds
        allowed = (lower <= point.z + move) & (point.z + move <= upper)
        return Point(point.z + np.where(allowed, move, -move))

    def solve(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float | None = None,
        slacks: Slacks | None = None,
    ) -> Solution | None:
        """Solve the subproblem. This is the one place where a failure is handled: it gives None.

        By default the margins forgive what rounding has left in the rows at a feasible centre.
        """
        self.clock.check("subproblems")
        if margins is None:
            margins = -local.constraints.violations(local.center)
        try:
            if not local.finite:
                raise SubproblemFailure("a gradient is not finite")
            found = self.subproblem.solve(local, curvature, beta, margins, slacks)
            found = found if self.method.solver is Solver.PROX else self._in_set(found)
        except SubproblemFailure as failure:
            self.failures.append(failure.with_traceback(None))
            return None
        return Solution(self, local, curvature, beta, found)

    def _in_set(self, found: Minimiser) -> Minimiser:
        """Project an answer that misses C. A solver's own check is relative to all of its data."""
        if self.set_violation(u := found.point) <= SET_TOLERANCE:
            return found
        local = self.flat.linearise(u, Constraints([]))
        point = self.projection.solve(local, Curvature(self.scaling.metric), 1.0).point
        if not self.set_violation(point) <= SET_TOLERANCE:
            raise SubproblemInfeasible("the solver found no point inside the constraints")
        return found._replace(point=point, unprojected=u)

    def placed_like(self, other: Model) -> Model:
        """Return the model with what a run of another form has found out about the domains."""
        return replace(
            self, interior=other.interior, sides=other.sides, has_domain=other.has_domain
        )

    def least_change(self, x: Point, move: Array) -> tuple[float, Point]:
        """Return the objective's change along a move or against it, whichever is less, and where.

        Towards a pole the change is huge, and says nothing about the model.
        """
        ahead = Point(x.z + move)
        self.objective(ahead), self.constraints.values(ahead)  # so that its mirror needs no product
        points = [ahead, x.towards(ahead, -1.0)]
        if self.interior is not None and all(self.objective(point) == np.inf for point in points):
            share = np.abs(move).max() / np.abs(self.interior.z - x.z).max()
            points = [x.towards(self.interior, min(share, 1.0))]
        changes = [abs(self.objective(point) - self.objective(x)) for point in points]
        least = int(np.argmin(changes))
        return (changes[least] if changes[least] < np.inf else 0.0), points[least]

    def typical_near(self, x: Point) -> float:
        """Return `typical_objective`, or less if the objective varies less around ``x``."""
        move = np.maximum(np.abs(self.scaling.offset(x)), self.scaling.units) * self.scaling.pattern
        return min(self.typical_objective, self.least_change(x, move)[0] or np.inf)

    @cached_property
    def flat(self) -> Model:
        """The model with no objective, whose subproblem is a projection."""
        zero = Zero(self.scaling.metric.size)
        return replace(
            self,
            kept=lambda point: 0.0,
            linearised=zero,
            subproblem=self.projection,
            method=self.restoration,
            constant=0.0,
            curved=None,
            sides=None,
            relaxation=None,
        )


@dataclass(frozen=True)
class Solution:
    """A subproblem and its minimiser ``u``."""

    model: Model
    local: LocalModel
    curvature: Curvature
    beta: float
    minimiser: Minimiser

    @property
    def point(self) -> Point:
        return self.minimiser.point

    @property
    def multipliers(self) -> Array:
        return self.minimiser.multipliers

    @cached_property
    def move(self) -> Array:
        return self.point.z - self.local.center.z

    @cached_property
    def squared_length(self) -> float:
        return self.curvature.squared_length(self.move)

    @cached_property
    def second_order_term(self) -> float:
        """``d @ H @ d / 2``."""
        return float(self.curvature.times(self.move) @ self.move) / 2

    @cached_property
    def drop(self) -> float:
        """The decrease of ``P1 + <slope, d>`` from the centre to ``u``."""
        kept, after = self.model.kept_value, self.minimiser.kept
        after = kept(self.point) if after is None else after
        after += self.minimiser.kinks.objective if self.minimiser.kinks else 0.0
        return kept(self.local.center) - after - float(self.local.slope @ self.move)

    def speaks_for(self, x: Point) -> bool:
        """Whether the subproblem held the same kinks, with the same weights, as one at ``x``."""
        return self.minimiser.kinks is None or self.minimiser.kinks.centre is x

    def row_errors(self, point: Point) -> Array:
        """Return how far each row lies above the subproblem's model of it, at or near ``u``."""
        kinks = self.minimiser.kinks
        return self.local.row_errors(point) - (kinks.rows if kinks else 0.0)

    @cached_property
    def row_gradient(self) -> Array:
        """The rows' share of the Lagrangian's gradient."""
        return self.multipliers @ self.local.jacobian

    @cached_property
    def imbalance(self) -> Array:
        """The quadratic term's gradient at ``u``, which is zero at a critical point."""
        proximal = self.curvature.metric * self.move / self.beta
        return (
            proximal + self.curvature.times(self.move) if self.curvature.second_order else proximal
        )

    @cached_property
    def subgradient(self) -> Subgradient:
        """The subgradient at ``u`` of all that the subproblem holds exactly."""
        if self.minimiser.subgradient is not None:
            return self.minimiser.subgradient()
        # A step that is lost to rounding must not pass for a zero step. A prox rounds as its
        # constants do, which are no further off than the data's extent.
        sizes = np.maximum(np.abs(self.point.z), self.model.scaling.extent)
        rounding = EPSILON * sizes * self.curvature.metric / self.beta
        vector = -(self.local.slope + self.row_gradient + self.imbalance)
        return Subgradient(vector, gap=self.minimiser.error, rounding=rounding)

    @cached_property
    def noise(self) -> float:
        """Differences of the objective below this are rounding."""
        x = self.local.center
        felt = (np.abs(self.local.slope) + np.abs(self.row_gradient)) @ np.abs(x.z)
        return NOISE * (self.model.magnitude(x) + float(felt))
