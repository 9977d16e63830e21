"""Expressions that stand for constraints: an indicator, and the epigraph of a perspective."""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap, symmetric_wrap
from cvxpy.transforms.indicator import indicator

from cvxpy_fpa.atoms import OperatorProduct, OwnAtom
from cvxpy_fpa.compat import dcp, internals
from cvxpy_fpa.compat.reductions import cones_of
from cvxpy_fpa.compat.trees import children, is_subclass, one_sided, rebuild, walk
from cvxpy_fpa.derivatives.constants import Constants
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.spellings import respell
from cvxpy_fpa.subproblem.other_solvers import cone_constraints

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
        if is_subclass(type(node), kinds.perspective) and self._is_dcp and _has_cones(node.f):
            bound, cones = _epigraph(node.f, node.args[0])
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


def _has_cones(f: cp.Expression) -> bool:
    opaque = (OwnAtom, OperatorProduct, indicator, kinds.perspective)
    plain = not any(isinstance(node, opaque) for node in walk(f))
    return plain and not f.is_constant() and not any(v.is_complex() for v in f.variables())


def _epigraph(f: cp.Expression, s: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return a bound on ``s * f(x / s)``, and the constraints that make it one.

    They are the cones of ``f(x) <= t`` with each constant times ``s``. CVXPY's own construction
    takes several second-order cones for one, as in ``sum(x**4)``, and has no power cones.
    """
    variables, constants = f.variables(), Constants()
    w, start = cp.Variable(sum(variable.size for variable in variables) + 1), 0
    copies = {}
    for variable in variables:
        copy = cp.reshape(w[start : start + variable.size], variable.shape, order="C")
        is_symmetric = variable.ndim == 2 and variable.is_symmetric()
        copy = _signed_like(variable, copy)
        copies[variable.id] = symmetric_wrap(copy) if is_symmetric else copy
        start += variable.size

    def copied(node: cp.Expression, args: list[cp.Expression]) -> cp.Expression | None:
        if isinstance(node, cp.Parameter):
            return cp.Constant(constants.stored(node))
        return copies[node.id] if isinstance(node, cp.Variable) else respell(node, args)

    inner = rebuild(f, copied, {})
    form = internals.ConeForm(w, None, [inner <= w[-1] if dcp.is_convex(f) else inner >= w[-1]])
    v, offset = cp.Variable(form.cost.size), form.offset * cp.sum(s)
    stated = cone_constraints(v, sp.csr_array(form.matrix), offset, cones_of(form))
    cones = [cone for group, _ in stated for cone in group]
    cones.append(v[form.columns[:-1]] == cp.hstack([cp.vec(x, order="C") for x in variables]))
    bound = cp.reshape(v[int(form.columns[-1])], f.shape, order="C")
    if f.is_nonneg() or f.is_nonpos():  # the composition rules may have used its sign
        cones.append(bound >= 0 if f.is_nonneg() else bound <= 0)
    return _signed_like(f, bound), cones


def _signed_like(model: cp.Expression, expr: cp.Expression) -> cp.Expression:
    if model.is_nonneg():
        return nonneg_wrap(expr)
    return nonpos_wrap(expr) if model.is_nonpos() else expr
