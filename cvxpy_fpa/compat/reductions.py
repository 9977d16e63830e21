"""Uses of the plumbing of CVXPY's reductions. Contract tests pin each of them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solvers.solver import Solver

from cvxpy_fpa.compat.internals import ConeForm, panics_as_errors, problem_data, reserve_ids


class Cone(NamedTuple):
    """Consecutive rows in one cone. ``powers`` are the exponents of a power cone."""

    kind: str
    size: int
    powers: Any = None


def cones_of(form: ConeForm) -> list[Cone]:
    """Return the cones of a form's rows, in order."""
    dims = form._dims
    return [
        Cone("zero", dims.zero),
        Cone("nonneg", dims.nonneg),
        *(Cone("soc", size) for size in dims.soc),
        *(Cone("psd", order * (order + 1) // 2) for order in dims.psd),
        *[Cone("exp", 3)] * dims.exp,
        *(Cone("power", 3, [power, 1 - power]) for power in dims.p3d),
        *(Cone("power", len(powers) + 1, powers) for powers in dims.pnd),
    ]


def to_log_space(problem: cp.Problem) -> tuple[cp.Problem, dict, dict, dict]:
    """Return a geometric program's convex form, and its variables, Parameters and constraints.

    The three map the user's objects to those that stand for them.
    """
    reserve_ids([*problem.variables(), *problem.parameters(), *problem.constraints])
    reduction = Dgp2Dcp()
    convex, inverse = reduction.apply(problem)
    methods, by_id = reduction.canon_methods, {c.id: c for c in convex.constraints}
    for variable, logarithm in methods._variables.items():
        logarithm._name = f"log_{variable.name()}"
    constraints = {c: by_id[inverse.cons_id_map[c.id]] for c in problem.constraints}
    return convex, methods._variables, methods._parameters, constraints


def is_solver(value: Any) -> bool:
    """Whether a value is an instance of one of CVXPY's solver interfaces, or of the user's."""
    return isinstance(value, Solver)


def refusal_of(solver: Any, options: Mapping[str, Any]) -> Exception | None:
    """Return the error with which a solver refuses these options on a tiny problem, if any."""
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1])
    try:
        data, chain, _ = problem_data(problem, solver, {})
        with panics_as_errors():
            chain.solve_via_data(problem, data, solver_opts=dict(options))
    except Exception as error:  # each solver has classes of its own
        return error
    return None
