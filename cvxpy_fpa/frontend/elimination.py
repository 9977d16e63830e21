"""Removes an equality such as ``t == f(x)`` by putting ``f(x)`` wherever ``t`` stands."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.compat.trees import children, rebuild, walk
from cvxpy_fpa.derivatives import Compiler, Function
from cvxpy_fpa.frontend.roles import Item
from cvxpy_fpa.numerics.arrays import Array, Point
from cvxpy_fpa.numerics.clock import checkpoint

# The most definitions that may nest. A longer chain is better left as sparse equalities.
DEEPEST_NESTING = 3


@dataclass(frozen=True)
class Elimination:
    """The model before and after.

    Attributes
    ----------
    definitions : dict
        Each eliminated variable as an expression of the others.
    used : list of int
        The positions in ``before`` of the equalities that gave the definitions.
    """

    objective_before: cp.Expression
    before: list[Item]
    objective: cp.Expression
    items: list[Item]
    definitions: dict[cp.Variable, cp.Expression]
    used: list[int]

    def fill(self, compiler: Compiler, z: Array) -> Array:
        """Return ``z`` with the eliminated variables set from the others."""
        point, filled = Point(z), z.copy()
        for variable, definition in self.definitions.items():
            filled[compiler.layout.slices[variable.id]] = compiler.function(definition).value(point)
        return filled

    def duals(self, compiler: Compiler, z: Array, known: dict[int, Array]) -> dict[int, Array]:
        """Return the multipliers that make the Lagrangian stationary in the eliminated parts."""
        point = Point(self.fill(compiler, z))
        gradient = compiler.function(self.objective_before).pullback(point, np.ones(1))
        for k, item in enumerate(self.before):
            if k in known and item.kind in ("inequality", "equality"):
                function = compiler.function(item.expr)
                if function.size == np.size(known[k]):
                    gradient += function.pullback(point, known[k])
        numbers = np.arange(z.size)
        columns = np.concatenate([numbers[compiler.layout.slices[v.id]] for v in self.definitions])
        functions = [compiler.function(self.before[k].expr) for k in self.used]
        system = sp.csc_array(compiler.stack(functions).jacobian(point))[:, columns]
        solution = np.atleast_1d(sp.linalg.spsolve(system.T.tocsc(), -gradient[columns]))
        ends = np.cumsum([function.size for function in functions])
        return dict(zip(self.used, np.split(solution, ends[:-1]), strict=True))


class _Uses:
    """The variables that each expression uses, as the bits of an integer."""

    def __init__(self, variables: list[cp.Variable]) -> None:
        self._numbers = {variable.id: k for k, variable in enumerate(variables)}
        self._bits: dict[int, int] = {}

    def __call__(self, *roots: cp.Expression) -> int:
        total = 0
        for root in roots:
            for node in walk(root, self._bits):
                bits = 1 << self._numbers[node.id] if isinstance(node, cp.Variable) else 0
                for child in children(node):
                    bits |= self._bits[id(child)]
                self._bits[id(node)] = bits
            total |= self._bits[id(root)]
        return total


class _SolvedEquality(NamedTuple):
    """An equality as ``factors * variable + rest == 0``, where the rest uses ``needs``."""

    position: int
    variable: cp.Variable
    factors: Array
    needs: int


def eliminate(
    objective: cp.Expression, items: list[Item], compiler: Compiler
) -> Elimination | None:
    """Eliminate every nonaffine equality in one substitution.

    Returns None if there is none, if one defines no variable, or if the definitions nest deeply.
    """
    uses = _Uses(compiler.layout.variables)
    order = _solve_all(items, compiler, uses)
    if not order:
        return None
    memo: dict[int, Any] = {}

    def substitute(expr: cp.Expression) -> cp.Expression:
        return rebuild(expr, lambda node, args: None, memo)

    definitions, before, limits = {}, list(items), compiler.layout.bounds()
    for solved in order:
        variable = solved.variable
        definitions[variable] = substitute(_definition(solved, items[solved.position].expr, uses))
        memo[id(variable)] = (variable, definitions[variable])
        before += _attribute_bounds(variable, compiler.layout.slices[variable.id], limits)
    after = [replace(item, expr=substitute(item.expr)) for item in before]
    used = [solved.position for solved in order]
    return Elimination(objective, before, substitute(objective), after, definitions, used)


def _solve_all(items: list[Item], compiler: Compiler, uses: _Uses) -> list[_SolvedEquality]:
    """Return a solved form of each equality that is or would become nonaffine, inner ones first."""
    left = {k: item.expr for k, item in enumerate(items) if item.kind == "equality"}
    pending = [k for k, expr in left.items() if not compiler.function(expr).is_affine]
    found, defined = [], 0
    for _ in range(DEEPEST_NESTING):
        if not pending:
            break
        for k in pending:
            checkpoint()
            solved = _solve(k, left.pop(k), compiler, uses, defined)
            if solved is None:
                return []
            found.append(solved)
            defined |= uses(solved.variable)
        pending = [k for k, expr in left.items() if uses(expr) & defined]
    order = []
    for _ in range(DEEPEST_NESTING):
        ready = [solved for solved in found if not solved.needs & defined]
        found = [solved for solved in found if solved.needs & defined]
        defined &= ~uses(*(solved.variable for solved in ready))
        order += ready
    return [] if pending or found else order


def _solve(
    position: int, expr: cp.Expression, compiler: Compiler, uses: _Uses, defined: int
) -> _SolvedEquality | None:
    """Find a variable, not yet defined, that enters ``expr`` only through a multiple of itself."""
    if compiler.function(expr).is_complex:
        return None
    affine, terms = compiler.split(expr)
    if affine.depth and any(product.matrix_free for product in affine.products):
        return None
    barred = defined | uses(*(term.expr for term in terms))
    rows, columns, weights = _triplets(affine)
    for node in walk(expr, {id(term.expr) for term in terms}):
        if not isinstance(node, cp.Variable) or uses(node) & barred or node.is_complex():
            continue
        own = compiler.layout.slices[node.id]
        if not own.stop - own.start == node.size == expr.size:
            continue
        mine = (own.start <= columns) & (columns < own.stop)
        if mine.sum() == node.size and np.array_equal(rows[mine], columns[mine] - own.start):
            return _SolvedEquality(position, node, weights[mine], uses(expr) & ~uses(node))
    return None


def _triplets(affine: Function) -> tuple[Array, Array, Array]:
    """Return the rows, in order, with the columns and the values of a matrix's nonzeros."""
    if not affine.depth:
        return affine.form.rows, affine.form.columns, affine.form.weights
    matrix = sp.csr_array(affine.matrix()).tocoo()
    kept = matrix.data != 0
    return matrix.row[kept], matrix.col[kept], matrix.data[kept]


def _definition(solved: _SolvedEquality, expr: cp.Expression, uses: _Uses) -> cp.Expression:
    variable, bit = solved.variable, uses(solved.variable)
    zero = {id(variable): (variable, cp.Constant(np.zeros(variable.shape)))}
    rest = rebuild(
        expr, lambda node, args: None, zero, lambda node: children(node) if uses(node) & bit else []
    )
    factors = solved.factors.reshape(variable.shape)
    return cp.multiply(-1 / factors, cp.reshape(rest, variable.shape, order="C"))


def _attribute_bounds(variable: cp.Variable, own: slice, limits: tuple[Array, Array]) -> list[Item]:
    items = []
    for sign, bound in zip((-1, 1), limits, strict=True):
        finite = np.flatnonzero(np.isfinite(bound[own]))
        if finite.size:
            excess = sign * (cp.vec(variable, order="C")[finite] - bound[own][finite])
            items.append(Item("inequality", excess, f"the bounds of {variable.name()}"))
    return items
