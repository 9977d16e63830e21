"""From CVXPY's atoms to functions with a prox, each of an affine form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
from scipy.special import xlogy

from cvxpy_fpa import compat, dcp, kinds
from cvxpy_fpa.arrays import Array, dense
from cvxpy_fpa.errors import quote
from cvxpy_fpa.oracles import Compiler, Layout, Term
from cvxpy_fpa.oracles.forms import Form, add
from cvxpy_fpa.prox import operators
from cvxpy_fpa.prox.entries import destinations, is_norm2, origins
from cvxpy_fpa.prox.operators import SortedSum, Spectral
from cvxpy_fpa.prox.pieces import NoProx
from cvxpy_fpa.prox.plan import ProxPlan, match_prox
from cvxpy_fpa.prox.registry import RULES

if TYPE_CHECKING:
    from cvxpy_fpa.subproblem.splitting.reader import Reader

LARGEST_FORM = 2000  # the order up to which a quadratic form is worth its eigenvectors


class Summand(NamedTuple):
    """A function of a form, or with no function a scalar form itself."""

    function: operators.Proximable | None
    form: Form


# A rule takes an atom, its entries in use and their weights, which are negative if it is concave.
Rule: TypeAlias = Callable[["Reader", Any, Array, Array], list[Summand]]


def summands(reader: Reader, terms: Sequence[Term]) -> list[Summand]:
    """Return what the entries of convex terms add up to, or raise ``NoProx``."""
    found = []
    for term in terms:
        weights = np.bincount(term.entries, term.weights, term.expr.size)
        if (entries := np.flatnonzero(weights)).size:
            found += _rule_for(term.expr)(reader, term.expr, entries, weights[entries])
    return found


def _rule_for(atom: Any) -> Rule:
    if any(not rule.built_in and rule.fits(atom) for rule in RULES):
        return _routine
    if is_norm2(atom):
        return _norms
    if isinstance(atom, kinds.power) and atom.p.value == 2:
        return _squares
    if isinstance(atom, kinds.quad_over_lin | kinds.quad_form) and atom.args[1].is_constant():
        return _squares if isinstance(atom, kinds.quad_over_lin) else _quadratic_form
    if type(atom) not in _RULES:
        raise NoProx(f"no prox is registered for {quote(atom)}")
    return _RULES[type(atom)]


def _members(atom: Any, entries: Array) -> Array:
    """Return the argument's entries behind each of the atom's, a row for each."""
    if atom.size == atom.args[0].size:
        return entries[:, None]
    return np.argsort(destinations(atom), kind="stable").reshape(atom.size, -1)[entries]


def groups(reader: Reader, atom: Any, entries: Array) -> Form:
    """Return the real numbers behind each of the atom's entries, a row for each."""
    form, members = reader.bound(atom.args[0]), _members(atom, entries)
    if form.size > atom.args[0].size:
        members = (2 * members[:, :, None] + np.arange(2)).reshape(entries.size, -1)
    return form.take(members)


def _flat(form: Form) -> Form:
    return form.reshape((form.size,))


def _total(form: Form, weights: Array | float = 1.0) -> Summand:
    every = np.arange(form.size)
    return Summand(None, form.mix(0 * every, every, weights * np.ones(form.size), (1,)))


def _hinges(form: Form, weights: Array) -> Summand:
    zero = np.zeros(form.size)
    return Summand(operators.Kinked(zero, zero, zero, weights), _flat(form))


def _inside(reader: Reader, expr: Any, entries: Array, weights: Array) -> list[Summand]:
    terms, affine = reader.select(expr, entries, weights)
    return [*summands(reader, terms), _total(affine)]


