"""The evidence behind ``unbounded``: feasible points along which the objective keeps falling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cvxpy_fpa.numerics.arrays import NEAR_OVERFLOW, ROUNDING, Array, Point
from cvxpy_fpa.solver.constraints import Constraints
from cvxpy_fpa.solver.model import Model
from cvxpy_fpa.solver.steps import STALLED, Ending, Step, Stop

SHALLOW = 1e-9  # a residual above this may be the slope of a ray
SLIVER = 1e-3
LONG_RUN = 100  # iterates that cost more than a conic solver's search for a ray
_NEGLIGIBLE = 1e-6  # share of a move, or of the objective, that says nothing of a pole
_AT_REST = 1e-3  # a coordinate that moves this share of the fastest is not part of the ray
HORIZON = 18  # decades of growth that count as no bound: past any double's resolution of the data
MILESTONE = 30.0  # growth after which the rays are tried again
STAGNANT_STEPS = 20  # steps without such growth, far out, after which rounding is the obstacle
RAY_ACCURACY = 1e-7  # relative violation along a ray that is nearly feasible
POLE_DISTANCES, POLE_RATIO = (1e-13, 1e-11, 1e-9), 0.8  # a logarithm gains as much in each gap


class UnboundednessTest:
    """Keeps the iterates that mark a run's way out, and tries the rays that continue it.

    ``is_proven`` asks the conic solver for a ray along which a convex model is unbounded.
    Its argument says that nothing suggests one, so that only a cheap search is worth it.
    """

    def __init__(self, model: Model, start: Point, is_proven: Callable[[bool], bool]) -> None:
        self.model, self.is_proven = model, is_proven
        self.milestones, self.move, self.stagnant, self.steps = [start], start.z, 0, 0

    def passed(self, step: Step) -> Ending | None:
        """Return an ending if this iterate shows that there is no point in going on."""
        model, x = self.model, step.point
        self.move, self.steps = x.z - step.solution.local.center.z, self.steps + 1
        if self.steps == LONG_RUN and self.is_proven(True):
            return Ending(Stop.DIVERGED)
        if model.objective(x) < -NEAR_OVERFLOW * max(model.typical_objective, 1.0):
            stop = self._along_rays(x, always=True)
            detail = "the objective nears overflow, and may be unbounded"
            return (
                Ending(stop)
                if stop
                else Ending(Stop.COLLAPSED, np.inf, step.solution, detail, may_go_on=False)
            )
        if _reach(model, x) < MILESTONE * _reach(model, self.milestones[-1]):
            self.stagnant += 1
            held_up = self.stagnant == STAGNANT_STEPS and self._is_beyond_the_data(x)
            return Ending(Stop.SEEMS_UNBOUNDED) if held_up and self._falls_to(x) else None
        self.milestones.append(x)
        self.stagnant = 0
        decades = self._decades(x)
        stop = self._along_rays(x)
        if stop is Stop.DIVERGED or self.is_proven(False):
            return Ending(Stop.DIVERGED)
        if stop and decades > HORIZON / 2:
            return Ending(stop)
        if decades < HORIZON or not model.scaling.is_far_beyond_the_data(x):
            return None
        if _keeps_falling(model, self.milestones):
            return Ending(Stop.DIVERGED)
        detail = "the iterates grow while the objective levels off"
        return Ending(Stop.COLLAPSED, np.inf, step.solution, detail, may_go_on=False)

    def review(self, ending: Ending, x: Point) -> Ending:
        """Correct an ending by what lies beyond its point."""
        if ending.stop is not Stop.DIVERGED and _at_a_pole(self.model, x, ending.stop in STALLED):
            return Ending(Stop.SEEMS_UNBOUNDED)
        # A ray can be so shallow that every point on it is critical to the tolerance.
        if ending.stop not in STALLED:
            doubtful = ending.stop is Stop.CONVERGED and ending.residual > SHALLOW
            return Ending(Stop.DIVERGED) if doubtful and self.is_proven(True) else ending
        if self.is_proven(False):
            return Ending(Stop.DIVERGED)
        if stop := self._along_rays(x):
            return Ending(stop)
        if not self._is_beyond_the_data(x):
            return ending
        if self._falls_to(x):
            return Ending(Stop.SEEMS_UNBOUNDED)
        return replace(ending, detail="the iterates grow while the objective levels off")

    def _is_beyond_the_data(self, x: Point) -> bool:
        return self._decades(x) > HORIZON / 2 and self.model.scaling.is_far_beyond_the_data(x)

    def _falls_to(self, x: Point) -> bool:
        return _keeps_falling(self.model, [*self.milestones, x])

    def _decades(self, x: Point) -> float:
        return float(np.log10(_reach(self.model, x) / _reach(self.model, self.milestones[0])))

    def _along_rays(self, x: Point, always: bool = False) -> Stop | None:
        if not always and self._decades(x) < 1:
            return None
        verdict = None
        for move in (self.move, x.z - self.milestones[0].z):
            # Coordinates that merely settle would leave their domain along the ray.
            relative = np.abs(move / self.model.scaling.units)
            for direction in (move, move * (relative > _AT_REST * relative.max())):
                verdict = follow_ray(self.model, x, direction) or verdict
                if verdict is Stop.DIVERGED:
                    return verdict
        return verdict


def follow_ray(model: Model, x: Point, direction: Array) -> Stop | None:
    """Return a status if the objective falls without bound along a ray of feasible points."""
    length = max(_reach(model, x), model.scaling.longest)
    unit = direction * length / model.scaling.spread(Point(direction))
    points = [x, *(Point(x.z + 10.0**k * unit) for k in range(0, HORIZON + 1, 3))]
    if not (np.isfinite(unit).all() and _keeps_falling(model, points)):
        return None
    strict = model.unrelaxed or model
    here = np.abs(strict.constraints.violations(x))
    outside = max(map(model.set_violation, points[1:]))
    unchanged = all((np.abs(strict.constraints.violations(p)) <= here).all() for p in points)
    if outside <= model.set_violation(x) * ROUNDING and unchanged:
        return Stop.DIVERGED
    # Slight violations must not be what makes the objective fall.
    first, last = model.objective(x), model.objective(points[-1])
    steep = first - last >= 10.0 ** (HORIZON - 3) * model.magnitude(x)
    nearly = steep and outside <= RAY_ACCURACY
    nearly = nearly and all(_nearly_meets(strict.constraints, point) for point in points[1:])
    return Stop.SEEMS_UNBOUNDED if nearly else None


def _nearly_meets(constraints: Constraints, x: Point) -> bool:
    """Whether turning the ray by a tiny angle would meet the rows."""
    felt = np.nan_to_num(abs(constraints.whole_jacobian(x)) @ np.abs(x.z))
    return bool((np.abs(constraints.violations(x)) <= RAY_ACCURACY * felt).all())


def _reach(model: Model, x: Point) -> float:
    return max(model.scaling.distance(x), model.scaling.length)


def _keeps_falling(model: Model, points: Sequence[Point]) -> bool:
    """Whether the far half of the way gains at least half as much a decade as the near half."""
    values = np.array([model.objective(point) for point in points])
    if not (np.diff(np.maximum(values, -np.finfo(float).max)) <= 0).all():
        return False
    if values[-1] == -np.inf:
        return True
    # A term that has lost only a sliver of its size may just be heading for a far minimum.
    if values[0] - values[-1] < SLIVER * model.magnitude(points[0]):
        return False
    decades = np.log10([_reach(model, point) for point in points])
    middle = np.interp((decades[0] + decades[-1]) / 2, decades, values)
    return bool(middle - values[-1] >= (values[0] - middle) / 2 > 0)


def _at_a_pole(model: Model, x: Point, stalled: bool) -> bool:
    """Whether the objective rises from ``x`` as it does from a pole: as much in each decade.

    Multipliers can balance a pole only where rounding hides the last of the distance to it.
    """
    if model.interior is None or model.convex:
        return False
    if model.objective(x) == -np.inf:
        return True
    inward = model.interior.z - x.z
    if not stalled:
        inward = inward * (np.abs(x.z) > _NEGLIGIBLE * np.abs(inward))
    near, far = np.diff([model.objective(Point(x.z + t * inward)) for t in POLE_DISTANCES])
    # An objective at zero has no terms of its own to tell its rounding by.
    size = model.magnitude(x) + abs(model.objective(Point(x.z + inward / 10)) - model.objective(x))
    return bool(near > POLE_RATIO * far and near > _NEGLIGIBLE * size and far > 0)
