"""The built-in rules: from each of CVXPY's atoms to proximable functions of affine maps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import xlogy

from cvxpy_fpa.compat import dcp
from cvxpy_fpa.derivatives import Term
from cvxpy_fpa.derivatives.forms import AffineForm, add, concatenate
from cvxpy_fpa.errors import quote
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import Array, dense
from cvxpy_fpa.prox.indexing import members, on_argument, origins, runs_by_length
from cvxpy_fpa.prox.operators import (
    GroupNorms,
    Huber,
    Kinked,
    Logistic,
    NegativeLog,
    Proximable,
    SortedSum,
    Spectral,
    Squared,
)
from cvxpy_fpa.prox.pieces import NoProx
from cvxpy_fpa.prox.registry import Summand, rule

if TYPE_CHECKING:
    from cvxpy_fpa.prox.reader import Reader

LARGEST_FORM = 2000  # the order up to which a quadratic form is worth its eigenvectors


def unregistered(atom: Any) -> NoProx:
    """Return the error for an atom that no rule reads."""
    return NoProx(f"no prox is registered for {quote(atom)}")


def is_norm(expr: Any) -> bool:
    """Return whether each entry of an atom is the Euclidean norm of entries of its argument."""
    if isinstance(expr, kinds.pnorm):
        return bool(expr.p == 2)
    return isinstance(expr, kinds.abs | kinds.norm1) and expr.size == expr.args[0].size


def magnitudes(reader: Reader, expr: Any, entries: Array) -> tuple[AffineForm, Array]:
    """Write ``abs(flat(expr)[entries[k]])`` as the norm of the real numbers that have label ``k``.

    Returns those numbers and their labels, which ascend. NormTable of norms are flattened.
    """
    if is_norm(expr):
        inner = members(expr, entries)
        form, labels = magnitudes(reader, expr.args[0], inner.ravel())
        return form, labels // inner.shape[1]
    function, labels = reader.compiler.function(expr), np.arange(entries.size)
    if function.is_complex:
        return reader.bound(expr).take((2 * entries[:, None] + [0, 1]).ravel()), labels.repeat(2)
    if not function.is_affine:
        terms, affine = reader.select(expr, entries)
        only_norms = all(is_norm(t.expr) for t in terms) and not _is_nonzero(affine)
        if terms and only_norms and np.bincount(np.concatenate([t.rows for t in terms])).max() == 1:
            parts = [(t, *magnitudes(reader, t.expr, t.entries)) for t in terms]
            form = concatenate([own.scale(t.weights[k]) for t, own, k in parts])
            labels = np.concatenate([t.rows[k] for t, _, k in parts])
            order = np.argsort(labels, kind="stable")
            return form.take(order), labels[order]
    return reader.bound(expr).take(entries), labels


def by_width(form: AffineForm, labels: Array) -> Iterator[tuple[AffineForm, Array, int]]:
    """Yield the groups of each length: their flat entries, their labels, and that length."""
    if labels.size and labels[0] == labels[-1]:
        yield form, labels[:1], labels.size
        return
    for run in runs_by_length(labels):
        yield (
            form if run.size == form.size else form.take(run.ravel()),
            labels[run[:, 0]],
            run.shape[1],
        )


def _is_nonzero(form: AffineForm) -> bool:
    return bool(form.rows.size or form.offset.any())


def _real_argument(reader: Reader, term: Term) -> AffineForm:
    """Return the argument of an elementwise atom, at the term's entries."""
    argument = term.expr.args[0]
    form = reader.bound(argument)
    if form.size > argument.size:
        raise NoProx(f"{quote(term.expr)} has a complex argument")
    return form.take(term.entries)


def _expanded(reader: Reader, term: Term) -> list[Summand]:
    """Read a term whose expression is a sum of atoms."""
    terms, affine = reader.select(term.expr, term.entries, term.weights)
    inner = reader.summands([replace(t, rows=term.rows[t.rows]) for t in terms])
    return [*inner, Summand(None, affine, term.rows, term.expr)]


