"""The subproblem for any DCP P1 and C, through a conic solver."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import Array, Point, scale_columns, scale_rows
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.solver.subproblem import (
    Curvature,
    LocalModel,
    Minimiser,
    Slacks,
    Subgradient,
    SubproblemFailure,
)
from cvxpy_fpa.subproblem.backends import Addition, ConicBackend
from cvxpy_fpa.subproblem.cone_program import ConeProgram, ConicParts
from cvxpy_fpa.subproblem.polyhedron import Polyhedron

RESCALE_AFTER = 100.0  # the program is restated once the point has grown or shrunk this much
CLEAR_VIOLATION = 1e-9  # a smaller one is not worth a projection


@dataclass(frozen=True)
class ConicSetup:
    """Everything but the parts. ``polyhedron`` includes the variables' own ``bounds``.

    ``project`` is the exact projection on C, if there is one. If the subproblem is the ``whole``
    problem, the first solve leaves out the proximal term, which would bias its multipliers.
    """

    polyhedron: Polyhedron
    bounds: tuple[Array, Array]
    set_violation: Callable[[Point], float]
    length: float
    origin: Array
    solver: str
    solver_opts: dict[str, Any]
    clock: Clock
    project: Callable[[Array], Array] | None
    whole: bool = False


class ConicSubproblem:
    """Adds the linearised rows and the proximal term to a program that is built once."""

    longest_step = 1e5
    systems = 0

    def __init__(self, parts: ConicParts, setup: ConicSetup, metric: Array) -> None:
        self.parts, self.setup, self.metric = parts, setup, metric
        self.accuracy = 1e-11 if setup.solver == "CLARABEL" else 1e-9
        self._length, self._failed = np.nan, False
        self._untried = setup.whole
        self._stated_at: Point | None = None
        self._without_rows: ConicSubproblem | None = None

    def solve(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float = 0.0,
        slacks: Slacks | None = None,
    ) -> Minimiser:
        if not local.values.size and self.parts.lifted:
            if self._without_rows is None:
                parts = replace(self.parts, lifted=())
                self._without_rows = ConicSubproblem(
                    parts, replace(self.setup, whole=False), self.metric
                )
            return self._without_rows.solve(local, curvature, beta)
        stale, self._failed = self._failed and self._stated_at is not local.center, True
        # After a failure the atoms' sizes may have drifted, so the program is stated anew.
        self._length = np.nan if stale else self._length
        slacks = slacks or Slacks(sp.coo_array((local.values.size, 0)))
        found = None
        if self._untried and not slacks.matrix.shape[1]:
            self._untried = False
            with suppress(SubproblemFailure):  # the problem may be unbounded
                found = self._solve(local, curvature, np.inf, margins, slacks)
        found = found or self._solve(local, curvature, beta, margins, slacks)
        self._failed = False
        return found

    def _prepare(self, center: Point) -> None:
        setup = self.setup
        length = np.sqrt(np.mean(self.metric * (center.z - setup.origin) ** 2))
        length = max(length, 1e-3 * setup.length) if length > 1e-5 * setup.length else setup.length
        if 1 / RESCALE_AFTER < length / self._length < RESCALE_AFTER:
            return
        self._length, self._stated_at = length, center
        self.program = ConeProgram(self.parts, center, length / np.sqrt(self.metric))
        self.backend = ConicBackend(self.program, setup.solver, setup.solver_opts, setup.clock)

    def is_unbounded(self, local: LocalModel) -> bool:
        """Whether the subproblem has an improving ray once its proximal term is dropped."""
        no_slacks = Slacks(sp.coo_array((local.values.size, 0)))
        addition, *_ = self._addition(local, Curvature(self.metric), np.inf, 0.0, no_slacks)
        return self.backend.is_unbounded(addition)

    def _addition(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float,
        loosening: Slacks,
    ) -> tuple[Addition, Array, Array]:
        """Return what the step adds to the program, with each row's place and norm."""
        slacks, price = sp.coo_array(loosening.matrix), loosening.price
        center, setup = local.center.z, self.setup
        self._prepare(local.center)
        program, polyhedron = self.program, setup.polyhedron
        units, size, count = program.units, center.size, local.values.size
        known, extra = program.w.size, slacks.shape[1]
        signed = 0 if price is None else extra

        # Start each bound on a lifted row at that row's value.
        lift, held = program.lift, local.constraints.values(local.center) - local.values
        held = np.where(np.isfinite(held), held, 0.0)
        bounds = held[lift.row] / lift.data
        origin = np.concatenate([center / units, bounds, np.zeros(extra)])
        held = np.bincount(lift.row, held[lift.row], minlength=count)
        values = np.concatenate(
            [
                polyhedron.matrix @ center + polyhedron.offset,
                local.values + held + margins,
                np.zeros(signed),
            ]
        )

        # The rows: C's affine ones, the linearised ones, and the slacks' signs.
        affine, jacobian, first = polyhedron.triplets, sp.coo_array(local.jacobian), polyhedron.size
        signs = np.arange(signed)
        row = np.concatenate(
            [
                affine.row,
                first + jacobian.row,
                first + lift.row,
                first + slacks.row,
                first + count + signs,
            ]
        )
        column = np.concatenate(
            [affine.col, jacobian.col, size + lift.col, known + slacks.col, known + signs]
        )
        data = np.concatenate(
            [
                affine.data * units[affine.col],
                jacobian.data * units[jacobian.col],
                lift.data,
                -slacks.data,
                -np.ones(signed),
            ]
        )
        norms = 1e-6 * np.maximum(values, 0)
        np.maximum.at(norms, row, np.abs(data))
        norms[norms == 0] = 1.0
        equality = np.concatenate(
            [polyhedron.equality, local.constraints.equality, np.zeros(signed, bool)]
        )
        order = np.argsort(~equality, kind="stable")
        place = np.argsort(order)
        shape = (values.size, known + extra)
        matrix = sp.coo_array((data / norms[row], (place[row], column)), shape=shape)

        slope = np.concatenate(
            [local.slope * units, np.zeros(known - size), np.full(extra, price or 0.0)]
        )
        addition = Addition(
            origin,
            self._hessian(curvature, beta, known, extra, squared=price is None),
            slope / program.cost_unit,
            matrix,
            (values / norms)[order],
            int(equality.sum()),
            order < first,
            whole=beta == np.inf,
        )
        if not (self.parts.objective or extra or local.slope.any()):
            # A projection moves about as far as its centre is outside.
            broken = np.where(equality, np.abs(values), values) / norms
            reach = max(broken.max(initial=0), setup.set_violation(local.center))
            addition = replace(addition, reach=reach)
        if not np.isfinite(addition.values.sum() + addition.slope.sum() + data.sum()):
            raise SubproblemFailure("the subproblem's data is not finite")
        return addition, place, norms

    def _solve(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float,
        loosening: Slacks,
    ) -> Minimiser:
        addition, place, norms = self._addition(local, curvature, beta, margins, loosening)
        program, polyhedron = self.program, self.setup.polyhedron
        units, cost, size, known = (
            program.units,
            program.cost_unit,
            program.units.size,
            program.w.size,
        )
        answer = self.backend.solve(addition)
        solved = local.center.z + units * answer.step[:size]
        point = self._inside(Point(np.clip(solved, *self.setup.bounds)))
        of_sets, of_rows, _ = np.split(
            cost * answer.multipliers[place] / norms,
            np.cumsum([polyhedron.size, local.values.size]),
        )
        of_rows = np.where(local.constraints.equality, of_rows, np.maximum(of_rows, 0))

        def set_duals() -> dict[Any, Array]:
            return polyhedron.duals(of_sets) | program.duals(answer.duals(), cost)

        def subgradient() -> Subgradient:
            found, bounds = answer.subgradient(), (addition.center + answer.step)[size:known]
            vector, prices = (
                cost * found.vector[:size] / units,
                of_rows[program.lift.row] * program.lift.data,
            )
            value = cost * (found.value or 0.0) + prices @ bounds + vector @ (point.z - solved)
            gap = cost * found.gap + np.abs(cost * found.vector[size:] + prices) @ np.abs(bounds)
            return Subgradient(vector, cost * np.asarray(found.terms)[:size] / units, value, gap)

        error, slacks = cost * answer.error, answer.step[known:]
        return Minimiser(point, of_rows, set_duals, error, slacks=slacks, subgradient=subgradient)

    def _inside(self, point: Point) -> Point:
        """Return the exact projection on C, if there is one and the point is clearly outside."""
        project = self.setup.project
        outside = project is not None and self.setup.set_violation(point) > CLEAR_VIOLATION
        return Point(project(point.z)) if project and outside else point

    def _hessian(
        self, curvature: Curvature, beta: float, known: int, extra: int, squared: bool
    ) -> sp.coo_array:
        units = self.program.units
        row = column = np.concatenate([np.arange(units.size), known + np.arange(extra * squared)])
        data = np.concatenate([curvature.metric * units**2 / beta, np.ones(extra * squared)])
        if curvature.second_order:
            rows = curvature.rows
            whole = curvature.hessian if rows is None else rows.T @ rows
            added = sp.coo_array(scale_rows(scale_columns(whole, units), units))
            row, column = np.append(row, added.row), np.append(column, added.col)
            data = np.append(data, added.data)
        shape = (known + extra, known + extra)
        return sp.coo_array((data / self.program.cost_unit, (row, column)), shape=shape)
