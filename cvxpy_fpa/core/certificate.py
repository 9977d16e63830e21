"""What may be said of a point: one function of the model, the point and its multipliers.

Nothing here sees a start, a step size or a solver's tolerance. For each coordinate ``i``:

- ``r[i]`` is the Lagrangian's gradient, and ``F[i]`` the sum of the absolute terms in it;
- ``s[i]`` is the coordinate's size, and ``K[i]`` the change in ``r[i]`` over a move of ``s``;
- ``e[i]`` is the part of ``F[i]`` that comes from slack rows or from an inexact subgradient.

The residual is the larger of

    balance = max_i max(|r[i]| / (F[i] + K[i] / 10), (e[i] / (F[i] + K[i] / 10)) ** 2)
    gain    = (gap + |r| @ s / 10) / |objective|

where ``gap`` is the duality gap at the point. The numerator of ``gain`` bounds what the convex
model gains by a move of a tenth of each coordinate. Both leave out what `Scaling.resolution`
cannot tell from zero. docs/architecture.md gives the reasons.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxpy_fpa.arrays import EPSILON, Array, Point
from cvxpy_fpa.core.elastic_mode import LARGEST_PRICE, leverage
from cvxpy_fpa.core.feasibility import is_feasible, row_scales
from cvxpy_fpa.core.functions import ONE
from cvxpy_fpa.core.model import Model, Solution
from cvxpy_fpa.core.steps import Settings
from cvxpy_fpa.core.subproblem import HeldKinks, LocalModel, Subgradient

MOVE = 0.1  # share of each coordinate's size over which gradients and gains are measured
PROBE = 1e-9  # relative move that measures curvature: local, and well above rounding
NEGLIGIBLE = 1e-10  # a coordinate that moves the objective by less than this share need not balance


@dataclass(frozen=True)
class Multipliers:
    """The multipliers of the rows, and a subgradient at ``base`` of all that is held exactly.

    That is P1, the indicator of C, and the rows' convex parts times their multipliers. It includes
    any ``kinks`` of compositions, and then says nothing of a point other than their centre.
    """

    rows: Array
    subgradient: Subgradient
    base: Point
    kinks: HeldKinks | None = None

    @classmethod
    def of(cls, solution: Solution) -> Multipliers:
        """Read them from a subproblem's solution."""
        found = solution.minimiser
        return cls(found.multipliers, solution.subgradient, found.point, found.kinks)


class Certificate(NamedTuple):
    """A point's relative KKT residual, and what follows from it.

    ``critical`` is the promise behind ``optimal``. ``settled`` is stricter, and runs aim for it.
    """

    residual: float
    critical: bool
    settled: bool


REFUSED = Certificate(np.inf, False, False)


def certify(model: Model, x: Point, multipliers: Multipliers, settings: Settings) -> Certificate:
    """Judge a point."""
    local, rows, held = model.linearise(x), multipliers.rows, multipliers.subgradient
    if multipliers.kinks and multipliers.kinks.centre is not x:
        return REFUSED
    if not (local.finite and np.isfinite(model.objective(x)) and is_feasible(model, x)):
        return REFUSED
    if not model.convex and _has_unbounded_multipliers(model, local, rows):
        return REFUSED

    scaling, slopes = model.scaling, abs(local.jacobian)
    r = np.abs(local.slope + rows @ local.jacobian + held.vector) + held.rounding
    terms = np.abs(local.slope) + np.abs(rows) @ slopes + np.maximum(held.terms, abs(held.vector))
    terms += multipliers.kinks.terms() if multipliers.kinks else 0.0
    inexact = held.error + (np.abs(rows) * _slackness(model, local)) @ slopes
    gap, value = _duality_gap(model, x, multipliers), model.objective(x)
    size = min(abs(value), abs(value + model.constant))  # a constant excuses nothing
    cancelled = model.magnitude(x) + np.abs(rows) @ model.constraints.magnitudes(x)
    if not _is_resolved(model, x, EPSILON * model.magnitude(x), settings.tol * size):
        return REFUSED

    def residual(sizes: Array, curvature: Array | float, gap: float, doubt: float) -> float:
        """``doubt`` scales the allowance for what is not resolved."""
        resolution = doubt * scaling.resolution(x, sizes)
        unresolved = resolution * (terms + curvature)
        zero = doubt * scaling.value_resolution(x, sizes, terms + unresolved, cancelled)
        resolved = np.maximum(r - unresolved, 0)
        gain = max(gap + MOVE * resolved @ sizes - zero, 0.0)
        reach, scales = np.maximum(sizes, scaling.units), terms + MOVE * curvature
        ratios = np.maximum(resolved / scales, (inexact / scales) ** 2)
        matters = (resolved + inexact) * reach > NEGLIGIBLE * size + zero
        return float(np.max([ratios[matters].max(initial=0), gain and np.divide(gain, size)]))

    # Where convergence is slow, far more than the gap remains to be gained.
    strict_gap = gap / np.sqrt(settings.aim)
    if residual(scaling.sizes(x), 0.0, strict_gap, 0.0) <= settings.aim:
        return Certificate(residual(scaling.sizes(x), 0.0, gap, 0.0), True, True)
    if not (multipliers.kinks or _gradient(model, x, 0 * rows).any()):
        return Certificate(0.0, True, True)  # multipliers of zero are exact
    sizes = _own_sizes(model, x, terms, settings.tol * size)
    curvature = _curvature(model, x, rows, sizes)
    found = float(np.nan_to_num(residual(sizes, curvature, gap, 1.0), nan=np.inf))
    settled = residual(sizes, curvature, strict_gap, 1e-3) <= settings.aim
    return Certificate(found, found <= settings.tol, settled)


