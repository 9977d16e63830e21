"""How the last solve of a two-variable problem began, so that ``plot_path`` can show it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxpy_fpa.display.trial import Values, is_complete, present_values
from cvxpy_fpa.numerics.arrays import dense

_NOT_REPLAYED = ("callback", "executor", "restarts", "time_limit", "verbose", "solver_verbose")
_LAST: WeakKeyDictionary[cp.Problem, tuple[Values, dict[str, Any]]] = WeakKeyDictionary()


def remember(problem: cp.Problem, options: Mapping[str, Any]) -> None:
    """Note the start and the options of a solve that is about to begin."""
    kept = {name: value for name, value in options.items() if name not in _NOT_REPLAYED}
    start = {v: None if value is None else value.copy() for v, value in recall(problem)[0].items()}
    _LAST[problem] = start, kept


def recall(problem: cp.Problem) -> tuple[Values, dict[str, Any]]:
    """Return the variables' values or, if they are a solution, the start and options behind it."""
    values = present_values(problem)
    if not holds_solution(problem):
        return values, {}
    return _LAST.get(problem, (dict.fromkeys(values), {}))


def holds_solution(problem: cp.Problem) -> bool:
    """Whether the variables still hold what the problem's last solve left in them."""
    values = present_values(problem)
    if problem.solution is None or not is_complete(values):
        return False
    solved = problem.solution.primal_vars
    return all(np.array_equal(np.asarray(x), dense(solved.get(v.id))) for v, x in values.items())
