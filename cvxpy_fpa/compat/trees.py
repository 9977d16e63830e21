"""Walks over expression trees that never recurse, and visit shared nodes once."""

from __future__ import annotations

import operator
from collections.abc import Callable, Container, Iterable, Iterator
from functools import cache
from typing import Any, TypeAlias

import cvxpy as cp
from cvxpy.atoms.atom import Atom

from cvxpy_fpa.compat import internals
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.clock import checkpoint

Rule: TypeAlias = Callable[[cp.Expression, list[cp.Expression]], "cp.Expression | None"]
Below: TypeAlias = Callable[[cp.Expression], list[cp.Expression]]

# CVXPY's classes are abstract, which makes isinstance several times slower than this lookup.
is_subclass: Callable[[type, Any], bool] = cache(issubclass)


def children(node: cp.Expression) -> list[cp.Expression]:
    return node.args if is_subclass(type(node), Atom) else []


def settings(node: cp.Expression) -> list[cp.Expression]:
    """Return the expressions that an atom holds outside its arguments, such as an exponent."""
    data = node.get_data() if is_subclass(type(node), Atom) else None
    return [item for item in data if is_subclass(type(item), cp.Expression)] if data else []


def walk(
    root: cp.Expression, done: Container[int] = (), below: Below = children
) -> Iterator[cp.Expression]:
    """Yield each node after those ``below`` it, skipping the subtrees whose ids are in ``done``."""
    if id(root) in done:
        return
    seen, pending = set(), [(root, iter(below(root)))]
    while pending:
        for child in pending[-1][1]:
            key = id(child)
            if key not in done and key not in seen:
                seen.add(key)
                if lower := below(child):
                    pending.append((child, iter(lower)))
                    break
                yield child
        else:
            checkpoint()
            yield pending.pop()[0]


def rebuild(
    root: cp.Expression, rule: Rule, memo: dict[int, Any], below: Below = children
) -> cp.Expression:
    """Rewrite a tree from the leaves up, and share all that is unchanged.

    ``rule(node, new_args)`` returns a replacement, or None to keep the atom.
    """
    for node in walk(root, memo, below):
        old = below(node)
        args = [memo[id(child)][1] for child in old] if old else old
        new = rule(node, args)
        if new is None:
            new = node if all(map(operator.is_, args, old)) else internals.with_args(node, args)
        memo[id(node)] = (node, new)  # holding the node keeps its id from being reused
    return memo[id(root)][1]


def leaves(nodes: Iterable[cp.Expression]) -> tuple[list[cp.Variable], list[cp.Parameter]]:
    """Return the variables and the Parameters among a graph's nodes, in order of appearance.

    CVXPY's own methods visit a shared node once for each path to it.
    """
    variables, parameters = dict[int, Any](), dict[int, Any]()
    for node in nodes:
        if is_subclass(type(node), Atom):
            hidden = [node.f] if is_subclass(type(node), kinds.perspective) else []
            for setting in settings(node) + hidden:
                parameters.update({id(p): p for p in setting.parameters()})
        elif not is_subclass(type(node), cp.Constant):
            for variable in node.variables():
                variables.setdefault(variable.id, variable)
            parameters.update({id(p): p for p in node.parameters()})
    return list(variables.values()), list(parameters.values())


def one_sided(constraint: cp.Constraint) -> tuple[str, cp.Expression]:
    """Return a constraint's kind and an expression that it bounds by zero, or a cone's entries."""
    kinds = cp.constraints
    if isinstance(constraint, kinds.Inequality | kinds.NonPos):
        return "inequality", constraint.expr
    if isinstance(constraint, kinds.NonNeg):
        return "inequality", -constraint.expr
    if isinstance(constraint, kinds.Equality | kinds.Zero):
        return "equality", constraint.expr
    if isinstance(constraint, kinds.PSD):
        return "psd", constraint.expr
    return "cone", cp.hstack([cp.vec(arg, order="C") for arg in constraint.args])
