"""Removes an equality such as ``t == f(x)`` by putting ``f(x)`` wherever ``t`` stands."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.analysis.roles import Item
from cvxpy_fpa.arrays import Array, Point
from cvxpy_fpa.oracles import Compiler
from cvxpy_fpa.trees import rebuild, walk

MOST_ELIMINATIONS = 300  # each one visits the whole model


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


def eliminate(
    objective: cp.Expression, items: list[Item], compiler: Compiler
) -> Elimination | None:
    """Eliminate every nonaffine equality, or return None if one resists."""
    before, current, result = list(items), list(items), objective
    definitions: dict[cp.Variable, cp.Expression] = {}
    used: list[int] = []
    while True:
        pending = (
            k
            for k, item in enumerate(current)
            if k not in used
            and item.kind == "equality"
            and not compiler.function(item.expr).is_affine
        )
        k = next(pending, None)
        if k is None:
            return Elimination(objective, before, result, current, definitions, used)
        solved = _solve_for_a_variable(current[k].expr, compiler)
        if solved is None or len(used) == MOST_ELIMINATIONS:
            return None
        variable, definition = solved
        used.append(k)
        bounds = _attribute_bounds(variable, compiler)
        before += bounds
        memo = {id(variable): (variable, definition)}

        def substitute(expr: cp.Expression, memo: dict = memo) -> cp.Expression:
            return rebuild(expr, lambda node, args: None, memo)

        current = [replace(item, expr=substitute(item.expr)) for item in current + bounds]
        definitions = {v: substitute(e) for v, e in definitions.items()} | {variable: definition}
        result = substitute(result)


def _solve_for_a_variable(
    expr: cp.Expression, compiler: Compiler
) -> tuple[cp.Variable, cp.Expression] | None:
    """Find a variable that enters ``expr == 0`` only through a multiple of itself."""
    if expr.is_complex():
        return None
    affine, terms = compiler.split(expr)
    if any(product.matrix_free for product in affine.products):
        return None
    inside = {id(node) for term in terms for node in walk(term.expr)}
    matrix = sp.csc_array(affine.matrix())
    for variable in (node for node in walk(expr) if isinstance(node, cp.Variable)):
        own = compiler.layout.slices[variable.id]
        plain = own.stop - own.start == variable.size == expr.size and not variable.is_complex()
        if id(variable) in inside or not plain:
            continue
        block = matrix[:, own]
        factors = block.diagonal()
        if factors.all() and block.count_nonzero() == factors.size:
            zero = {id(variable): (variable, cp.Constant(np.zeros(variable.shape)))}
            rest = cp.reshape(
                rebuild(expr, lambda node, args: None, zero), variable.shape, order="C"
            )
            return variable, cp.multiply(-1 / factors.reshape(variable.shape), rest)
    return None


def _attribute_bounds(variable: cp.Variable, compiler: Compiler) -> list[Item]:
    own, flat = compiler.layout.slices[variable.id], cp.vec(variable, order="C")
    items = []
    for sign, bound in zip((-1, 1), compiler.layout.bounds(), strict=True):
        finite = np.flatnonzero(np.isfinite(bound[own]))
        if finite.size:
            excess = sign * (flat[finite] - bound[own][finite])
            items.append(Item("inequality", excess, f"the bounds of {variable.name()}"))
    return items
