"""Trial solves that leave the user's problem as it was."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import cvxpy as cp

from cvxpy_fpa.compat import internals
from cvxpy_fpa.errors import require_problem
from cvxpy_fpa.numerics.arrays import Array

Values = Mapping[cp.Variable, Array | None]


@contextmanager
def trial(problem: cp.Problem, start: Values) -> Iterator[cp.Problem]:
    """Yield a twin of the problem, set to a start. The values and duals are put back afterwards."""
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    restore = internals.saved_values(problem.variables() + duals)
    try:
        for variable, value in start.items():
            variable.save_value(None if value is None else value.copy())
        yield cp.Problem(problem.objective, problem.constraints)
    finally:
        restore()


def present_values(problem: cp.Problem) -> Values:
    require_problem(problem)
    return {variable: internals.stored_value(variable) for variable in problem.variables()}


def is_complete(values: Values) -> bool:
    return all(value is not None for value in values.values())
