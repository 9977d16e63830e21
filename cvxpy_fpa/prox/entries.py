"""Reading an atom's argument as scaled and shifted coordinates, whatever its spelling."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa import dcp, kinds
from cvxpy_fpa.arrays import Array
from cvxpy_fpa.errors import quote
from cvxpy_fpa.oracles import Compiler, Function, Split, Term
from cvxpy_fpa.oracles.forms import unflatten
from cvxpy_fpa.prox.links import Link, Side
from cvxpy_fpa.prox.operators import Embedded, Embedding, Routine, Spectral
from cvxpy_fpa.prox.operators.base import same
from cvxpy_fpa.prox.operators.spectral import adjoint
from cvxpy_fpa.prox.pieces import NoProx, Table, run_starts


@dataclass(frozen=True)
class Entries(Table):
    """Real numbers ``coef * z[index] + offset``, each of which belongs to an ``owner``."""

    owner: Array
    index: Array
    coef: Array
    offset: Array

    @property
    def varies(self) -> Array:
        """Which entries depend on a coordinate."""
        return (self.index >= 0) & (self.coef != 0)

    @property
    def centre(self) -> Array:
        """Where each entry vanishes. Every entry must vary."""
        return 0.0 - self.offset / self.coef

    def scaled(self, factor: Array) -> Entries:
        """Return the entries times ``factor``."""
        return replace(self, coef=self.coef * factor, offset=self.offset * factor)


class Members:
    """Finds the positions that hold given labels."""

    def __init__(self, labels: Array) -> None:
        self.order = np.argsort(labels, kind="stable")
        self.labels = labels[self.order]

    def __call__(self, wanted: Array) -> tuple[Array, Array]:
        """Return all pairs ``(k, position)`` with ``labels[position] == wanted[k]``, by k."""
        starts = np.searchsorted(self.labels, wanted)
        counts = np.searchsorted(self.labels, wanted, side="right") - starts
        which = np.arange(len(wanted)).repeat(counts)
        shift = starts - np.cumsum(counts) + counts
        return which, self.order[np.arange(len(which)) + shift[which]]


def is_norm2(expr: Any) -> bool:
    """Return whether an expression is a Euclidean norm."""
    return isinstance(expr, kinds.pnorm) and expr.p == 2


def destinations(atom: Any) -> Array:
    """Return the entry of a reduction that each entry of its argument goes to."""
    shape = atom.args[0].shape
    if atom.size == 1:
        return np.zeros(atom.args[0].size, dtype=int)
    axes = np.atleast_1d(atom.axis) % len(shape)
    kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
    return np.broadcast_to(np.arange(atom.size).reshape(kept), shape).ravel()


def origins(atom: Any, argument: Any) -> Array:
    """Return the entry of an argument that each entry of an elementwise atom comes from."""
    return np.broadcast_to(np.arange(argument.size).reshape(argument.shape), atom.shape).ravel()


def on_argument(term: Term) -> Term:
    """Return the term with its atom's argument in its place, summed where the atom reduces."""
    atom, argument = term.expr, term.expr.args[0]
    if argument.size == atom.size:
        return Term(argument, term.rows, term.entries, term.weights)
    which, entries = Members(destinations(atom))(term.entries)
    return Term(argument, term.rows[which], entries, term.weights[which])


def as_entries(function: Function, source: object) -> Entries | None:
    """Return a compiled function's real entries, or None if one mixes several coordinates."""
    gather = function.gather() if function.is_affine else None
    if gather is None:
        return None
    owner = np.arange(function.size)
    owner = owner // 2 if function.is_complex else owner
    return Entries(source, owner, gather.index, gather.coef, gather.offset)


def sparse_matrix(function: Function) -> sp.csr_array:
    """Return an affine function's matrix, with no stored zeros."""
    matrix = sp.csr_array(function.matrix(), copy=True)
    matrix.eliminate_zeros()
    return matrix


def entries_of(compiler: Compiler, expr: Any) -> Entries:
    """Return the real entries of an expression, each of which must involve one coordinate."""
    entries = as_entries(compiler.function(expr), expr)
    if entries is None:
        raise NoProx(f"the entries of {quote(expr)} are not scaled and shifted variables")
    return entries


