"""Each constraint's role in the method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum

import cvxpy as cp
import numpy as np

from cvxpy_fpa.compat import dcp
from cvxpy_fpa.compat.trees import one_sided
from cvxpy_fpa.derivatives.constants import require_moderate
from cvxpy_fpa.errors import DataError, ModelError, quote
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.budgets import Balls, find_balls, find_budget
from cvxpy_fpa.frontend.implied import Restriction, is_hermitian
from cvxpy_fpa.frontend.parts import CurvatureParts, Splitter
from cvxpy_fpa.frontend.pinned import find_pinned_rows
from cvxpy_fpa.frontend.spellings import entries_of, interleaved
from cvxpy_fpa.numerics.arrays import EPSILON
from cvxpy_fpa.prox import SetConstraint
from cvxpy_fpa.solver.functions import Budget, ConcaveBudget


class Role(Enum):
    """What the method does with a constraint."""

    AFFINE = "in C"
    SET = "in C, nonsmooth or conic"
    CONVEX = "linearised and retracted"
    LOSS = "weighted quadratic majorant"
    DIFFERENCE = "inner approximation"
    SMOOTH = "moving balls"
    ELIMINATED = "eliminated"
    EQUALITY = "linearised, and restored by Newton's method"


@dataclass(frozen=True, eq=False)
class Item:
    """A constraint as ``expr <= 0``, ``expr == 0``, ``expr >> 0`` or a cone.

    Attributes
    ----------
    kind : str
        ``"inequality"``, ``"equality"``, ``"psd"`` or ``"cone"``.
    source : Constraint or None
        The user's constraint. None for an attribute or a domain.
    pinned : float
        Nonzero if the source bounds this multiple of ``norm(expr)`` by zero.
    gauge : Expression or None
        If the source is a cone on a nonaffine expression, the atom that measures that.
    mirrored : bool
        Whether the source equates Hermitian matrices. ``expr`` then has only the upper triangle,
        since repeated rows leave multipliers undecided.
    """

    kind: str
    expr: cp.Expression
    label: str
    source: cp.Constraint | None = None
    role: Role = Role.SET
    parts: CurvatureParts | None = None
    budget: Budget | None = None
    balls: Balls | None = None
    pinned: float = 0.0
    gauge: cp.Expression | None = None
    mirrored: bool = False

    def as_set(self) -> SetConstraint:
        return SetConstraint(self.kind, self.expr, self.label)


def normal_form(constraint: cp.Constraint, label: str) -> Item:
    """Return a constraint with everything moved to one side."""
    if isinstance(constraint, kinds.FiniteSet):
        raise ModelError(
            f"{label} is a FiniteSet, which makes the model discrete. Use a mixed-integer "
            "solver, or bounds, which are a relaxation."
        )
    kind, expr = one_sided(constraint)
    if kind in ("psd", "cone") and not expr.size:  # it asks nothing, and has no dual
        return Item("inequality", expr, label)
    return Item(kind, expr, label, constraint)


def real_rows(expr: cp.Expression) -> cp.Expression:
    """Return a complex expression's real parts and then its imaginary parts."""
    if not expr.is_complex():
        return expr
    return cp.hstack([cp.vec(part(expr), order="C") for part in (cp.real, cp.imag)])


def assign_role(item: Item, splitter: Splitter) -> Item:
    """Return the item with its role and its parts."""
    compiler = splitter.compiler
    function = compiler.function(item.expr)
    if item.kind != "inequality" and not np.isfinite(function.offset).all():
        raise DataError(f"{item.label} holds an infinite constant. Replace it with a number.")
    if function.is_affine:
        if item.kind in ("inequality", "equality"):
            # A huge bound does no harm on the side that leaves the origin feasible.
            offset = function.offset[np.isfinite(function.offset)]
            require_moderate(offset if item.kind == "equality" else offset[offset > 0], item.label)
        if item.kind == "equality" and is_hermitian(item.expr, compiler):
            upper = np.triu(np.ones(item.expr.shape))
            item = replace(item, expr=cp.multiply(upper, item.expr), mirrored=True)
        return replace(
            item, role=Role.AFFINE if item.kind in ("inequality", "equality") else Role.SET
        )
    if item.kind in ("psd", "cone"):
        written = item.expr if item.source is None else item.source
        raise ModelError(
            f"{item.label}, {quote(written)}, is a kind of cone that takes only "
            "affine expressions. Give the expression a variable of its own, with an equality."
        )
    parts = splitter.split(real_rows(item.expr) if function.is_complex else item.expr)
    if item.kind == "equality":
        return replace(item, role=Role.EQUALITY, parts=parts)
    if np.isinf(parts.affine.offset).any():
        return _with_infinite_bounds(item, parts, splitter)

    if item.gauge is not None:
        role = Role.SET if parts.is_convex else Role.SMOOTH if parts.smooth else Role.DIFFERENCE
        return replace(item, role=role, parts=parts)

    balls = find_balls(parts, compiler)
    budget, residual = find_budget(parts, compiler) or (None, None)
    if budget is None or not _leaves_no_room(budget):
        pinned = find_pinned_rows(parts, compiler)
        residual = pinned.residual() if pinned else None
        if pinned and residual is None:
            return assign_role(replace(item, expr=pinned.sharpened(item.expr)), splitter)
    if residual is not None:
        weight = float(np.abs(parts.terms[0].weights).max())
        return replace(item, kind="equality", expr=residual, role=Role.AFFINE, pinned=weight)
    if balls is not None and budget is None and balls.radii.min() <= 0:
        balls = None
    if isinstance(budget, ConcaveBudget):
        role = Role.LOSS
    elif parts.is_convex:
        role = Role.SET if parts.rough and balls is None else Role.CONVEX
    else:
        role = Role.SMOOTH if parts.smooth else Role.DIFFERENCE
    return replace(item, role=role, parts=parts, budget=budget, balls=balls)


def _leaves_no_room(budget: Budget) -> bool:
    """Whether a budget allows no residual beyond the data's own rounding."""
    offset = budget.residual.offset
    tiny = 0 <= budget.level <= budget.loss(EPSILON * offset)
    return tiny and bool(budget.weights_at(0 * offset).all())


def _with_infinite_bounds(item: Item, parts: CurvatureParts, splitter: Splitter) -> Item:
    """Turn rows that are bounded by infinity into rows that plainly hold, or plainly fail."""
    offset = parts.affine.offset
    if np.isinf(offset).all() or (offset == np.inf).any():
        constant = cp.Constant(np.where(offset == np.inf, 1.0, -1.0).reshape(item.expr.shape))
        return replace(item, expr=constant, role=Role.AFFINE)
    bounded = np.isfinite(offset)
    pieces = [(bounded, entries_of(item.expr, bounded)), (~bounded, -np.ones((~bounded).sum()))]
    return assign_role(replace(item, expr=interleaved(pieces, item.expr.shape)), splitter)


def domain_items(restrictions: list[Restriction], splitter: Splitter) -> Iterator[Item]:
    """Yield the convex ones. The others hold wherever the atom's value is finite."""
    for atom, kind, expr in (each for each in restrictions if each.is_convex):
        is_row = kind != "psd" and dcp.is_affine(expr)
        yield Item(
            kind,
            expr,
            f"the domain of {type(atom).__name__}",
            role=Role.AFFINE if is_row else Role.SET,
            parts=splitter.split(expr) if kind == "inequality" else None,
        )
