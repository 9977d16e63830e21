"""The names of the loop's parts. A plan chooses them once, and `presets.py` builds them."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum


class Solver(Enum):
    """Who solves the subproblem."""

    PROX = "prox"
    QP = "QP"
    ADMM = "ADMM"
    CONIC = "conic"


class Hessian(Enum):
    """What the subproblem's quadratic term holds beside the proximal term."""

    NONE = "none"
    EXACT = "exact"


class Retraction(Enum):
    """How a subproblem's solution returns to the feasible set."""

    SLATER = "towards a Slater point"
    MOVING_BALLS = "moving balls"
    NEWTON = "Gauss-Newton"


class Accelerator(Enum):
    """What runs between two steps."""

    NONE = "none"
    EXTRAPOLATION = "extrapolation"
    PROXIMAL_GRADIENT = "accelerated proximal gradient"


@dataclass(frozen=True)
class Method:
    """One choice of the parts.

    Attributes
    ----------
    whole : bool
        Whether the subproblem is the convex problem itself, but for its proximal term.
    """

    solver: Solver
    hessian: Hessian
    retraction: Retraction
    accelerator: Accelerator
    whole: bool = False
