"""What may be said of a point: one function of the model, the point and its multipliers.

Nothing here sees a start, a step size or an earlier iterate. For each coordinate ``i``:

- ``r[i]`` is the Lagrangian's gradient, and ``F[i]`` the sum of the absolute terms in it;
- ``s[i]`` is the coordinate's length, and ``K[i]`` the change in ``r[i]`` over a move of its size;
- ``e[i]`` is the part of ``F[i]`` that comes from slack rows, or an inexact method's dual residual.

With ``T = F + K / 10``, and the duality ``gap`` at the point, the residual is the larger of

    balance = max(|r| / T, (e / T) ** 2), over the coordinates that can move the objective
    gain    = (gap + |r| @ s / 10 - zero) / size

The numerator of ``gain`` bounds what the convex model gains by a move of a tenth of each length.
``size`` is `typical_share` of the objective, and ``zero`` is `value_resolution`.
docs/certificate.md gives the reasons.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxpy_fpa.numerics.arrays import EPSILON, NOISE, Array, Point
from cvxpy_fpa.solver.elastic_mode import LARGEST_PENALTY, gradient_ratios
from cvxpy_fpa.solver.feasibility import is_feasible, row_scales
from cvxpy_fpa.solver.functions import ONE
from cvxpy_fpa.solver.model import Model, Solution
from cvxpy_fpa.solver.scaling import Scaling
from cvxpy_fpa.solver.steps import Settings
from cvxpy_fpa.solver.subproblem import HeldKinks, LocalModel, Subgradient

MOVE = 0.1  # share of each coordinate's size over which gradients and gains are measured
PROBE = 1e-9  # relative move that measures curvature: local, and well above rounding
NEGLIGIBLE = 1e-10  # a change of the objective below this share of its value or variation is none
LARGEST_ZERO = 1e-6  # nor is a change above this: a huge penalty that is not paid excuses nothing
IDLE = 1e-2  # a coordinate that can gain less than this share of tol need not balance
DEAD = 1e-8  # terms below this share of the objective are a solver's noise on slack rows
SETTLED_ALLOWANCE = 1e-3  # runs go on this far into what counts as zero, where they can
RESOLVED = 1e-4  # the most that rounding may be of the objective's size at the data's scale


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
        return cls(
            found.multipliers, solution.subgradient, found.unprojected or found.point, found.kinks
        )


class Certificate(NamedTuple):
    """A point's relative KKT residual, and what follows from it.

    ``critical`` is the promise behind ``optimal``. ``settled`` is stricter, and runs aim for it.
    """

    residual: float
    critical: bool
    settled: bool


class _Scales(NamedTuple):
    """How far each coordinate may move, ``K``, and the gain that cannot be told from zero."""

    lengths: Array
    curvature: Array | float = 0.0
    zero: float = 0.0


REFUSED = Certificate(np.inf, False, False)


def certify(model: Model, x: Point, multipliers: Multipliers, settings: Settings) -> Certificate:
    """Judge a point."""
    local, rows = model.linearise(x), multipliers.rows
    if multipliers.kinks and multipliers.kinks.centre is not x:
        return REFUSED
    if not (local.finite and np.isfinite(model.objective(x)) and is_feasible(model, x)):
        return REFUSED
    if not model.convex and _has_unbounded_multipliers(model, local, rows):
        return REFUSED

    value = model.objective(x)
    size = min(abs(value), abs(value + model.constant))  # a constant excuses nothing
    if EPSILON * model.magnitude(x) > max(settings.tol * size, RESOLVED * model.typical_objective):
        return REFUSED  # its terms cancel so far that the objective is rounding
    conditions = _Conditions(model, local, multipliers, min(size, model.variation(x)), settings)

    # Most points pass without the allowances, which cost a few gradients to measure.
    if conditions.are_settled(scales := _Scales(model.scaling.lengths(x))):
        return Certificate(conditions.residual(scales), True, True)
    if not multipliers.kinks and is_level(model, x):
        return Certificate(0.0, True, True)
    scales = _measured_scales(model, x, conditions)
    residual = conditions.residual(scales)
    return Certificate(residual, residual <= settings.tol, conditions.are_settled(scales))


class _Conditions:
    """The KKT conditions at a point: ``r``, ``F`` as ``terms``, ``e`` as ``inexact``, the gap."""

    def __init__(
        self,
        model: Model,
        local: LocalModel,
        multipliers: Multipliers,
        size: float,
        settings: Settings,
    ) -> None:
        x, rows = local.center, multipliers.rows
        held, kinks = multipliers.subgradient, multipliers.kinks
        self.scaling, self.local, self.rows = model.scaling, local, rows
        self.size, self.settings = size, settings
        slopes = abs(local.jacobian)
        self.r = np.abs(local.slope + rows @ local.jacobian + held.vector)
        self.terms = np.abs(local.slope) + np.abs(rows) @ slopes
        self.terms += np.maximum(held.terms, np.abs(held.vector)) + (kinks.terms() if kinks else 0)
        # Rounding is no evidence: huge multipliers that cancel count against the point.
        self.rounding = held.rounding + EPSILON * self.terms
        self.inexact = held.error + (np.abs(rows) * _slackness(model, local)) @ slopes
        cancelled = np.abs(rows) @ model.constraints.magnitudes(x) + self.terms @ np.abs(x.z)
        self.gap = max(_duality_gap(model, x, multipliers) - NOISE * cancelled, 0.0)

    def residual(self, scales: _Scales, allowance: float = 1.0, gap_weight: float = 1.0) -> float:
        """Return the larger of balance and gain. ``allowance`` scales what counts as zero."""
        lengths, zero, resolution = scales.lengths, allowance * scales.zero, self.scaling.resolution
        unresolved = resolution(self.local.center) * (scales.curvature + np.abs(self.local.slope))
        r = np.maximum(self.r - allowance * unresolved, 0)
        own = self.terms + MOVE * scales.curvature
        size = typical_share(self.size, own * lengths)

        gain = gap_weight * self.gap + MOVE * (r @ lengths + self.rounding @ np.minimum(lengths, 1))
        r, reach = r + self.rounding, np.maximum(lengths, self.scaling.reach)
        matters = (r + self.inexact) * reach > IDLE * self.settings.tol * size + zero
        balance = np.maximum(r / own, (self.inexact / own) ** 2)[matters].max(initial=0)
        worst = np.max([balance, 0.0 if gain <= zero else np.divide(gain - zero, size)])
        return np.inf if np.isnan(worst) else float(worst)

    def are_settled(self, scales: _Scales) -> bool:
        """Where convergence is slow, far more than the gap remains to be gained."""
        aim = self.settings.aim
        return self.residual(scales, SETTLED_ALLOWANCE, aim**-0.5) <= aim


def typical_share(size: float, energies: Array) -> float:
    """Return the objective's size without what a few unrelated coordinates add to it.

    ``energies`` say how much each coordinate can change the Lagrangian's terms.
    """
    felt = energies[energies > min(DEAD * size, LARGEST_ZERO)]
    usual = float(np.quantile(felt, 0.75, method="lower")) if felt.size else np.inf
    return min(size, max(felt.size, 1) * usual / MOVE)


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
    return bool(suspect.any() and (suspect * gradient_ratios(model, local) > LARGEST_PENALTY).any())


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


def is_level(model: Model, x: Point) -> bool:
    """Whether multipliers of zero do: the objective's slope is zero, or lost as on a plateau."""
    scaling, slope = model.scaling, np.abs(_gradient(model, x, np.zeros(model.constraints.size)))
    lost = EPSILON * min(model.typical_objective, 1.0) * scaling.resolution(x).all()
    return not slope.any() or bool(slope @ np.maximum(scaling.lengths(x), scaling.reach) <= lost)