def _epigraph(reader: Reader, term: Term) -> list[Summand]:
    """Read a term as the unknowns that bound it."""
    bound = reader.epigraph(term.expr).take(term.entries).scale(term.weights)
    return [Summand(None, bound, term.rows, term.expr)]


def _weighted_magnitudes(reader: Reader, term: Term, source: Any) -> list[Summand]:
    found = []
    for form, k, width in by_width(*magnitudes(reader, term.expr, term.entries)):
        weights = term.weights[k]
        function = GroupNorms(weights, width) if width > 1 else Kinked.at_zero(-weights, weights)
        found.append(Summand(function, form, term.rows[k], source))
    return found


@rule("norm2", lambda atom: isinstance(atom, kinds.pnorm) and atom.p == 2)
def read_norm(reader: Reader, term: Term) -> list[Summand]:
    """Read Euclidean norms of groups."""
    return _weighted_magnitudes(reader, term, term.expr)


@rule("norm1", kinds.norm1)
@rule("abs", kinds.abs)
def read_magnitudes(reader: Reader, term: Term) -> list[Summand]:
    """Read magnitudes: of an affine map, or of other atoms whose sign is known."""
    inner = on_argument(term)
    if dcp.is_affine(inner.expr):
        return _weighted_magnitudes(reader, inner, term.expr)
    sign = 1.0 if inner.expr.is_nonneg() else -1.0
    return _expanded(reader, replace(inner, weights=sign * inner.weights))


@rule("minimum", kinds.minimum)
@rule("maximum", kinds.maximum)
def read_hinge(reader: Reader, term: Term) -> list[Summand]:
    """Read ``max(a, b) = b + pos(a - b)``. Of a magnitude and a constant, that is a dead zone."""
    atom, sign, weights = term.expr, np.sign(term.weights[0]), np.abs(term.weights)
    if len(atom.args) != 2:
        if not reader.adds_unknowns:
            raise NoProx(f"{quote(atom)} has more than two arguments")
        return _epigraph(reader, term)
    sides = sorted(atom.args, key=lambda a: (dcp.is_affine(a), reader.compiler.is_constant(a)))
    (terms, one), (others, other) = (
        reader.select(side, origins(atom, side)[term.entries], sign) for side in sides
    )
    floor = reader.bound_sum(others, other)
    over = add([one, floor.scale(-1.0)])
    if (inner := _lone_magnitude(terms, over)) and (over.offset <= 0).all():
        width, slopes = -over.offset / inner.weights, weights * inner.weights
        function, form = Kinked(-width, width, -slopes, slopes), _real_argument(reader, inner)
    else:
        function, form = Kinked.at_zero(0 * weights, weights), reader.bound_sum(terms, over)
    return [Summand(function, form, term.rows, atom, floor.scale(weights))]


def _lone_magnitude(terms: list[Term], affine: AffineForm) -> Term | None:
    """Return the term if each row is a constant plus one multiple of a real magnitude."""
    if len(terms) != 1 or affine.rows.size or not isinstance(terms[0].expr, kinds.abs):
        return None
    inner, one_each = terms[0].expr.args[0], np.array_equal(terms[0].rows, np.arange(affine.size))
    return terms[0] if one_each and dcp.is_affine(inner) and not inner.is_complex() else None


@rule("min", kinds.min, joint=False)
@rule("max", kinds.max)
@rule("norm_inf", kinds.norm_inf)
def read_maximum(reader: Reader, term: Term) -> list[Summand]:
    """Read the largest entry. Splitting takes its epigraph, which keeps a program linear."""
    atom = term.expr
    # CVXPY writes the 1-norm of a column as the maximum of one number.
    if atom.size == atom.args[0].size and not isinstance(atom, kinds.norm_inf):
        return _expanded(reader, on_argument(term))
    return _epigraph(reader, term) if reader.adds_unknowns else _largest_magnitudes(reader, term)


