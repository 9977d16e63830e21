"""Where a run begins: the variables' values, a default, or a random point."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.atoms import SmoothFunction
from cvxpy_fpa.compat import internals
from cvxpy_fpa.compat.trees import walk
from cvxpy_fpa.errors import DataError
from cvxpy_fpa.frontend import Analysis
from cvxpy_fpa.frontend.formulation import Formulation
from cvxpy_fpa.numerics.arrays import Array, Point, dense
from cvxpy_fpa.solver.model import Model
from cvxpy_fpa.subproblem.quadratic_path import QuadraticSubproblem

JITTER = 0.03  # share of a coordinate's unit by which a guess avoids a symmetric point
RELAXED_JITTER = 0.003  # the same around the relaxation's optimum, whose shape should survive
RELAXED_SPREADS = (0.2, 1.0)  # a restart goes this much further from it, to reach other basins
RELAXED_EVERY = 3  # one restart in this many begins at the relaxation
FRESH_DECADES = (-0.3, 0.7)  # the size of a random point: from half the data's to five times it
REDRAWN_SHARES = (0.1, 0.5)  # of the coordinates, when the best point is perturbed
SLATER_TOLERANCE = 1e-10  # relative distance from C; every iterate inherits a share of it


@dataclass(frozen=True)
class Guess:
    """What a start knows before it begins.

    Attributes
    ----------
    given : ndarray
        The user's values, and NaN where there are none.
    number : int
        The number of the start. 0 is the first.
    centre : ndarray or None
        The best point of some earlier starts, if this one perturbs it.
    paused_at : ndarray or None
        The point to go on from, if the start has had its first turn.
    """

    given: Array
    number: int = 0
    centre: Array | None = None
    paused_at: Array | None = None

    @classmethod
    def from_variables(cls, analysis: Analysis, warm_start: bool) -> Guess:
        layout = analysis.layout
        values = {v: internals.stored_value(v) for v in layout.variables if warm_start}
        values = {variable: value for variable, value in values.items() if value is not None}
        given, packed = np.full(layout.size, np.nan), layout.pack(values)
        for variable in values:
            own = layout.slices[variable.id]
            if not np.isfinite(packed[own]).all():
                raise DataError(
                    f"The start {variable.name()}.value is not finite. Set it to None, or pass "
                    "warm_start=False."
                )
            given[own] = packed[own]
        return cls(given)

    @property
    def warm(self) -> bool:
        return self.paused_at is not None or not self.searches_globally

    @property
    def searches_globally(self) -> bool:
        """Whether the run may jump to other basins. A start that the user gave keeps its own."""
        return bool(self.number or np.isnan(self.given).all())

    @property
    def may_relax(self) -> bool:
        """Whether to begin near the relaxation's optimum: by default, and every third restart."""
        return self.number % RELAXED_EVERY == 0 and not self.warm and self.centre is None

    def cold(self) -> Guess:
        """Return the default guess, for when the user's values are of no use."""
        return Guess(np.full_like(self.given, np.nan))

    def near(self, model: Model, centre: Point, rng: np.random.Generator) -> Point:
        """Return a point close enough to keep the centre's shape, but not its symmetries."""
        spread = rng.uniform(*RELAXED_SPREADS) if self.number else RELAXED_JITTER
        length = max(model.scaling.distance(centre), JITTER * model.scaling.length)
        return Point(centre.z + spread * length * model.scaling.random_move(rng))

    def point(
        self, formulation: Formulation, rng: np.random.Generator, jitter: bool = False
    ) -> Point:
        """Return the guess. With ``jitter``, P2 is reason enough to move it off the origin."""
        model, missing = formulation.model, np.isnan(self.given)
        if self.paused_at is not None:
            return Point(self.paused_at)
        if self.centre is not None:
            return Point(_perturbed(formulation, self.centre, rng))
        if self.number:
            return Point(_fresh(formulation, rng))
        default = np.zeros(missing.size)
        parts = formulation.analysis.objective
        if not model.constraints.has_convex_majorants or parts.smooth or (jitter and parts.concave):
            # Symmetric models have a saddle, or a constraint with no gradient, at the origin.
            default = JITTER * model.scaling.units * rng.standard_normal(missing.size)
        if isinstance(model.subproblem, QuadraticSubproblem) and not model.convex:
            lower, upper = model.subproblem.limits
            centre = _well_inside(model, lower, upper)
            # The objective falls on both sides of a saddle, so take the side with more room.
            roomier = np.nan_to_num(np.sign((upper - centre) - (centre - lower)))
            default = centre + np.where(roomier == 0, default, roomier * np.abs(default))
        origin = model.scaling.probes[0].z
        return Point(np.where(missing, np.where(origin == 0, default, origin), self.given))

    def check_gradients(self, analysis: Analysis, x: Point) -> None:
        """Compare the gradients that the user wrote with their values, once."""
        if self.number:
            return
        everything = [analysis.objective, *(item.parts for item in analysis.items if item.parts)]
        terms = [
            term for parts in everything for term in parts.convex + parts.concave + parts.smooth
        ]
        atoms = [term.expr for term in terms if not analysis.splitter.traits(term.expr).conic]
        for node in {id(node): node for atom in atoms for node in walk(atom)}.values():
            if isinstance(node, SmoothFunction):
                argument = analysis.compiler.function(node.args[0])
                flat = argument.value(x)
                node.check_gradient(
                    (flat.view(complex) if argument.is_complex else flat).reshape(argument.shape)
                )


