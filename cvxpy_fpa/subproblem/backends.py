"""Two ways to solve a cone program with linear rows and a quadratic cost added."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_fpa import compat
from cvxpy_fpa.algorithms.model import SubproblemFailure
from cvxpy_fpa.algorithms.steps import Clock
from cvxpy_fpa.arrays import Array
from cvxpy_fpa.errors import OptionError
from cvxpy_fpa.subproblem.cone_program import ConeProgram

SMALL_PROGRAM = 60_000  # nonzeros below which Clarabel's threaded factorisation is the slower one


def _clarabel_tolerances(aim: float, enough: float) -> dict[str, float]:
    names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    return dict.fromkeys(names, aim) | {f"reduced_{name}": enough for name in names}


CAUTIOUS_SETTINGS: tuple[dict[str, Any], ...] = (
    {"max_step_fraction": 0.9},
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
)
# At their defaults, solvers leave errors as large as the last steps.
TIGHT_OPTIONS: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 100_000},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 100_000},
    "ECOS": {"abstol": 1e-10, "reltol": 1e-10, "feastol": 1e-10},
    "HIGHS": {"qp_iteration_limit": 10_000},  # its active-set method can cycle
}
TIME_LIMITS = {"SCS": "time_limit_secs", "OSQP": "time_limit", "HIGHS": "time_limit"}


@dataclass(frozen=True)
class Addition:
    """Minimise ``d @ hessian @ d / 2 + slope @ d`` more, with ``matrix @ d + values <= 0``.

    ``d = w - center``, with any extra coordinates after those of ``w``. Equalities come first.
    """

    center: Array
    hessian: sp.coo_array
    slope: Array
    matrix: sp.coo_array
    values: Array
    equalities: int


class Answer(NamedTuple):
    """The step, the rows' multipliers, the duals by constraint id, and the solver's confidence."""

    step: Array
    multipliers: Array
    duals: Callable[[], dict[int, Any]]
    accurate: bool


class ClarabelBackend:
    """Canonicalises once, and then edits the solver's arrays.

    CVXPY's own way to re-solve, vector Parameters, compiles in quadratic time and memory.
    """

    def __init__(self, program: ConeProgram, options: dict[str, Any], clock: Clock) -> None:
        self.options, self.clock = options, clock
        self.form = compat.ConeForm(program.w, program.objective, program.constraints)
        self.known = program.w.size
        self.last = np.zeros(self.form.cost.size)
        self.zoom = 1.0

    def solve(self, addition: Addition) -> Answer:
        """Solve for the step from the last solution, magnified; failing that, for the point."""
        with suppress(SubproblemFailure):
            return self._solve(addition, self.last, self.zoom, _clarabel_tolerances(1e-11, 1e-8))
        for settings in CAUTIOUS_SETTINGS:
            self.clock.check()
            try:
                loose = _clarabel_tolerances(1e-8, 1e-6) | settings
                return self._solve(addition, 0 * self.last, 1.0, loose)
            except SubproblemFailure as error:
                failure = error
            if failure.proven or not (failure.ray is None or addition.hessian.data.any()):
                break
        raise failure

    def _solve(
        self, addition: Addition, last: Array, zoom: float, tight: dict[str, float]
    ) -> Answer:
        form, known = self.form, self.known
        extra = addition.center.size - known
        columns = np.concatenate([form.columns, form.cost.size + np.arange(extra)])
        size = form.cost.size + extra
        origin = np.concatenate([last, np.zeros(extra)])
        origin[columns] = addition.center
        own = origin[: form.cost.size]

        slope = np.concatenate([form.cost + form.hessian @ own, np.zeros(extra)])
        slope[columns] += addition.slope
        added = addition.hessian
        entries = zoom * np.concatenate([form.hessian.data, added.data])
        unit = max(np.abs(slope).max(), np.abs(entries).max())
        rows = np.concatenate([form.hessian.row, columns[added.row]])
        hessian = sp.csc_array(
            (entries / unit, (rows, np.concatenate([form.hessian.col, columns[added.col]]))),
            shape=(size, size),
        )

        # The added rows go where the zero cone ends and the nonnegative cone begins.
        count, seam = addition.values.size, form.zero_rows
        rows = form.matrix.row + count * (form.matrix.row >= seam)
        matrix = sp.csc_array(
            (
                np.concatenate([form.matrix.data, addition.matrix.data]),
                (
                    np.concatenate([rows, addition.matrix.row + seam]),
                    np.concatenate([form.matrix.col, columns[addition.matrix.col]]),
                ),
            ),
            shape=(form.offset.size + count, size),
        )
        offset = np.insert(form.offset - form.matrix @ own, seam, -addition.values) / zoom

        method = (
            "qdldl" if matrix.nnz + hessian.nnz + form.dense_entries < SMALL_PROGRAM else "auto"
        )
        limits = {"time_limit": max(self.clock.remaining(), 1e-3), "direct_solve_method": method}
        options = tight | limits | self.options
        result = form.solve(hessian, slope / unit, matrix, offset, addition.equalities, options)
        status = str(result.status)
        if status not in ("Solved", "AlmostSolved"):
            ray = np.array(result.x)[columns] if status.endswith("DualInfeasible") else None
            proven = status == "PrimalInfeasible"
            raise SubproblemFailure(f"Clarabel ended with {status}", proven, ray)
        move, duals = zoom * np.array(result.x), unit * np.array(result.z)
        self.last = (origin + move)[: form.cost.size]
        self.zoom = float(np.clip(30 * np.abs(move[columns[:known]]).max(), 1e-3, 1.0))
        rest = np.delete(duals, np.s_[seam : seam + count])
        accurate = status == "Solved" and not self.options
        return Answer(move[columns], duals[seam : seam + count], lambda: form.duals(rest), accurate)


class CvxpyBackend:
    """States each subproblem to CVXPY, for any other installed solver."""

    def __init__(
        self, program: ConeProgram, solver: str, options: dict[str, Any], clock: Clock
    ) -> None:
        self.program, self.solver, self.clock = program, solver, clock
        self.options = TIGHT_OPTIONS.get(solver, {}) | options
        if solver == "SCS" and "eps" in options:
            self.options = {"max_iters": 100_000} | options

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
        try:
            data, chain, inverse = compat.problem_data(problem, self.solver, self.options)
        except cp.SolverError as error:
            raise OptionError(
                f"The solver {self.solver} cannot solve this model's subproblem, which has a "
                f"quadratic objective and the model's cones ({error}) Leave out `solver`."
            ) from error
        options = dict(self.options)
        if self.solver in TIME_LIMITS and self.clock.remaining() < np.inf:
            options.setdefault(TIME_LIMITS[self.solver], max(self.clock.remaining(), 1e-3))
        try:
            raw = chain.solve_via_data(problem, data, solver_opts=options)
            result = chain.invert(raw, inverse)
        except cp.SolverError as error:
            raise SubproblemFailure(f"{self.solver} failed: {error}") from error
        except (TypeError, ValueError) as error:
            raise OptionError(f"{self.solver} refused solver_opts: {error}") from error
        if result.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            message = f"{self.solver} ended with {result.status}"
            raise SubproblemFailure(message, result.status == cp.INFEASIBLE)
        point = np.concatenate([np.ravel(result.primal_vars[v.id]) for v in variables])
        multipliers = np.concatenate([[], *(np.ravel(result.dual_vars[row.id]) for row in rows)])
        return Answer(point - addition.center, unit * multipliers, lambda: result.dual_vars, False)
