"""A guess from a penalty method, whose iterates may pass through the constraints.

A concave row cuts a hole in the feasible set, and feasible iterates stay on their side of it. While
the penalty is weak, the objective can still pull the point across.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np

from cvxpy_fpa.arrays import Array, Point, norm
from cvxpy_fpa.core import parameters as tuned
from cvxpy_fpa.core.accelerators.base import Acceleration
from cvxpy_fpa.core.fpa import fpa
from cvxpy_fpa.core.method import Hessian
from cvxpy_fpa.core.model import Model
from cvxpy_fpa.core.presets import Start, default
from cvxpy_fpa.core.progress import progress
from cvxpy_fpa.core.steps import Settings
from cvxpy_fpa.core.violation import Elastic, Unretracted


def penalised_guess(
    model: Model, x: Point, settings: Settings, linear: bool, haste: float
) -> Point:
    """Follow the minimiser as the penalty rises, if ``x`` violates an inequality.

    Parameters
    ----------
    linear : bool
        Whether the objective is linear. An exact penalty's minimiser then jumps from corner to
        corner and leaves no path to follow, so the penalty is quadratic.
    haste : float
        The share of the weakest exact penalties to skip, from 0 to 1.
    """
    if model.method.hessian is Hessian.NONE or not model.constraints.violations(x).any():
        return x
    local, scaling, guess = model.linearise(x), model.scaling, x
    strides = scaling.units * max(1.0, norm(x.z / scaling.units) / np.sqrt(x.z.size))
    scales = np.sqrt(np.nan_to_num(abs(local.jacobian) ** 2 @ strides**2, posinf=0.0))
    scales = np.where(scales > 0, scales, 1.0)
    size = max(model.magnitude(x), float(np.abs(local.slope) @ strides)) or model.typical_objective
    own = replace(settings, aim=tuned.ROUGH_AIM, beta_min=None, beta_max=None)
    if linear:
        for penalty in size * np.array(tuned.QUADRATIC_PENALTIES):
            x = _descend(model, x, scales / np.sqrt(penalty), own, tuned.PENALTY_STEPS)
    else:
        penalties = size * np.geomspace(tuned.FIRST_PENALTY, 1.0, tuned.EXACT_PENALTIES)
        x = _follow_exact(model, x, scales, own, penalties[int(haste * penalties.size) :])
    # A weak penalty need not keep the objective bounded.
    return x if scaling.distance(x) <= tuned.FARTHEST_RELAXATION * scaling.longest else guess


def _follow_exact(
    model: Model, x: Point, scales: Array, settings: Settings, penalties: Array
) -> Point:
    """Take one step for each penalty, as in the penalty convex-concave procedure."""
    first = excess = model.constraints.violations(x) / scales
    for penalty in penalties:
        # Reweighted squares stand for the sum of the violations. Plain squares would push hardest
        # in the middle of a hole, and so bar the way across.
        weights = penalty / np.maximum(excess, tuned.PENALTY_FLOOR * excess.max())
        trial = _descend(model, x, scales / np.sqrt(weights), settings, 1)
        # Too weak a penalty leads back to the relaxation's optimum, and to its symmetries.
        if (after := model.constraints.violations(trial) / scales).sum() < excess.sum():
            x, excess = trial, after
        if excess.max() <= tuned.NEARLY_OUT * first.max():
            break
    return x


def _descend(model: Model, x: Point, scales: Array, settings: Settings, most: int) -> Point:
    """Descend on the objective plus half the squares of ``violations / scales``."""

    def kept(point: Point) -> float:
        rows = model.constraints.violations(point) / scales
        return model.kept_value(point) + float(rows @ rows) / 2

    soft = replace(model, kept=kept, subproblem=Elastic(model, scales, 0.0), convex=False)
    parts = default(soft, Start(x, x), settings, retraction=Unretracted(model))
    if most == 1:  # a lone step has no chance to grow
        parts.step_size.boldness = max(parts.step_size.boldness, tuned.CONIC_BOLDNESS)
    with closing(fpa(soft, x, replace(parts, acceleration=Acceleration()))) as steps:
        for step in islice(steps, most):
            x = step.point
            if progress(step.solution).distance <= settings.aim:
                break
    return x
