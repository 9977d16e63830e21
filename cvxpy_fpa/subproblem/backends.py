"""Solves a cone program with linear rows and a quadratic cost added, and measures the answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.compat import internals
from cvxpy_fpa.compat.reductions import Cone, cones_of
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.solver.subproblem import Subgradient, SubproblemFailure, SubproblemInfeasible
from cvxpy_fpa.subproblem.cone_program import ConeProgram
from cvxpy_fpa.subproblem.other_solvers import solve_through_cvxpy
from cvxpy_fpa.subproblem.recession import has_improving_ray

SMALL_PROGRAM = 60_000  # nonzeros below which Clarabel's threaded factorisation is the slower one
FAR = 1e4  # in lengths of the step; a row further off would drown the others in rounding


def _step_unit(reach: float) -> float:
    """Return the unit of a step. Below a thousandth, curved cones would drown it in rounding."""
    return float(np.clip(30 * reach, 1e-3, 1.0))


def _tolerances(aim: float, enough: float) -> dict[str, float]:
    names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    return dict.fromkeys(names, aim) | {f"reduced_{name}": enough for name in names}


# At their defaults, solvers leave errors as large as the last steps.
TIGHT = _tolerances(1e-11, 1e-8)
CAUTIOUS: tuple[dict[str, Any], ...] = (
    _tolerances(1e-8, 1e-6) | {"max_step_fraction": 0.9},
    _tolerances(1e-8, 1e-6) | {"max_step_fraction": 0.8, "equilibrate_enable": False},
)


@dataclass(frozen=True)
class Addition:
    """Minimise ``d @ hessian @ d / 2 + slope @ d`` more, with ``matrix @ d + values <= 0``.

    ``d = w - center``, with any extra coordinates after those of ``w``. Equalities come first.
    ``held`` marks the rows that belong to C. ``reach`` is about the largest entry of ``d``, if
    that is known beforehand. ``whole`` says that no proximal term limits ``d``.
    """

    center: Array
    hessian: sp.coo_array
    slope: Array
    matrix: sp.coo_array
    values: Array
    equalities: int
    held: Array
    reach: float | None = None
    whole: bool = False


class Answer(NamedTuple):
    """The step, the rows' multipliers, the duals by constraint id, and the value's error.

    ``subgradient`` is that of the cone program and the held rows, as a function of ``w``.
    """

    step: Array
    multipliers: Array
    duals: Callable[[], dict[int, Any]]
    error: float
    subgradient: Callable[[], Subgradient]


class _Arrays(NamedTuple):
    """Minimise ``d @ hessian @ d / 2 + slope @ d`` with ``offset - matrix @ d`` in the cones.

    ``d`` is the move from ``origin``, and ``columns`` says where the addition's unknowns are.
    """

    hessian: sp.csc_array
    slope: Array
    matrix: sp.csc_array
    offset: Array
    cones: list[Cone]
    origin: Array
    columns: Array


def _cost_unit(arrays: _Arrays, unit: float) -> float:
    """Return the largest slope over a move of this unit."""
    curvature = np.abs(arrays.hessian.data).max(initial=0)
    return float(max(np.abs(arrays.slope).max(), unit * curvature)) or 1.0


class ConicBackend:
    """Canonicalises once, and then edits the solver's arrays.

    CVXPY's own way to re-solve, vector Parameters, compiles in quadratic time and memory. The
    unknown is the magnified step from the last solution, as in iterative refinement.
    """

    def __init__(
        self, program: ConeProgram, solver: str, options: dict[str, Any], clock: Clock
    ) -> None:
        self.solver, self.options, self.clock = solver, options, clock
        self.form = internals.ConeForm(
            program.w, program.objective, program.constraints, program.hessian
        )
        self.known = program.w.size
        self.last = np.zeros(self.form.cost.size)
        self.unit = 1.0

    def solve(self, addition: Addition) -> Answer:
        """Solve for the step from the last solution, magnified; failing that, for the point."""
        unit = self.unit if addition.reach is None else _step_unit(addition.reach)
        attempts = [(self.last, unit, TIGHT), *((0 * self.last, 1.0, each) for each in CAUTIOUS)]
        *first, final = attempts if self.solver == "CLARABEL" else attempts[:1]
        for attempt in first:
            try:
                return self._solve(addition, *attempt)
            except SubproblemFailure as failure:
                if addition.whole and str(failure).endswith("Infeasible"):
                    raise  # a verdict on the model, which no setting changes
            self.clock.check()
        return self._solve(addition, *final)

    def is_unbounded(self, addition: Addition) -> bool:
        """Whether the cost falls along a ray of the program, to within the data's rounding."""
        hessian, slope, matrix, _, cones, *_ = self._arrays(addition, 0 * self.last)

        def search(hessian: Any, slope: Array, matrix: Any, offset: Array) -> Any:
            limits = {"time_limit": max(self.clock.remaining(), 1e-3)}
            return self.form.solve(hessian, slope, matrix, offset, addition.equalities, limits)

        return has_improving_ray(hessian, slope, matrix, cones, search, self.clock)

    def _arrays(self, addition: Addition, last: Array) -> _Arrays:
        form, extra = self.form, addition.center.size - self.known
        columns = np.concatenate([form.columns, form.cost.size + np.arange(extra)])
        size = form.cost.size + extra
        origin = np.concatenate([last, np.zeros(extra)])
        origin[columns] = addition.center
        own = origin[: form.cost.size]

        slope = np.concatenate([form.cost + form.hessian @ own, np.zeros(extra)])
        slope[columns] += addition.slope
        added = addition.hessian
        hessian = sp.csc_array(
            (
                np.concatenate([form.hessian.data, added.data]),
                (
                    np.concatenate([form.hessian.row, columns[added.row]]),
                    np.concatenate([form.hessian.col, columns[added.col]]),
                ),
            ),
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
        offset = np.insert(form.offset - form.matrix @ own, seam, -addition.values)
        zero, nonneg, *curved = cones_of(form)
        zero = zero._replace(size=zero.size + addition.equalities)
        nonneg = nonneg._replace(size=nonneg.size + count - addition.equalities)
        return _Arrays(hessian, slope, matrix, offset, [zero, nonneg, *curved], origin, columns)

    def _solve(
        self, addition: Addition, last: Array, unit: float, settings: dict[str, Any]
    ) -> Answer:
        arrays, form = self._arrays(addition, last), self.form
        hessian, slope, matrix, offset, (zero, nonneg, *_), origin, columns = arrays
        # Far inequalities are moved in. That changes nothing unless one of them binds.
        lengths = np.zeros(offset.size)
        np.maximum.at(lengths, matrix.indices, np.abs(matrix.data))
        lengths[(lengths == 0) & (offset > 0)] = 1.0
        lengths[: zero.size] = lengths[zero.size + nonneg.size :] = np.inf
        while True:
            limits = (FAR**2 if addition.whole else FAR) * unit * lengths
            far = offset > limits
            move, duals = self._call(arrays, np.minimum(offset, limits), unit, settings)
            # A row binds if its multiplier outweighs its slack, each in its own scale.
            pressures = duals[far] * lengths[far] / _cost_unit(arrays, unit)
            if (pressures <= np.abs(1 - (matrix @ move)[far] / limits[far])).all():
                break
            self.clock.check()
            unit *= FAR
        duals[far] = 0.0

        # The duality gap, and what the dual residual would gain over the point's own length.
        slacks = np.where(far, 0.0, offset - matrix @ move)
        residual = hessian @ move + slope + duals @ matrix
        error = abs(duals @ slacks) + np.abs(residual) @ np.maximum(np.abs(move), unit)
        if not np.isfinite(error):
            raise SubproblemFailure(f"{self.solver} returned numbers that are not finite")
        point = self.last = (origin + move)[: form.cost.size]
        self.unit = _step_unit(np.abs(move[columns[: self.known]]).max())
        added = np.s_[form.zero_rows : form.zero_rows + addition.values.size]

        def subgradient() -> Subgradient:
            held, bend = duals.copy(), form.hessian @ point
            held[added] *= addition.held
            vector = (held @ matrix)[: point.size] + form.cost + bend
            terms = (np.abs(held) @ abs(matrix))[: point.size] + np.abs(form.cost) + np.abs(bend)
            # The unknowns that CVXPY added are minimised out, which is exact if they balance.
            imbalance = np.delete(np.abs(vector * point), form.columns).sum()
            value = float((form.cost + bend / 2) @ point + form.constant - held @ slacks)
            return Subgradient(vector[form.columns], terms[form.columns], value, imbalance)

        own = np.delete(duals, added)
        return Answer(move[columns], duals[added], lambda: form.duals(own), error, subgradient)

    def _call(
        self, arrays: _Arrays, offset: Array, unit: float, settings: dict[str, Any]
    ) -> tuple[Array, Array]:
        """Return the move and the duals. The solver sees a move and a cost of about one."""
        form, matrix = self.form, arrays.matrix
        cost = _cost_unit(arrays, unit)
        scaled = arrays.hessian * (unit / cost), arrays.slope / cost, matrix, offset / unit
        if self.solver == "CLARABEL":
            small = matrix.nnz + arrays.hessian.nnz + form.dense_entries < SMALL_PROGRAM
            options = settings | {
                "time_limit": max(self.clock.remaining(), 1e-3),
                "direct_solve_method": "qdldl" if small else "auto",
            }
            equalities = arrays.cones[0].size - form.zero_rows
            result = form.solve(*scaled, equalities, options | self.options)
            if str(result.status) in ("PrimalInfeasible", "AlmostPrimalInfeasible"):
                raise SubproblemInfeasible(f"Clarabel ended with {result.status}")
            if str(result.status) not in ("Solved", "AlmostSolved"):
                raise SubproblemFailure(f"Clarabel ended with {result.status}")
            move, duals = np.array(result.x), np.array(result.z)
        else:
            move, duals = solve_through_cvxpy(
                *scaled, arrays.cones, self.solver, self.options, self.clock
            )
        return unit * move, cost * duals
