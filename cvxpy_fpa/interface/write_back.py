"""An outcome, told in CVXPY's terms."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats

from cvxpy_fpa.compat import internals
from cvxpy_fpa.frontend import Analysis
from cvxpy_fpa.frontend.duals import as_written
from cvxpy_fpa.interface.outcome import Outcome
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.solver.steps import Stop

_LIMITS = (Stop.MAX_ITER, Stop.TIME_LIMIT, Stop.CALLBACK, Stop.INTERRUPTED, Stop.PAUSED)
_STATUSES = {
    Stop.CONVERGED: cp.OPTIMAL,
    Stop.DIVERGED: cp.UNBOUNDED,
    Stop.SEEMS_UNBOUNDED: cp.UNBOUNDED_INACCURATE,
}


def status_of(outcome: Outcome) -> str:
    if outcome.z is None:
        return cp.INFEASIBLE if outcome.stop is Stop.INFEASIBLE else cp.INFEASIBLE_INACCURATE
    if outcome.stop in _LIMITS:
        return cp.USER_LIMIT
    return _STATUSES.get(outcome.stop, cp.OPTIMAL_INACCURATE)


def warning_for(outcome: Outcome) -> str | None:
    """Return what the user should know about an inaccurate status."""
    status, why = status_of(outcome), outcome.detail or outcome.stop.value.replace("_", " ")
    if status == cp.INFEASIBLE_INACCURATE:
        return (
            f"No feasible point was found ({why}), which does not prove that there is none. Set "
            "variable.value to a feasible point, try restarts=20, or check the constraints' levels."
        )
    if status == cp.UNBOUNDED_INACCURATE:
        return (
            "The objective seems to fall without bound, along a nearly feasible ray or towards "
            "the edge of a domain. Bound the variables to find out which of them runs away."
        )
    if status == cp.OPTIMAL_INACCURATE:
        return (
            f"The solution may be inaccurate ({why}): it is feasible, but its KKT residual is "
            f"{outcome.residual:.1e}. Try a larger tol, another start or another subproblem."
        )
    return None


def write_back(
    problem: cp.Problem, analysis: Analysis | None, outcome: Outcome, method: str, elapsed: float
) -> None:
    """Fill in the problem's value, status, variables, duals and statistics.

    ``analysis`` is None if the time limit passed before it was complete.
    """
    status, value = status_of(outcome), outcome.value
    values: dict[cp.Variable, Array] = {}
    duals: dict[int, Any] = {}
    if status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
        value = -np.inf
    elif analysis is not None and status == cp.INFEASIBLE:
        # The multiplier of a cone's inequality is not the cone's.
        proof = {k: v for k, v in outcome.duals.items() if analysis.items[k].gauge is None}
        duals = _by_constraint(analysis, proof)
    elif analysis is not None and outcome.z is not None:
        flat = outcome.duals
        with np.errstate(all="ignore"):
            values = analysis.values(outcome.z)
            if analysis.elimination is not None and (flat or outcome.stop is Stop.CONVERGED):
                flat = flat | analysis.elimination.duals(analysis.compiler, outcome.z, flat)
        duals = _by_constraint(analysis, flat)

    extra = {
        "subproblem": outcome.subproblem,
        "stop_reason": outcome.stop.value,
        "kkt_residual": outcome.residual,
        "history": outcome.history,
        "handover": outcome.handover or None,
        **outcome.extra,
    }
    iterations = len(outcome.history["k"])
    stats = SolverStats(
        method.upper(), elapsed - outcome.setup_time, outcome.setup_time, iterations, extra
    )
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    internals.store_result(problem, status, sign * float(value), values, duals, stats)


def _by_constraint(analysis: Analysis, flat: dict[int, Array]) -> dict[int, Any]:
    duals: dict[int, Any] = {}
    for k, dual in flat.items():
        item = analysis.items[k]
        # A constraint that is listed twice has one dual value, the sum.
        if item.source is not None:
            duals[item.source.id] = duals.get(item.source.id, 0.0) + as_written(item, dual)
    return duals