def _norms(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    form, zero = groups(reader, atom, entries), np.zeros(entries.size)
    if form.shape[1] == 1:
        return [Summand(operators.Kinked(zero, zero, -weights, weights), _flat(form))]
    return [Summand(operators.GroupNorms(weights, form.shape[1]), _flat(form))]


def _magnitudes(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    inner, members = atom.args[0], _members(atom, entries)
    weights = weights.repeat(members.shape[1])
    if dcp.is_affine(inner):
        return _norms(reader, cp.abs(inner), members.ravel(), weights)
    return _inside(reader, inner, members.ravel(), weights if inner.is_nonneg() else -weights)


def _greater(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    """``max(a, b) = b + pos(a - b)``. Of a magnitude over a constant, that is a dead zone."""
    if len(atom.args) != 2:
        return _bounded(reader, atom, entries, weights)
    sign, weights = np.sign(weights[0]), np.abs(weights)
    sides = sorted(atom.args, key=lambda side: (dcp.is_affine(side), side.is_constant()))
    (terms, one), (others, other) = (
        reader.select(side, origins(atom, side)[entries], sign) for side in sides
    )
    floor = add([other, reader.bound_terms(others, entries.size)])
    over = add([one, floor.scale(-1.0)])
    if (term := _magnitude(terms, over)) and (over.offset <= 0).all():
        width, slopes = -over.offset / term.weights, weights * term.weights
        zone = operators.Kinked(-width, width, -slopes, slopes)
        return [Summand(zone, _real(reader, term.expr, term.entries)), _total(floor, weights)]
    over = add([over, reader.bound_terms(terms, entries.size)])
    return [_hinges(over, weights), _total(floor, weights)]


def _magnitude(terms: list[Term], affine: Form) -> Term | None:
    """Return the term if each row is a constant plus one multiple of a real magnitude."""
    if len(terms) != 1 or affine.rows.size or not isinstance(terms[0].expr, kinds.abs):
        return None
    inner, one_each = terms[0].expr.args[0], np.array_equal(terms[0].rows, np.arange(affine.size))
    return terms[0] if one_each and dcp.is_affine(inner) and not inner.is_complex() else None


def _bounded(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    if atom.args[0].size == atom.size and isinstance(atom, kinds.max | kinds.min):
        return _inside(reader, atom.args[0], entries, weights)
    return [Summand(None, reader.bound_terms([Term(atom, 0 * entries, entries, weights)], 1))]


def _largest(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    """The sum of the ``k`` largest is the least of ``k t + sum(pos(v - t))``."""
    members, top = _members(atom, entries), reader.unknowns(entries.size)
    width, count = members.shape[1], float(getattr(atom.k, "value", atom.k))
    below = top.take(np.arange(entries.size).repeat(width)).scale(-1.0)
    terms, affine = reader.select(atom.args[0], members.ravel(), 1.0)
    if (term := _magnitude(terms, affine)) and not affine.offset.any():
        # With both signs of v among the entries, the k largest are magnitudes.
        inner = _real(reader, term.expr, term.entries).scale(term.weights)
        sides = [inner, inner.scale(-1.0)]
    else:
        sides = [add([affine, reader.bound_terms(terms, affine.size)])]
    hinges = [_hinges(add([side, below]), weights.repeat(width)) for side in sides]
    return [_total(top, count * weights), *hinges]


def _squares(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    if isinstance(atom, kinds.quad_over_lin):
        weights = weights / np.ravel(atom.args[1].value)
    inner = atom.args[0]
    if isinstance(inner, kinds.abs) and dcp.is_affine(inner.args[0]):
        members = _members(atom, entries)
        form, weights = groups(reader, inner, members.ravel()), weights.repeat(members.shape[1])
    elif isinstance(inner, kinds.maximum) and len(inner.args) == 2:
        return _squared_hinges(reader, atom, entries, weights)
    else:
        form = groups(reader, atom, entries)
    return [Summand(operators.Squared(weights.repeat(form.shape[1])), _flat(form))]


def _squared_hinges(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    inner, members = atom.args[0], _members(atom, entries)
    varying, floor = sorted(inner.args, key=lambda side: side.is_constant())
    weights = weights.repeat(members.shape[1])
    if not (floor.is_constant() and floor.is_zero()):
        return [Summand(operators.Squared(weights), _flat(groups(reader, atom, entries)))]
    form = reader.bound(varying).take(origins(inner, varying)[members.ravel()])
    return [Summand(operators.Huber(weights, 0 * weights, np.inf * weights), form)]


def _quadratic_form(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    vector, matrix = atom.args[0], atom.args[1].value
    if vector.size > LARGEST_FORM or vector.is_complex() or np.iscomplexobj(matrix):
        raise NoProx(f"{quote(atom)} is too large to factorise, or complex")
    values, vectors = np.linalg.eigh(weights[0] * np.atleast_2d(dense(matrix)))
    kept = values > 0
    if not kept.any():
        return []
    form = reader.bound(vectors[:, kept].T @ cp.vec(vector, order="C"))
    return [Summand(operators.Squared(values[kept]), form)]


def _huber(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    slopes = 2 * weights * float(atom.M.value)
    return [Summand(operators.Huber(weights, -slopes, slopes), _real(reader, atom, entries))]


def _logistic(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    return [Summand(operators.Logistic(weights), _real(reader, atom, entries))]


def _logarithm(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    form = _real(reader, atom, entries)
    form = form.with_offset(form.offset + isinstance(atom, kinds.log1p))
    return [Summand(operators.NegativeLog(-weights), form)]


def _divergence(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    """Poisson's loss: ``kl_div(counts, mean)``."""
    counts, mean = reader.compiler.constant(atom.args[0]), atom.args[1]
    if counts is None:
        raise NoProx(f"{quote(atom)} has a prox only in its second argument")
    counts = np.ravel(counts)[origins(atom, atom.args[0])[entries]]
    form = reader.bound(mean).take(origins(atom, mean)[entries])
    rest = form.with_offset(form.offset + xlogy(counts, counts) - counts)
    return [Summand(operators.NegativeLog(weights * counts), form), _total(rest, weights)]


def _real(reader: Reader, atom: Any, entries: Array) -> Form:
    form = groups(reader, atom, entries)
    if form.shape[1] > 1:
        raise NoProx(f"{quote(atom)} has a complex argument")
    return _flat(form)


def _spectral(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    matrix, weight = atom.args[0], float(weights[0])
    if matrix.ndim != 2 or not dcp.is_affine(matrix):
        raise NoProx(f"{quote(atom)} is not of one affine matrix")
    singular, order = isinstance(atom, kinds.normNuc | kinds.sigma_max), min(matrix.shape)
    inner: operators.Proximable
    if isinstance(atom, kinds.normNuc):
        zero, slopes = np.zeros(order), np.full(order, weight)
        inner = operators.Kinked(zero, zero, -slopes, slopes)
    elif isinstance(atom, kinds.log_det):
        inner = operators.NegativeLog(np.full(order, -weight))
    else:
        inner = SortedSum.of_largest(weights, getattr(atom, "k", 1), order, singular)
    form = reader.bound(matrix)
    return [Summand(Spectral(inner, matrix.shape, form.size > matrix.size, singular), form)]


class Planned(operators.Proximable):
    """Whatever the prox path can do on a variable of its own, users' routines included."""

    def __init__(self, plan: ProxPlan) -> None:
        self.plan = plan

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        return self.plan.prox(v, step)

    def value(self, z: Array) -> float:
        return self.plan.value(z)

    def level(self, weights: Array) -> Array:
        return self.plan.metric(weights)


def _routine(reader: Reader, atom: Any, entries: Array, weights: Array) -> list[Summand]:
    """Apply a user's routine to a variable that stands for the atom's first argument."""
    inner = atom.args[0]
    if not dcp.is_affine(inner):
        raise NoProx(f"the routine for {quote(atom)} needs an affine argument")
    copy = cp.Variable(inner.shape, complex=inner.is_complex())
    term = Term(compat.with_args(atom, [copy, *atom.args[1:]]), 0 * entries, entries, weights)
    if any(other.variables() for other in atom.args[1:]):
        raise NoProx(f"the routine for {quote(atom)} needs it to vary in its first argument only")
    plan = match_prox(Compiler(Layout([copy])), [term], [], [])
    return [Summand(Planned(plan), reader.bound(inner))]


_RULES: dict[type, Rule] = {
    **dict.fromkeys((kinds.abs, kinds.norm1), _magnitudes),
    **dict.fromkeys((kinds.maximum, kinds.minimum), _greater),
    **dict.fromkeys((kinds.max, kinds.min, kinds.norm_inf), _bounded),
    **dict.fromkeys((kinds.log, kinds.log1p), _logarithm),
    **dict.fromkeys((kinds.normNuc, kinds.sigma_max, kinds.log_det), _spectral),
    **dict.fromkeys((kinds.lambda_max, kinds.lambda_sum_largest), _spectral),
    kinds.huber: _huber,
    kinds.kl_div: _divergence,
    kinds.logistic: _logistic,
    kinds.sum_largest: _largest,
}
