"""Strictly convex quadratic programs: a library finds the active set, and polishing is exact on it.

A dense program goes to DAQP, a dual active-set method (Arnström, Bemporad and Axehill, 2022). A
sparse one goes to PIQP, a proximal interior-point method (Schwan, Jiang, Kuhn and Jones, 2023).
Polishing solves the KKT system of an active set (Stellato et al., 2020). If the result breaks an
optimality condition, those constraints change sides and it solves again, as in the primal-dual
active-set method (Hintermüller, Ito and Kunisch, 2002).
"""

from __future__ import annotations

from typing import NamedTuple

import daqp
import numpy as np
import piqp
import scipy.sparse as sp

from cvxpy_fpa.numerics.arrays import EPSILON, Array, Matrix
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.numerics.linalg import solve_kkt
from cvxpy_fpa.solver.subproblem import SubproblemFailure

RELATIVE_TOLERANCE = 1e-11  # of each optimality condition, against the terms that cancel in it
DEGENERATE_TOLERANCE = 3e-13  # at a degenerate vertex, zeros hold the rounding of other unknowns
POLISHING_ROUNDS = 10  # that many sparse solves cost about as much as PIQP
FEW_CHANGES = 5  # more changes of the active set than this must become fewer in each round
UNPOLISHED_VIOLATION = 1e-6  # a library's answer that breaks a row by more is a failure
UNPOLISHED_ERROR = 1e-3  # and so is one that misses the value by more, against the cost's terms

# DAQP's defaults take nearly parallel rows for dependent, and small curvature for none.
DAQP_SETTINGS = {"sing_tol": 1e-14, "zero_tol": 1e-16, "eq_reduction": daqp.EQ_REDUCTION_ON}
DAQP_TOLERANCE = 1e-12  # of feasibility, apart from the rounding of the unconstrained minimiser
DAQP_CURVATURE = 1e-10  # the least, over the slope, so that this rounding stays small
DAQP_SMALL = 50  # unknowns up to which it costs less than one round of polishing
DAQP_ACTIVE, DAQP_AT_LOWER, DAQP_EQUALITY = 1, 3, 5  # its codes for a constraint's state
PIQP_TOLERANCE = 1e-9  # tighter ones identify no more active sets
PIQP_STEPS = 100  # it has no time limit, and a run that converges takes far fewer


class Program(NamedTuple):
    """Minimise ``d @ hessian @ d / 2 + slope @ d`` with ``lower <= d <= upper``.

    The rows ``matrix @ d + values`` are at most zero, or zero where ``equality`` is set, up to
    their ``rounding``. Both matrices are dense, or both are CSR. All numbers are near one.
    """

    hessian: Matrix
    slope: Array
    matrix: Matrix
    values: Array
    equality: Array
    rounding: Array
    lower: Array
    upper: Array


class ActiveSet(NamedTuple):
    """A mask of the active rows, and for each unknown -1 or 1 if it is at a bound."""

    rows: Array
    sides: Array


class Optimum(NamedTuple):
    """The minimiser, the multipliers of the rows and of the bounds, and any error in the value."""

    d: Array
    multipliers: Array
    at_bounds: Array
    active: ActiveSet
    error: float = 0.0


def minimise(
    program: Program, guess: ActiveSet | None = None, clock: Clock | None = None
) -> Optimum:
    """Solve a program, or raise `SubproblemFailure`.

    An answer that polishing cannot confirm is returned as the library gave it, with its error.
    """
    if guess is None:
        guess = ActiveSet(program.equality, np.zeros(program.slope.size, dtype=int))
    guess = _completed(program, guess)
    sparse = sp.issparse(program.hessian)
    # PIQP has no warm start, and DAQP's factorisations are not blocked: the guess is tried first.
    if (sparse or program.slope.size > DAQP_SMALL) and (optimum := _polish(program, guess)):
        return optimum
    if sparse and clock is not None:
        clock.check()
    found = _by_piqp(program) if sparse else _by_daqp(program, guess)
    return _polish(program, _completed(program, found.active)) or _with_error(program, found)


