"""Recognises a bound on a residual, however it is spelt."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxpy_fpa.atoms import ConcaveLoss
from cvxpy_fpa.derivatives import Compiler, Function, Term
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.parts import CurvatureParts, weight_per_entry
from cvxpy_fpa.frontend.spellings import exponent, is_euclidean, is_sum_of_squares, squared
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.solver.functions import Budget, ConcaveBudget, SquaresBudget


@dataclass(frozen=True)
class Balls:
    """Rows ``weights * norm(residual) <= constants``, which are smooth once squared."""

    term: Term
    radii: Array

    @property
    def dual_factor(self) -> Array:
        """What turns a multiplier of the squared row into one of the row as written."""
        factor = np.zeros(self.radii.size)
        factor[self.term.rows] = 2 * self.radii[self.term.rows] / self.term.weights
        return factor

    def squared(self, compiler: Compiler) -> Function:
        term = self.term
        square = Term(
            squared(term.expr, term.expr.args[0]), term.rows, term.entries, term.weights**0
        )
        level = compiler.function(cp.Constant(-(self.radii**2)))
        return compiler.assemble(self.radii.size, [square], level)


def find_balls(parts: CurvatureParts, compiler: Compiler) -> Balls | None:
    if len(parts.terms) != 1 or not parts.rough or not parts.affine.is_constant:
        return None
    term, size = parts.rough[0], parts.affine.size
    if not is_euclidean(term.expr) or not compiler.function(term.expr.args[0]).is_affine:
        return None
    if term.rows.size != size or np.unique(term.rows).size != size:
        return None
    radii = np.empty(size)
    radii[term.rows] = -parts.affine.offset[term.rows] / term.weights
    return Balls(term, radii)


def find_budget(parts: CurvatureParts, compiler: Compiler) -> tuple[Budget, cp.Expression] | None:
    """Return a scalar constraint as a budget, with its residual's expression."""
    if len(parts.terms) != 1 or parts.affine.size != 1 or not parts.affine.is_constant:
        return None
    term, level = parts.terms[0], -float(parts.affine.offset[0])
    atom = term.expr
    if (term.weights <= 0).any():
        return None
    if isinstance(atom, kinds.log):
        return _spelt_lorentzian(term, level, compiler)

    balls = find_balls(parts, compiler)
    if balls is not None and atom.size == 1:
        radius = float(balls.radii[0])
        level, weights = radius * abs(radius), np.ones(1)
    elif is_sum_of_squares(atom) and atom.size == 1:
        weights = term.weights / compiler.constant(atom.args[1])
    elif exponent(atom) == 2:
        weights = weight_per_entry(term)
    elif not isinstance(atom, ConcaveLoss):
        return None
    argument = atom.args[0]
    if not isinstance(atom, ConcaveLoss) and isinstance(argument, kinds.abs):
        argument = argument.args[0]
    residual = compiler.function(argument)
    if not residual.is_affine:
        return None
    if isinstance(atom, ConcaveLoss):
        phi, dphi = atom.shape_functions()
        weight = float(term.weights[0])
        return ConcaveBudget(
            residual, level, lambda u: weight * phi(u), lambda u: weight * dphi(u)
        ), argument
    weights = np.repeat(weights, residual.size // weights.size)
    return (SquaresBudget(residual, level, weights), argument) if weights.min() >= 0 else None


def _spelt_lorentzian(
    term: Term, level: float, compiler: Compiler
) -> tuple[Budget, cp.Expression] | None:
    """Read ``sum(outer * log(base + inner * square(r)))``."""
    affine, terms = compiler.split(term.expr.args[0])
    if len(terms) != 1 or not affine.is_constant or exponent(terms[0].expr) != 2:
        return None
    square, size = terms[0], affine.size
    base = affine.offset + isinstance(term.expr, kinds.log1p)
    residual = compiler.function(square.expr.args[0])
    one_to_one = (
        np.array_equal(square.rows, square.entries) and square.rows.size == size == residual.size
    )
    if not (residual.is_affine and one_to_one and base.min() > 0 and square.weights.min() > 0):
        return None
    outer, inner = weight_per_entry(term), np.empty(size)
    inner[square.rows] = square.weights / base[square.rows]
    budget = ConcaveBudget(
        residual,
        level - float(outer @ np.log(base)),
        lambda u: outer * np.log1p(inner * u),
        lambda u: outer * inner / (1 + inner * u),
    )
    return budget, square.expr.args[0]