def _measured_scales(model: Model, x: Point, conditions: _Conditions) -> _Scales:
    scaling, own = model.scaling, np.abs(x.z)
    sizes, lengths = scaling.sizes(x), scaling.lengths(x)
    # A tiny coordinate counts as zero only if zero would do as well.
    if (tiny := (own > 0) & (own < sizes)).any():
        rise = model.objective(Point(np.where(tiny, 0.0, x.z))) - model.objective(x)
        allowed = conditions.settings.tol * conditions.size + conditions.terms @ (own * tiny)
        if not rise <= allowed + EPSILON * model.typical_objective:
            sizes, lengths = np.where(tiny, own, sizes), np.where(tiny, own, lengths)
    zero = value_resolution(
        lambda move: model.least_change(x, move)[0], conditions.terms, x, lengths, scaling
    )
    zero += NOISE * model.magnitude(x)
    return _Scales(lengths, _curvature(model, x, conditions.rows, sizes), zero)


def value_resolution(
    change: Callable[[Array], float], terms: Array, x: Point, lengths: Array, scaling: Scaling
) -> float:
    """Return the ``change`` of a value over a move from ``x`` that cannot be told from zero.

    That is its change when the point is rounded, plus ten digits of its variation. The variation
    is over the ``lengths`` up to one, so that a shift of the variables excuses nothing.
    """
    unit = np.minimum(lengths, 1.0) * scaling.pattern
    # No faster than a parabola, since an exponential would excuse anything.
    variation = min(change(unit) or np.inf, change(1e-3 * unit) / 1e-6)
    # Slopes cancel along any one move. But huge multipliers are no slopes of the objective.
    of_terms = np.nan_to_num(terms @ np.abs(unit)) / MOVE
    variation = float(np.clip(of_terms, variation, variation / MOVE**2))
    # An objective that vanishes only as the point runs away has no minimum to be near.
    resolution = scaling.resolution(x)
    negligible = min(NEGLIGIBLE * variation, LARGEST_ZERO) * resolution.all()
    return negligible + change(resolution * x.z * scaling.pattern)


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
