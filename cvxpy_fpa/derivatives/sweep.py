"""The backward sweep through expressions that are cut open at their kinks.

Each cut atom is replaced by a variable of its own, which leaves functions that are smooth in the
lifted coordinates: ``z``, then the cut atoms' values, then their nonaffine arguments. The sweep
reaches each such value with a weight. Where that weight makes the atom convex it stays, for the
subproblem to hold. Elsewhere it is passed on to the atom's arguments, as for a gradient.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives.compiler import Compiler, Term
from cvxpy_fpa.derivatives.function import Function
from cvxpy_fpa.derivatives.layout import Layout
from cvxpy_fpa.numerics.arrays import Array, Matrix, Point, dense, scale_rows

_KINK_FLOOR = 1e-10  # weights see a norm this share of its usual size, so sqrt(abs(x)) has one at 0


class Tie(NamedTuple):
    """An argument of a cut atom, and the variable that stands for it in the subproblem.

    For each of ``sides``, ``side * (opened - variable) <= 0``. With none the two are equal, and
    with both the variable bounds the magnitude.
    """

    argument: cp.Expression
    opened: cp.Expression
    variable: cp.Variable
    sides: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Cut:
    """A nonsmooth atom that the subproblem may hold.

    Attributes
    ----------
    sign : int
        1 if the atom is convex, -1 if it is concave.
    opened : Expression
        The atom, with the cut atoms below it replaced by their variables.
    held : Expression
        The atom, with its ``ties`` replaced by their variables. It follows the DCP rules.
    level : int
        The number of cut atoms on the longest path down from it.
    """

    atom: cp.Expression
    sign: int
    variable: cp.Variable
    opened: cp.Expression
    held: cp.Expression
    ties: Sequence[Tie]
    level: int

    def term(self, weights: Array) -> Term:
        """Return the held atom's entries, each in a row of its own, with these sizes of weight."""
        entries = np.arange(self.atom.size)
        return Term(self.held, entries, entries, self.sign * weights)

    def summand(self, weights: Array) -> Term:
        """Return the sum of those rows."""
        return replace(self.term(weights), rows=np.zeros(self.atom.size, dtype=int))


class Lifting:
    """The lifted coordinates of some cuts, and a compiler for functions of them."""

    def __init__(self, plain: Compiler, cuts: Sequence[Cut]) -> None:
        self.plain = plain
        self.cuts = sorted(cuts, key=lambda cut: cut.level)
        self.ties = [tie for cut in self.cuts for tie in cut.ties]
        self.added = [cut.variable for cut in self.cuts] + [tie.variable for tie in self.ties]
        self.compiler = Compiler(Layout([*plain.layout.variables, *self.added]))
        self.size, self.width = plain.layout.size, self.compiler.layout.size
        sizes = [cut.atom.size for cut in self.cuts]
        self.atoms = slice(self.size, self.size + sum(sizes))
        self.signs = np.repeat([cut.sign for cut in self.cuts], sizes)
        self.is_norm = np.repeat(
            [cut.sign > 0 and cut.atom.is_nonneg() for cut in self.cuts], sizes
        )
        self.atom_values = plain.stack(plain.function(cut.atom) for cut in self.cuts)
        arguments = [plain.function(tie.argument) for tie in self.ties]
        self.values = plain.stack([self.atom_values, *arguments]) if arguments else self.atom_values

    @cached_property
    def levels(self) -> list[tuple[slice, Array, Function]]:
        """From the outermost level in: its coordinates, its signs and its opened atoms."""
        found, start = [], self.size
        for level in sorted({cut.level for cut in self.cuts}):
            atoms = [self.compiler.function(cut.opened) for cut in self.cuts if cut.level == level]
            function = self.compiler.stack(atoms)
            signs = self.signs[start - self.size :][: function.size]
            found.append((slice(start, start + function.size), signs, function))
            start += function.size
        return found[::-1]

    def largest_in_each(self, entries: Array) -> Array:
        """Give each added coordinate the largest entry of its variable."""
        starts = [self.compiler.layout.slices[v.id].start - self.size for v in self.added]
        return np.maximum.reduceat(entries, starts).repeat(np.diff([*starts, entries.size]))


