"""The entry point: expressions in, functions out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives.forms import ENTRY_MASK, AffineForm, add, concatenate
from cvxpy_fpa.derivatives.function import Function, by_source
from cvxpy_fpa.derivatives.layout import Layout
from cvxpy_fpa.derivatives.nodes import AtomNode
from cvxpy_fpa.derivatives.products import Product
from cvxpy_fpa.derivatives.translator import Translator
from cvxpy_fpa.numerics.arrays import Array, Matrix
from cvxpy_fpa.numerics.clock import checkpoint


@dataclass(frozen=True, eq=False)
class Term:
    """A weighted nonlinear atom: ``output[rows[k]] += weights[k] * flat(expr)[entries[k]]``."""

    expr: cp.Expression
    rows: Array
    entries: Array
    weights: Array


class Split(NamedTuple):
    """An expression as an affine function plus weighted nonlinear atoms."""

    affine: Function
    terms: list[Term]


class Compiler:
    """Compiles expressions to functions of ``z`` that share their common parts.

    Parameters are read at compilation. Call `refresh` and compile again to read new values.

    Parameters
    ----------
    layout : Layout
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._translator = Translator(layout)
        self._graph = self._translator.graph

    @property
    def products(self) -> list[Product]:
        """The `Product` nodes made so far."""
        return [node for node in self._graph.sources.values() if isinstance(node, Product)]

    def function(self, expr: cp.Expression) -> Function:
        """Return an expression as a function.

        Raises
        ------
        ModelError
            If an atom is not supported.
        DataError
            If a Parameter has no value, or data other than an added constant is not finite.
        """
        return self._translator.function(expr)

    def is_constant(self, expr: cp.Expression) -> bool:
        """Return whether an expression has no variables."""
        return self._translator.constants.is_constant(expr)

    def constant(self, expr: cp.Expression) -> Array | None:
        """Return an expression's dense value, or None if it has variables. Do not change it."""
        constants = self._translator.constants
        return constants.value(expr) if constants.is_constant(expr) else None

    def stored(self, expr: cp.Expression) -> Matrix | None:
        """Return `constant`, but as a sparse matrix if the data is sparse."""
        constants = self._translator.constants
        return constants.stored(expr) if constants.is_constant(expr) else None

    def split(self, expr: cp.Expression) -> Split:
        """Return a real expression's affine part and its outermost nonlinear atoms."""
        function = self.function(expr)
        if function.is_affine:
            return Split(function, [])
        form, reads = self._expand(function.form)
        is_affine, terms = np.ones(form.rows.size, dtype=bool), []
        entries = form.columns & ENTRY_MASK
        for number, k in reads:
            node = self._graph.sources[number]
            if isinstance(node, AtomNode):
                is_affine[k] = False
                terms.append(Term(node.expr, form.rows[k], entries[k], form.weights[k]))
        rest = form.restrict(is_affine, form.offset)
        return Split(
            self._graph.function(rest if function.is_complex else rest.reshape(expr.shape)), terms
        )

    def assemble(
        self, size: int, terms: Iterable[Term], affine: Function | None = None
    ) -> Function:
        """Return the sum of terms, and of an affine function, as a vector of length ``size``."""
        checkpoint()
        zero = np.zeros(size)
        parts = [AffineForm.constant(zero) if affine is None else affine.form]
        rows, columns, weights = [parts[0].rows], [parts[0].columns], [parts[0].weights]
        for term in terms:
            taken = self._translator.form(term.expr).take(np.asarray(term.entries))
            rows.append(np.asarray(term.rows)[taken.rows])
            columns.append(taken.columns)
            weights.append(np.asarray(term.weights)[taken.rows] * taken.weights)
            np.add.at(zero, term.rows, term.weights * taken.offset)
        offset = zero if affine is None else zero + affine.offset
        merged = AffineForm.merged(
            np.concatenate(rows), np.concatenate(columns), np.concatenate(weights), offset
        )
        return self._graph.function(merged)

    def linear(self, matrix: Matrix, offset: Array) -> Function:
        """Return ``matrix @ z + offset``, where the matrix may lack the last columns."""
        entries = sp.coo_array(matrix)
        rows, columns = entries.row.astype(np.int64), entries.col.astype(np.int64)
        return self._graph.function(AffineForm.merged(rows, columns, entries.data, offset))

    def without_offset(self, affine: Function) -> Function:
        """Return the linear part of an affine function."""
        form = affine.form
        return self._graph.function(form.restrict(form.rows >= 0, np.zeros_like(form.offset)))

    def of_form(self, form: AffineForm) -> Function:
        """Return the function that evaluates a form made from this compiler's functions."""
        return self._graph.function(form)

    def stack(self, functions: Iterable[Function]) -> Function:
        """Return the concatenation of the functions' flat values, evaluated as one."""
        return self._graph.function(concatenate([function.form for function in functions]))

    def settle(self, roots: Iterable[cp.Expression]) -> None:
        """Take these expressions for the model. Any other is a by-product of one solve."""
        self._translator.constants.settle(roots)

    @property
    def by_products(self) -> int:
        """The number of expressions that were first seen after `settle`, and are still held."""
        return self._translator.constants.by_products

    def knows(self, expr: cp.Expression) -> bool:
        return self._translator.constants.knows(expr)

    def refresh(self) -> None:
        """Forget everything that depends on a Parameter, and the by-products. Keep the rest."""
        self._translator.refresh()

    def _expand(self, form: AffineForm) -> tuple[AffineForm, list[tuple[int, Array]]]:
        """Write out the products that hide nonlinear atoms. Return `by_source` too."""
        while True:
            kept, parts = np.ones(form.rows.size, dtype=bool), []
            reads = list(by_source(form))
            for number, k in reads:
                node = self._graph.sources[number]
                if isinstance(node, Product) and not node.is_affine:
                    kept[k] = False
                    outer = (form.weights[k], (form.rows[k], form.columns[k] & ENTRY_MASK))
                    reader = sp.csr_array(outer, shape=(form.size, node.size))
                    both = sp.coo_array(reader @ node.explicit)
                    rows = both.row.astype(np.int64)
                    parts.append(node.argument.form.mix(rows, both.col, both.data, form.shape))
            if not parts:
                return form, reads
            form = add([form.restrict(kept, form.offset), *parts])