@rule("sum_largest", kinds.sum_largest)
def read_sum_largest(reader: Reader, term: Term) -> list[Summand]:
    """Read the sum of the ``k`` largest: for splitting, the least ``k t + sum(pos(v - t))``.

    That form is from Rockafellar and Uryasev, Optimization of conditional value-at-risk (2000).
    """
    if not reader.adds_unknowns:
        return _largest_magnitudes(reader, term)
    atom, inner, top = term.expr, on_argument(term), reader.unknowns(term.rows.size)
    below = top.take(np.arange(top.size).repeat(inner.rows.size // top.size)).scale(-1.0)
    terms, affine = reader.select(inner.expr, inner.entries)
    if (lone := _lone_magnitude(terms, affine)) and not affine.offset.any():
        # With both signs of v among the entries, the k largest are magnitudes.
        signed = _real_argument(reader, lone).scale(lone.weights)
        sides = [signed, signed.scale(-1.0)]
    else:
        sides = [reader.bound_sum(terms, affine)]
    hinge = Kinked.at_zero(0 * inner.weights, inner.weights)
    return [
        Summand(None, top.scale(_count(atom) * term.weights), term.rows, atom),
        *(Summand(hinge, add([side, below]), inner.rows, atom) for side in sides),
    ]


def _count(atom: Any) -> float:
    """Return how many of the largest entries or eigenvalues an atom adds up."""
    count = getattr(atom, "k", 1)
    return float(getattr(count, "value", count))


def _largest_magnitudes(reader: Reader, term: Term) -> list[Summand]:
    atom, argument, inner = term.expr, term.expr.args[0], members(term.expr, term.entries)
    signed = dcp.is_affine(argument) or not argument.is_nonneg()
    if signed and not isinstance(atom, kinds.norm_inf):
        raise unregistered(atom)
    form, labels = magnitudes(reader, argument, inner.ravel())
    if not (np.diff(labels).all() and form.counts.all()):
        raise NoProx(f"{quote(atom)} ranks norms or constants, not real variables")
    found = []
    for own, k, width in by_width(form, labels // inner.shape[1]):
        function = SortedSum.of_largest(term.weights[k], _count(atom), width, magnitudes=True)
        found.append(Summand(function, own, term.rows[k], atom))
    return found


def _squared_magnitudes(reader: Reader, term: Term, source: Any) -> list[Summand]:
    expr, weights = term.expr, term.weights
    if isinstance(expr, kinds.maximum) and len(expr.args) == 2:
        varying, floor = sorted(expr.args, key=reader.compiler.is_constant)
        if reader.compiler.is_constant(floor) and floor.is_zero():
            form = reader.bound(varying).take(origins(expr, varying)[term.entries])
            return [Summand(Huber(weights, 0 * weights, np.inf * weights), form, term.rows, source)]
    form, k = magnitudes(reader, expr, term.entries)
    return [Summand(Squared(weights[k]), form, term.rows[k], source)]


@rule("square", lambda atom: isinstance(atom, kinds.power) and atom.p.value == 2)
def read_square(reader: Reader, term: Term) -> list[Summand]:
    """Read squares. That of a hinge is a one-sided Huber loss."""
    return _squared_magnitudes(reader, on_argument(term), term.expr)


@rule(
    "sum_squares", lambda atom: isinstance(atom, kinds.quad_over_lin) and atom.args[1].is_constant()
)
def read_sum_squares(reader: Reader, term: Term) -> list[Summand]:
    """Read a sum of squares over a constant."""
    divisor = np.ravel(term.expr.args[1].value)
    return read_square(reader, replace(term, weights=term.weights / divisor))


@rule("quad_form", lambda atom: isinstance(atom, kinds.quad_form) and atom.args[1].is_constant())
def read_quad_form(reader: Reader, term: Term) -> list[Summand]:
    """Read a quadratic form as squares: of the entries, or along the matrix's eigenvectors."""
    atom, inner, matrix = term.expr, on_argument(term), term.expr.args[1].value
    matrix = matrix if sp.issparse(matrix) else np.atleast_2d(matrix)
    diagonal = matrix.diagonal().real
    weights = inner.weights * diagonal[inner.entries]
    if (matrix != 0).sum() == np.count_nonzero(diagonal) and (weights >= 0).all():
        used = weights > 0
        squares = Term(inner.expr, inner.rows[used], inner.entries[used], weights[used])
        return _squared_magnitudes(reader, squares, atom) if used.any() else []
    if not reader.adds_unknowns:
        raise NoProx(f"the matrix of {quote(atom)} is not diagonal and nonnegative")
    if inner.expr.size > LARGEST_FORM or inner.expr.is_complex() or np.iscomplexobj(matrix):
        raise NoProx(f"{quote(atom)} is too large to factorise, or complex")
    found = []
    for row, weight in zip(term.rows, term.weights, strict=True):
        values, vectors = np.linalg.eigh(weight * dense(matrix))
        if (kept := values > 0).any():
            form = reader.bound(vectors[:, kept].T @ cp.vec(inner.expr, order="C"))
            found.append(Summand(Squared(values[kept]), form, np.full(form.size, row), atom))
    return found


@rule("huber", kinds.huber)
def read_huber(reader: Reader, term: Term) -> list[Summand]:
    """Read Huber losses, which CVXPY scales to ``z**2`` near zero."""
    slopes = 2 * term.weights * float(term.expr.M.value)
    function = Huber(term.weights, -slopes, slopes)
    return [Summand(function, _real_argument(reader, term), term.rows, term.expr)]


@rule("logistic", kinds.logistic, joint=False)
def read_logistic(reader: Reader, term: Term) -> list[Summand]:
    """Read logistic losses."""
    return [Summand(Logistic(term.weights), _real_argument(reader, term), term.rows, term.expr)]


@rule("log1p", kinds.log1p, joint=False)
@rule("log", kinds.log, joint=False)
def read_log(reader: Reader, term: Term) -> list[Summand]:
    """Read logarithms."""
    form = _real_argument(reader, term)
    form = form.with_offset(form.offset + isinstance(term.expr, kinds.log1p))
    return [Summand(NegativeLog(-term.weights), form, term.rows, term.expr)]


@rule("kl_div", kinds.kl_div, joint=False)
def read_poisson_loss(reader: Reader, term: Term) -> list[Summand]:
    """Read ``kl_div(counts, mean)``."""
    atom, entries, weights = term.expr, term.entries, term.weights
    counts, mean = reader.compiler.constant(atom.args[0]), atom.args[1]
    if counts is None:
        raise NoProx(f"{quote(atom)} has a prox only in its second argument")
    counts = np.ravel(counts)[origins(atom, atom.args[0])[entries]]
    form = reader.bound(mean).take(origins(atom, mean)[entries])
    rest = form.with_offset(form.offset + xlogy(counts, counts) - counts).scale(weights)
    return [Summand(NegativeLog(weights * counts), form, term.rows, atom, rest)]


@rule("log_det", kinds.log_det, joint=False)
@rule("lambda_sum_largest", kinds.lambda_sum_largest, joint=False)
@rule("lambda_max", kinds.lambda_max, joint=False)
@rule("sigma_max", kinds.sigma_max, joint=False)
@rule("normNuc", kinds.normNuc)
def read_spectral(reader: Reader, term: Term) -> list[Summand]:
    """Read a function of one matrix's singular values or eigenvalues."""
    atom, matrix = term.expr, term.expr.args[0]
    if matrix.ndim != 2 or not reader.compiler.function(matrix).is_affine:
        raise NoProx(f"{quote(atom)} is not of one affine matrix")
    singular, order = isinstance(atom, kinds.normNuc | kinds.sigma_max), min(matrix.shape)
    form, found = reader.bound(matrix), []
    for k in np.arange(term.rows.size)[:, None]:
        inner: Proximable
        weights = term.weights[k].repeat(order)
        if isinstance(atom, kinds.normNuc):
            inner = Kinked.at_zero(-weights, weights)
        elif isinstance(atom, kinds.log_det):
            inner = NegativeLog(-weights)
        else:
            inner = SortedSum.of_largest(weights[:1], _count(atom), order, singular)
        function = Spectral(inner, matrix.shape, form.size > matrix.size, singular)
        found.append(Summand(function, form, term.rows[k], atom))
    return found