def _slackness(model: Model, local: LocalModel) -> Array:
    """Return each row's slack as a share of its own terms."""
    x = local.center
    slack = np.maximum(-model.constraints.values(x), 0)
    return np.where(slack > 0, slack / row_scales(model, local, x), 0.0) if slack.any() else slack


def _has_unbounded_multipliers(model: Model, local: LocalModel, rows: Array) -> bool:
    """Whether a kinked or slack row outweighs the objective so far that any point would pass.

    That happens where no constraint qualification holds, as on a rank bound or beside a pole. An
    active smooth row may push without limit, as a root does against its bound at zero.
    """
    constraints, x = model.constraints, local.center
    slack = -constraints.values(x) > 1e-3 * constraints.magnitudes(x)
    suspect = np.abs(rows) * (slack | constraints.kinked)
    return bool(suspect.any() and (suspect * leverage(model, local) > LARGEST_PRICE).any())


def _duality_gap(model: Model, x: Point, multipliers: Multipliers) -> float:
    """Return by how much the multipliers fail to be complementary at ``x``."""
    constraints, rows, u = model.constraints, multipliers.rows, multipliers.base
    subgradient = multipliers.subgradient

    def held(point: Point) -> float:
        parts = constraints.values(point) - constraints.linearised_values(point)
        return model.kept_value(point) + float(rows @ np.where(constraints.held, parts, 0.0))

    gap = -float(rows @ np.where(rows != 0, constraints.values(x), 0.0))
    if u is not x or subgradient.value is not None:
        at_base = held(u) if subgradient.value is None else subgradient.value
        gap += held(x) - at_base - float(subgradient.vector @ (x.z - u.z))
    if kinks := multipliers.kinks:
        gap -= kinks.objective + float(rows @ kinks.rows)
    return abs(gap) + subgradient.gap if gap == gap else np.inf


def _is_resolved(model: Model, x: Point, rounding: float, allowed: float) -> bool:
    """Whether the objective's rounding is small beside its value, or beside its usual size."""
    return rounding <= allowed or rounding <= MOVE**4 * model.typical_objective


def _own_sizes(model: Model, x: Point, terms: Array, allowed: float) -> Array:
    """Return the coordinates' sizes. A tiny one counts as zero only if zero would do as well."""
    sizes, own = model.scaling.sizes(x), np.abs(x.z)
    tiny = (own > 0) & (own < sizes)
    if not tiny.any():
        return sizes
    rise = model.objective(Point(np.where(tiny, 0.0, x.z))) - model.objective(x)
    return sizes if rise <= allowed + terms @ (own * tiny) else np.where(tiny, own, sizes)


def _curvature(model: Model, x: Point, rows: Array, sizes: Array) -> Array:
    """Return the change in the Lagrangian's gradient over a move of these sizes.

    It is the lesser of the local rate and the mean rate over a long move. The first is infinite at
    a kink, and the second is huge for an exponential.
    """
    here, direction = _gradient(model, x, rows), sizes * model.scaling.pattern
    far = model.least_change(x, MOVE * direction)[1]
    near = x.towards(far, PROBE / MOVE)
    local, mean = (np.abs(_gradient(model, point, rows) - here) for point in (near, far))
    return np.nan_to_num(np.fmin(local / PROBE, mean / MOVE), posinf=0.0)


def _gradient(model: Model, x: Point, rows: Array) -> Array:
    """Return a gradient of the objective and the weighted rows, with their held parts."""
    total = sum((term.pullback(x, ONE) for term in model.terms), np.zeros(x.z.size))
    for block, own in zip(model.constraints.blocks, model.constraints.slices, strict=True):
        total += block.function.pullback(x, rows[own]) if rows[own].any() else 0.0
    return total