class Sweep:
    """Weights and derivatives at a point. ``usual`` is a point of the data's own size."""

    def __init__(self, lifting: Lifting, usual: Point) -> None:
        self.lifting = lifting
        values = np.nan_to_num(np.abs(lifting.values.value(usual)), posinf=0.0)
        floors = _KINK_FLOOR * lifting.largest_in_each(values)[: lifting.signs.size]
        self._floors = np.where(lifting.is_norm, np.where(floors > 0, floors, _KINK_FLOOR), -np.inf)

    def lifted(self, point: Point) -> Point:
        """Return the lifted point at which slopes are read."""
        if self not in point.memo:
            z = np.zeros(self.lifting.width)
            z[: point.z.size] = point.z
            z[self.lifting.atoms] = np.maximum(self.lifting.atom_values.value(point), self._floors)
            point.memo[self] = Point(z)
        return point.memo[self]

    def weights(
        self, function: Function, point: Point, cotangent: Array
    ) -> tuple[Array, list[tuple[Function, Array]]]:
        """Return the weight of each lifted coordinate, and all that was linearised on the way."""
        lifted, linearised = self.lifted(point), [(function, cotangent)]
        weights = function.pullback(lifted, cotangent)
        for own, signs, atoms in self.lifting.levels:
            wrong = weights[own] * signs < 0
            if wrong.any():
                linearised.append((atoms, np.where(wrong, weights[own], 0.0)))
                weights[own][wrong] = 0.0
                weights += atoms.pullback(lifted, linearised[-1][1])
        return weights, linearised

    def rows(self, function: Function, point: Point) -> Matrix:
        """Return `weights` for each row of a lifted function."""
        if (key := (self, function)) not in point.memo:
            lifted = self.lifted(point)
            rows = function.jacobian(lifted)
            for own, signs, atoms in self.lifting.levels:
                rows = _passed_on(rows, own, signs, lambda f=atoms: f.jacobian(lifted))
            point.memo[key] = rows
        return point.memo[key]

    def slopes(self, point: Point) -> Matrix:
        """Return the cut atoms' Jacobian in ``z``, which is zero for a norm at its kink."""
        if (key := (self, "slopes")) not in point.memo:
            values = self.lifting.atom_values
            slopes = scale_rows(values.jacobian(point), 1.0 * (values.value(point) > self._floors))
            entries = slopes.data if sp.issparse(slopes) else slopes
            entries[~np.isfinite(entries)] = 0.0
            point.memo[key] = slopes
        return point.memo[key]

    def hessian(self, function: Function, point: Point, cotangent: Array) -> Matrix:
        """Return the curvature of all that `weights` linearises, along the active pieces."""
        lifted, size, atoms = self.lifted(point), self.lifting.size, self.lifting.atoms
        parts = [f.hessian(lifted, w) for f, w in self.weights(function, point, cotangent)[1]]
        whole, slopes = _total(parts), self.slopes(point)
        mixed = whole[:size, atoms] @ slopes
        return _total(
            [whole[:size, :size], mixed, mixed.T, slopes.T @ whole[atoms, atoms] @ slopes]
        )


