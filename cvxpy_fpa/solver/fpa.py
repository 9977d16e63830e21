"""The feasible proximal algorithm with retraction: the paper's Algorithms 1 and 2."""

from __future__ import annotations

from collections.abc import Generator

from cvxpy_fpa.numerics.arrays import Point
from cvxpy_fpa.solver.model import Model
from cvxpy_fpa.solver.presets import Parts
from cvxpy_fpa.solver.steps import Step


def fpa(model: Model, x: Point, parts: Parts) -> Generator[Step, None, None]:
    """Yield feasible iterates from the feasible ``x``, until no step size gives a decrease."""
    step = None
    while True:
        # Ours: the paper's preset proposes no point between two steps.
        x = yield from parts.acceleration(x, step)

        # Step 1. Majorise the constraints, then linearise them and P2. A convex constraint is its
        # own majorant (Algorithm 1), and a concave loss has a weighted quadratic (Algorithm 2).
        local = model.linearise(x, model.constraints.majorants(x))
        curvature = parts.curvature(local, step)

        for beta in parts.step_size.trials(local, curvature):
            # Step 2. Minimise P1 and the proximal term over C and the linearised constraints.
            solution = model.solve(local, curvature, beta)
            # Step 2a. Retract that point into the feasible set.
            step = parts.retraction(solution) if solution else None
            # Step 2b. Accept it if the objective fell enough. Otherwise shorten the step.
            if parts.step_size.accepts(solution, step):
                break
        else:
            return

        # Step 3. Move.
        assert step is not None
        x = step.point
        yield step