def affine_constant(split: Split, source: object) -> Array:
    """Return the affine part of a split expression, which must be constant."""
    entries = as_entries(split.affine, source)
    if entries is None or entries.varies.any():
        raise NoProx(f"{quote(source)} mixes nonlinear and linear terms")
    return entries.offset


def magnitudes(compiler: Compiler, expr: Any) -> Entries:
    """Write the magnitude of each entry of ``expr`` as the norm of the entries that it owns."""
    if isinstance(expr, kinds.abs | kinds.norm1) and expr.size == expr.args[0].size:
        return magnitudes(compiler, expr.args[0])
    if is_norm2(expr):
        inner = magnitudes(compiler, expr.args[0])
        return replace(inner, source=expr, owner=destinations(expr)[inner.owner])
    if dcp.is_affine(expr):
        return entries_of(compiler, expr)
    split = compiler.split(expr)
    if split.terms and not expr.is_complex() and all(t.expr is not expr for t in split.terms):
        entries, rows, weights = collect(compiler, split.terms)
        if not affine_constant(split, expr).any() and np.bincount(rows).max() == 1:
            return replace(entries.scaled(weights[entries.owner]), owner=rows[entries.owner])
    raise NoProx(f"{quote(expr)} is neither a scaled and shifted variable nor a norm of one")


def collect(compiler: Compiler, terms: Sequence[Term]) -> tuple[Entries, Array, Array]:
    """Return the magnitudes of all the terms' summands, and each summand's row and weight."""
    parts = [magnitudes(compiler, term.expr) for term in terms]
    starts = np.cumsum([0] + [term.expr.size for term in terms[:-1]])
    entries = Entries.join(parts)
    owners = entries.owner + starts.repeat([len(part) for part in parts])
    wanted = np.concatenate([t.entries + start for t, start in zip(terms, starts, strict=True)])
    summand, positions = Members(owners)(wanted)
    rows = np.concatenate([term.rows for term in terms])
    weights = np.concatenate([term.weights for term in terms])
    return replace(entries[positions], owner=summand), rows, weights


def merge_repeats(entries: Entries) -> tuple[Entries, Array]:
    """Sort varying entries by owner and coordinate, and merge repeats in the Euclidean norm.

    Returns the merged entries, with positive ``coef``, and the centre of each.
    """
    entries = entries[np.lexsort((entries.index, entries.owner))]
    starts = run_starts(entries.owner, entries.index)
    run, first = np.cumsum(starts) - 1, entries[starts]
    centre = first.centre
    if not same(entries.centre, centre[run]).all():
        raise NoProx(f"{quote(entries.source)} shifts one variable by different amounts")
    coef = np.sqrt(np.bincount(run, entries.coef**2))
    return replace(first, coef=coef, offset=-coef * centre), centre


def embed(function: Spectral | Routine, entries: Entries, name: str, *sides: Side) -> Link:
    """Place a function of an array on entries that form a free or Hermitian one, of one scale."""
    shape, varies, is_complex = function.shape, entries.varies, function.is_complex
    size, elementwise = int(np.prod(shape)), isinstance(function, Routine) and function.elementwise
    fault = NoProx(f"{quote(entries.source)} repeats or fixes entries of a variable")
    if entries.offset[~varies].any() or not varies.any():
        raise fault
    merged, centre = merge_repeats(replace(entries, owner=0 * entries.owner)[varies])
    position = np.where(varies, np.searchsorted(merged.index, entries.index), 0)
    gain = merged.coef**2
    if elementwise and (is_complex or len(merged) < size):
        raise NoProx(f"the entries of {quote(entries.source)} are not distinct real variables")
    if not (elementwise or same(gain, gain[0]).all()):
        raise NoProx(f"{quote(entries.source)} scales its entries by different amounts")
    embedding = Embedding(position, entries.coef * varies, gain)
    if len(merged) < len(entries):
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise fault
        probe = embedding.lift(np.sqrt(np.arange(2.0, len(merged) + 2)))
        probe = unflatten(probe, shape, is_complex)
        freedom = size if is_complex else (size + size // shape[-1]) // 2
        if len(merged) != freedom or not same(probe, adjoint(probe)).all():
            raise fault
    embedded = Embedded(function, embedding, elementwise, isinstance(function, Spectral))
    return Link(embedded, merged.index[None], centre[None], name, entries.source, sides)