def _completed(program: Program, active: ActiveSet) -> ActiveSet:
    """Add the equalities and the fixed unknowns to an active set, and drop infinite bounds."""
    sides = np.where(program.lower == program.upper, 1, active.sides)
    finite = np.isfinite(np.where(sides < 0, program.lower, program.upper))
    return ActiveSet(active.rows | program.equality, sides * finite)


def _by_daqp(program: Program, guess: ActiveSet) -> Optimum:
    hessian, slope, matrix, values, equality, _, lower, upper = program
    # The bounds come first, then the rows.
    highest = np.concatenate([upper, -values])
    lowest = np.concatenate([lower, np.where(equality, -values, -np.inf)])
    sides = np.concatenate([guess.sides, guess.rows])
    states = np.where(sides < 0, DAQP_AT_LOWER, DAQP_ACTIVE * sides).astype(np.intc)
    states[lowest == highest] = DAQP_EQUALITY
    hessian, matrix = np.array(hessian, order="C"), np.ascontiguousarray(matrix)
    curvature = np.maximum(hessian.diagonal(), DAQP_CURVATURE * np.abs(slope).max())
    np.fill_diagonal(hessian, curvature)
    tolerance = DAQP_TOLERANCE + 10 * EPSILON * np.abs(slope / curvature).max()
    d, _, flag, info = daqp.solve(
        hessian, slope, matrix, highest, lowest, states, primal_tol=tolerance, **DAQP_SETTINGS
    )
    if flag < 0:
        raise SubproblemFailure(f"DAQP ended with exit flag {flag}")
    at_bounds, multipliers = info["lam"][: d.size], info["lam"][d.size :]
    active = ActiveSet(multipliers != 0, np.sign(at_bounds).astype(int))
    return Optimum(d, multipliers, at_bounds, active)


def _by_piqp(program: Program) -> Optimum:
    hessian, slope, matrix, values, equality, _, lower, upper = program
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = PIQP_TOLERANCE
    settings.max_iter = PIQP_STEPS
    # Multipliers are as large as the slope, which a stiff Hessian may dwarf. The tolerances, and
    # the comparison with slacks below, need them near one.
    unit = np.abs(slope).max() or 1.0
    solver.setup(
        P=sp.csc_matrix(hessian / unit),
        c=slope / unit,
        A=sp.csc_matrix(matrix[equality]),
        b=-values[equality],
        G=sp.csc_matrix(matrix[~equality]),
        h_u=-values[~equality],
        x_l=lower,
        x_u=upper,
    )
    if (status := solver.solve()) != piqp.PIQP_SOLVED:
        raise SubproblemFailure(f"PIQP ended with {status.name}")
    result, multipliers, rows = solver.result, np.empty(values.size), equality.copy()
    multipliers[equality], multipliers[~equality] = result.y, result.z_u
    # A constraint is active if its multiplier exceeds its slack.
    rows[~equality] = result.z_u > result.s_u
    at_bounds = result.z_bu - result.z_bl
    sides = (at_bounds > result.s_bu).astype(int) - (-at_bounds > result.s_bl)
    return Optimum(result.x.copy(), unit * multipliers, unit * at_bounds, ActiveSet(rows, sides))


def _polish(program: Program, active: ActiveSet) -> Optimum | None:
    """Return the exact minimiser if its active set is near this one.

    The tolerance grows with each round, against cycling (Gill, Murray, Saunders and Wright, 1989).
    """
    before = np.inf
    for k in range(POLISHING_ROUNDS):
        tolerance = EPSILON * (DEGENERATE_TOLERANCE / EPSILON) ** (k / (POLISHING_ROUNDS - 1))
        try:
            found = _minimise_on(program, active)
            active = _corrected(program, found, tolerance)
        except np.linalg.LinAlgError:
            return None
        changes = sum(map(np.count_nonzero, map(np.not_equal, active, found.active)))
        if not changes:
            d, y = np.clip(found.d, program.lower, program.upper), found.multipliers
            return found._replace(d=d, multipliers=np.where(program.equality, y, np.maximum(y, 0)))
        if changes >= max(before, FEW_CHANGES):
            return None
        before = changes
    return None


