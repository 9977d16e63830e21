"""The proofs behind the status ``infeasible``.

Each is about a relaxation of the model: its bounds and cones, and the rows that are convex once
terms that cannot be negative are left out. An equality counts as two inequalities.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.compat import internals
from cvxpy_fpa.compat.trees import rebuild
from cvxpy_fpa.derivatives import Function, Term
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.model import Analysis
from cvxpy_fpa.frontend.roles import Item, real_rows
from cvxpy_fpa.numerics.arrays import Array, Point, dense, norm
from cvxpy_fpa.numerics.clock import Clock, OutOfTime, watching
from cvxpy_fpa.numerics.linalg import iterative_least_squares, least_squares
from cvxpy_fpa.solver.functions import SquaresBudget
from cvxpy_fpa.subproblem.cone_program import ConeProgram, ConicParts, ConvexRows
from cvxpy_fpa.subproblem.cone_size import conic_size
from cvxpy_fpa.subproblem.farkas import MARGIN, ROUNDING, column_units, find_ray

CHEAP_ENTRIES = 1e5  # what is worth a conic solve only to add multipliers to a proof
DIRECT_ENTRIES = 2e7  # larger least-squares problems go to LSQR


class _Side(NamedTuple):
    """``sign * (affine + terms) <= 0``, from the item at ``position``."""

    position: int
    sign: int
    affine: Function
    convex: list[Term]
    others: list[Term]


class _RelaxedRows(NamedTuple):
    """The rows ``kept`` of a side, with only the terms ``held``."""

    side: _Side
    kept: Array
    held: list[Term]
    equality: bool


def prove_infeasible(
    analysis: Analysis,
    solver: str,
    solver_opts: Mapping[str, Any],
    conic_limit: float,
    clock: Clock,
) -> dict[int, Any] | None:
    """Prove that no point is feasible.

    Clarabel looks for the ray whatever ``solver`` is, since few solvers return one. It takes
    ``solver_opts`` if they are meant for it.

    Returns
    -------
    dict or None
        Flat Farkas multipliers by position in ``analysis.items``, which is empty for a proof
        without them. None if no proof was found, or none in time.
    """
    options = dict(solver_opts) if solver == cp.CLARABEL else {}
    proven, multipliers = is_plainly_empty(analysis), None
    budgets = [item.budget for item in analysis.items if isinstance(item.budget, SquaresBudget)]
    # A relaxation that CVXPY cannot state gives no proof.
    with np.errstate(all="ignore"), watching(clock), suppress(OutOfTime, cp.error.DCPError):
        proven = proven or any(_is_out_of_reach(b, analysis.layout.size, clock) for b in budgets)
        limit = min(conic_limit, CHEAP_ENTRIES) if proven else conic_limit
        multipliers = _farkas_multipliers(analysis, options, limit, clock)
    return {} if proven and multipliers is None else multipliers


def is_plainly_empty(analysis: Analysis) -> bool:
    """Whether bounds cross, or a row such as ``0 >= 1`` or ``norm(x) <= -1`` fails by its signs.

    This takes no product with a matrix.
    """
    if any(item.budget and item.budget.level < 0 for item in analysis.items):
        return True
    lower, upper = analysis.layout.bounds()
    for side in _sides(analysis):
        offset = side.sign * side.affine.offset
        terms = side.convex + side.others
        fails = (offset > 0) & ~_may_be_negative(terms, side.sign, offset.size)
        fails[side.affine.form.rows] = False
        if fails.any() or (offset == np.inf).any():
            return True
        if not terms and (gather := side.affine.gather()) is not None:
            slope = side.sign * gather.coef
            for bound, tighten, rows in (
                (lower, np.maximum, slope < 0),
                (upper, np.minimum, slope > 0),
            ):
                tighten.at(bound, gather.index[rows], -offset[rows] / slope[rows])
    if (lower == np.inf).any() or (upper == -np.inf).any():
        return True
    crossed = lower > upper
    return bool((lower[crossed] - upper[crossed] >= MARGIN * np.abs(upper[crossed])).any())


def _items(analysis: Analysis) -> list[Item]:
    """Return the items as they were before any elimination, which can hide convexity."""
    before = analysis.elimination.before if analysis.elimination else []
    return [*before, *analysis.items[len(before) :]]


def _sides(analysis: Analysis) -> Iterator[_Side]:
    for position, item in enumerate(_items(analysis)):
        if item.kind not in ("inequality", "equality"):
            continue
        affine, convex, concave, smooth = analysis.compiler.function(item.expr), [], [], []
        if not affine.is_affine:
            parts = item.parts or analysis.splitter.split(real_rows(item.expr))
            affine, convex = parts.affine, parts.rough + parts.convex
            concave, smooth = parts.concave, parts.smooth
        yield _Side(position, 1, affine, convex, concave + smooth)
        if item.kind == "equality":
            yield _Side(position, -1, affine, concave, convex + smooth)


def _may_be_negative(terms: list[Term], sign: int, size: int) -> Array:
    """Mark the rows to which ``sign`` times the terms may add something negative."""
    marked = np.zeros(size, dtype=bool)
    for term in terms:
        known = 1 if term.expr.is_nonneg() else -1 if term.expr.is_nonpos() else 0
        marked[term.rows[known * sign * term.weights <= 0]] = True
    return marked


def _is_out_of_reach(budget: SquaresBudget, size: int, clock: Clock) -> bool:
    """Whether a budget's least residual is above its level. That residual is a Farkas ray."""
    residual, root = budget.residual, np.sqrt(budget.weights)
    offset, radius = root * residual.offset, np.sqrt(budget.level)
    radius += MARGIN * norm(offset)
    if norm(offset) <= radius:
        return False
    squares, origin = residual.column_squares(budget.weights), Point(np.zeros(size))
    scale = np.divide(1, np.sqrt(squares), out=np.ones_like(squares), where=squares > 0)

    def forward(vector: Array) -> Array:
        clock.check()
        stretch = norm(offset) / (norm(vector) or 1.0)  # or the offset would drown the product
        return (root * residual.value(Point(stretch * scale * vector)) - offset) / stretch

    def adjoint(vector: Array) -> Array:
        return scale * residual.pullback(origin, root * vector)

    direct = _is_explicit(residual) and offset.size * size <= DIRECT_ENTRIES
    ray = offset
    for attempt in range(4):
        if attempt and direct:
            matrix = root[:, None] * dense(residual.matrix()) * scale
            move = least_squares(matrix, ray)
        else:
            steps = 50 if direct else 1000
            move, _ = iterative_least_squares(forward, adjoint, ray, size, steps, radius)
        ray = ray - forward(move)
        if norm(ray) <= radius:
            return False
        # A column whose squares underflow has no scale, so nothing in it counts as rounding.
        if (np.abs(adjoint(ray)) <= ROUNDING * norm(ray) * (squares > 0)).all():
            return bool(offset @ ray > radius * norm(ray))
    return False


