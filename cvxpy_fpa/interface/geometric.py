"""A solve in log space, told in the user's variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.compat import internals
from cvxpy_fpa.display.iterate import Iterate
from cvxpy_fpa.frontend.grammars import LogSpace
from cvxpy_fpa.numerics.arrays import Array


class GeometricIterate(Iterate):
    """An iterate whose points and objective are the user's. Steps and multipliers are not."""

    def __init__(self, inner: Iterate, space: LogSpace) -> None:
        vars(self).update(vars(inner))
        self._inner, self._space = inner, space
        self.objective = float(_exp(inner.objective))

    @cached_property
    def values(self) -> dict[cp.Variable, Array]:
        return self._space.exponentials(self._inner.values)

    @cached_property
    def center(self) -> dict[cp.Variable, Array]:
        return self._space.exponentials(self._inner.center)

    @cached_property
    def subproblem_values(self) -> dict[cp.Variable, Array]:
        return self._space.exponentials(self._inner.subproblem_values)

    @cached_property
    def anchor(self) -> dict[cp.Variable, Array] | None:
        anchor = self._inner.anchor
        return None if anchor is None else self._space.exponentials(anchor)

    @cached_property
    def multipliers(self) -> dict[cp.Constraint, Any]:
        found = self._inner.multipliers
        return {c: found[log] for c, log in self._space.constraints.items() if log in found}

    def linearised(self, values: Mapping[cp.Variable, Any]) -> Array:
        return self._inner.linearised(self._inner.values | self._space.logarithms(values))


def leave_log_space(problem: cp.Problem, space: LogSpace) -> None:
    """Fill in the user's problem from the solved one. As in CVXPY, duals stay in log space."""
    solved, stats = space.problem.solution, space.problem.solver_stats
    value, values = _exp(solved.opt_val), {}
    if solved.primal_vars:
        values = space.exponentials({v: v.value for v in space.variables.values()})
        for variable, array in values.items():
            variable.save_value(array)
        value = problem.objective.value  # the reduction may only bound it, by a new variable
    found = solved.dual_vars
    duals = {c.id: found[log.id] for c, log in space.constraints.items() if log.id in found}
    extra = dict(stats.extra_stats)
    for table in extra.keys() & {"history", "restarts"}:
        extra[table] = extra[table] | {"objective": _exp(extra[table]["objective"])}
    stats = replace(stats, extra_stats=extra)
    internals.store_result(problem, solved.status, float(value), values, duals, stats)


def _exp(value: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.exp(value)
