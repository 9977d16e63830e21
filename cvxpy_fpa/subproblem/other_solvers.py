"""A cone program in Clarabel's arrays, through any other installed solver."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.compat import internals
from cvxpy_fpa.compat.reductions import Cone
from cvxpy_fpa.errors import OptionError
from cvxpy_fpa.numerics.arrays import Array, Matrix
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.options import UnfitSolverError, solver_interface
from cvxpy_fpa.solver.subproblem import SubproblemFailure, SubproblemInfeasible

# At their defaults, solvers leave errors as large as the last steps.
TIGHT_OPTIONS: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 100_000},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 100_000},
    "ECOS": {"abstol": 1e-10, "reltol": 1e-10, "feastol": 1e-10},
    "HIGHS": {"qp_iteration_limit": 10_000},  # its active-set method can cycle
}
TIME_LIMITS = {"SCS": "time_limit_secs", "OSQP": "time_limit", "HIGHS": "time_limit"}


def solve_through_cvxpy(
    hessian: Matrix,
    slope: Array,
    matrix: Matrix,
    offset: Array,
    cones: Sequence[Cone],
    solver: str,
    given: dict[str, Any],
    clock: Clock,
) -> tuple[Array, Array]:
    """Return the minimiser with ``offset - matrix @ v`` in the cones, and the rows' duals."""
    options = TIGHT_OPTIONS.get(solver, {}) | given
    if solver == "SCS" and "eps" in given:
        options = {"max_iters": 100_000} | given
    verbose = bool(options.pop("verbose", False))
    v = cp.Variable(slope.size)
    cost = cp.quad_form(v, hessian, assume_PSD=True) / 2 + slope @ v
    stated = list(cone_constraints(v, sp.csr_array(matrix), offset, cones))
    constraints = [c for group, _ in stated for c in group] or [cp.Variable() == 0]  # SCS needs one
    problem = internals.quiet_problem(cp.Minimize(cost), constraints)
    try:
        data, chain, inverse = internals.problem_data(problem, solver_interface(solver), options)
    except cp.SolverError as error:
        raise UnfitSolverError(
            f"The solver {solver} cannot solve this model's subproblem, which has a "
            f"quadratic objective and the model's cones ({error}) Leave out `solver`."
        ) from error
    if solver in TIME_LIMITS and clock.remaining() < np.inf:
        options.setdefault(TIME_LIMITS[solver], max(clock.remaining(), 1e-3))
    try:
        with internals.panics_as_errors():
            raw = chain.solve_via_data(problem, data, verbose=verbose, solver_opts=options)
        result = chain.invert(raw, inverse)
    except cp.SolverError as error:
        raise SubproblemFailure(f"{solver} failed: {error}") from error
    except (TypeError, ValueError, KeyError, AttributeError) as error:
        raise OptionError(f"{solver} refused solver_opts: {error}") from error
    if result.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise SubproblemInfeasible(f"{solver} ended with {result.status}")
    if result.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SubproblemFailure(f"{solver} ended with {result.status}")
    found = result.dual_vars or {}
    if any(group[0].id not in found for group, _ in stated):
        raise UnfitSolverError(
            f"The solver {solver} returns no dual values here, and the method needs them "
            "for each step. Leave out `solver`, or choose one such as SCS."
        )
    duals = [read(np.ravel(found[group[0].id])) for group, read in stated]
    return np.ravel(result.primal_vars[v.id]), np.concatenate([np.empty(0), *duals])


def cone_constraints(
    v: cp.Variable, matrix: Matrix, offset: Array | cp.Expression, cones: Sequence[Cone]
) -> Iterator[tuple[list[cp.Constraint], Callable[[Array], Array]]]:
    """Yield the constraints for each run of like cones, and what reads the first one's dual."""
    start = 0
    for cone, run in groupby(cone for cone in cones if cone.size):
        count = len(list(run))
        for _ in range(count if cone.kind == "psd" else 1):
            stop = start + cone.size * (1 if cone.kind == "psd" else count)
            yield _in_cones(offset[start:stop] - matrix[start:stop] @ v, cone)
            start = stop


def _in_cones(
    slack: cp.Expression, cone: Cone
) -> tuple[list[cp.Constraint], Callable[[Array], Array]]:
    if cone.kind in ("zero", "nonneg"):
        return [-slack == 0 if cone.kind == "zero" else -slack <= 0], np.asarray
    if cone.kind == "psd":
        order = int(np.sqrt(2 * cone.size))
        row, column = np.tril_indices(order)
        places = np.concatenate([row * order + column, column * order + row])
        weights = np.tile(np.where(row == column, 0.5, np.sqrt(0.5)), 2)
        unpack = sp.csr_array((weights, (places, np.tile(np.arange(cone.size), 2))))
        square = cp.reshape(unpack @ slack, (order, order), order="C")
        return [square >> 0], lambda dual: dual @ unpack
    if cone.kind == "power":  # CVXPY lays their duals out in more than one way
        copies = cp.Variable((slack.size // cone.size, cone.size))
        powers = np.tile(cone.powers, (copies.shape[0], 1))
        inside = cp.PowConeND(copies[:, :-1], copies[:, -1], powers, axis=1)
        return [cp.vec(copies, order="C") - slack == 0, inside], np.asarray
    rows = cp.reshape(slack, (-1, cone.size), order="C")
    if cone.kind == "soc":
        return [cp.SOC(rows[:, 0], rows[:, 1:], axis=1)], np.asarray
    return [cp.ExpCone(rows[:, 0], rows[:, 1], rows[:, 2])], np.asarray