def _is_explicit(function: Any) -> bool:
    return not any(product.matrix_free for product in function.products)


def _farkas_multipliers(
    analysis: Analysis, options: dict[str, Any], limit: float, clock: Clock
) -> dict[int, Any] | None:
    """Return the multipliers of a verified ray of the relaxation, if it is within the limit."""
    compiler, items, size = analysis.compiler, _items(analysis), analysis.layout.size
    blocks = list(_convex_rows(analysis))
    lifted = [ConvexRows(None, b.kept.size, b.held, b.side.affine) for b in blocks]
    cones = [
        (position, item.source if item.kind == "cone" else item.expr >> 0)
        for position, item in enumerate(items)
        if item.kind in ("psd", "cone") and analysis.splitter.traits(item.expr).conic
    ]
    parts = ConicParts(compiler, [], lifted, [], cones)
    if not size or not (blocks or cones) or conic_size(parts, cp.CLARABEL) > limit:
        return None

    matrix, offset, equality = _affine_parts(analysis, blocks)
    # Rows that hold at the origin may be far away, and say nothing about the units.
    units = _units(parts, matrix, np.where(equality | (offset > 0), offset, 0.0))
    program = ConeProgram(parts, Point(np.zeros(size)), units)
    lift = sp.vstack([program.lift, sp.coo_array((2 * size, program.lift.shape[1]))])
    matrix = sp.hstack([matrix @ sp.diags_array(units), lift], format="csr")
    equal, below = (np.flatnonzero(mask & np.isfinite(offset)) for mask in (equality, ~equality))
    stated = [(equal, matrix[equal] @ program.w + offset[equal] == 0)] if equal.size else []
    stated += [(below, matrix[below] @ program.w + offset[below] <= 0)] if below.size else []
    constraints = program.constraints + [constraint for _, constraint in stated]
    if not constraints:
        return None
    clock.check()
    form = internals.ConeForm(program.w, None, constraints)
    ray = find_ray(form, options, clock)
    if ray is None:
        return None

    by_id, flat = form.duals(ray), np.zeros(offset.size)
    for rows, constraint in stated:
        flat[rows] = by_id[constraint.id]
    multipliers = program.duals(by_id, 1.0) | {
        position: np.zeros(compiler.function(item.expr).size)
        for position, item in enumerate(items)
        if item.kind in ("inequality", "equality")
    }
    for block in blocks:
        side, (share, flat) = block.side, np.split(flat, [block.kept.size])
        if not block.equality and items[side.position].expr.is_complex():
            share = share.reshape(2, -1).T.ravel()  # real and imaginary parts alternate
        multipliers[side.position] += side.sign * share
    return multipliers


