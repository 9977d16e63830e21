"""The conic subproblem of a model with compositions: the prox-linear step.

The cone program is stated once, on lifted coordinates: ``t >= f(y)`` for each cut atom. What
changes from step to step is linear: the cost of ``t``, and the rows that tie ``y`` to the point.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives import Function
from cvxpy_fpa.derivatives.sweep import Sweep, Swept
from cvxpy_fpa.numerics.arrays import Array, Matrix, Point, dense, stack_rows
from cvxpy_fpa.solver.constraints import Block, Constraints, Shape
from cvxpy_fpa.solver.functions import ONE, Zero
from cvxpy_fpa.solver.scaling import Scaling
from cvxpy_fpa.solver.subproblem import (
    Curvature,
    HeldKinks,
    LocalModel,
    Minimiser,
    Slacks,
    Subgradient,
    SubproblemFailure,
)
from cvxpy_fpa.subproblem.cone_program import ConicParts, ConvexRows
from cvxpy_fpa.subproblem.conic_path import RESCALE_AFTER, ConicSetup, ConicSubproblem

_LIFTED_DAMPING = 1e-3  # an added coordinate's share of the proximal term; with no weight it drifts
_SIZING_MOVE = 0.1  # share of a long step over which a held atom's size is measured


class ProxLinearSubproblem:
    """Holds each cut atom whose weight makes it convex, with its nonaffine arguments linearised.

    Parameters
    ----------
    parts : ConicParts
        What is held apart from the compositions, in the lifted coordinates.
    objective : Swept or None
    rows : sequence of (slice, Function)
        The linearised rows with cut atoms in them, and their terms in the lifted coordinates.
    without_rows : ConicSubproblem
        Serves a projection on C alone, which has no compositions.
    """

    systems = 0

    def __init__(
        self,
        sweep: Sweep,
        parts: ConicParts,
        setup: ConicSetup,
        scaling: Scaling,
        objective: Swept | None,
        rows: Sequence[tuple[slice, Function]],
        without_rows: ConicSubproblem,
    ) -> None:
        self.sweep, self.lifting, self.scaling = sweep, sweep.lifting, scaling
        self.objective, self.rows, self.without_rows = objective, rows, without_rows
        self.accuracy, self.longest_step = without_rows.accuracy, without_rows.longest_step
        self._ties = _Ties(sweep)
        self._parts, self._setup = self._lifted_parts(parts), self._lifted_setup(setup)
        self._sizes = np.full(self.lifting.width - self.lifting.size, np.nan)

    def solve(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float = 0.0,
        slacks: Slacks | None = None,
    ) -> Minimiser:
        x, count, lifting = local.center, local.values.size, self.lifting
        if not (count or self.objective):
            return self.without_rows.solve(local, curvature, beta)
        size, atoms, ties = lifting.size, lifting.atoms, self._ties
        centre = Point(np.concatenate([x.z, lifting.values.value(x)]))
        costs = np.zeros(lifting.width)
        if self.objective is not None:
            costs[size:] = self.objective.weights(x, ONE)[size:]
        weights = self._row_weights(local)
        own = _side_by_side(local.jacobian, weights)
        tied, gaps = ties.rows(x, centre)
        if not np.isfinite(centre.z.sum() + costs.sum() + weights.sum() + tied.sum()):
            raise SubproblemFailure("a gradient is not finite")

        known = _Known(np.append(local.constraints.values(x), gaps))
        equality = np.append(local.constraints.equality, ties.equality)
        lifted = LocalModel(
            centre,
            np.append(local.slope, costs[size:]),
            Constraints([Block(known, known, Shape.OTHER, equality)]),
            np.append(local.values, gaps),
            stack_rows([own, tied], lifting.width),
        )
        self._prepare(x)
        margins = np.append(np.broadcast_to(margins, count), np.zeros(gaps.size))
        if slacks is not None:
            shape = (count + gaps.size, slacks.matrix.shape[1])
            slacks = slacks._replace(matrix=_padded(slacks.matrix, shape))
        found = self._conic.solve(lifted, self._lifted_curvature(curvature), beta, margins, slacks)

        of_rows, of_ties = np.split(found.multipliers, [count])
        pressure = costs[size:] + of_rows @ weights
        change = found.point.z[size:] - centre.z[size:]
        kinks = HeldKinks(
            x,
            float(costs[size:] @ change),
            weights @ change,
            partial(self._terms, x, pressure[: atoms.stop - size], tied, of_ties),
            [(ties.function, of_ties)] if ties.function else [],
        )

        def set_duals() -> dict[Any, Array]:
            return found.set_duals() | ties.duals(of_ties)

        def subgradient() -> Subgradient:
            assert found.subgradient is not None
            own, move = found.subgradient(), found.point.z - centre.z
            vector = own.vector + of_ties @ tied
            # The added coordinates are minimised out, which is exact if they balance.
            imbalance = np.abs(vector[size:] + pressure) @ np.abs(found.point.z[size:])
            gap = own.gap + imbalance + np.abs(of_ties) @ np.abs(gaps + tied @ move)
            return Subgradient(vector[:size], np.asarray(own.terms)[:size], own.value, gap)

        return found._replace(
            point=Point(found.point.z[:size]),
            multipliers=of_rows,
            set_duals=set_duals,
            kinks=kinks,
            subgradient=subgradient,
        )

    def _terms(self, x: Point, pressure: Array, tied: Matrix, of_ties: Array) -> Array:
        through_ties = (np.abs(of_ties) @ abs(tied))[: x.z.size]
        return np.abs(pressure) @ abs(self.sweep.slopes(x)) + through_ties

    def _row_weights(self, local: LocalModel) -> Matrix:
        """Return the weight of each added coordinate in each linearised row."""
        count, size = local.values.size, self.lifting.size
        added = self.lifting.width - size
        blocks, start = [], 0
        for rows, function in self.rows if count else ():
            blocks.append(sp.csr_array((rows.start - start, added)))
            blocks.append(self.sweep.rows(function, local.center)[:, size:])
            start = rows.stop
        return stack_rows([*blocks, sp.csr_array((count - start, added))], added)

    def _prepare(self, x: Point) -> None:
        """State the program anew if the added coordinates' sizes have drifted far."""
        scaling, values = self.scaling, self.lifting.values
        move = _SIZING_MOVE * scaling.strides(x) * scaling.pattern
        here = values.value(x)
        changes = [np.abs(values.value(Point(x.z + side * move)) - here) for side in (1, -1)]
        sizes = np.abs(here) + np.nan_to_num(np.fmin(*changes), posinf=0.0) / _SIZING_MOVE
        sizes = self.lifting.largest_in_each(sizes)
        sizes = np.where(sizes > 0, sizes, np.nan_to_num(self._sizes, nan=1.0))
        if (np.abs(np.log(sizes / self._sizes)) < np.log(RESCALE_AFTER)).all():
            return
        length = scaling.spread(Point(scaling.strides(Point(scaling.offset(x)))))
        self._sizes, self._metric = sizes, (length / sizes) ** 2
        self._conic = ConicSubproblem(
            self._parts, self._setup, np.append(scaling.metric, self._metric)
        )

    def _lifted_curvature(self, curvature: Curvature) -> Curvature:
        width, hessian, rows = self.lifting.width, curvature.hessian, curvature.rows
        return Curvature(
            np.append(curvature.metric, _LIFTED_DAMPING * self._metric),
            None if hessian is None else _padded(hessian, (width, width)),
            None if rows is None else _padded(rows, (rows.shape[0], width)),
        )

    def _lifted_parts(self, parts: ConicParts) -> ConicParts:
        function = self.lifting.compiler.function
        epigraphs = [
            ConvexRows(
                cut,
                cut.atom.size,
                [cut.term(np.ones(cut.atom.size))],
                function(-cut.sign * cut.variable),
            )
            for cut in self.lifting.cuts
        ]
        ties = [ConvexRows(None, self._ties.equality.size, [])] if parts.lifted else []
        return replace(
            parts, lifted=[*parts.lifted, *ties], inequalities=[*parts.inequalities, *epigraphs]
        )

    def _lifted_setup(self, setup: ConicSetup) -> ConicSetup:
        size, rows, project = self.lifting.size, setup.polyhedron, setup.project
        wider = copy(rows)
        wider.matrix = _padded(rows.matrix, (rows.size, self.lifting.width))
        return replace(
            setup,
            polyhedron=wider,
            origin=np.pad(setup.origin, (0, self.lifting.width - size)),
            bounds=self.lifting.compiler.layout.bounds(),
            set_violation=lambda point: setup.set_violation(Point(point.z[:size])),
            project=project and (lambda v: np.append(project(v[:size]), v[size:])),
        )


