"""The exact prox of a sum of pieces: a diagonal quadratic, then links in turn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from cvxpy_fpa.errors import quote
from cvxpy_fpa.numerics.arrays import Array, ProxJacobian
from cvxpy_fpa.prox import assembly
from cvxpy_fpa.prox.links import Link
from cvxpy_fpa.prox.operators.base import same
from cvxpy_fpa.prox.pairs import arrange, describe
from cvxpy_fpa.prox.pieces import (
    ConstantTable,
    HuberTable,
    KinkTable,
    NoProx,
    Piece,
    SetConstraint,
    SquareTable,
    SumTable,
    pick,
)


def coupling_links(pieces: Sequence[Piece], size: int) -> list[Link]:
    """Return the links that tie several coordinates together."""
    ready = [piece for piece in pieces if isinstance(piece, Link)]
    return [*ready, *assembly.radial(pieces), *assembly.chains(pieces, size)]


class Chain:
    """The prox of the pieces, and of those candidate sums that form simplices.

    Attributes
    ----------
    simplices : dict
        The candidates that were taken.
    names : list of str
        What the prox consists of.
    """

    def __init__(
        self, pieces: Sequence[Piece], candidates: Mapping[SetConstraint, list[SumTable]], size: int
    ) -> None:
        lower, upper = assembly.box(pieces, size)
        links = coupling_links(pieces, size)
        taken = np.zeros(size, dtype=bool)
        for part in (*links, *pieces):
            if isinstance(part, Link | KinkTable | HuberTable):
                taken[part.index] = True
        self.simplices = {}
        for constraint, tables in candidates.items():
            found = [assembly.simplex(t, lower, upper) for t in tables if not taken[t.index].any()]
            simplices = [simplex for simplex in found if simplex is not None]
            if len(simplices) == len(tables):
                self.simplices[constraint] = tables
                for simplex in simplices:
                    links.append(simplex)
                    taken[simplex.index] = True
                    lower.limit[simplex.index], upper.limit[simplex.index] = -np.inf, np.inf
        separable, self.constant = assembly.separable(pieces, lower, upper)
        self.constant += sum(float(table.value.sum()) for table in pick(pieces, ConstantTable))
        self.links = arrange(separable + links, size)
        # Sets read best last, and the box is applied early.
        names = [name for link in self.links for name in link.name.split(" + ")]
        self.names = sorted(dict.fromkeys(names), key=lambda name: name == "box")
        squares = pick(pieces, SquareTable)
        self.squares = SquareTable.join(squares) if squares else None
        if self.squares is not None:
            self._add_quadratic(self.squares, size)

    def _add_quadratic(self, squares: SquareTable, size: int) -> None:
        """Merge the squares with the proximal term, which must keep tied steps equal."""
        self.curvature = np.bincount(squares.index, 2 * squares.weight, size)
        self.linear = np.bincount(squares.index, 2 * squares.weight * squares.centre, size)
        self.names.insert(0, "quadratic")
        levelled = self.curvature.copy()
        for link in self.links:
            link.level(levelled)
            if not same(levelled[link.index], self.curvature[link.index]).all():
                raise NoProx(
                    f"{quote(squares.source)} weights the entries of {describe(link)} unequally"
                )

    def _start(self, v: Array, step: Array) -> tuple[Array, Array]:
        """Return a fresh point and the steps that account for the quadratic."""
        if self.squares is None:
            return v.astype(float), step
        damping = 1 + step * self.curvature
        return (v + step * self.linear) / damping, step / damping

    def value(self, z: Array) -> float:
        """Return the sum of the functions."""
        total = self.constant
        for link in self.links:
            total += link.function.value(link.local(z))
        if self.squares is not None:
            gap = z[self.squares.index] - self.squares.centre
            total += float(self.squares.weight @ (gap * gap))
        return total

    def metric(self, diagonal: Array) -> Array:
        """Return the diagonal, averaged wherever the prox needs equal steps."""
        levelled = diagonal.astype(float)
        for link in self.links:
            link.level(levelled)
        return levelled

    def prox(self, v: Array, step: Array) -> Array:
        """Return the prox at ``v``."""
        u, step = self._start(v, step)
        for link in self.links:
            link.act(u, step)
        return u

    def jacobian(self, v: Array, step: Array) -> ProxJacobian | None:
        """Return the derivative of the prox, unless a part has none or rank-one parts meet."""
        u, damped = self._start(v, step)
        diagonal = damped / step
        low_rank: tuple[Array, Array, Array] | None = None
        for link in self.links:
            select = link.selector
            part = link.function.jacobian(link.local(u), select.take(damped))
            if part is None:
                return None
            if part.labels is not None and part.left is not None and part.right is not None:
                low_rank = low_rank or (np.zeros(len(u), int), np.zeros(len(u)), np.zeros(len(u)))
                labels, left, right = low_rank
                if select.take(labels).any():
                    return None
                select.put(labels, part.labels + (labels.max() + 1))
                select.put(left, part.left)
                select.put(right, part.right * select.take(diagonal))
            elif low_rank is not None:
                select.put(low_rank[1], part.diagonal * select.take(low_rank[1]))
            select.put(diagonal, part.diagonal * select.take(diagonal))
            if link is not self.links[-1]:
                link.act(u, damped)
        return ProxJacobian(diagonal, *(low_rank or ()))

    def multipliers(self, v: Array, step: Array, slot_count: int) -> Array:
        """Return the dual in every slot."""
        final = self.prox(v, step)
        u, step = self._start(v, step)
        duals = np.zeros(slot_count + 1)  # slot -1 takes the bounds of variable attributes
        for link in self.links:
            for slots, values in link.duals(u, step):
                np.add.at(duals, slots, values)
            link.subtract_subgradient(u, step, final)
        return duals[:-1]
