"""What the starts learn from each other: where to look, when to give up, and who has won.

Each rule reads only objectives and counts of iterates, so no executor can change its verdict.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cvxpy_fpa.interface.outcome import Outcome
from cvxpy_fpa.numerics.arrays import EPSILON, Array
from cvxpy_fpa.solver.steps import STALLED, Stop

FIRST_HOP = 4  # the starts before this are all fresh, so that the best is worth perturbing
_HOP_LAG, _LONGEST_LAG = 4, 16  # a hop skips one in four earlier starts, which may still be running
TURN = 200  # iterates after which a start waits until the others have had theirs
FAIR_TRIAL = 25  # iterates before a start may be dropped; most second-order runs are over by then
_FORECAST = 4  # gain to come, in gains of the run's latter half; an error like k**-0.3 leaves this
_SAME_START = 1e-9  # relative difference below which the earlier of two starts wins


def predecessors(number: int) -> int:
    """Return how many starts must be over before this one perturbs their best. 0 is a fresh start.

    It does not wait for those just before it, so that several can run at once.
    """
    if number < FIRST_HOP or number % 2:
        return 0
    return number - min(number // _HOP_LAG, _LONGEST_LAG)


def in_order_of_readiness(total: int) -> Iterator[int]:
    """Yield the restarts' numbers: the fresh ones, and then those that wait for others."""
    yield from (number for number in range(1, total) if not predecessors(number))
    yield from (number for number in range(1, total) if predecessors(number))


def centre(outcomes: Mapping[int, Outcome], number: int) -> Array | None:
    """Return the point that a start perturbs, if it does."""
    known = {k: o for k, o in outcomes.items() if k < predecessors(number)}
    return known[winner(known)].z if known else None


def bar(outcomes: Mapping[int, Outcome]) -> float:
    """Return the value that a descent must be heading for: the best, and what an escape may add."""
    if not outcomes:
        return np.inf
    best = outcomes[winner(outcomes)]
    escape_gain = max(
        outcome.escape_gain for outcome in outcomes.values() if outcome.stop is not Stop.DROPPED
    )
    return best.value + best.resolution + escape_gain


def trails(values: Sequence[float] | Array, level: float) -> bool:
    """Whether a descent would stay above the level, even with several times its recent gain."""
    if len(values) < FAIR_TRIAL:
        return False
    recent = values[len(values) // 2] - values[-1]
    return bool(values[-1] - _FORECAST * recent > level)


def judged(outcome: Outcome, level: float, sign: int, since: int = 0) -> Outcome:
    """Cut a result off where it first trailed, as a run that knew the level would have been."""
    values = sign * outcome.history["objective"]
    for k in range(since, values.size + 1):
        if trails(values[:k], level):
            history = {name: column[:k] for name, column in outcome.history.items()}
            return replace(outcome, stop=Stop.DROPPED, history=history, z=None, value=values[k - 1])
    return outcome


def winner(outcomes: Mapping[int, Outcome]) -> int:
    """Return the number of the winning start."""
    feasible = {k: o for k, o in outcomes.items() if o.z is not None}
    unbounded = [k for k, o in feasible.items() if o.stop is Stop.DIVERGED]
    # A stalled start must beat a certified one by more than the tolerance.
    values = {
        k: o.value + o.resolution * (o.stop in STALLED)
        for k, o in feasible.items()
        if np.isfinite(o.value)
    }
    if unbounded or not values:
        proofs = [k for k, o in outcomes.items() if o.stop is Stop.INFEASIBLE]
        return min(unbounded or feasible or proofs or outcomes)
    least, typical = min(values.values()), float(np.median(np.abs(list(values.values()))))
    level = least + _SAME_START * abs(least) + EPSILON * typical
    tied = [k for k, o in feasible.items() if values.get(k, o.value) <= level]
    return min(tied, key=lambda k: (feasible[k].stop is not Stop.CONVERGED, k))


def lowest(outcomes: Mapping[int, Outcome]) -> int:
    """Return the number of the start with the least value, if any has a point."""
    feasible = [k for k, o in outcomes.items() if o.z is not None]
    return min(feasible, key=lambda k: (outcomes[k].value, k), default=winner(outcomes))


def ranks(outcomes: Mapping[int, Outcome]) -> dict[int, int]:
    """Number the distinct values at which starts converged, from 1 for the best."""
    converged = sorted((o.value, k) for k, o in outcomes.items() if o.stop is Stop.CONVERGED)
    found, rank, level = {}, 0, -np.inf
    for value, k in converged:
        if value > level:
            rank, level = rank + 1, value + outcomes[k].resolution
        found[k] = rank
    return found
