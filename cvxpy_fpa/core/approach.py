"""A first feasible point for a large budget, from steps that serve the objective too.

A Slater point costs dozens of products with the whole matrix, and the free sequence needs none.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np

from cvxpy_fpa.arrays import Point
from cvxpy_fpa.core import parameters as tuned
from cvxpy_fpa.core.feasibility import is_feasible
from cvxpy_fpa.core.free_sequence import FreeSequence
from cvxpy_fpa.core.functions import Budget
from cvxpy_fpa.core.model import Model
from cvxpy_fpa.core.presets import Start, default_step_size
from cvxpy_fpa.core.retraction import MovingBalls
from cvxpy_fpa.core.steps import Settings
from cvxpy_fpa.core.working_set import large_products


def pays_to_approach(model: Model) -> bool:
    """Whether the only row is one budget on a large residual, with no domain or pole to mind."""
    blocks = model.constraints.blocks
    alone = len(blocks) == 1 and isinstance(blocks[0].function, Budget)
    regular = not model.has_domain and model.denominators is None
    return alone and regular and bool(large_products(model))


def approach(model: Model, x: Point, beta: float | None, settings: Settings) -> Start | Point:
    """Follow the free sequence from ``x``, and return a start, or else a better guess."""
    step_size = default_step_size(model, settings, beta)
    sequence = FreeSequence(model, step_size, settings.aim, tuned.APPROACH_STEPS, reports=False)
    majorants = model.constraints.shrunk_majorants(x)
    u, final = x, None
    with closing(sequence.run(x, majorants, None)) as strides:
        for stride in strides:
            u, final = stride.solution.point, stride.solution if stride.final else None
            # Least squares needs the other half of the time.
            if model.clock.remaining() < model.clock.elapsed():
                break
    if final is not None and sequence.arrived:
        step = MovingBalls(model)(final)
        if step is not None and is_feasible(model, step.point):
            step = replace(step, kind="momentum")
            travelled = sequence.schedule.steps
            return Start(step.point, step.point, None, step, step_size.beta, travelled)
    u = Point(u.z)  # with exact products
    nearer = model.constraints.values(u)[0] < model.constraints.values(x)[0]
    return u if nearer and np.isfinite(model.objective(u)) else x