def _fresh(formulation: Formulation, rng: np.random.Generator) -> Array:
    """Return a random point: uniform between two bounds, and otherwise of about the data's size."""
    scaling, (lower, upper) = formulation.model.scaling, formulation.bounds
    z = scaling.length * 10 ** rng.uniform(*FRESH_DECADES) * scaling.random_move(rng)
    z += scaling.probes[0].z
    return np.where(np.isfinite(upper - lower), lower + (upper - lower) * rng.random(z.size), z)


def _perturbed(formulation: Formulation, centre: Array, rng: np.random.Generator) -> Array:
    """Draw some coordinates anew, or shake them all, as in basin hopping (Wales and Doye, 1997)."""
    scaling, size = formulation.model.scaling, centre.size
    if rng.random() < 0.5:
        chosen = rng.permutation(size) < np.ceil(size * rng.uniform(*REDRAWN_SHARES))
        return np.where(chosen, _fresh(formulation, rng), centre)
    sizes = np.maximum(np.abs(centre), scaling.units)
    return centre + 10 ** rng.uniform(-1, 0) * sizes * rng.standard_normal(size)


def _well_inside(model: Model, lower: Array, upper: Array) -> Array:
    """Return a point away from the bounds, where corners and poles lie."""
    units = model.scaling.units
    margin = np.minimum((upper - lower) / 2, units)
    singular = model.has_domain or model.denominators is not None
    return np.clip(singular * units, lower + margin, upper - margin)


def checked_slater(
    given: Mapping[cp.Variable, Any] | None, analysis: Analysis, model: Model
) -> Point | None:
    """Return the user's Slater point, or raise ``DataError`` naming its fault."""
    if given is None:
        return None
    way_out = "Correct it, or leave out slater to have one found."
    layout, values = analysis.layout, {}
    for variable, value in given.items():
        try:
            values[variable] = np.asarray(dense(value), complex if variable.is_complex() else float)
            layout.pack({variable: values[variable]})
        except (TypeError, ValueError) as error:
            raise DataError(f"The Slater point does not fit. {error} {way_out}") from error
    eliminated = analysis.elimination.definitions if analysis.elimination else {}
    known = {variable.id for variable in (*values, *eliminated)}
    for variable in layout.variables:
        if variable.id not in known:
            raise DataError(f"The Slater point has no value for {variable.name()}. {way_out}")
    point = Point(layout.pack(values))
    if not np.isfinite(point.z).all():
        raise DataError(f"The Slater point is not finite. {way_out}")
    if not model.set_violation(point) <= SLATER_TOLERANCE:
        raise DataError(f"The Slater point violates a bound or another constraint in C. {way_out}")
    excess = model.constraints.values(point)
    if not (excess < 0).all():
        raise DataError(
            "The Slater point is not strictly feasible: a constraint that must be negative there "
            f"is {excess.max():.3g}. {way_out}"
        )
    return point