class Swept:
    """A function with the derivatives of only what the subproblem linearises.

    Parameters
    ----------
    whole : Function
        The function itself, which gives the values.
    opened, rest : Function
        Its terms with cut atoms, in the lifted coordinates, and any others.
    """

    is_affine = False

    def __init__(self, sweep: Sweep, whole: Any, opened: Function, rest: Function | None) -> None:
        self.sweep, self.whole, self.opened, self.rest = sweep, whole, opened, rest
        self.size = whole.size

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def value(self, point: Point) -> Array:
        return self.whole.value(point)

    def has_infinite_slope(self, point: Point) -> bool:
        elsewhere = self.rest is not None and self.rest.has_infinite_slope(point)
        return elsewhere or self.opened.has_infinite_slope(self.sweep.lifted(point))

    def weights(self, point: Point, cotangent: Array) -> Array:
        """Return the weights of the lifted coordinates, which must not be changed."""
        key = (self.sweep, self.opened, cotangent.tobytes())
        if key not in point.memo:
            point.memo[key] = self.sweep.weights(self.opened, point, cotangent)[0]
        return point.memo[key]

    def pullback(self, point: Point, cotangent: Array) -> Array:
        weights = self.weights(point, cotangent)
        # An infinite weight has to show, as an infinite slope would.
        slope = weights[: point.z.size] + 0 * weights.sum()
        return slope if self.rest is None else slope + self.rest.pullback(point, cotangent)

    def jacobian(self, point: Point) -> Matrix:
        own = self.sweep.rows(self.opened, point)[:, : point.z.size]
        return own if self.rest is None else _total([own, self.rest.jacobian(point)])

    def hessian(self, point: Point, cotangent: Array) -> Matrix:
        own = self.sweep.hessian(self.opened, point, cotangent)
        return own if self.rest is None else _total([own, self.rest.hessian(point, cotangent)])

    def inner(self) -> list[Function]:
        """A kink of the coordinates themselves says nothing about curvature."""
        return [inner for inner in self.whole.inner() if inner in self._curved_maps]

    def inner_curvatures(self, point: Point, cotangent: Array) -> list[Array]:
        pairs = zip(self.whole.inner(), self.whole.inner_curvatures(point, cotangent), strict=True)
        return [curvature for inner, curvature in pairs if inner in self._curved_maps]

    @cached_property
    def _curved_maps(self) -> set[Function]:
        mixing = {inner for inner in self.whole.inner() if inner.gather() is None}
        return mixing | set(self.rest.inner() if self.rest else ())


class Frozen(Swept):
    """A scalar function whose compositions are their cut atoms, with the weights of one point."""

    def __init__(self, swept: Swept, point: Point) -> None:
        assert swept.rest is not None
        super().__init__(swept.sweep, swept.rest, swept.opened, swept.rest)
        self._weights = swept.weights(point, np.ones(1)).copy()
        self._weights[: point.z.size] = 0.0

    def value(self, point: Point) -> Array:
        lifting = self.sweep.lifting
        held = self._weights[lifting.atoms] @ lifting.atom_values.value(point)
        return self.whole.value(point) + held

    def weights(self, point: Point, cotangent: Array) -> Array:
        return cotangent[0] * self._weights

    def hessian(self, point: Point, cotangent: Array) -> Matrix:
        return self.whole.hessian(point, cotangent)


class Sized:
    """Rows whose magnitudes count the numbers that cancel inside their held atoms too."""

    def __init__(self, whole: Any, swept: Swept) -> None:
        self.whole, self.swept = whole, swept

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def magnitudes(self, point: Point) -> Array:
        sweep = self.swept.sweep
        weights = sweep.rows(self.swept.opened, point)[:, sweep.lifting.atoms]
        inside = abs(weights) @ (abs(sweep.slopes(point)) @ np.abs(point.z))
        return self.whole.magnitudes(point) + np.nan_to_num(inside, posinf=0.0)


def _passed_on(rows: Matrix, own: slice, signs: Array, jacobian: Any) -> Matrix:
    """Replace the weights of the wrong sign in some columns by what they give further down."""
    if not sp.issparse(rows):
        wrong = np.where(rows[:, own] * signs < 0, rows[:, own], 0.0)
        if not wrong.any():
            return rows
        used = np.flatnonzero(wrong.any(axis=0))
        rows = rows + wrong[:, used] @ jacobian()[used]
        rows[:, own] -= wrong
        return rows
    wrong = sp.csr_array(rows[:, own])
    wrong.data[wrong.data * signs[wrong.indices] >= 0] = 0.0
    wrong.eliminate_zeros()
    if not wrong.nnz:
        return rows
    itself = sp.eye_array(signs.size, rows.shape[1], k=own.start, format="csr")
    return rows + wrong @ (sp.csr_array(jacobian()) - itself)


def _total(matrices: list[Matrix]) -> Matrix:
    if not all(map(sp.issparse, matrices)):
        return sum(map(dense, matrices[1:]), dense(matrices[0]))
    return sp.csr_array(sum(matrices[1:], matrices[0]))
