"""A guess from the model's convex relaxation, for when the user gave none."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np

from cvxpy_fpa.numerics.arrays import Point
from cvxpy_fpa.solver.constraints import Constraints
from cvxpy_fpa.solver.escapes.probes import crosses_a_kink
from cvxpy_fpa.solver.fpa import fpa
from cvxpy_fpa.solver.model import Model
from cvxpy_fpa.solver.presets import default
from cvxpy_fpa.solver.progress import progress
from cvxpy_fpa.solver.steps import Settings, Start

ROUGH_AIM = 1e-3  # the residual for a descent that only prepares a start
MOST_STEPS = 100  # the relaxation only has to pick a basin
RUNAWAY = 1e3  # in the data's longest length; a relaxation that goes further is unbounded
TIE_RADIUS = 1e-7  # in the data's lengths: a kink this near is a tie
PLATEAU_MOVE, PLATEAU_SHARE = 1e-4, 1e-6  # a short move, and the share of P1's change that is left


def rough_settings(settings: Settings) -> Settings:
    """Return the settings for a descent that only prepares a start."""
    return replace(settings, aim=ROUGH_AIM, beta_min=None, beta_max=None)


def has_run_away(model: Model, x: Point) -> bool:
    """Whether a point is so far out that dropping or loosening the rows has left no minimum."""
    return not model.scaling.distance(x) <= RUNAWAY * model.scaling.longest


def relaxed_guess(
    model: Model, x: Point, settings: Settings, rng: np.random.Generator
) -> Point | None:
    """Roughly minimise P1 over C, if the local optimum would otherwise be chosen blindly.

    Phase I never sees the objective, a tie in P2 is broken by the order of the entries, and a
    clipped loss is flat far from the data. A penalty such as ``sqrt(abs(x))`` holds on to zeros.
    """
    if model.relaxation is not None:
        return _roughly_minimised(model.relaxation.placed_like(model), x, settings)
    if model.convex_part is None:
        return None
    relaxed = replace(
        model, linearised=model.convex_part, constraints=Constraints([]), unrelaxed=None
    )
    blind = not model.constraints.has_convex_majorants or _at_a_tie(model, x, rng)
    if not (blind or _on_a_plateau(model, relaxed, x)):
        return None
    return _roughly_minimised(relaxed, x, settings)


def _roughly_minimised(model: Model, x: Point, settings: Settings) -> Point | None:
    own = rough_settings(settings)
    parts = default(model, Start(x, x), own, MOST_STEPS)
    with closing(fpa(model, x, parts)) as steps:
        for step in islice(steps, MOST_STEPS):
            x = step.point
            if has_run_away(model, x):
                return _downhill(model, x)
            if progress(step.solution).distance <= own.aim or parts.acceleration.exhausted:
                break
    return x


def _downhill(model: Model, x: Point) -> Point | None:
    """An unbounded relaxation has no optimum to offer, but it has a direction."""
    direction = -model.linearise(x).slope  # a metric fitted to this slope would flatten it
    spread = model.scaling.spread(Point(direction))
    return Point(direction * model.scaling.length / spread) if 0 < spread < np.inf else None


def _at_a_tie(model: Model, x: Point, rng: np.random.Generator) -> bool:
    """A zero subgradient at a kink favours nothing, and so is no tie."""
    biased = any(function.pullback(x, np.ones(function.size)).any() for function in model.kinked)
    offset = TIE_RADIUS * model.scaling.length * model.scaling.random_move(rng)
    return biased and crosses_a_kink(model, x, offset)


def _on_a_plateau(model: Model, relaxed: Model, x: Point) -> bool:
    """Whether P2 cancels the change in P1 near ``x``."""
    if not model.kinked:
        return False
    nearby = x.towards(model.scaling.probes[1], PLATEAU_MOVE)
    change, of_p1 = (abs(m.objective(nearby) - m.objective(x)) for m in (model, relaxed))
    return change < PLATEAU_SHARE * of_p1
