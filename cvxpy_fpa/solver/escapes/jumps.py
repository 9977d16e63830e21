"""Moves of single coordinates to their other feasible extreme, which no small step can make.

That is the opposite bound, the other root of a row such as ``square(x) == 1``, or the mirror image
under constraints that do not see signs.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import Array, Matrix, Point, dense, scale_columns, scale_rows
from cvxpy_fpa.solver.escapes.tabu import BinaryProgram, best_corner
from cvxpy_fpa.solver.feasibility import is_feasible
from cvxpy_fpa.solver.functions import ONE
from cvxpy_fpa.solver.model import Facets, Model

SMALL_MODEL = 150  # unknowns up to which every jump is tried by its value
LARGEST_MODEL = 20_000  # unknowns beyond which a search, whose work is quadratic, is not tried
FEWEST_FOR_TABU = 4  # fewer jumps need no Hessian
MOST_PAIRED = 40  # isolated coordinates up to which pairs are tried by their values
DENSE_HESSIAN, DENSE_ROWS = 1e7, 200_000  # the most entries that are stored densely
ACTIVE = 1e-7  # relative slack below which a row or a bound is active, for a conic solver too
SAME_ROOT = 1e-7  # relative error within which a point is a root, and two roots are one
SECANT_STEP = 0.1  # share of a coordinate's size over which a row's curvature is measured
STRETCH = 1e-4  # a coordinate that cannot change by this share has its size fixed by the rows
ROUNDING = 1e-10  # relative error of the binary program's data
LEAST_GAIN = 1e-7  # share of the objective that a jump must gain


class _ActiveRows(NamedTuple):
    """What the active rows outside C say of each coordinate.

    ``roots`` is the other root of a row that it has to itself, or NaN. ``shared`` marks those in a
    row with other coordinates.
    """

    roots: Array
    shared: Array


def has_isolated_roots(model: Model, x: Point) -> bool:
    """Whether the equalities leave no freedom, or hold some coordinate to one of a few values."""
    constraints = model.constraints
    if np.count_nonzero(constraints.equality) >= x.z.size:
        return True
    return bool(np.isfinite(_read_rows(model, x, constraints.two_sided).roots).any())


def jump_downhill(model: Model, x: Point) -> Point:
    """Return the best feasible point found by jumps from ``x``, which may be ``x`` itself."""
    if x.z.size > LARGEST_MODEL or (facets := model.facets()) is None:
        return x
    constraints, small = model.constraints, x.z.size <= SMALL_MODEL
    tight = constraints.values(x) >= -ACTIVE * constraints.magnitudes(x)
    rows = _read_rows(model, x, constraints.two_sided | tight)
    targets, isolated = _targets(model, x, facets, rows), np.isfinite(rows.roots)
    movable = np.flatnonzero(np.isfinite(targets) & (targets != x.z))
    # A large model is worth a Hessian only if it is combinatorial throughout.
    if movable.size < (1 if small or isolated.any() else x.z.size / 2):
        return x
    if program := _as_binary_program(model, x, facets, movable, targets):
        found = _moved(x, movable[best_corner(program, model.clock) > 0], targets)
        if not model.objective(found) < model.objective(x):
            return x
        if is_feasible(model, found):
            return found
    if not small:
        movable = np.flatnonzero(isolated)
    moves = [[int(k)] for k in movable]
    if np.count_nonzero(isolated) <= MOST_PAIRED:
        moves += map(list, combinations(np.flatnonzero(isolated).tolist(), 2))
    return _by_values(model, x, moves, targets)


def _targets(model: Model, x: Point, facets: Facets, rows: _ActiveRows) -> Array:
    """Return where each coordinate may jump to, or NaN."""
    lower, upper, z = facets.lower, facets.upper, x.z
    inside = np.minimum(z - lower, upper - z) > ACTIVE * (upper - lower)
    # Between its bounds, a coordinate is likely to be the one that balances a row.
    coupled = abs(facets.matrix).T @ np.ones(facets.offset.size) > 0
    held = rows.shared | inside & (coupled | (z.size > SMALL_MODEL))
    targets = np.where(z - lower > upper - z, lower, upper)
    targets = np.where(np.isfinite(upper - lower) & ~held, targets, np.nan)
    targets = np.where(np.isfinite(rows.roots), rows.roots, targets)
    mirrored = np.isnan(targets) & (lower <= -z) & (-z <= upper) & ~coupled & (z != 0)
    if z.size > SMALL_MODEL:
        mirrored &= np.abs(z) >= (1 - ACTIVE) * np.abs(z).max()
        mirrored &= mirrored.mean() > 0.5
    return np.where(mirrored, -z, targets) if _is_mirrored(model, x, mirrored) else targets


def _is_mirrored(model: Model, x: Point, mask: Array) -> bool:
    """Whether constraints fix the size of these coordinates, and leave their signs free."""
    if not mask.any():
        return False

    def allows(factors: Array | float) -> bool:
        return is_feasible(model, Point(np.where(mask, factors * x.z, x.z)))

    alternating = 1.0 - 2 * (np.cumsum(mask) % 2)
    return allows(alternating) and not (allows(1 + STRETCH) and allows(1 - STRETCH))


def _read_rows(model: Model, x: Point, active: Array) -> _ActiveRows:
    roots, constraints = np.full(x.z.size, np.nan), model.constraints
    if not active.any():
        return _ActiveRows(roots, np.zeros(x.z.size, dtype=bool))
    small = active.size * x.z.size <= DENSE_ROWS
    step = np.copysign(SECANT_STEP * (np.abs(x.z) + model.scaling.units), x.z)

    def slopes(point: Point) -> Matrix:
        held = constraints.held.any()
        whole = constraints.whole_jacobian(point) if held else constraints.jacobian(point)
        return (dense if small else sp.csr_array)(whole)[np.flatnonzero(active)]

    here = slopes(x)
    if ((here != 0).sum(axis=1) != 1).all():
        return _ActiveRows(roots, (here != 0).sum(axis=0) > 0)
    there = slopes(Point(x.z + step))
    used = (abs(here) + abs(there)) != 0
    alone = (used.sum(axis=1) == 1) & (abs(here).sum(axis=1) > 0)
    rows = np.flatnonzero(alone)
    coordinates, first = np.unique(used[rows].nonzero()[1], return_index=True)
    slope, further = here.sum(axis=1)[rows[first]], there.sum(axis=1)[rows[first]]
    # This guess is exact for a quadratic, and for abs(x).
    z, bend = x.z[coordinates], (further - slope) / step[coordinates]
    others = np.where(bend != 0, z - 2 * slope / bend, -z)
    trial, own = x.z.copy(), np.flatnonzero(active)[rows[first]]
    trial[coordinates] = others
    errors = np.abs(constraints.violations(Point(trial))[own])
    apart = np.abs(others - z) > SAME_ROOT * np.abs(step[coordinates])
    found = apart & (errors <= SAME_ROOT * np.abs(slope * (others - z)))
    roots[coordinates[found]] = others[found]
    return _ActiveRows(roots, used[np.flatnonzero(~alone)].sum(axis=0) > 0)


def _moved(x: Point, coordinates: Array | list[int], targets: Array) -> Point:
    z = x.z.copy()
    z[coordinates] = targets[coordinates]
    return Point(z)


def _as_binary_program(
    model: Model, x: Point, facets: Facets, movable: Array, targets: Array
) -> BinaryProgram | None:
    """Return the effect of all combinations of the jumps, if the objective is quadratic in them."""
    if movable.size < FEWEST_FOR_TABU:
        return None
    if sum(term.hessian_entries for term in model.terms) > DENSE_HESSIAN:
        return None
    moves, move = (targets - x.z)[movable], np.zeros(x.z.size)
    move[movable] = moves * np.abs(model.scaling.pattern[movable])
    there = Point(x.z + move)
    kept, rest = model.terms
    slope, further = (kept.pullback(p, ONE) + rest.pullback(p, ONE) for p in (x, there))
    # The trapezoidal rule is exact only for a quadratic.
    error = model.objective(there) - model.objective(x) - (slope + further) @ move / 2
    if not abs(error) <= ROUNDING * (np.abs(slope) + np.abs(further)) @ np.abs(move):
        return None
    form = dense if movable.size**2 <= DENSE_HESSIAN else sp.csr_array
    hessian = sum(form(term.hessian(x, ONE)[movable][:, movable]) for term in model.terms)
    hessian = scale_rows(scale_columns(hessian, moves), moves)

    used = np.flatnonzero(abs(facets.matrix[:, movable]) @ np.ones(movable.size))
    if used.size * movable.size > DENSE_ROWS:
        return None
    matrix, equality = facets.matrix[used], facets.equality[used]
    rows = dense(matrix[:, movable]) * moves
    room = np.where(equality, 0.0, np.maximum(-(matrix @ x.z + facets.offset[used]), 0))
    room += ROUNDING * np.abs(rows).max(axis=1)
    rows, room = np.vstack([rows, -rows[equality]]), np.append(room, room[equality])
    return BinaryProgram(slope[movable] * moves, hessian, rows, room)


def _by_values(model: Model, x: Point, moves: list[list[int]], targets: Array) -> Point:
    """Make each move that lowers the objective, until none does."""
    improved = True
    while improved:
        improved = False
        for move in moves:
            if model.clock.elapsed() > model.clock.limit:
                return x
            trial, margin = _moved(x, move, targets), LEAST_GAIN * model.magnitude(x)
            if model.objective(trial) < model.objective(x) - margin and is_feasible(model, trial):
                targets[move], x, improved = x.z[move], trial, True
    return x
