"""The cone program through any installed solver but Clarabel."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa import compat
from cvxpy_fpa.clock import Clock
from cvxpy_fpa.core.subproblem import SubproblemFailure
from cvxpy_fpa.errors import OptionError
from cvxpy_fpa.options import UnfitSolverError, solver_interface
from cvxpy_fpa.subproblem.backends import Addition, Answer
from cvxpy_fpa.subproblem.cone_program import ConeProgram

# At their defaults, solvers leave errors as large as the last steps.
TIGHT_OPTIONS: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 100_000},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 100_000},
    "ECOS": {"abstol": 1e-10, "reltol": 1e-10, "feastol": 1e-10},
    "HIGHS": {"qp_iteration_limit": 10_000},  # its active-set method can cycle
}
ERROR = 1e-9  # of a value in units near one, at these tolerances
TIME_LIMITS = {"SCS": "time_limit_secs", "OSQP": "time_limit", "HIGHS": "time_limit"}


class CvxpyBackend:
    """States each subproblem to CVXPY, for any other installed solver."""

    def __init__(
        self, program: ConeProgram, solver: str, options: dict[str, Any], clock: Clock
    ) -> None:
        self.program, self.solver, self.clock = program, solver, clock
        self.options = TIGHT_OPTIONS.get(solver, {}) | options
        if solver == "SCS" and "eps" in options:
            self.options = {"max_iters": 100_000} | options
        self.verbose = bool(self.options.pop("verbose", False))

    def solve(self, addition: Addition) -> Answer:
        program, split = self.program, addition.equalities
        extra = addition.center.size - program.w.size
        variables = [program.w, cp.Variable(extra)] if extra else [program.w]
        step = cp.hstack(variables) - addition.center
        unit = 1.0
        if program.objective is None:
            unit = max(np.abs(addition.slope).max(), np.abs(addition.hessian.data).max())
        quadratic = cp.quad_form(step, addition.hessian.tocsc() / unit, assume_PSD=True)
        cost = quadratic / 2 + addition.slope / unit @ step
        if program.objective is not None:
            cost += cp.sum(program.objective)
        matrix, values = addition.matrix.tocsr(), addition.values
        rows = [matrix[:split] @ step + values[:split] == 0] if split else []
        if split < values.size:
            rows.append(matrix[split:] @ step + values[split:] <= 0)
        problem = compat.quiet_problem(cp.Minimize(cost), program.constraints + rows)
        interface = solver_interface(self.solver)
        try:
            data, chain, inverse = compat.problem_data(problem, interface, self.options)
        except cp.SolverError as error:
            raise UnfitSolverError(
                f"The solver {self.solver} cannot solve this model's subproblem, which has a "
                f"quadratic objective and the model's cones ({error}) Leave out `solver`."
            ) from error
        options = dict(self.options)
        if self.solver in TIME_LIMITS and self.clock.remaining() < np.inf:
            options.setdefault(TIME_LIMITS[self.solver], max(self.clock.remaining(), 1e-3))
        try:
            with compat.panics_as_errors():
                raw = chain.solve_via_data(problem, data, verbose=self.verbose, solver_opts=options)
            result = chain.invert(raw, inverse)
        except cp.SolverError as error:
            raise SubproblemFailure(f"{self.solver} failed: {error}") from error
        except (TypeError, ValueError, KeyError, AttributeError) as error:
            raise OptionError(f"{self.solver} refused solver_opts: {error}") from error
        if result.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SubproblemFailure(f"{self.solver} ended with {result.status}")
        duals = result.dual_vars or {}
        if any(row.id not in duals for row in rows) or (program.constraints and not duals):
            raise UnfitSolverError(
                f"The solver {self.solver} returns no dual values here, and the method needs them "
                "for each step. Leave out `solver`, or choose one such as SCS."
            )
        point = np.concatenate([np.ravel(result.primal_vars[v.id]) for v in variables])
        multipliers = np.concatenate([[], *(np.ravel(duals[row.id]) for row in rows)])
        gap = unit * (ERROR if result.status == cp.OPTIMAL else np.sqrt(ERROR))
        duals = {key: unit * np.asarray(dual) for key, dual in duals.items()}
        return Answer(point - addition.center, unit * multipliers, lambda: duals, gap)
