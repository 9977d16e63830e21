"""A two-variable problem, evaluated on grids."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.ndimage import gaussian_filter

from cvxpy_fpa.errors import DataError
from cvxpy_fpa.expressions.formulas import formula
from cvxpy_fpa.frontend import analyse
from cvxpy_fpa.frontend.membership import Membership
from cvxpy_fpa.frontend.roles import normal_form
from cvxpy_fpa.numerics.arrays import Array, Point

TINY = np.finfo(float).tiny


class Survey(NamedTuple):
    """Values on a grid. ``excess`` is positive where an inequality, a cone or a domain fails."""

    xs: Array
    ys: Array
    objective: Array
    excess: Array
    equalities: Array


class Plane:
    """The objective and the constraints as the user wrote them.

    A window is an array ``[[left, bottom], [right, top]]``.
    """

    def __init__(self, problem: cp.Problem) -> None:
        analysis = analyse(problem)
        compiler, self.layout = analysis.compiler, analysis.layout
        if self.layout.size != 2:
            raise DataError(
                "plot_path needs exactly two variables (a 2-vector or two scalars), and this "
                f"problem has {self.layout.size} real unknowns. Use plot_history."
            )
        items = [normal_form(constraint, "") for constraint in problem.constraints]
        self._objective = compiler.function(problem.objective.expr)
        self._stacks = {
            kind: compiler.stack(compiler.function(item.expr) for item in group)
            for kind in ("inequality", "equality")
            if (group := [item for item in items if item.kind == kind])
        }
        cones = [item for item in items if item.kind in ("psd", "cone")]
        self._cones = Membership(compiler, cones, lambda point: np.ones(2)) if cones else None
        self._bounds = self.layout.bounds()

    @property
    def labels(self) -> list[str]:
        names = [formula(v, 30).replace("$", r"\$") for v in self.layout.variables]
        if len(names) == 2:
            return names
        if self.layout.variables[0].is_complex():
            return [f"real({names[0]})", f"imag({names[0]})"]
        return [f"{names[0]}[0]", f"{names[0]}[1]"]

    def survey(self, window: Array, count: int) -> Survey:
        xs, ys, objective = on_grid(self._objective.value, window, count)
        rows = on_grid(self._rows, window, count)[2]
        curves = on_grid(lambda point: self._values("equality", point), window, count)[2]
        # Rows in different units would make the edge of their maximum ragged.
        sizes = np.where(np.isfinite(rows), np.abs(rows), 0).mean(axis=(0, 1)) + TINY
        excess = np.nan_to_num(rows / sizes, nan=1.0, posinf=1.0, neginf=-1.0).max(axis=2)
        outside = ~np.isfinite(objective[..., 0])
        if self._cones is not None:
            outside |= on_grid(self._cones, window, count)[2] > 1e-9
        # Domains and cones give no signed distance, so their edge is read off a blurred mask.
        excess = np.maximum(excess, 2 * gaussian_filter(1.0 * outside, count / 80) - 1)
        return Survey(xs, ys, objective[..., 0], excess, curves)

    def functions(self, window: Array, count: int) -> Array:
        """Return the objective and every constraint's rows on a grid."""

        def values(point: Point) -> Array:
            rows = (self._values(kind, point) for kind in self._stacks)
            return np.concatenate([self._objective.value(point), *rows])

        return on_grid(values, window, count)[2]

    def _rows(self, point: Point) -> Array:
        lower, upper = self._bounds
        return np.concatenate([self._values("inequality", point), lower - point.z, point.z - upper])

    def _values(self, kind: str, point: Point) -> Array:
        return self._stacks[kind].value(point) if kind in self._stacks else np.empty(0)


def on_grid(
    function: Callable[[Point], Any], window: Array, count: int
) -> tuple[Array, Array, Array]:
    """Return a grid's coordinates, and a function's values there, indexed by y, x and entry."""
    xs, ys = np.linspace(window[0], window[1], count).T
    with np.errstate(all="ignore"):
        return xs, ys, np.array([[function(Point(np.array([x, y]))) for x in xs] for y in ys])
