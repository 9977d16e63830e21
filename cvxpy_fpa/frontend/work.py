"""Estimates of what each way to solve a model costs. None of them takes a product with the data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.frontend.arrangement import Arrangement
from cvxpy_fpa.frontend.membership import is_unwritable
from cvxpy_fpa.frontend.model import Analysis
from cvxpy_fpa.frontend.parts import is_quadratic
from cvxpy_fpa.frontend.path import Path
from cvxpy_fpa.frontend.roles import Role
from cvxpy_fpa.frontend.rows import Form
from cvxpy_fpa.frontend.splitting_plan import SplittingPlan
from cvxpy_fpa.options import Options
from cvxpy_fpa.subproblem.cone_size import conic_size, semidefinite_orders
from cvxpy_fpa.subproblem.splitting.system import ordering

# Newton steps, in floating-point operations.
CHEAP_STEP = 150.0**3  # such a step costs less than the first-order steps that it saves
DEAREST_STEP = 1000.0**3  # about a second
SPARSE_ENTRIES = 40  # for each row or unknown, up to which sparse algebra is linear
SLOW_RUN = 300  # first-order steps that cost as much as a solve by cheap Newton or conic steps

# Conic subproblems, in entries.
SPLITTING_PAYS = 2e4  # from here ADMM is faster than one conic solve
SMALL_PROGRAM = 2e5  # up to here a conic solve for each step is affordable
LARGE_PROGRAM = 3e6  # and up to here it is still the way out of a stall
CHANGING_MATRIX = 50  # how much larger a model must be for ADMM, if each step factorises anew
NARROW_BAND = 32  # a row or a band up to this width causes no fill-in to speak of
LARGEST_BORDER = 1000  # long lines of a sparse matrix, whose dense block a conic solver factorises

# The prox path solves a dense system in the multipliers of its rows.
FEW_ROWS, MANY_ROWS, DENSE_ROWS = 30, 300, 3000

GENERAL_QP = "the model is a linear or convex quadratic program with general rows"
LARGE_AND_SPARSE = "the model is large and sparse"


def dense_step(unknowns: int) -> float:
    """Return the work of a dense Newton step."""
    return float(unknowns) ** 3


def _step(arranged: Arrangement, entries: float, lines: int) -> float:
    if any(product.matrix_free for product in arranged.compiler.products):
        return np.inf
    return 0.0 if entries <= SPARSE_ENTRIES * lines else dense_step(arranged.compiler.layout.size)


def hessian(arranged: Arrangement, objective: bool = True) -> float:
    """Return what the Lagrangian's Hessian adds to a step, beyond work that is linear."""
    size = arranged.compiler.layout.size
    functions = [block.linearised for block in arranged.rows.constraints.blocks]
    functions += [arranged.linearised] * objective
    small = dense_step(size) <= CHEAP_STEP  # counting the entries would cost more
    return _step(arranged, 0 if small else sum(f.hessian_entries for f in functions), size)


def newton_step(arranged: Arrangement, curvature: bool = True) -> float:
    """Return the work of one quadratic program, beyond work that is linear."""
    size, rows = arranged.compiler.layout.size, arranged.rows.constraints
    functions: list[Any] = [arranged.compiler.function(i.expr) for i in arranged.path.sets]
    functions += [block.function for block in rows.blocks]
    small = dense_step(size) <= CHEAP_STEP
    entries = 0 if small else sum(function.jacobian_entries for function in functions)
    of_rows = _step(arranged, entries, size + sum(function.size for function in functions))
    return max(of_rows, hessian(arranged) if curvature and of_rows < np.inf else 0.0)


def dense_entries(analysis: Analysis) -> int:
    """Return the entries of the model's dense data."""
    return sum(p.entries for p in analysis.compiler.products if isinstance(p.matrix, np.ndarray))


def conic_entries(arranged: Arrangement, solver: str) -> float:
    """Return the entries that the conic solver has to factorise for this arrangement."""
    parts, kinks = arranged.conic_parts, arranged.analysis.compositions.terms()
    parts = replace(parts, objective=[*parts.objective, *kinks])
    items = [i for i in arranged.analysis.with_role(Role.AFFINE) if i not in arranged.implicit]
    affine = [arranged.compiler.function(item.expr) for item in items]
    return conic_size(parts, solver) + sum(f.jacobian_entries for f in affine)


