"""From tables of pieces to links: all pieces of a kind share one vectorised function."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order

from cvxpy_fpa.errors import quote
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.prox.indexing import least_per_key, run_starts, runs_by_length
from cvxpy_fpa.prox.links import Link, Side
from cvxpy_fpa.prox.operators import (
    Huber,
    Intervals,
    Kinked,
    Layers,
    Radial,
    Simplex,
    TotalVariation,
    Translated,
)
from cvxpy_fpa.prox.operators.base import same
from cvxpy_fpa.prox.pieces import (
    BallTable,
    BoundTable,
    DifferenceTable,
    EmptySet,
    HuberTable,
    KinkTable,
    NoProx,
    NormTable,
    Piece,
    SumTable,
    pick,
)

MAX_KINKS = 32  # per coordinate; each costs a pass over the whole vector


def _tightest(keys: Array, side: Side, size: int) -> Side:
    """Return the least limit for each key below ``size``, and infinity where there is none."""
    limit, slot, factor = np.full(size, np.inf), np.full(size, -1), np.zeros(size)
    best = least_per_key(keys, side.limit)
    at = keys[best]
    limit[at], slot[at], factor[at] = side.limit[best], side.slot[best], side.factor[best]
    return Side(limit, slot, factor)


def box(pieces: Sequence[Piece], size: int) -> tuple[Side, Side]:
    """Return the tightest lower and upper bound of every coordinate."""
    bounds = BoundTable.join([piece for piece in pieces if isinstance(piece, BoundTable)])
    below, above = bounds[~bounds.is_upper], bounds[bounds.is_upper]
    upper = _tightest(above.index, Side(above.limit, above.slot, above.factor), size)
    lower = _tightest(below.index, Side(-below.limit, below.slot, below.factor), size)
    limit = 0.0 - lower.limit
    if ((limit > upper.limit) & ~same(limit, upper.limit)).any():
        raise EmptySet
    return replace(lower, limit=np.minimum(limit, upper.limit)), upper


def simplex(sums: SumTable, lower: Side, upper: Side) -> Link | None:
    """Return the sums with their lower bounds as simplices, unless other bounds matter."""
    floor = lower[sums.index]
    if np.isinf(floor.limit).any():
        return None
    least = (sums.weight * floor.limit).sum(axis=1)
    room = sums.total - least
    if ((room < 0) & ~same(sums.total, least)).any():
        raise EmptySet
    budget = Side(np.maximum(room, 0), sums.slot, sums.factor)
    if (floor.limit + budget.limit[:, None] / sums.weight > upper.limit[sums.index]).any():
        return None
    function = Simplex(sums.weight, budget.limit, bool(sums.is_equality[0]))
    return Link(function, sums.index, floor.limit, "simplex", sums.source, [budget, floor])


def _scatter(index: Array, among: Array, *columns: Array) -> list[Array]:
    """Return each column as one value per coordinate in ``among``, zero off ``index``."""
    spread = np.zeros((len(columns), len(among)))
    spread[:, np.searchsorted(among, index)] = columns
    return list(spread)


def _kink_layers(kinks: KinkTable, among: Array) -> tuple[list[Kinked], float]:
    """Return kinks as ascending layers, and the constant by which the layers fall short."""
    kinks = kinks[np.lexsort((kinks.centre, kinks.index))]
    starts = run_starts(kinks.index)
    starts[1:] |= ~same(kinks.centre[1:], kinks.centre[:-1])
    index, at = kinks.index[starts], kinks.centre[starts]
    left, right = np.add.reduceat([kinks.left, kinks.right], np.flatnonzero(starts), axis=1)
    first = np.searchsorted(index, index)
    depth = np.arange(len(index)) - first
    if depth.max() >= MAX_KINKS:
        raise NoProx(f"{quote(kinks.source)} has more than {MAX_KINKS} kinks in one variable")
    # The first layer takes every slope at minus infinity, so the later ones are hinges.
    start = np.bincount(first, left, len(index))
    columns = np.array([at, start, start - left + right])
    layers = []
    for level in range(depth.max() + 1):
        point, *slopes = _scatter(index[depth == level], among, *columns[:, depth == level])
        layers.append(Kinked(point, point, *slopes))
    return layers, float(left @ (at[first] - at))


def _huber_layer(hubers: HuberTable, among: Array, kinks: list[Kinked]) -> Translated:
    """Return Huber losses as one layer, which must share its centres with the kinks."""
    at, width = _scatter(hubers.index, among, hubers.centre, hubers.width)
    position = np.searchsorted(among, hubers.index)
    agrees = same(at[position], hubers.centre) & same(width[position], hubers.width)
    for kink in kinks:
        agrees &= ((kink.left == kink.right) | same(kink.low, at))[position]
    if not agrees.all():
        raise NoProx(f"{quote(hubers.source)} meets a kink or a Huber loss with another centre")
    weight = np.bincount(position, hubers.weight, len(among))
    return Translated(Huber(weight, -2 * weight * width, 2 * weight * width), at)


def separable(pieces: Sequence[Piece], lower: Side, upper: Side) -> tuple[list[Link], float]:
    """Return the link for all kinks, Huber losses and bounds, and a constant to add."""
    kinks, hubers = pick(pieces, KinkTable), pick(pieces, HuberTable)
    touched = np.isfinite(lower.limit) | np.isfinite(upper.limit)
    names = ["box"] * bool(touched.any())
    for table in (*kinks, *hubers):
        touched[table.index] = True
    among = np.flatnonzero(touched)
    if not len(among):
        return [], 0.0
    kink_layers, constant = _kink_layers(KinkTable.join(kinks), among) if kinks else ([], 0.0)
    layers: list[Kinked | Translated] = list(kink_layers)
    if hubers:
        layers.append(_huber_layer(HuberTable.join(hubers), among, kink_layers))
        names.insert(0, "Huber loss")
    if kinks:
        is_l1 = all((table.left == -table.right).all() for table in kinks)
        names.insert(0, "l1 norm" if is_l1 else "hinge")
    index, name, lower, upper = among[:, None], " + ".join(names), lower[among], upper[among]
    function = Layers(layers, Intervals(lower.limit, upper.limit))
    return [Link(function, index, np.zeros(index.shape), name, name, [upper, lower])], constant


def radial(pieces: Sequence[Piece]) -> Iterator[Link]:
    """Yield a link per group size, in which norms and balls of the same group are fused."""
    all_norms, all_balls = pick(pieces, NormTable), pick(pieces, BallTable)
    widths = {t.index.shape[1] for t in all_norms} | {t.index.shape[1] for t in all_balls}
    for width in sorted(widths):
        norms = [table for table in all_norms if table.index.shape[1] == width]
        balls = [table for table in all_balls if table.index.shape[1] == width]
        tables: list[NormTable | BallTable] = [*norms, *balls]
        index = np.concatenate([table.index for table in tables])
        centre = np.concatenate([table.centre for table in tables])
        _, first, group = np.unique(index[:, 0], return_index=True, return_inverse=True)
        if (index != index[first[group]]).any() or not same(centre, centre[first[group]]).all():
            sources = " and ".join(dict.fromkeys(quote(t.source) for t in (tables[0], tables[-1])))
            raise NoProx(f"the groups of {sources} overlap or have different centres")
        count = sum(map(len, norms))
        weights = np.concatenate([np.zeros(0), *(table.weight for table in norms)])
        weight = np.bincount(group[:count], weights, len(first)).astype(float)
        limits = Side(np.zeros(0), np.zeros(0, int), np.zeros(0))
        if balls:
            joined = BallTable.join(balls)
            limits = Side(joined.radius, joined.slot, joined.factor)
        radius = _tightest(group[count:], limits, len(first))
        interval = Intervals(np.full(len(first), -np.inf), radius.limit)
        inner = Layers([Kinked.at_zero(-weight, weight)] if weight.any() else [], interval)
        kind = "l2" if len(first) == 1 else "group"
        names = [f"{kind} norm"] * len(inner.layers) + [f"{kind} ball"] * interval.finite_sides[1]
        name, source = " + ".join(names), tables[0].source
        yield Link(Radial(inner, width), index[first], centre[first], name, source, [radius])


def chains(pieces: Sequence[Piece], size: int) -> Iterator[Link]:
    """Yield the total variation of the paths that the differences form."""
    tables = pick(pieces, DifferenceTable)
    if not tables:
        return
    edges = DifferenceTable.join(tables)
    ends = np.concatenate([edges.head, edges.tail]), np.concatenate([edges.tail, edges.head])

    def on_edges(forward: Array, backward: Array) -> sp.csr_array:
        return sp.csr_array((np.concatenate([forward, backward]), ends), shape=(size, size))

    weights = on_edges(edges.weight, edges.weight)
    degree = np.diff(weights.indptr)
    obstacle = f"the differences in {quote(edges.source)} do not form one-dimensional chains"
    if degree.max() > 2:
        raise NoProx(obstacle)
    rises = on_edges(-edges.gap * edges.weight, edges.gap * edges.weight)
    labels = connected_components(weights, directed=False)[1]
    tips = np.flatnonzero(degree == 1)
    tips = tips[np.unique(labels[tips], return_index=True)[1]]
    paths = [depth_first_order(weights, tip, return_predecessors=False) for tip in tips]
    gaps = rises[edges.tail, edges.head] / weights[edges.tail, edges.head]
    if sum(map(len, paths)) < np.count_nonzero(degree) or not same(gaps, edges.gap).all():
        raise NoProx(obstacle)
    order = np.concatenate(paths)
    for group in runs_by_length(labels[order]):
        index = order[group]
        steps = index[:, :-1].ravel(), index[:, 1:].ravel()
        weight = weights[steps].reshape(len(index), -1)
        centre = np.zeros(index.shape)
        centre[:, 1:] = np.cumsum(rises[steps].reshape(weight.shape) / weight, axis=1)
        yield Link(TotalVariation(weight), index, centre, "total variation", edges.source)
