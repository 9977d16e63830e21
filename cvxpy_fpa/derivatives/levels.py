"""A function laid out in one vector, and evaluated one level of its tree at a time.

The vector holds ``z``, then the arguments and the results of each level's nodes, and last the
function's value. A level costs one sparse product, and one call for each kind of atom in it.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives.forms import ENTRY_MASK, SOURCE_SHIFT, AffineForm, Shape
from cvxpy_fpa.derivatives.nodes import AtomNode
from cvxpy_fpa.derivatives.products import Product
from cvxpy_fpa.derivatives.rules import Rowwise, weigh
from cvxpy_fpa.derivatives.sources import Source
from cvxpy_fpa.numerics.arrays import Array, Point


class Group(NamedTuple):
    """The atoms of one kind in one level, of which ``node`` is the first, and their places."""

    node: AtomNode
    arguments: list[tuple[slice, Shape]]
    result: slice


class Stage(NamedTuple):
    """A part of the vector, whose entry ``heads[k]`` depends on the earlier entry ``tails[k]``.

    An affine stage has the ``weights`` of these edges. In a stage of atoms they are slopes, which
    depend on the point, and no tail repeats.
    """

    span: slice
    heads: Array
    tails: Array
    weights: Array | None
    groups: tuple[Group, ...] = ()


def fits_levels(node: Source) -> bool:
    """Return whether a node is real and has a sparse Jacobian."""
    if node.is_complex or any(argument.is_complex for argument in node.arguments):
        return False
    if isinstance(node, Product):
        return bool(sp.issparse(node.matrix))
    return isinstance(node, AtomNode) and isinstance(node.rule, Rowwise)


class Levels:
    """The stages that compute a real form.

    Parameters
    ----------
    form : Form
    nodes : dict
        The nodes that it depends on, by number and in order of depth. All satisfy `fits_levels`.
    coordinates : int
        The length of ``z``.
    """

    def __init__(self, form: AffineForm, nodes: dict[int, Source], coordinates: int) -> None:
        self.coordinates = self.size = coordinates
        self.stages: list[Stage] = []
        self._numbers = np.array(sorted([0, *nodes]))
        self._starts = np.zeros(self._numbers.size, dtype=int)
        self._offsets = [np.zeros(coordinates)]
        for _, level in itertools.groupby(nodes, key=lambda number: nodes[number].depth):
            self._add_level({number: nodes[number] for number in level})
        self._add_forms([form])
        self._blank = np.concatenate(self._offsets)
        self.output = self.stages[-1].span
        self.groups = [group for stage in self.stages for group in stage.groups]

    def values(self, point: Point) -> Array:
        """Return the whole vector. It is shared, so it must not be changed."""
        vector = point.memo.get(self)
        if vector is None:
            vector = self._blank.copy()
            vector[: self.coordinates] = point.z
            for span, heads, tails, weights, groups in self.stages:
                if weights is not None:
                    vector[span] += np.bincount(
                        heads, weights * vector[tails], span.stop - span.start
                    )
                for node, arguments, result in groups:
                    values = [vector[place].reshape(shape) for place, shape in arguments]
                    vector[result] = node.rule.evaluate(values)
            point.memo[self] = vector
        return vector

    def slopes(self, point: Point) -> Array:
        """Return, in the place of each entry of an atom's argument, the atom's slope in it."""
        slopes = point.memo.get((self, "slopes"))
        if slopes is None:
            vector, slopes = self.values(point), np.zeros(self.size)
            for node, arguments, result in self.groups:
                values = [vector[place].reshape(shape) for place, shape in arguments]
                found = node.rule.slopes(values, vector[result])
                for (place, _), slope in zip(arguments, found, strict=False):
                    slopes[place] = slope.ravel()
            point.memo[self, "slopes"] = slopes
        return slopes

    def adjoints(self, point: Point, cotangent: Array) -> Array:
        """Return the derivative of ``cotangent @ function`` in each entry of the vector."""
        slopes, adjoints = self.slopes(point), np.zeros(self.size)
        adjoints[self.output] = cotangent
        for span, heads, tails, weights, _ in reversed(self.stages):
            seeds = adjoints[span][heads]
            if weights is None:
                adjoints[tails] = weigh(slopes[tails], seeds)
            else:
                np.add.at(adjoints, tails, weights * seeds)
        return adjoints

    def _add_level(self, nodes: dict[int, Source]) -> None:
        kinds: dict[Hashable, dict[int, AtomNode]] = defaultdict(dict)
        for number, node in nodes.items():
            if isinstance(node, AtomNode):
                kinds[node.rule, *(shape[1:] for shape in node.shapes)][number] = node
            elif isinstance(node, Product):
                self._add_product(number, node)
        if kinds:
            self._add_atoms(list(kinds.values()))

    def _add_product(self, number: int, node: Product) -> None:
        argument, matrix = self._add_forms([node.argument.form]), sp.coo_array(node.explicit)
        heads, tails = matrix.row.astype(int), argument.start + matrix.col.astype(int)
        span = self._claim(np.zeros(node.size))
        self._starts[self._numbers.searchsorted(number)] = span.start
        self.stages.append(Stage(span, heads, tails, matrix.data))

    def _add_atoms(self, kinds: list[dict[int, AtomNode]]) -> None:
        slots = [zip(*(node.arguments for node in kind.values()), strict=True) for kind in kinds]
        place = self._add_forms([a.form for kind in slots for slot in kind for a in slot]).start
        sizes = np.array([node.size for kind in kinds for node in kind.values()])
        span = self._claim(np.zeros(sizes.sum()))
        numbers = self._numbers.searchsorted([number for kind in kinds for number in kind])
        self._starts[numbers] = span.start + sizes.cumsum() - sizes
        groups, heads, tails, row = [], [], [], 0
        for kind in kinds:
            first = next(iter(kind.values()))
            count, arguments = sum(node.size for node in kind.values()), []
            for slot, shape in enumerate(first.shapes):
                width = first.arguments[slot].size // first.size
                arguments.append((slice(place, place + count * width), (count, *shape[1:])))
                if first.rule.differentiated is None or slot < first.rule.differentiated:
                    heads.append(np.arange(row, row + count).repeat(width))
                    tails.append(np.arange(place, place + count * width))
                place += count * width
            result = slice(span.start + row, span.start + row + count)
            groups.append(Group(first, arguments, result))
            row += count
        stage = Stage(span, np.concatenate(heads), np.concatenate(tails), None, tuple(groups))
        self.stages.append(stage)

    def _add_forms(self, forms: list[AffineForm]) -> slice:
        sizes = np.array([form.size for form in forms])
        heads = np.concatenate([form.rows for form in forms])
        heads += (sizes.cumsum() - sizes).repeat([form.rows.size for form in forms])
        columns = np.concatenate([form.columns for form in forms])
        starts = self._starts[self._numbers.searchsorted(columns >> SOURCE_SHIFT)]
        weights = np.concatenate([form.weights for form in forms])
        span = self._claim(np.concatenate([form.offset for form in forms]))
        self.stages.append(Stage(span, heads, starts + (columns & ENTRY_MASK), weights))
        return span

    def _claim(self, offset: Array) -> slice:
        """Lengthen the vector by entries that start from ``offset``."""
        self._offsets.append(offset)
        self.size += offset.size
        return slice(self.size - offset.size, self.size)
