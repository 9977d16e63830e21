"""A compiled expression: an affine form over the coordinates and a tape of nodes."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np

from cvxpy_fpa.derivatives import chain_rule
from cvxpy_fpa.derivatives.blocks import LinearBlock
from cvxpy_fpa.derivatives.forms import (
    ENTRY_MASK,
    SOURCE_SHIFT,
    AffineForm,
    Shape,
    concatenate,
    unflatten,
)
from cvxpy_fpa.derivatives.levels import Levels, fits_levels
from cvxpy_fpa.derivatives.nodes import AtomNode
from cvxpy_fpa.derivatives.patterns import Patterns
from cvxpy_fpa.derivatives.products import Product
from cvxpy_fpa.derivatives.sources import Argument, Gather, Source
from cvxpy_fpa.derivatives.sparsity import MATRIX_FREE_ENTRIES, RowCounts
from cvxpy_fpa.errors import ModelError
from cvxpy_fpa.numerics.arrays import Array, Matrix, Point
from cvxpy_fpa.numerics.clock import checkpoint

_FUSE_FROM = 4
# Fusing gives up sharing between levels, which in a deep graph could multiply the work.
_FUSE_DEPTH = 6
_PULLBACK_ROWS = 8
# Counting overlapping terms twice is an error that multiplies with each level.
_COUNTED_DEPTH = 2
# Levels save the tape's overhead for each node, but gather each term where the tape takes slices.
_TERMS_PER_NODE = 100
# Their patterns take several times the memory of the tape, which much data on few unknowns fills.
_LEVELS_ENTRIES = 500_000


def by_source(form: AffineForm) -> Iterator[tuple[int, Array]]:
    """Yield the number of each source that a form reads, with the positions of its terms."""
    if not form.columns.size:
        return
    numbers = form.columns >> SOURCE_SHIFT
    if numbers.size == 1 or not np.count_nonzero(numbers != numbers[0]):
        yield int(numbers[0]), np.arange(numbers.size)
        return
    order = numbers.argsort(kind="stable")
    numbers = numbers[order]
    cuts = [0, *((numbers[1:] != numbers[:-1]).nonzero()[0] + 1).tolist(), order.size]
    for start, stop in itertools.pairwise(cuts):
        yield int(numbers[start]), order[start:stop]


class Function:
    """A map from ``z`` to a real flat vector, with its derivatives. `Compiler` makes them.

    Attributes
    ----------
    size : int
        The length of the flat value, which is twice the number of entries if they are complex.
    shape : tuple of int
    is_complex, is_affine, is_constant : bool
    offset : ndarray
        For an affine function, the value at ``z = 0``.
    reads : dict
        The sources that the form reads, by number.
    """

    def __init__(self, form: AffineForm, sources: dict[int, Source]) -> None:
        self.shape, self.is_complex = form.shape, form.is_complex
        self.shaped_form, self.form = form, form.interleaved()
        self.size, self.offset = self.form.size, self.form.offset
        self._sources, self._coordinates = sources, sources[0]
        self._terms = dict(by_source(self.form))
        self.reads = {number: sources[number] for number in self._terms}
        self.is_constant = not self.reads
        self.is_affine: bool = all(source.is_affine for source in self.reads.values())
        self.depth: int = max((source.depth for source in self.reads.values()), default=0)
        self._has_offset = bool(np.count_nonzero(self.offset))

    def value(self, point: Point) -> Array:
        """Return the flat value: NaN or infinite outside the domain."""
        if levels := self._quick_levels:
            return levels.values(point)[levels.output].copy()
        self._run(point)
        return self._combine(point).copy()

    def magnitudes(self, point: Point) -> Array:
        """Return the sum of the absolute values of each entry's terms."""
        if levels := self._quick_levels:
            _, rows, entries, weights, _ = levels.stages[-1]
            terms = np.abs(weights * levels.values(point)[entries])
            return np.abs(self.offset) + np.bincount(rows, terms, self.size)
        self._run(point)
        total = np.abs(self.offset)
        for block in self._blocks:
            terms = np.abs(block.weights * block.source.output(point)[block.entries])
            total = total + np.bincount(block.rows, terms, self.size)
        return total

    def has_infinite_slope(self, point: Point) -> bool:
        """Whether some atom has one. `pullback` takes it for zero wherever its weight is zero."""
        if levels := self._quick_levels:
            return bool(np.isinf(levels.slopes(point)).any())
        self._run(point)
        atoms = (node for node in self._tape if isinstance(node, AtomNode))
        return any(node.has_infinite_slope(point) for node in atoms)

    def shaped(self, point: Point, shape: Shape) -> Array:
        """Return the value as a real or complex array, once the tape has run. It may be shared."""
        return unflatten(self._combine(point), shape, self.is_complex)

    def pullback(self, point: Point, cotangent: Array) -> Array:
        """Return a gradient or subgradient of ``cotangent @ self``, as a fresh array."""
        cotangent = np.asarray(cotangent, dtype=float).ravel()
        if levels := self._quick_levels:
            return levels.adjoints(point, cotangent)[: levels.coordinates].copy()
        if not self.is_affine:
            self._run(point)
        totals: dict[Source, Array] = {}
        self.spread(cotangent, totals)
        for node in reversed(self._tape):
            if node in totals:
                for argument, part in node.pull(point, totals.pop(node)):
                    argument.spread(part, totals)
        return self._at_coordinates(totals)

    def jacobian(self, point: Point) -> Matrix:
        """Return the Jacobian as a dense or CSR array, which must not be changed."""
        if self.is_affine and not self._matrix_free:
            return self._matrix
        few_rows = 0 < self.size <= _PULLBACK_ROWS
        if (not few_rows or (self.size > 1 and self._quick_levels)) and self._patterns:
            return self._patterns.jacobian(point)
        if few_rows:
            return np.array([self.pullback(point, seed) for seed in np.eye(self.size)])
        self._run(point)
        return chain_rule.jacobian(self, self._tape, self._coordinates, point)

    def hessian(self, point: Point, cotangent: Array) -> Matrix:
        """Return the symmetric Hessian of ``cotangent @ self``, as a fresh dense or CSR array.

        A nonsmooth atom gives the Hessian of its active smooth piece. A CSR array may store zeros.
        """
        cotangent = np.asarray(cotangent, dtype=float).ravel()
        if self.is_affine:
            return chain_rule.symmetric_sum([], self._coordinates.size)
        if self._patterns:
            return self._patterns.hessian(point, cotangent)
        self._run(point)
        return chain_rule.hessian(self, self._tape, self._coordinates, point, cotangent)

    @cached_property
    def jacobian_entries(self) -> int:
        """A bound on the Jacobian's nonzeros. More than can be stored if it is matrix-free."""
        if self._matrix_free:
            return MATRIX_FREE_ENTRIES
        if patterns := self._counting_patterns():
            return patterns.jacobian_entries
        return int(self._row_counts.of_form(self.form).sum())

    @cached_property
    def hessian_entries(self) -> int:
        """A bound on the Hessian's nonzeros plus those of its factors, like `jacobian_entries`."""
        if self.is_affine:
            return 0
        if self._matrix_free:
            return MATRIX_FREE_ENTRIES
        return (self._counting_patterns() or self._row_counts).hessian_entries

    def matrix(self) -> Matrix:
        """Return an affine function's dense or CSR matrix, which must not be changed.

        Raises
        ------
        ModelError
            If the function uses a matrix-free product.
        """
        return self._matrix

    def gather(self) -> Gather | None:
        """Return an affine function as a scaled selection, or None if it mixes coordinates."""
        form = self.form
        if self.depth or (form.rows[1:] == form.rows[:-1]).any():
            return None
        index, coef = np.full(self.size, -1), np.zeros(self.size)
        index[form.rows], coef[form.rows] = form.columns, form.weights
        return Gather(index, coef, self.offset.copy())

    def column_squares(self, row_weights: Array | None = None) -> Array:
        """Estimate ``sum_i row_weights[i] * matrix[i, j]**2`` for an affine function."""
        totals: dict[Source, Array] = {}
        weights = np.broadcast_to(1.0 if row_weights is None else row_weights, self.size)
        self.spread_squares(weights, totals)
        for product in reversed(self.products):
            product.argument.spread_squares(product.pull_squares(totals.pop(product)), totals)
        return self._at_coordinates(totals)

    def inner(self) -> list[Function]:
        """Return the distinct affine arguments of the nonlinear atoms.

        Many atoms of one kind are evaluated as one, and then give one stacked argument.
        """
        atoms = (node for node in self._tape if isinstance(node, AtomNode))
        affine = {arg: None for node in atoms for _, arg in node.varying if arg.is_affine}
        return [argument for argument in affine if isinstance(argument, Function)]

    def inner_curvatures(self, point: Point, cotangent: Array) -> list[Array]:
        """Estimate the size of the diagonal Hessian of ``cotangent @ self`` in each of `inner`."""
        curvatures: dict[Argument, Array] = {arg: np.zeros(arg.size) for arg in self.inner()}
        self._run(point)
        cotangent = np.asarray(cotangent, dtype=float).ravel()
        for node, seed in chain_rule.atom_cotangents(self, self._tape, point, cotangent):
            for argument in {arg for _, arg in node.varying if arg.is_affine}:
                curvatures[argument] += node.curvature(point, seed, argument)
        return list(curvatures.values())

    @cached_property
    def products(self) -> list[Product]:
        """The `Product` nodes that the function uses, inner ones first."""
        return [node for node in self._nodes.values() if isinstance(node, Product)]

    def spread(self, cotangent: Array, totals: dict[Source, Array]) -> None:
        """Add to the total of each of `tape_sources` its share of a cotangent."""
        for block in self._blocks:
            block.pull(cotangent, totals)

    def spread_squares(self, weights: Array, totals: dict[Source, Array]) -> None:
        """Like `spread`, with the squares of the form's weights."""
        for block in self._blocks:
            block.pull_squares(weights, totals)

    def tape_sources(self) -> list[Source]:
        """Return the sources that the form reads, with many atoms of one kind as one."""
        return [block.source for block in self._blocks]

    def linear_maps(self) -> list[tuple[Source, Matrix | None]]:
        """Return each of `tape_sources` with the form's matrix for it. None is the identity."""
        return [(block.source, block.matrix) for block in self._blocks]

    @cached_property
    def _nodes(self) -> dict[int, Source]:
        """The nodes that the function depends on, by number and in order of depth."""
        found: dict[int, Source] = {}
        pending: list[Argument] = [self]
        while pending:
            for number, source in pending.pop().reads.items():
                if source.arguments and number not in found:
                    found[number] = source
                    pending += source.arguments
        return dict(sorted(found.items(), key=lambda item: item[1].depth))

    @cached_property
    def _matrix_free(self) -> bool:
        return any(product.matrix_free for product in self.products)

    @cached_property
    def _levels(self) -> Levels | None:
        entries = sum(argument.size for node in self._nodes.values() for argument in node.arguments)
        parts = len(self._nodes) + self._coordinates.size
        is_tall = entries > max(_LEVELS_ENTRIES, _TERMS_PER_NODE * parts)
        if is_tall or not all(map(fits_levels, self._nodes.values())):
            return None
        return Levels(self.form, self._nodes, self._coordinates.size)

    @cached_property
    def _quick_levels(self) -> Levels | None:
        """The levels, if they beat the tape at values and pullbacks too."""
        if self.is_affine or self.products:
            return None
        forms = [self.form, *(a.form for node in self._nodes.values() for a in node.arguments)]
        terms = self._coordinates.size + sum(form.rows.size for form in forms)
        return self._levels if terms <= _TERMS_PER_NODE * len(self._nodes) else None

    @cached_property
    def _patterns(self) -> Patterns | None:
        patterns = self._levels and Patterns(self._levels)
        return patterns if patterns and patterns.is_sparse else None

    def _counting_patterns(self) -> Patterns | None:
        """Return the patterns if they are cheaper than `RowCounts`, or far more accurate."""
        deep = self.depth > _COUNTED_DEPTH and not self.is_affine
        return self._patterns if deep or self._quick_levels else None

    @cached_property
    def _row_counts(self) -> RowCounts:
        checkpoint()
        return RowCounts(self._nodes, self._coordinates.size)

    @cached_property
    def _blocks(self) -> list[LinearBlock]:
        rows, weights = self.form.rows, self.form.weights
        entries = self.form.columns & ENTRY_MASK
        groups: dict[Hashable, list[tuple[Source, Array]]] = defaultdict(list)
        enough = len(self.reads) >= _FUSE_FROM
        for source, terms in zip(self.reads.values(), self._terms.values(), strict=True):
            fusable = enough and source.depth <= _FUSE_DEPTH
            groups[source.kind if fusable else None].append((source, terms))
        reads = []
        for kind, group in groups.items():
            if kind is None or len(group) < _FUSE_FROM:
                reads += group
                continue
            start = 0
            for source, terms in group:
                entries[terms] += start
                start += source.size
            fused = self._fuse([node for node, _ in group if isinstance(node, AtomNode)])
            reads.append((fused, np.sort(np.concatenate([terms for _, terms in group]))))
        if len(reads) == 1:
            return [LinearBlock(reads[0][0], self.size, rows, entries, weights)]
        return [LinearBlock(s, self.size, rows[k], entries[k], weights[k]) for s, k in reads]

    def _fuse(self, nodes: list[AtomNode]) -> AtomNode:
        """Return one node that evaluates atoms of the same kind together."""
        size = sum(node.size for node in nodes)
        columns = list(zip(*(node.arguments for node in nodes), strict=True))
        stacked = {
            column: Function(concatenate([arg.shaped_form for arg in column]), self._sources)
            for column in columns
        }
        shapes = [(size, *shape[1:]) for shape in nodes[0].shapes]
        return AtomNode(nodes[0].rule, [stacked[c] for c in columns], shapes, (size,), False, None)

    @cached_property
    def _tape(self) -> list[Source]:
        """The nodes that the function depends on, each after those that it reads."""
        found: dict[Source, None] = {}
        pending: list[Argument] = [self]
        while pending:
            for source in pending.pop().tape_sources():
                if source.arguments and source not in found:
                    found[source] = None
                    pending += source.arguments
        return sorted(found, key=lambda node: node.depth)

    @cached_property
    def _matrix(self) -> Matrix:
        if self._matrix_free:
            raise ModelError(
                "The explicit matrix is needed here, but operator(...) is matrix-free. Pass a "
                "NumPy array or a SciPy sparse matrix, or use the operator only in smooth terms "
                "and budgets: for an equality, write norm2(operator(A) @ x - b) <= a small number."
            )
        width = self._coordinates.size
        if self.depth or self.size * width > chain_rule.DENSE_CELLS:
            return chain_rule.jacobian(self, self._tape, self._coordinates, Point(np.zeros(width)))
        matrix = np.zeros((self.size, width))
        matrix[self.form.rows, self.form.columns] = self.form.weights
        return matrix

    def _run(self, point: Point) -> None:
        for node in self._tape:
            node.output(point)

    def _combine(self, point: Point) -> Array:
        blocks = self._blocks
        if len(blocks) == 1 and blocks[0].writes_all:
            block = blocks[0]
            image = block.forward(block.source.output(point)[block.reads])
            return image + self.offset if self._has_offset else image
        result = self.offset.copy()
        for block in blocks:
            result[block.writes] += block.forward(block.source.output(point)[block.reads])
        return result

    def _at_coordinates(self, totals: dict[Source, Array]) -> Array:
        result = totals.get(self._coordinates)
        return np.zeros(self._coordinates.size) if result is None else result
