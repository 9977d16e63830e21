"""Which entries of an atom's arguments lie behind its own, and runs of equal labels."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxpy_fpa.derivatives import Term
from cvxpy_fpa.derivatives.forms import numbered
from cvxpy_fpa.numerics.arrays import Array


def members(atom: Any, entries: Array) -> Array:
    """Return the entries of the first argument behind each of the atom's, a row for each."""
    argument = atom.args[0]
    if atom.size == argument.size:
        return entries[:, None]
    positions = numbered(argument.shape)
    if atom.size > 1:
        axes = np.sort(np.atleast_1d(atom.axis) % argument.ndim).tolist()
        positions = np.moveaxis(positions, axes, range(-len(axes), 0))
    return positions.reshape(atom.size, -1)[entries]


def origins(atom: Any, argument: Any) -> Array:
    """Return the entry of an argument that each entry of an elementwise atom comes from."""
    return np.broadcast_to(numbered(argument.shape), atom.shape).ravel()


def on_argument(term: Term) -> Term:
    """Return the term with its atom's argument in its place, summed where the atom reduces."""
    entries = members(term.expr, term.entries)
    width = entries.shape[1]
    rows, weights = term.rows.repeat(width), term.weights.repeat(width)
    return Term(term.expr.args[0], rows, entries.ravel(), weights)


def merged(term: Term) -> Term:
    """Return the term sorted by row and entry, with no repeats and no zero weights."""
    rows, entries, weights = term.rows, term.entries, term.weights
    if rows.size > 1:
        keys = rows.astype(np.int64) * term.expr.size + entries
        if (keys[1:] <= keys[:-1]).any():
            keys, position = np.unique(keys, return_inverse=True)
            (rows, entries), weights = divmod(keys, term.expr.size), np.bincount(position, weights)
    if not weights.all():
        used = weights != 0
        rows, entries, weights = rows[used], entries[used], weights[used]
    return Term(term.expr, rows, entries, weights)


class Positions:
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


def has_repeats(entries: Array) -> bool:
    """Return whether an entry occurs twice."""
    return not (entries[1:] > entries[:-1]).all() and np.unique(entries).size < entries.size


def run_starts(*keys: Array) -> Array:
    """Return where a new run of equal keys begins."""
    starts = np.zeros(len(keys[0]), dtype=bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def runs_by_length(labels: Array) -> Iterator[Array]:
    """Yield the positions of the runs of equal labels: a matrix per length, a row per run."""
    starts = np.flatnonzero(run_starts(labels))
    lengths = np.diff(starts, append=len(labels))
    for length in np.unique(lengths):
        yield starts[lengths == length, None] + np.arange(length)


def least_per_key(keys: Array, values: Array) -> Array:
    """Return, for each distinct key, the position of its least value; the first wins a tie."""
    order = np.lexsort((values, keys))
    return order[run_starts(keys[order])]
