"""Expressions that stand for constraints: an indicator, and the epigraph of a perspective."""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp
from cvxpy.transforms.indicator import indicator

from cvxpy_fpa import compat, dcp, kinds
from cvxpy_fpa.trees import children, is_subclass, one_sided, walk

_RISES, _FALLS, _BOTH = 1, 2, 3
_MIRRORED = {_RISES: _FALLS, _FALLS: _RISES, _BOTH: _BOTH}


class Transforms:
    """Takes the constraints out of the expressions of ``minimise cost``, as CVXPY does.

    Attributes
    ----------
    constraints : list of (Constraint, str)
        Those found so far, each with a label.
    has_read_parameters : bool
        Whether they hold the present values of some Parameters.
    """

    def __init__(self, cost: cp.Expression, constraints: list[cp.Constraint]) -> None:
        self._cost, self._written = cost, constraints
        self.constraints: list[tuple[cp.Constraint, str]] = []
        self.has_read_parameters = False

    def replacement(self, node: cp.Expression) -> cp.Expression | None:
        """Return what remains of a node once its constraints are taken, or None to keep it."""
        if is_subclass(type(node), indicator) and self._effects.get(id(node)) == _RISES:
            self.constraints += [(each, "a constraint of an indicator") for each in node.args]
            return cp.Constant(0.0)
        if is_subclass(type(node), kinds.perspective) and self._is_dcp:
            bound, cones = compat.perspective_epigraph(node)
            self.constraints += [(cone, "the epigraph of a perspective") for cone in cones]
            self.has_read_parameters |= bool(node.f.parameters())
            return bound
        return None

    @cached_property
    def _is_dcp(self) -> bool:
        return dcp.is_convex(self._cost) and all(each.is_dcp() for each in self._written)

    @cached_property
    def _effects(self) -> dict[int, int]:
        """How the cost and the violations change when an indicator grows, by its id."""
        effects: dict[int, int] = {}
        pending = [("inequality", self._cost), *map(one_sided, self._written)]
        while pending:
            kind, root = pending.pop()
            own = {id(root): _RISES if kind == "inequality" else _BOTH}
            for node in reversed(list(walk(root))):
                effect = own[id(node)]
                if is_subclass(type(node), indicator):
                    effects[id(node)] = effects.get(id(node), 0) | effect
                    pending += map(one_sided, node.args)
                for slot, child in enumerate(children(node)):
                    below = _through(node, slot, effect)
                    own[id(child)] = own.get(id(child), 0) | below
        return effects


def _through(node: cp.Expression, slot: int, effect: int) -> int:
    return effect if node.is_incr(slot) else _MIRRORED[effect] if node.is_decr(slot) else _BOTH
