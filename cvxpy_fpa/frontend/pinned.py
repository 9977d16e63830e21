"""Rows that bound a smooth loss by zero, as ``square(r) <= 0`` does to say ``r == 0``.

Such a row has no interior and no gradient on its boundary, so it cannot be linearised.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.compat import dcp
from cvxpy_fpa.derivatives import Compiler, Term
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.parts import CurvatureParts
from cvxpy_fpa.frontend.spellings import LARGEST_SPLIT_FORM, exponent
from cvxpy_fpa.numerics.arrays import EPSILON, Array, dense


class _Root(NamedTuple):
    """Entry ``i`` of an atom is zero just where ``vector[owners == i]`` is."""

    vector: cp.Expression
    owners: Array


@dataclass(frozen=True)
class PinnedRows:
    """The ``rows`` of a constraint, a mask, that hold just where some vectors vanish.

    Each vector comes with a matrix that marks its entries in each row.
    """

    rows: Array
    vectors: list[tuple[sp.csr_array, cp.Expression]]

    def residual(self) -> cp.Expression | None:
        """Return a real affine ``r`` if the whole constraint says ``r == 0``."""
        vectors = [vector for _, vector in self.vectors]
        if not self.rows.all() or not all(map(dcp.is_affine, vectors)):
            return None
        real = [r for r in vectors if not r.is_complex()]
        real += [part for r in vectors if r.is_complex() for part in (cp.real(r), cp.imag(r))]
        return cp.hstack(real) if real else cp.Constant(np.zeros(1))

    def sharpened(self, expr: cp.Expression) -> cp.Expression:
        """Return the constraint with sums of magnitudes in these rows, which C holds exactly."""
        sums = [marks @ (r if r.is_nonneg() else cp.abs(r)) for marks, r in self.vectors]
        others = np.flatnonzero(~self.rows)
        if others.size:
            place = sp.eye_array(self.rows.size, format="csc")[:, others]
            sums.append(place @ cp.vec(expr, order="C")[others])
        return cp.reshape(sum(sums[1:], sums[0]), expr.shape, order="C")


def find_pinned_rows(parts: CurvatureParts, compiler: Compiler) -> PinnedRows | None:
    """Return the rows of ``parts <= 0`` that hold nothing but smooth losses, if there are any."""
    rows = parts.affine.offset == 0
    if not parts.convex or not parts.affine.is_constant or not rows.any():
        return None
    roots = {term: _root(term.expr, compiler) for term in parts.convex}
    for term in parts.terms:
        if roots.get(term) is None:
            rows[term.rows] = False
    terms = [term for term in parts.convex if rows[term.rows].any()]
    if not terms:
        return None
    vectors = [_marked(term, root, rows) for term in terms if (root := roots[term]) is not None]
    return PinnedRows(rows, [vector for vector in vectors if vector is not None])


def _marked(term: Term, root: _Root, rows: Array) -> tuple[sp.csr_array, cp.Expression] | None:
    """Return the entries of a term's root that these rows pin, and which row pins each."""
    kept = rows[term.rows]
    entries = (np.ones(kept.sum()), (term.rows[kept], term.entries[kept]))
    marks = sp.csc_array(entries, shape=(rows.size, term.expr.size))[:, root.owners]
    used = np.flatnonzero(marks.sum(axis=0))
    if not used.size:
        return None
    whole = used.size == root.vector.size
    return sp.csr_array(marks[:, used]), root.vector if whole else root.vector[used]


def _root(atom: cp.Expression, compiler: Compiler) -> _Root | None:
    """Return what must vanish for a loss to do so: an affine or a nonnegative convex vector."""
    if isinstance(atom, kinds.quad_form):
        return _root_of_form(atom, compiler)
    is_sum = isinstance(atom, kinds.quad_over_lin)
    if not (is_sum or isinstance(atom, kinds.huber) or (exponent(atom) or 0) > 1):
        return None
    argument = atom.args[0].args[0] if isinstance(atom.args[0], kinds.abs) else atom.args[0]
    flat, owners = cp.vec(argument, order="C"), np.arange(atom.size)
    if isinstance(atom, kinds.huber) and not atom.M.value:
        return _Root(flat, owners[:0])
    if is_sum:
        kept = np.empty(argument.shape, bool).any(axis=atom.axis, keepdims=True).shape
        owners = np.broadcast_to(owners.reshape(kept), argument.shape).ravel()
    if dcp.is_concave(flat) and not dcp.is_affine(flat):
        flat = -flat
    fits = dcp.is_affine(flat) or (dcp.is_convex(flat) and flat.is_nonneg())
    return _Root(flat, owners) if fits else None


def _root_of_form(form: cp.Expression, compiler: Compiler) -> _Root | None:
    """Return rows that say ``matrix @ x == 0``: independent ones, if the matrix is small."""
    x, matrix = cp.vec(form.args[0], order="C"), form.args[1]
    if not dcp.is_affine(x):
        return None
    if x.size > LARGEST_SPLIT_FORM:
        return _Root(matrix @ x, np.zeros(x.size, int))
    values, vectors = np.linalg.eigh(np.atleast_2d(dense(compiler.constant(matrix))))
    nonzero = np.abs(values) > x.size * EPSILON * np.abs(values).max()
    if 0 < nonzero.sum() < x.size:
        x = vectors[:, nonzero].conj().T @ x
    return _Root(x, np.zeros(nonzero.sum(), int))
