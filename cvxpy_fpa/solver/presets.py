"""The parts that the loop is made of. The paper's method is one choice of them, ours another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxpy_fpa.solver.accelerators.base import Acceleration
from cvxpy_fpa.solver.accelerators.extrapolation import Extrapolation
from cvxpy_fpa.solver.accelerators.proximal_gradient import ProximalGradient
from cvxpy_fpa.solver.curvature import Diagonal, Newton
from cvxpy_fpa.solver.method import Accelerator, Hessian, Retraction, Solver
from cvxpy_fpa.solver.model import Model
from cvxpy_fpa.solver.retraction import (
    MovingBalls,
    NewtonRetraction,
    Retract,
    TowardsDeepest,
)
from cvxpy_fpa.solver.step_size import PAPER_SMALLEST_BETA, StepRule, StepSize
from cvxpy_fpa.solver.steps import Settings, Start

_CHECK_BELOW = 3e-2  # Newton's method squares the residual, so the next point may be critical
_POLISH, _NEWTON_POLISH = 2, 12  # extra steps for a critical point; Newton steps are worth more
_PATIENCE = 60  # second-order steps in which the objective must fall visibly
_PAPER_BETA_BOUNDS = (1e-8, 1e8)  # the paper's
_IDLE_STEPS = 3  # steps too small to show in the objective still sharpen the multipliers
_DEEPEST_CUT = 1e-12  # unless the step size was far longer than the step
_CONIC_PLAIN_STEPS = 4  # a conic subproblem often finishes in this many steps unaided


@dataclass(frozen=True)
class Parts:
    """What `fpa` calls, and how `descend` watches it.

    Attributes
    ----------
    check_below : float
        The estimated residual below which one more step may already be critical.
    polish : int
        The steps worth taking for a point that is critical but has not settled.
    patience : float
        The steps in which a run must show progress.
    escapes : bool
        Whether to probe critical points for saddles and kinks.
    """

    curvature: Diagonal
    retraction: Retract
    step_size: StepSize
    acceleration: Acceleration
    check_below: float = 0.0
    polish: int = _POLISH
    patience: float = np.inf
    escapes: bool = True


def paper(model: Model, start: Start, settings: Settings) -> Parts:
    """Algorithms 1 and 2, with the constants of the paper's experiments."""
    low, high = _PAPER_BETA_BOUNDS
    rule = StepRule(
        c=settings.c,
        power=0,
        rejected=(settings.eta, settings.eta),
        recovered=(1, 1),
        accepted=(2, 2),
        bounds=(settings.beta_min or low, settings.beta_max or high),
        smallest=PAPER_SMALLEST_BETA,
        idle_steps=_IDLE_STEPS,
    )
    return Parts(
        Diagonal(model),
        TowardsDeepest(model, start.slater, MovingBalls(model)),
        StepSize(model, rule, beta=1.0),
        Acceleration(),
        escapes=False,
    )


class _Habits(NamedTuple):
    """The step sizes that suit a subproblem: dearer steps are bolder."""

    first: float  # the first step, in lengths of the point, as if nothing were curved
    growth: float  # the most that a step size grows in one step


_HABITS = {
    Solver.PROX: _Habits(1.0, 2.0),
    Solver.QP: _Habits(1.0, 100.0),
    Solver.ADMM: _Habits(1e3, 10.0),
    Solver.CONIC: _Habits(1e3, 100.0),  # the convex parts are held, so only concave ones mislead
}
_WHOLE = _Habits(1e10, 100.0)  # nothing is linearised: the proximal term only keeps the step finite


def default(
    model: Model,
    start: Start,
    settings: Settings,
    patience: float = np.inf,
    retraction: Retract | None = None,
) -> Parts:
    """Build the parts that the model's method names. A given ``retraction`` replaces its own."""
    method, balls = model.method, model.method.retraction is Retraction.MOVING_BALLS
    retraction = retraction or (MovingBalls if balls else NewtonRetraction)(model)
    step_size = default_step_size(model, settings, start.beta)
    exact = method.solver in (Solver.PROX, Solver.QP)
    if method.hessian is Hessian.EXACT:
        return Parts(
            Newton(model, relative=exact),
            retraction,
            step_size,
            Extrapolation(model),
            check_below=_CHECK_BELOW if exact else np.inf,
            polish=_NEWTON_POLISH if exact else _POLISH,
            patience=_PATIENCE,
        )
    if method.accelerator is Accelerator.NONE:
        # Such a solver stops at its own tolerance, which another step would not improve on.
        plain = Diagonal(model), retraction, step_size, Acceleration()
        return Parts(*plain, np.inf, 0, _PATIENCE if method.whole else np.inf)
    # A start that a step led to may be critical already, and a few conic steps often finish.
    waiting = int(start.step is not None) if exact else _CONIC_PLAIN_STEPS
    momentum = ProximalGradient(model, step_size, settings.aim, patience)
    momentum.begin_at(start, retraction, waiting)
    return Parts(Diagonal(model), retraction, step_size, momentum, 0.0 if exact else np.inf)


def default_step_size(model: Model, settings: Settings, beta: float | None) -> StepSize:
    first, growth = _WHOLE if model.method.whole else _HABITS[model.method.solver]
    return StepSize(model, _free_of_units(settings, growth), beta, first)


def _free_of_units(settings: Settings, growth: float) -> StepRule:
    return StepRule(
        c=settings.c,
        power=1,
        rejected=(_DEEPEST_CUT, settings.eta),
        recovered=(settings.eta, 1),
        accepted=(_DEEPEST_CUT, growth),
        bounds=(settings.beta_min or 0.0, settings.beta_max or np.inf),
        idle_steps=_IDLE_STEPS,
    )
