"""The split of an expression into affine, convex and concave parts, and the rest."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxpy_fpa.atoms import OperatorProduct, OwnAtom
from cvxpy_fpa.compat import dcp
from cvxpy_fpa.compat.trees import children, is_subclass, walk
from cvxpy_fpa.derivatives import Compiler, Function, Term, is_smooth
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.spellings import exponent, has_curvature, is_sum_of_squares


@dataclass
class CurvatureParts:
    """An expression as ``affine`` plus weighted atoms, sorted by what the method can do with them.

    Attributes
    ----------
    rough, convex : list of Term
        Convex terms: nonsmooth ones and smooth ones.
    concave : list of Term
        Together, minus P2.
    smooth : list of Term
        Terms of unknown curvature: smooth ones, and those in ``composed``.
    composed : list of Term
        Compositions with kinks inside.
    """

    affine: Function
    rough: list[Term] = field(default_factory=list)
    convex: list[Term] = field(default_factory=list)
    concave: list[Term] = field(default_factory=list)
    smooth: list[Term] = field(default_factory=list)
    composed: list[Term] = field(default_factory=list)

    @property
    def terms(self) -> list[Term]:
        return self.rough + self.convex + self.concave + self.smooth

    @property
    def is_convex(self) -> bool:
        return not self.concave and not self.smooth


class Traits(NamedTuple):
    """Facts about a subtree. ``conic``: CVXPY can canonicalise every atom in it."""

    varies: bool
    smooth: bool
    conic: bool


class Splitter:
    """Splits expressions, and remembers what it has learnt of their nodes."""

    def __init__(self, compiler: Compiler) -> None:
        self.compiler = compiler
        self._traits: dict[int, tuple[cp.Expression, Traits]] = {}

    def traits(self, expr: cp.Expression) -> Traits:
        if id(expr) not in self._traits:
            for node in walk(expr, self._traits):
                self._traits[id(node)] = (node, self._judge(node))
        return self._traits[id(expr)][1]

    def refresh(self) -> None:
        """Forget what the compiler forgets."""
        self.compiler.refresh()
        self._traits = {k: v for k, v in self._traits.items() if self.compiler.knows(v[0])}

    def _judge(self, node: cp.Expression) -> Traits:
        varies, smooth, conic = is_subclass(type(node), cp.Variable), True, True
        for child in children(node):
            below = self._traits[id(child)][1]
            varies |= below.varies
            smooth &= below.smooth
            conic &= below.conic
        if not (varies and node.args):
            return Traits(varies, True, True)
        smooth = smooth and is_smooth(node)
        if not smooth and ((exponent(node) or 0) > 1 or is_sum_of_squares(node)):
            smooth = self._kinked_only_at_zero(node.args[0])
        own = is_subclass(type(node), (OwnAtom, OperatorProduct))
        return Traits(True, smooth, conic and not own)

    def _kinked_only_at_zero(self, node: cp.Expression) -> bool:
        """Whether a power above one irons out this node's kinks, as in ``square(pos(x))``."""
        if isinstance(node, kinds.maximum) and len(node.args) == 2:
            floors = [arg for arg in node.args if isinstance(arg, cp.Constant)]
            fits = len(floors) == 1 and floors[0].is_zero()
        else:
            fits = isinstance(node, kinds.abs | kinds.pnorm)
        return fits and all(self.traits(arg).smooth for arg in node.args)

    def split(self, expr: cp.Expression) -> CurvatureParts:
        """Return the parts of a real expression, or raise ``ModelError``."""
        affine, terms = self.compiler.split(expr)
        parts = CurvatureParts(affine)
        for term in terms:
            atom = term.expr
            smooth = self.traits(atom).smooth
            sign = 0 if not has_curvature(atom) else 1 if dcp.is_convex(atom) else -1
            if not sign:
                parts.smooth.append(term)
                parts.composed += [] if smooth else [term]
                continue
            upward = sign * term.weights > 0
            for group, mask in (
                (parts.convex if smooth else parts.rough, upward),
                (parts.concave, ~upward),
            ):
                count = np.count_nonzero(mask)
                if count == mask.size:
                    group.append(term)
                elif count:
                    group.append(
                        Term(atom, term.rows[mask], term.entries[mask], term.weights[mask])
                    )
        return parts


def is_quadratic(term: Term, compiler: Compiler) -> bool:
    """Whether a term is a polynomial of degree two."""
    atom = term.expr
    form = isinstance(atom, kinds.quad_form) and atom.args[1].is_constant()
    square = form or exponent(atom) == 2 or is_sum_of_squares(atom)
    return square and compiler.function(atom.args[0]).is_affine


def weight_per_entry(term: Term) -> np.ndarray:
    """Return a scalar sum's weight on each entry of its atom."""
    return np.bincount(term.entries, term.weights, minlength=term.expr.size)