def _convex_rows(analysis: Analysis) -> Iterator[_RelaxedRows]:
    """Yield the relaxation's rows that a conic solver can hold."""
    items, memo = _items(analysis), dict[int, Any]()
    for side in _sides(analysis):
        equality = items[side.position].kind == "equality" and not (side.convex or side.others)
        if not _is_explicit(side.affine) or (equality and side.sign < 0):
            continue
        held = [term for term in side.convex if analysis.splitter.traits(term.expr).conic]
        dropped = side.others + [term for term in side.convex if term not in held]
        kept = ~_may_be_negative(dropped, side.sign, side.affine.size)
        terms = [
            Term(
                rebuild(term.expr, _exact_power, memo),
                term.rows[mask],
                term.entries[mask],
                side.sign * term.weights[mask],
            )
            for term in held
            if (mask := kept[term.rows]).any()
        ]
        if kept.any():
            yield _RelaxedRows(side, kept, terms, equality)


def _exact_power(node: cp.Expression, args: list[cp.Expression]) -> cp.Expression | None:
    """Use a power cone where CVXPY might round the exponent, which is no relaxation."""
    if isinstance(node, kinds.power) and (2 * node.p.value) % 1:
        return cp.power(args[0], float(node.p.value), approx=False)
    return None


def _affine_parts(
    analysis: Analysis, blocks: list[_RelaxedRows]
) -> tuple[sp.csr_array, Array, Array]:
    """Return the matrix, the offset and the mask of equalities. The bounds come last.

    A row that is left out has the offset minus infinity, as a missing bound has.
    """
    lower, upper = analysis.layout.bounds()
    identity = sp.eye_array(lower.size)
    matrices = [-identity, identity]
    if blocks:
        stacked = analysis.compiler.stack(block.side.affine for block in blocks)
        signs = np.concatenate([block.side.sign * block.kept for block in blocks], dtype=float)
        matrices.insert(0, sp.diags_array(signs) @ sp.csr_array(stacked.matrix()))
    offsets = [np.where(b.kept, b.side.sign * b.side.affine.offset, -np.inf) for b in blocks]
    equality = [block.kept & block.equality for block in blocks]
    return (
        sp.vstack(matrices, format="csr"),
        np.concatenate([*offsets, lower, -upper]),
        np.concatenate([*equality, np.zeros(2 * lower.size, dtype=bool)]),
    )


def _units(parts: ConicParts, matrix: sp.csr_array, offset: Array) -> Array:
    """Return the coordinates' sizes, from the affine rows and the atoms' affine arguments."""
    compiler = parts.compiler
    maps = [compiler.function(argument) for _, cone in parts.cones for argument in cone.args]
    for rows in parts.lifted:
        maps += compiler.assemble(rows.size, rows.terms).inner() if rows.terms else []
    # The entries of one argument share a unit.
    blocks = np.arange(offset.size + len(maps)).repeat([1] * offset.size + [m.size for m in maps])
    if maps:
        stacked = compiler.stack(maps)
        matrix = sp.vstack([matrix, sp.csr_array(stacked.matrix())])
        offset = np.concatenate([offset, stacked.offset])
    return column_units(matrix, np.nan_to_num(offset, posinf=0, neginf=0), blocks)
