"""The objective's parts, as formulas."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvxpy_fpa.derivatives import Function, Layout, Term
from cvxpy_fpa.expressions.formulas import constant_text, formula
from cvxpy_fpa.frontend.parts import weight_per_entry
from cvxpy_fpa.numerics.arrays import Array, Point

MOST_TERMS = 6

Weighted = tuple[cp.Expression, Array]  # an expression, and a weight on each of its entries


def weighted(terms: Sequence[Term], sign: int = 1) -> list[Weighted]:
    return [(term.expr, sign * weight_per_entry(term)) for term in terms]


def linear_terms(affine: Function, layout: Layout) -> list[Weighted]:
    """Return a scalar affine function, variable by variable."""
    slopes = layout.unpack(affine.pullback(Point(np.zeros(layout.size)), np.ones(1)))
    terms = []
    for variable, slope in slopes.items():
        if variable.is_complex():
            terms += [(cp.real(variable), slope.real), (cp.imag(variable), slope.imag)]
        else:
            terms.append((variable, slope))
    terms.append((cp.Constant(1.0), affine.offset))
    return [(expr, weights.ravel()) for expr, weights in terms if weights.any()]


def sum_text(terms: Sequence[Weighted]) -> str:
    """Return a sum of weighted terms, cut short if there are many."""
    many = len(terms) > MOST_TERMS
    texts = [_term_text(*term) for term in (terms[:2] if many else terms)]
    text = "".join(f" - {t[1:]}" if t.startswith("-") else f" + {t}" for t in texts[1:])
    return (texts[0] if texts else "0") + text + (f" + ... ({len(terms)} terms)" if many else "")


def _term_text(expr: cp.Expression, weights: Array) -> str:
    if isinstance(expr, cp.Constant):
        return constant_text(weights)
    text, used = formula(expr, 70), np.flatnonzero(weights)
    if _is_product(expr) and expr.size > 1:
        text = f"({text})"
    if expr.size > 1 and used.size == 1:
        text += str([int(k) for k in np.unravel_index(used[0], expr.shape)])
    elif np.ptp(weights) > 0:
        shown = constant_text(weights.reshape(expr.shape))
        return f"{shown} @ {text}" if expr.ndim == 1 else f"sum({shown} * {text})"
    elif expr.size > 1:
        text = f"sum{text}" if _is_product(expr) else f"sum({text})"
    factor = constant_text(weights[used[0]] if used.size else 0.0)
    return factor[:-1] + text if factor in ("1", "-1") else f"{factor} * {text}"


def _is_product(expr: cp.Expression) -> bool:
    return hasattr(expr, "OP_NAME")
