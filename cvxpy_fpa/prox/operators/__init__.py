"""Proximable functions and sets on arrays, for the prox path and for splitting alike.

Nothing here knows about CVXPY, or about where in a model a function acts.
"""

from cvxpy_fpa.prox.operators.base import Proximable
from cvxpy_fpa.prox.operators.budgets import L1Ball, NormSumBall, Simplex
from cvxpy_fpa.prox.operators.calculus import Embedded, Embedding, LevelSet
from cvxpy_fpa.prox.operators.ordered import SortedSum, TotalVariation
from cvxpy_fpa.prox.operators.radial import (
    Ellipsoid,
    GroupBalls,
    GroupNorms,
    Radial,
    SecondOrderCones,
)
from cvxpy_fpa.prox.operators.routine import Routine
from cvxpy_fpa.prox.operators.separable import (
    Huber,
    Intervals,
    Kinked,
    Layers,
    Logistic,
    NegativeLog,
    Squared,
    Translated,
)
from cvxpy_fpa.prox.operators.spectral import Spectral

__all__ = [
    "Ellipsoid",
    "Embedded",
    "Embedding",
    "GroupBalls",
    "GroupNorms",
    "Huber",
    "Intervals",
    "Kinked",
    "L1Ball",
    "Layers",
    "LevelSet",
    "Logistic",
    "NegativeLog",
    "NormSumBall",
    "Proximable",
    "Radial",
    "Routine",
    "SecondOrderCones",
    "Simplex",
    "SortedSum",
    "Spectral",
    "Squared",
    "TotalVariation",
    "Translated",
]
