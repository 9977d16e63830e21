"""Finds the kinks inside compositions, and which of them a subproblem may have to hold.

That depends on the sign of a kink's weight, which may change from step to step. Monotonicity
tells which signs it can have. A convex atom whose weight is never positive is left as it is.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.atoms import OwnAtom
from cvxpy_fpa.atoms.whitening import Whitened
from cvxpy_fpa.compat import dcp, internals
from cvxpy_fpa.compat.trees import children, rebuild, walk
from cvxpy_fpa.derivatives import Term, is_smooth
from cvxpy_fpa.derivatives.sweep import Cut, Lifting, Tie
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.parts import CurvatureParts, Splitter
from cvxpy_fpa.frontend.spellings import has_curvature, is_euclidean

_OF_MAGNITUDES = (kinds.abs, kinds.norm1, kinds.norm_inf, kinds.pnorm)
_PIECEWISE_LINEAR = (
    *(kinds.abs, kinds.norm1, kinds.norm_inf, kinds.maximum, kinds.minimum, kinds.max, kinds.min),
    *(kinds.sum_largest, kinds.cummax, kinds.dotsort),
)
_OF_EIGENVALUES = (kinds.lambda_max, kinds.lambda_sum_largest)
_LONG_NORM = 50  # entries from which a cone costs far more than the steps that its kink may save


class Compositions:
    """The kinks in a model's objective, in its inequalities and in its equalities.

    The kink of a long Euclidean norm is seldom met, and holding it would cost the model its prox
    and its Newton steps. So it is held only with ``long_norms``.
    """

    def __init__(
        self,
        splitter: Splitter,
        objective: CurvatureParts,
        inequalities: Sequence[CurvatureParts],
        equalities: Sequence[CurvatureParts],
        long_norms: bool,
    ) -> None:
        self._compiler = splitter.compiler

        def kinks(
            splits: Sequence[CurvatureParts], may_hold: Callable[[Any], bool], both: bool
        ) -> Kinks:
            return Kinks(splitter, (t for parts in splits for t in parts.composed), may_hold, both)

        def is_worth_holding(atom: cp.Expression) -> bool:
            return long_norms or not self.is_long_norm(atom)

        self.objective = kinks([objective], is_worth_holding, False)
        self.inequalities = kinks(inequalities, is_worth_holding, False)
        # A curved atom, held on one side of an equality, would leave the subproblem one point.
        self.equalities = kinks(equalities, _is_flat, True)
        self.row_cuts = self.inequalities.cuts + self.equalities.cuts
        self.cuts = self.objective.cuts + self.row_cuts
        groups = (self.objective, self.inequalities, self.equalities)
        self.linearised = [atom for kinks in groups for atom in kinks.linearised]

    def is_long_norm(self, atom: cp.Expression) -> bool:
        """Whether an atom is a Euclidean norm of many entries, and has no prox."""
        if not is_euclidean(atom) or atom.args[0].size < _LONG_NORM * atom.size:
            return False
        return self._compiler.function(atom.args[0]).gather() is None

    def terms(self) -> list[Term]:
        """Return the cut atoms as they were written."""
        return [replace(cut.term(np.ones(cut.atom.size)), expr=cut.atom) for cut in self.cuts]

    @cached_property
    def lifting(self) -> Lifting:
        """The lifted coordinates, if there are any ``cuts``."""
        return Lifting(self._compiler, self.cuts)

    @cached_property
    def row_lifting(self) -> Lifting:
        """The same without the objective, whose domain a projection may start outside."""
        return Lifting(self._compiler, self.row_cuts) if self.objective.cuts else self.lifting


class Kinks:
    """The nonsmooth atoms in some terms that are minimised, or bounded from above.

    Parameters
    ----------
    may_hold : callable
        Whether the subproblem may hold an atom.
    two_sided : bool
        Whether the terms are bounded from below too.

    Attributes
    ----------
    cuts : list of Cut
        The atoms that are held wherever their weight makes them convex.
    linearised : list of Expression
        The atoms that are linearised whole, at some steps or at all of them.
    """

    def __init__(
        self,
        splitter: Splitter,
        terms: Iterable[Term],
        may_hold: Callable[[Any], bool],
        two_sided: bool,
    ) -> None:
        self._splitter, self._terms = splitter, list(terms)
        self._may_hold, self._two_sided = may_hold, two_sided
        self.cuts: list[Cut] = []
        self.linearised: list[cp.Expression] = []
        exposed: dict[int, Any] = {}
        self._roots = [rebuild(term.expr, _exposed, exposed, self._below) for term in self._terms]
        self._signs = self._possible_signs()
        self._levels: dict[int, int] = {}
        self._memo: dict[int, Any] = {}
        self._opened = {
            id(term.expr): opened
            for term, root in zip(self._terms, self._roots, strict=True)
            if (opened := rebuild(root, self._open, self._memo, self._below)) is not root
        }

    def opens(self, term: Term) -> bool:
        """Whether a term has an atom that may be held."""
        return id(term.expr) in self._opened

    def opened(self, terms: Iterable[Term]) -> list[Term]:
        """Return those of the terms that it `opens`, with variables for their cut atoms."""
        return [replace(t, expr=self._opened[id(t.expr)]) for t in terms if self.opens(t)]

    def sample_terms(self) -> list[Term]:
        """Return the cut atoms with weights that share no pattern, to stand for any weights."""
        rng = np.random.default_rng(0)
        return [cut.summand(rng.uniform(1, 2, cut.atom.size)) for cut in self.cuts]

    def _is_kink(self, node: cp.Expression) -> bool:
        return not (self._splitter.traits(node).smooth or is_smooth(node))

    def _is_whole(self, node: cp.Expression) -> bool:
        """Whether a kink is convex or concave with all that is below it, and has a conic form."""
        if not (self._is_kink(node) and has_curvature(node) and self._splitter.traits(node).conic):
            return False
        return self._may_hold(node) and (node.is_pwl() or not self._two_sided)

    def _below(self, node: cp.Expression) -> list[cp.Expression]:
        return [] if self._splitter.traits(node).smooth or self._is_whole(node) else children(node)

    def _sign(self, node: Any) -> int:
        """Return 1 for a convex kink, -1 for a concave one, and 0 for one that cannot be held."""
        if self._is_whole(node):
            return 1 if dcp.is_convex(node) else -1
        if isinstance(node, OwnAtom) or not self._may_hold(node):
            return 0
        return 1 if node.is_atom_convex() else -1 if node.is_atom_concave() else 0

    def _possible_signs(self) -> dict[int, set[int]]:
        """Return the signs that each node's weight can have, from the roots down."""
        signs: dict[int, set[int]] = defaultdict(set)
        order: dict[int, cp.Expression] = {}
        for term, root in zip(self._terms, self._roots, strict=True):
            own = np.unique(np.sign(term.weights)).astype(int).tolist()
            signs[id(root)].update((1, -1) if self._two_sided else own)
            order.update({id(node): node for node in walk(root, order, self._below)})
        for node in reversed(order.values()):
            for slot, child in enumerate(self._below(node)):
                if not self._splitter.traits(child).smooth:
                    sides = self._sides(node, slot)
                    signs[id(child)].update(side * s for side in sides for s in signs[id(node)])
        return signs

    def _sides(self, node: Any, slot: int) -> tuple[int, ...]:
        """Return the signs of an atom's slope in an argument, or none to linearise all of that."""
        argument, is_kink = node.args[slot], self._is_kink(node)
        if argument.is_complex():
            return () if is_kink else (1, -1)
        if not node.is_complex() and (node.is_incr(slot) or node.is_decr(slot)):
            return (1,) if node.is_incr(slot) else (-1,)
        return (1, -1) if not is_kink or isinstance(node, _OF_MAGNITUDES) else ()

    def _open(self, node: Any, args: list[cp.Expression]) -> cp.Expression | None:
        level = max((self._levels[id(child)] for child in self._below(node)), default=0)
        self._levels[id(node)] = level
        if not self._is_kink(node):
            return None
        sign, signs = self._sign(node), self._signs[id(node)]
        if signs != {sign}:
            self.linearised.append(node)
        if not sign or sign not in signs:
            return None
        self._levels[id(node)] += 1
        opened = held = node
        ties = dict(self._ties(node, args))
        if args:
            opened = internals.with_args(node, args)
            stated = [ties[k].variable if k in ties else arg for k, arg in enumerate(node.args)]
            if isinstance(node, _OF_EIGENVALUES):
                stated[0] = (stated[0] + cp.conj(cp.swapaxes(stated[0], -2, -1))) / 2
            held = internals.with_args(node, stated)
        variable = cp.Variable(node.shape)
        self.cuts.append(Cut(node, sign, variable, opened, held, list(ties.values()), level))
        return variable

    def _ties(self, node: Any, args: list[cp.Expression]) -> Iterator[tuple[int, Tie]]:
        for slot, opened in enumerate(args):
            argument = node.args[slot]
            if dcp.is_affine(argument) and self._splitter.traits(argument).conic:
                continue
            sides = () if opened is argument else self._sides(node, slot)
            sides = (self._sign(node) * sides[0],) if len(sides) == 1 else sides
            is_complex = self._splitter.compiler.function(argument).is_complex
            variable = cp.Variable(argument.shape, complex=is_complex)
            yield slot, Tie(argument, opened if sides else argument, variable, sides)


def _is_flat(atom: cp.Expression) -> bool:
    return isinstance(atom, _PIECEWISE_LINEAR) and not atom.args[0].is_complex()


def _exposed(node: Any, args: list[cp.Expression]) -> cp.Expression | None:
    """Write a quasiconvex atom as the composition that it is."""
    if not args:
        return None
    if isinstance(node, kinds.dist_ratio):
        return cp.norm2(args[0] - args[1]) / cp.norm2(args[0] - args[2])
    if isinstance(node, kinds.condition_number):
        return cp.lambda_max(args[0]) / cp.lambda_min(args[0])
    if isinstance(node, kinds.gen_lambda_max) and not any(arg.is_complex() for arg in args):
        return cp.lambda_max(Whitened(*args))
    return None
