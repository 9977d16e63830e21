"""Jacobians and Hessians of `Levels`, as sums over sparsity patterns that are found once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives.blocks import distinct
from cvxpy_fpa.derivatives.chain_rule import (
    DENSE_CELLS,
    DENSE_SHARE,
    dense_hessian_pays,
    symmetric_sum,
    times,
)
from cvxpy_fpa.derivatives.levels import Group, Levels
from cvxpy_fpa.derivatives.rules import weigh
from cvxpy_fpa.derivatives.second_order import RESULT, HessianBlock
from cvxpy_fpa.derivatives.sparsity import coupled_entries
from cvxpy_fpa.numerics.arrays import Array, Matrix, Point

# Listing each multiplication beats a matrix product while the list is short, or the rows are.
_SHORT_LIST = 10_000
_SHORT_ROW = 32
# The other way to a Jacobian takes several sparse products at each stage, which cost this much.
_MULTIPLICATIONS_PER_STAGE = 100_000


def _ranges(starts: Array, counts: Array) -> tuple[Array, Array]:
    """Concatenate ranges of integers. Return the range that each integer is from, and these."""
    owners = np.arange(counts.size).repeat(counts)
    return owners, np.arange(owners.size) + (starts - counts.cumsum() + counts)[owners]


def _csr(data: Array, columns: Array, starts: Array, width: int) -> Matrix:
    return sp.csr_array((data, columns, starts), shape=(starts.size - 1, width), copy=True)


class _Step(NamedTuple):
    """One stage's nonzeros: ``data[span][targets[k]] += factor[k] * data[sources[k]]``.

    The factors are ``weights``, or else the slopes at ``tails``.
    """

    span: slice
    targets: Array
    sources: Array
    tails: Array
    weights: Array | None


class Patterns:
    """The Jacobian in ``z`` of the whole vector of `Levels`, in compressed rows.

    Attributes
    ----------
    is_sparse : bool
        Whether the pattern is small enough to use. If not, it is left unfinished.
    """

    def __init__(self, levels: Levels) -> None:
        self._levels, width = levels, levels.coordinates
        self._counts, self._starts = np.ones(levels.size, dtype=int), np.arange(levels.size + 1)
        self._steps: list[_Step] = []
        self._pairs: _Pairs | None = None
        columns, stored = np.arange(width), width
        edges = sum(stage.tails.size for stage in levels.stages)
        budget = _MULTIPLICATIONS_PER_STAGE * len(levels.stages) + _SHORT_ROW * edges
        for span, heads, tails, weights, _ in levels.stages:
            counts = self._counts[tails]
            budget -= int(counts.sum())
            if budget < 0:
                break
            edge, sources = _ranges(self._starts[tails], counts)
            keys, targets = distinct(heads[edge] * width + columns[sources])
            nonzeros = slice(stored, stored + keys.size)
            if nonzeros.stop > columns.size:
                columns = np.concatenate([columns, np.empty(nonzeros.stop, dtype=int)])
            rows, columns[nonzeros] = np.divmod(keys, width)
            self._counts[span] = np.bincount(rows, minlength=span.stop - span.start)
            self._starts[span.start + 1 : span.stop + 1] = stored + self._counts[span].cumsum()
            factors = None if weights is None else weights[edge]
            self._steps.append(_Step(nonzeros, targets, sources, tails[edge], factors))
            stored = nonzeros.stop
        self._columns, self.is_sparse = columns[:stored], budget >= 0
        # The stages before the first atom have the same Jacobian at every point.
        self._constant = np.ones(stored)
        while len(self._steps) > 1 and (weights := self._steps[0].weights) is not None:
            span, targets, sources, _, _ = self._steps.pop(0)
            self._constant[span] = np.bincount(targets, weights * self._constant[sources])

    @property
    def jacobian_entries(self) -> int:
        """The number of nonzeros in the function's Jacobian."""
        return int(self._counts[self._levels.output].sum())

    @property
    def hessian_entries(self) -> int:
        """A bound on the nonzeros of the Hessian, and of the Jacobians that it is made from."""
        pairs = inner = 0.0
        for node, arguments, _ in self._levels.groups:
            counts = [self._counts[place].reshape(shape) for place, shape in arguments]
            more_pairs, more_inner = coupled_entries(node, counts, self._levels.coordinates)
            pairs, inner = pairs + more_pairs, inner + more_inner
        return int(min(pairs, self._levels.coordinates**2) + inner)

    def jacobian(self, point: Point) -> Matrix:
        """Return the function's Jacobian."""
        output, width = self._levels.output, self._levels.coordinates
        nonzeros, height = self._steps[-1].span, output.stop - output.start
        data = self._data(point)[nonzeros]
        if height * width > DENSE_CELLS and data.size < DENSE_SHARE * height * width:
            starts = self._starts[output.start :] - nonzeros.start
            return _csr(data, self._columns[nonzeros], starts, width)
        matrix = np.zeros(height * width)
        matrix[self._output_cells] = data
        return matrix.reshape(height, width)

    def hessian(self, point: Point, cotangent: Array) -> Matrix:
        """Return the Hessian of ``cotangent @ function``."""
        vector, adjoints = self._levels.values(point), self._levels.adjoints(point, cotangent)
        blocks = []
        for group in self._levels.groups:
            node, arguments, result = group
            values = [vector[place].reshape(shape) for place, shape in arguments]
            found = node.second_order.blocks(node.rule, values, vector[result], adjoints[result])
            blocks += [(group, block) for block in found]
        if self._pairs is None:
            rows = _CompressedRows(
                self._starts, self._counts, self._columns, self._levels.coordinates
            )
            self._pairs = _Pairs(blocks, rows)
        return self._pairs.hessian([block.values for _, block in blocks], self._data(point))

    @cached_property
    def _output_cells(self) -> Array:
        counts = self._counts[self._levels.output]
        rows = np.arange(counts.size).repeat(counts)
        return rows * self._levels.coordinates + self._columns[self._steps[-1].span]

    def _data(self, point: Point) -> Array:
        """Return all the nonzeros, by the chain rule from ``z`` forwards."""
        data = point.memo.get(self)
        if data is None:
            slopes, data = self._levels.slopes(point), self._constant.copy()
            for span, targets, sources, tails, weights in self._steps:
                earlier = data[sources]
                terms = weigh(earlier, slopes[tails]) if weights is None else weights * earlier
                data[span] = np.bincount(targets, terms)
            point.memo[self] = data
        return data