def _minimise_on(program: Program, active: ActiveSet) -> Optimum:
    """Minimise with the active constraints as equalities, and without the others."""
    hessian, slope, matrix, values, _, _, lower, upper = program
    rows, free = active.rows, active.sides == 0
    d = np.where(free, 0.0, np.where(active.sides < 0, lower, upper))
    rhs = -np.concatenate([(hessian @ d + slope)[free], (matrix @ d + values)[rows]])
    solution = solve_kkt(hessian[free][:, free], matrix[rows][:, free], rhs)
    multipliers, count = np.zeros(values.size), np.count_nonzero(free)
    d[free], multipliers[rows] = solution[:count], solution[count:]
    gradient = hessian @ d + slope + multipliers @ matrix
    return Optimum(d, multipliers, np.where(free, 0.0, -gradient), active)


def _corrected(program: Program, found: Optimum, tolerance: float) -> ActiveSet:
    """Add the constraints that are violated, and drop those whose multipliers have a wrong sign."""
    hessian, slope, matrix, values, equality, rounding, lower, upper = program
    d, multipliers, at_bounds, (rows, sides), _ = found
    size, magnitudes, residuals = np.abs(d), abs(matrix), matrix @ d + values
    d_error = RELATIVE_TOLERANCE * size + tolerance * size.max(initial=1.0)
    row_error = rounding + magnitudes @ d_error + RELATIVE_TOLERANCE * np.abs(values)
    terms = np.abs(slope) + np.abs(multipliers) @ magnitudes
    gradient_error = abs(hessian) @ d_error + RELATIVE_TOLERANCE * terms

    violated = ~rows & (residuals > row_error)
    crossed = np.where(d < lower - d_error, -1, d > upper + d_error)
    negative = ~equality & (multipliers < 0)
    if negative.any():
        negative &= multipliers * (magnitudes @ (1 / gradient_error)) < -1
    leaving = (lower < upper) & (sides * at_bounds < -gradient_error)
    settled = not (violated.any() or crossed.any() or negative.any() or leaving.any())
    row_error += DEGENERATE_TOLERANCE * size.max(initial=1.0)
    if settled and not (np.abs(residuals) <= row_error)[rows].all():
        raise np.linalg.LinAlgError("the active rows contradict each other")
    return ActiveSet((rows | violated) & ~negative, np.where(leaving, 0, sides + crossed))


def _with_error(program: Program, found: Optimum) -> Optimum:
    """Bound the error in the value by the duality gap and the residual of stationarity."""
    hessian, slope, matrix, values, equality, _, lower, upper = program
    d, multipliers, at_bounds = np.clip(found.d, lower, upper), found.multipliers, found.at_bounds
    residuals = matrix @ d + values
    if not (np.where(equality, np.abs(residuals), residuals) <= UNPOLISHED_VIOLATION).all():
        raise SubproblemFailure("the QP solver returned a point outside the constraints")
    slacks = np.where(at_bounds < 0, d - lower, np.where(at_bounds > 0, upper - d, 0.0))
    gap = abs(multipliers @ residuals) + np.abs(at_bounds) @ slacks
    gradient = hessian @ d + slope + multipliers @ matrix + at_bounds
    reach = np.maximum(np.abs(d), 1)
    error = gap + np.abs(gradient) @ reach
    if not error <= UNPOLISHED_ERROR * (np.abs(slope) + abs(hessian) @ np.abs(d)) @ reach:
        raise SubproblemFailure("the QP solver stopped short of the minimum")
    return found._replace(d=d, error=error)