class _Ties:
    """The rows that tie the cut atoms' nonaffine arguments to their variables.

    Attributes
    ----------
    function : Swept or None
        The rows without those variables.
    """

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, lifting = sweep, sweep.lifting
        self._sides = [(tie, side) for tie in lifting.ties for side in tie.sides or (1,)]
        lifted, plain = lifting.compiler, lifting.plain
        sizes = [plain.function(tie.argument).size for tie, _ in self._sides]
        self._ends = np.cumsum(sizes, dtype=int)
        self.equality = np.repeat([not tie.sides for tie, _ in self._sides], sizes).astype(bool)
        self.function: Swept | None = None
        if not self._sides:
            return
        # A bound on a magnitude is above both signs of its argument.
        bounds = [t.variable if len(t.sides) == 2 else side * t.variable for t, side in self._sides]
        self._bounds = lifted.stack(map(lifted.function, bounds))
        whole = plain.stack(plain.function(side * tie.argument) for tie, side in self._sides)
        opened = lifted.stack(lifted.function(side * tie.opened) for tie, side in self._sides)
        self.function = Swept(sweep, whole, opened, None)

    def rows(self, x: Point, centre: Point) -> tuple[Matrix, Array]:
        """Return the linearised rows, and their values at the lifted centre."""
        if self.function is None:
            return np.empty((0, centre.z.size)), np.empty(0)
        matrix, bounds = self.sweep.rows(self.function.opened, x), self._bounds.matrix()
        matrix = matrix - (sp.csr_array(bounds) if sp.issparse(matrix) else dense(bounds))
        return matrix, self.function.value(x) - self._bounds.value(centre)

    def duals(self, multipliers: Array) -> dict[int, Array]:
        """Return the Lagrangian's gradient in each tied argument, by the argument's ``id``."""
        duals: dict[int, Array] = {}
        for (tie, side), own in zip(self._sides, np.split(multipliers, self._ends), strict=False):
            duals[id(tie.argument)] = duals.get(id(tie.argument), 0.0) + side * own
        return duals


class _Known(Zero):
    """Rows of which only the values at the centre are asked."""

    def __init__(self, values: Array) -> None:
        self.size, self._values = values.size, values

    def value(self, point: Point) -> Array:
        return self._values


def _padded(matrix: Any, shape: tuple[int, int]) -> Matrix:
    if sp.issparse(matrix):
        entries = sp.coo_array(matrix)
        return sp.csr_array((entries.data, (entries.row, entries.col)), shape=shape)
    padded = np.zeros(shape)
    padded[: matrix.shape[0], : matrix.shape[1]] = matrix
    return padded


def _side_by_side(left: Matrix, right: Matrix) -> Matrix:
    if sp.issparse(left) or sp.issparse(right):
        return sp.hstack([sp.csr_array(left), sp.csr_array(right)], format="csr")
    return np.hstack([left, right])