def whole_conic_entries(analysis: Analysis, solver: str) -> float:
    """Return those entries if every convex part is held: infinity if some has no conic form."""
    splits = [analysis.objective, *(item.parts for item in analysis.items if item.parts)]
    traits, products = analysis.splitter.traits, analysis.compiler.products
    if any(product.matrix_free for product in products):
        return np.inf
    if not all(traits(term.expr).conic for parts in splits for term in parts.rough):
        return np.inf
    size = sum(p.entries * (p.size // p.shape[0]) for p in products) + 10 * analysis.layout.size
    return size + sum(n**2 if solver == "SCS" else n**4 / 8 for n in _orders(analysis))


def _orders(analysis: Analysis) -> list[int]:
    """Return the orders of the semidefinite cones that a conic solver would need."""
    objective = analysis.objective
    atoms = [cut.atom for cut in analysis.compositions.objective.cuts]
    atoms += [term.expr for term in objective.terms if term not in objective.concave]
    atoms += [term.expr for item in analysis.items if item.parts for term in item.parts.rough]
    return semidefinite_orders(atoms, [i.expr for i in analysis.items if i.kind == "psd"])


def conic_solve_in_steps(analysis: Analysis, form: Form) -> float:
    """Return the first-order steps of this form that cost as much as a solve by conic steps."""
    # A sparse matrix's factors fill in, unless it has very few entries to a row.
    sides = [(p.entries, min(p.matrix.shape)) for p in analysis.compiler.products]
    filled = sum(max(entries, min(k * k, entries**2 / (3 * k))) for entries, k in sides)
    return SLOW_RUN * (1 if form is Form.PROX else 0.1) * (1 + 2 * filled / SMALL_PROGRAM)


def _is_quadratic_program(analysis: Analysis) -> bool:
    compiler, objective = analysis.compiler, analysis.objective
    return (
        all(item.role in (Role.AFFINE, Role.ELIMINATED) for item in analysis.items)
        and objective.is_convex
        and all(is_quadratic(term, compiler) for term in objective.terms)
        and not any(product.matrix_free for product in compiler.products)
    )


def is_small_general_qp(analysis: Analysis) -> bool:
    """Whether `against_the_prox` is sure to object, so that no prox need be looked for.

    A prox holds only rows on disjoint coordinates, and none behind a product.
    """
    if not _is_quadratic_program(analysis):
        return False
    functions = [analysis.compiler.function(item.expr) for item in analysis.with_role(Role.AFFINE)]
    shared = [f.form.columns[f.form.counts[f.form.rows] > 1] for f in functions if not f.depth]
    overlap = np.bincount(np.concatenate([np.empty(0, int), *shared])).max(initial=0) > 1
    general = overlap or any(function.depth for function in functions)
    return bool(general and whole_conic_entries(analysis, "CLARABEL") <= SMALL_PROGRAM)


def _is_small_and_convex(analysis: Analysis) -> bool:
    return analysis.is_convex and whole_conic_entries(analysis, "CLARABEL") <= SPLITTING_PAYS


def against_the_prox(analysis: Analysis, path: Path) -> str | None:
    """Return why a factorisation would beat the prox and its multipliers, if it would."""
    plan, size, function = path.plan, analysis.layout.size, analysis.compiler.function
    assert plan is not None
    affine = sum(function(c.expr).size for c in plan.left_constraints)
    if affine and _is_quadratic_program(analysis):
        # First-order steps are sure to win only on a large model, with few rows or dense data.
        many = affine > FEW_ROWS and dense_entries(analysis) <= SMALL_PROGRAM
        if many or whole_conic_entries(analysis, "CLARABEL") <= SMALL_PROGRAM:
            return GENERAL_QP
    # One multiplier is a scalar root. Several may be degenerate on a cone's boundary, and cost a
    # prox each if it has no derivative.
    curved = any(item.role is Role.SET and item.kind != "inequality" for item in path.sets)
    differenced = affine > 1 and plan.jacobian(np.ones(size), np.ones(size)) is None
    if affine > 1 and (curved or differenced) and _is_small_and_convex(analysis):
        return f"the model is convex and small, and C has {affine} general affine rows"
    equalities = [function(c.expr) for c in plan.left_constraints if c.kind == "equality"]
    entries = sum(product.entries for f in equalities for product in f.products)
    most = DENSE_ROWS if affine < size and 4 * entries >= affine * size else MANY_ROWS
    if differenced:
        most = FEW_ROWS if dense_step(size) <= DEAREST_STEP else MANY_ROWS
    if affine > most:
        return f"C has {affine} general affine rows"
    outside = [item for item in analysis.items if item.parts and item not in path.sets]
    functions = [function(item.expr) for item in outside]
    rows = sum(f.size for f in functions)
    if analysis.objective.rough or analysis.compositions.cuts:
        return None
    # Coupled rows are ill-conditioned, and each first-order step pays for all of them.
    sparse = all(sp.issparse(product.matrix) for f in functions for product in f.products)
    newton = dense_step(size) <= CHEAP_STEP and not analysis.is_convex
    many = sparse and rows > (MANY_ROWS if newton else FEW_ROWS)
    return f"{rows} sparse rows are linearised" if many else None


def for_splitting(
    analysis: Analysis, other: Path, options: Options, plan: SplittingPlan | None = None
) -> str | None:
    """Return what makes splitting the better choice, if anything does.

    Before there is a ``plan``, every convex constraint is taken to be in the catalogue.
    """
    if other.name == "prox" and not (other.plan and other.plan.left_constraints):
        return None
    compiler, objective = analysis.compiler, analysis.objective
    kinks = [cut.atom for cut in analysis.compositions.objective.cuts]
    held = kinks + [term.expr for term in objective.rough] + [item.expr for item in other.sets]
    outside = [item for item in analysis.items if item.parts and item not in other.sets]
    held += [t.expr for i in outside if i.parts and i.balls is None for t in i.parts.rough]
    products = {product for expr in held for product in compiler.function(expr).products}
    if any(product.matrix_free for product in products):
        return "a nonsmooth term or a set holds a matrix-free operator"
    own_solver = options.solver != "CLARABEL" or options.solver_opts
    if (
        other.name == "prox"
        or own_solver
        or not options.accelerate
        or analysis.with_role(Role.EQUALITY)
    ):
        return None
    # A conic solver cannot hold such a term or budget, and would take many linearised steps.
    smooth = [term.expr for term in objective.convex]
    smooth += [item.expr for item in outside if item.role in (Role.CONVEX, Role.LOSS)]
    if any(p.matrix_free for expr in smooth for p in compiler.function(expr).products):
        return "a convex term or a budget holds a matrix-free operator"
    # Linearised rows change the matrix in every step, which only a far larger model repays.
    rows = [i for i in outside if (i not in plan.sets if plan else i.role is not Role.CONVEX)]
    held_losses = all(item.role is Role.LOSS for item in rows) and not kinks
    pays = SPLITTING_PAYS * (CHANGING_MATRIX if rows and not held_losses else 1)
    if sum(order**4 for order in _orders(analysis)) / 40 >= pays:
        return "its matrices need only their spectra"
    if not (objective.rough or kinks) and all(item.role is Role.AFFINE for item in other.sets):
        return None
    if dense_entries(analysis) >= pays:
        return "its data is large and dense"
    chains = (f for f in map(compiler.function, held) if any(p.depth > 1 for p in f.products))
    if analysis.is_convex and any(map(is_unwritable, chains)):
        return None  # ADMM writes a chain of products out, as of cumsum, and CVXPY does not
    return LARGE_AND_SPARSE if 10 * analysis.layout.size >= pays else None


def band(plan: SplittingPlan, limit: float) -> str | None:
    """Name the sparse matrix's shape, if it is one that the conic solver is better at.

    On a band ADMM has a long tail, and only linear and quadratic programs have a finish. Its rough
    steps still win where many are needed. A border of long rows and columns fills in the normal
    equations, but not the conic solver's system.
    """
    program = plan.program()()
    matrix, narrow = program.stack.sparse, NARROW_BAND
    if 10 * matrix.shape[1] + matrix.nnz > limit:
        return None
    rows, columns = np.diff(matrix.indptr) > narrow, np.bincount(matrix.indices) > narrow
    if border := np.count_nonzero(rows) + np.count_nonzero(columns):
        inner = matrix[~rows][:, np.flatnonzero(~columns)]
        fits = border <= LARGEST_BORDER and ordering(inner)[1] <= narrow
        return "a narrow band with a border" if fits else None
    one_solve = plan.analysis.is_convex and not program.piecewise_quadratic
    return "a narrow band" if one_solve and 2 <= ordering(matrix)[1] <= narrow else None
