"""The group norm, built from standard CVXPY atoms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.atoms.base import as_expression
from cvxpy_fpa.errors import DataError, quote
from cvxpy_fpa.numerics.arrays import Array, unwrapped


def group_norm(x: Any, groups: Any, weights: Any = None) -> cp.Expression:
    """Return the weighted sum of the Euclidean norms of disjoint groups of entries.

    Parameters
    ----------
    x : Expression
        A real or complex vector, row or column.
    groups : int or sequence
        A block size, a hashable label per entry, or lists of indices. Entries in no list are
        not penalised. A tuple of integers is read as a list of indices, never as a label.
    weights : array_like, dict or Parameter, optional
        One nonnegative weight per group; 1 by default. With labels they follow the sorted
        labels, or come as a dict by label. A ``Parameter`` needs ``nonneg=True``.

    Returns
    -------
    Expression
        A convex scalar that plain CVXPY solves too.

    Examples
    --------
    >>> float(group_norm([3, 4, -2], ["a", "a", "b"], {"a": 1, "b": 10}).value)
    25.0
    """
    x = as_expression(x)
    if x.size != max(x.shape, default=1):
        raise DataError(
            f"group_norm takes a vector, not shape {x.shape}. Pass cp.vec(x, order='F'), or "
            "write cp.sum(cp.norm(x, 2, axis=1)) to group by rows."
        )
    if x.size > 1 or not np.iterable(groups):  # beside one entry, it is that entry's label
        groups = unwrapped(groups)
    if isinstance(groups, int | np.integer):
        if groups < 1 or x.size % groups:
            raise DataError(
                f"The block size {groups} does not divide the {x.size} entries of x. "
                "For groups of unequal sizes, give a label per entry or lists of indices."
            )
        return _sum_of_norms(x, int(groups), _read_weights(weights, range(x.size // groups)))

    members, sizes, labels = _read_groups(groups, x, weights)
    weights = _read_weights(weights, labels)
    starts = np.cumsum(sizes) - sizes
    vector = x if x.ndim == 1 else cp.vec(x, order="F")
    terms = []
    for size in np.unique(sizes[sizes > 0]):
        chosen = np.flatnonzero(sizes == size)
        indices = members[starts[chosen, None] + np.arange(size)].ravel()
        chosen_weights = None if weights is None else weights[chosen]
        terms.append(_sum_of_norms(vector[indices], int(size), chosen_weights))
    return sum(terms[1:], start=terms[0])


def _sum_of_norms(entries: cp.Expression, size: int, weights: Any) -> cp.Expression:
    norms = cp.norm(cp.reshape(entries, (entries.size // size, size), order="C"), 2, axis=1)
    return cp.sum(norms if weights is None else cp.multiply(weights, norms))


def _read_groups(groups: Any, x: cp.Expression, weights: Any) -> tuple[Array, Array, Sequence[Any]]:
    """Return the indices group after group, the groups' sizes, and the groups' labels."""
    if isinstance(groups, Mapping | set) or not np.iterable(groups):
        raise DataError(
            "groups must be an integer block size, a label per entry or lists of indices, "
            f"not {quote(groups)}."
        )
    if hasattr(groups, "__array__"):
        array = np.asarray(groups)
        groups = (array.ravel() if array.shape == x.shape else array).tolist()
    items = list(groups)
    if all(map(_is_index_list, items)):
        return *_read_index_lists(items, x.size), range(len(items))
    labels = _distinct_labels(items, x.size, weights is None or isinstance(weights, Mapping))
    position = {label: index for index, label in enumerate(labels)}
    codes = np.array([position[label] for label in items])
    return np.argsort(codes, kind="stable"), np.bincount(codes), labels


def _is_index_list(item: Any) -> bool:
    if isinstance(item, tuple):
        return all(isinstance(index, int | np.integer) for index in item)
    return isinstance(item, Iterable) and not isinstance(item, str | bytes | frozenset)


def _read_index_lists(lists: list[Any], length: int) -> tuple[Array, Array]:
    try:
        members = np.array(list(chain.from_iterable(lists)))
    except ValueError as error:
        raise DataError("Each of the groups must be a flat list of integer indices.") from error
    if members.size == 0:
        raise DataError("groups holds no index. Give at least one group that is not empty.")
    if members.ndim != 1 or members.dtype.kind not in "iu":
        raise DataError(
            "Each of the groups must be a flat list of integer indices. "
            "Convert a mask with np.flatnonzero."
        )
    outside = members[(members < 0) | (members >= length)]
    if outside.size:
        raise DataError(f"Index {outside[0]} in groups is out of range. Use 0 to {length - 1}.")
    members = members.astype(np.intp)
    repeated = np.flatnonzero(np.bincount(members) > 1)
    if repeated.size:
        raise DataError(
            f"The groups overlap: index {repeated[0]} appears more than once. "
            "For overlapping groups, add one cp.norm2(x[group]) per group."
        )
    return members, np.array([len(group) for group in lists])


def _distinct_labels(items: list[Any], length: int, any_order: bool) -> list[Any]:
    if len(items) != length:
        raise DataError(f"groups has {len(items)} labels for {length} entries. Give one per entry.")
    try:
        labels = list(dict.fromkeys(items))
    except TypeError as error:
        raise DataError("groups mixes labels and lists of indices. Give one kind.") from error
    if any(isinstance(label, float | np.floating) and np.isnan(label) for label in labels):
        raise DataError("groups has a NaN label. Give every entry a label.")
    try:
        return sorted(labels)
    except TypeError as error:
        if any_order:
            return labels
        raise DataError("The labels cannot be sorted, so give weights as a dict.") from error


def _read_weights(weights: Any, labels: Sequence[Any]) -> Any:
    """Return None, or one weight per label as an array or a constant expression."""
    if weights is None:
        return None
    if isinstance(weights, Mapping):
        missing = [label for label in labels if label not in weights]
        if missing:
            raise DataError(f"weights has no entry for the group {missing[0]!r}. Add one.")
        weights = [weights[label] for label in labels]
    if isinstance(weights, cp.Expression):
        if not (weights.is_constant() and weights.is_nonneg()):
            raise DataError(
                f"weights must be constant and nonnegative, and {quote(weights)} is not known "
                "to be. Declare a Parameter with nonneg=True."
            )
    else:
        weights = np.asarray(weights)
        if weights.dtype.kind not in "biuf" or not np.all(np.isfinite(weights) & (weights >= 0)):
            raise DataError(f"weights must be finite nonnegative numbers, not {quote(weights)}.")
        weights = weights.astype(float)
    if weights.shape not in ((len(labels),), (len(labels), 1)):
        raise DataError(
            f"weights has shape {weights.shape} for {len(labels)} groups. Give one per group."
        )
    return weights if weights.ndim == 1 else weights[:, 0]
