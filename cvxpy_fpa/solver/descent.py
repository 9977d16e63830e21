"""Runs the loop until the certificate is settled, the loop stalls, or the iterates run away."""

from __future__ import annotations

from contextlib import closing
from itertools import chain

from cvxpy_fpa.solver.confirmation import fresh_step
from cvxpy_fpa.solver.escapes.probes import BARELY_MOVED, escape
from cvxpy_fpa.solver.fpa import fpa
from cvxpy_fpa.solver.method import Solver
from cvxpy_fpa.solver.model import Model
from cvxpy_fpa.solver.presets import Parts, Start
from cvxpy_fpa.solver.steps import Settings, Steps, Stop
from cvxpy_fpa.solver.termination import Termination
from cvxpy_fpa.solver.unbounded import UnboundednessTest


def descend(
    model: Model, start: Start, parts: Parts, settings: Settings, unboundedness: UnboundednessTest
) -> Steps:
    """Yield feasible iterates, and return the verdict on the last."""
    x, opening, taken = start.point, start.step, start.travelled
    while True:
        test = Termination(model, x, parts, settings, start.slater)
        with closing(fpa(model, x, parts)) as steps:
            ending = yield from test.follow(
                chain([opening] if opening else [], steps), unboundedness
            )
        x, opening, taken = test.x, None, taken + test.taken
        stationary = ending.stop in (Stop.CONVERGED, Stop.COLLAPSED) and ending.may_go_on
        if not (parts.escapes and stationary) or (solution := ending.solution) is None:
            return unboundedness.review(ending, x)
        taken = max(taken, parts.acceleration.steps)
        if model.method.solver is Solver.ADMM:
            # Its steps are few and long, so any clear gain counts as having moved.
            gain = model.objective(start.point) - model.objective(x)
            taken += BARELY_MOVED * (gain > solution.minimiser.error)
        better = fresh_step(model, x, solution, parts.retraction, settings.tol)
        if better is None and not model.convex:
            better = escape(model, x, solution, parts, taken, settings.searches_globally)
        if better is None:
            return unboundedness.review(ending, x)
        x = better.point
        yield better
