"""The root of a decreasing function of one variable, from a warm start."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cvxpy_fpa.numerics.arrays import EPSILON

T = TypeVar("T")
MOST_EVALUATIONS = 200  # enough to bisect a double's whole range
FLAT_GROWTH, MOST_GROWTH = 8, 1e4  # of the step, before there is a bracket
WIDE_BRACKET = 1e-3  # ends in a smaller ratio are bisected on a logarithmic scale


class Probe(NamedTuple, Generic[T]):
    """A function's ``value`` at ``t``, the size below which it counts as zero, and a by-product."""

    t: float
    value: float
    tolerance: float
    result: T


def decreasing_root(
    probe: Callable[[float], Probe[T]],
    guess: float,
    slope: float,
    upper: float,
    at_zero: Probe[T] | None = None,
) -> tuple[Probe[T], float]:
    """Find the root on ``[0, upper]``, or the end nearest to it, by safeguarded secant steps.

    Bracketing solvers would discard the guess and the slope, which usually leave two or three
    evaluations to do.

    Returns
    -------
    Probe, float
        The root, and the size of the slope there for the next call.
    """
    low, high, previous = at_zero, None, at_zero
    t, step = min(max(guess, 0.0), upper), 0.0
    widths = [np.inf, np.inf, np.inf]
    for _ in range(MOST_EVALUATIONS):
        here = probe(t)
        if abs(here.value) <= here.tolerance or t == (upper if here.value > 0 else 0.0):
            return here, slope
        low, high = (here, high) if here.value > 0 else (low, here)
        flat = False
        if previous is not None:
            secant = (previous.value - here.value) / (t - previous.t)
            flat = not 0 < secant < np.inf
            slope = slope if flat else secant
        previous, move = here, here.value / slope

        if high is None or low is None:
            least = FLAT_GROWTH * step if flat else 4 * EPSILON * t
            step = min(max(abs(move), least), MOST_GROWTH * step or np.inf)
            t = min(t + step, upper) if high is None else max(t - step, 0.0)
            continue
        widths.append(high.t - low.t)
        if widths[-1] <= 4 * EPSILON * high.t:
            break
        t += move
        if flat or not low.t < t < high.t or widths[-1] > widths[-4] / 2:
            wide = 0 < low.t < WIDE_BRACKET * high.t
            t = float(np.sqrt(low.t * high.t)) if wide else (low.t + high.t) / 2
    return high or here, slope