class _CompressedRows(NamedTuple):
    """A pattern in compressed rows."""

    starts: Array
    counts: Array
    columns: Array
    width: int


class _Pairs:
    """The sum of ``second[k] * outer(J[left[k]], J[right[k]])`` and its transpose."""

    def __init__(self, blocks: list[tuple[Group, HessianBlock]], rows: _CompressedRows) -> None:
        self._rows, self._places, size = rows, [], 0
        for _, block in blocks:
            grid = np.broadcast(block.rows, block.columns)
            self._places.append((slice(size, size + grid.size), grid.shape))
            size += grid.size
        self._left = self._flat([_start(g, b.first) + b.rows for g, b in blocks], size, int)
        self._right = self._flat([_start(g, b.second) + b.columns for g, b in blocks], size, int)
        self._shares = self._flat([0.5 if b.first == b.second else 1 for _, b in blocks], size)
        multiplications = rows.counts[self._left] @ rows.counts[self._right]
        self._listed = multiplications <= _SHORT_LIST + _SHORT_ROW * size
        if self._listed:
            self._list()

    def hessian(self, seconds: list[Array], data: Array) -> Matrix:
        """Return the sum, given each block's values and the Jacobian's nonzeros."""
        second, width = self._shares * self._flat(seconds, self._shares.size), self._rows.width
        if not self._listed:
            return symmetric_sum([self._multiply(second, data)], width)
        left, right, second = data[self._in_left], data[self._in_right], second[self._owners]
        terms = left * right * second
        if np.isnan(terms.sum()):
            terms[(left == 0) | (right == 0) | (second == 0)] = 0.0
        if self._pattern is None:
            half = np.bincount(self._targets, terms, width**2).reshape(width, width)
            return np.add(half, half.T, dtype=float)
        columns, starts, mirrors = self._pattern
        half = np.bincount(self._targets, terms, columns.size)
        return _csr(np.add(half, half[mirrors], dtype=float), columns, starts, width)

    def _flat(self, arrays: Sequence[Array | float], size: int, kind: type = float) -> Array:
        """Broadcast one array to each block's shape, and join them."""
        flat: Array = np.empty(size, kind)
        for (place, shape), array in zip(self._places, arrays, strict=True):
            flat[place].reshape(shape)[...] = array
        return flat

    def _list(self) -> None:
        """List each multiplication, with the nonzero that it adds to."""
        starts, counts, columns, width = self._rows
        owners, in_left = _ranges(starts[self._left], counts[self._left])
        right = self._right[owners]
        repeats, self._in_right = _ranges(starts[right], counts[right])
        self._owners, self._in_left = owners[repeats], in_left[repeats]
        self._targets = columns[self._in_left] * width + columns[self._in_right]
        self._pattern: tuple[Array, Array, Array] | None = None
        if dense_hessian_pays(width, 0):
            return
        half, targets = distinct(self._targets)
        keys, positions = distinct(np.append(half, half % width * width + half // width))
        if dense_hessian_pays(width, keys.size):
            return
        own, mirrored = positions.reshape(2, -1)
        mirrors = np.empty_like(keys)
        mirrors[own], mirrors[mirrored] = mirrored, own
        self._targets = own[targets]
        self._pattern = (keys % width, keys.searchsorted(np.arange(width + 1) * width), mirrors)

    def _multiply(self, second: Array, data: Array) -> Matrix:
        """Return the sum without its transpose, by a product of matrices."""
        starts, counts, columns, width = self._rows
        kept = second != 0
        factors: list[Matrix] = []
        for rows in (self._left[kept], self._right[kept]):
            owners, nonzeros = _ranges(starts[rows], counts[rows])
            values = data[nonzeros] if factors else weigh(second[kept][owners], data[nonzeros])
            if dense_hessian_pays(width, 0) or nonzeros.size >= DENSE_SHARE * rows.size * width:
                factor = np.zeros((rows.size, width))
                factor[owners, columns[nonzeros]] = values
            else:
                factor = _csr(values, columns[nonzeros], np.append(0, counts[rows].cumsum()), width)
            factors.append(factor)
        return times(factors[0].T, factors[1])


def _start(group: Group, slot: int) -> int:
    return (group.result if slot == RESULT else group.arguments[slot][0]).start
