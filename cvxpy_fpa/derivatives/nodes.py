"""The node of a nonlinear atom."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives.blocks import chain
from cvxpy_fpa.derivatives.forms import Shape, flatten, unflatten
from cvxpy_fpa.derivatives.rules import Rowwise, Rule
from cvxpy_fpa.derivatives.second_order import Coupling, HessianBlock, SecondOrder, second_order
from cvxpy_fpa.derivatives.sources import Argument, Source
from cvxpy_fpa.numerics.arrays import Array, Matrix, Point

_DIFFERENCE_STEP = 1e-7
_SMALLEST_SCALE = 1e-2


class AtomNode(Source):
    """A nonlinear atom: a rule applied to arguments.

    Attributes
    ----------
    shapes : list of tuple
        The shapes in which the rule sees its arguments.
    expr : cvxpy.Expression or None
        The expression whose flat value this is. None for several atoms evaluated as one.
    """

    is_affine = False

    def __init__(
        self,
        rule: Rule,
        arguments: Sequence[Argument],
        shapes: list[Shape],
        shape: Shape,
        is_complex: bool,
        expr: Any,
    ) -> None:
        super().__init__(shape, is_complex, arguments)
        self.rule, self.shapes, self.expr = rule, shapes, expr
        self.varying = [
            (slot, argument)
            for slot, argument in enumerate(arguments[: rule.differentiated])
            if argument.form.rows.size
        ]

    @property
    def kind(self) -> Hashable:
        if not isinstance(self.rule, Rowwise) or self.is_complex:
            return None
        signature = [
            (shape[1:], a.is_complex, a.is_affine, a.is_constant)
            for a, shape in zip(self.arguments, self.shapes, strict=True)
        ]
        return (self.rule, self.depth, *signature)

    def output(self, point: Point) -> Array:
        known = point.memo.get(self)
        if known is None:
            values = [a.shaped(point, s) for a, s in zip(self.arguments, self.shapes, strict=True)]
            result = self.rule.evaluate(values)
            known = point.memo[self] = (flatten(result, self.is_complex), result, values)
        return known[0]

    def pull(self, point: Point, cotangent: Array) -> list[tuple[Argument, Array]]:
        if not np.count_nonzero(cotangent):
            return []
        _, result, values = point.memo[self]
        seed = unflatten(cotangent, result.shape, self.is_complex)
        parts = self.rule.pullback(values, result, seed)
        return [(arg, flatten(parts[slot], arg.is_complex)) for slot, arg in self.varying]

    def has_infinite_slope(self, point: Point) -> bool:
        """Whether the atom is at the edge of its domain, as a root or a logarithm is at zero."""
        _, result, values = point.memo[self]
        if not isinstance(self.rule, Rowwise) or values[0].all() and np.isfinite(result).all():
            return False
        return any(np.isinf(slope).any() for slope in self.rule.slopes(values, result))

    def pull_rows(self, point: Point, rows: Matrix | None) -> list[tuple[Argument, Matrix]]:
        _, result, values = point.memo[self]
        jacobians = self.rule.jacobians(values, result)
        if jacobians is not None:
            return [(argument, chain(rows, jacobians[slot])) for slot, argument in self.varying]
        # One pullback for each row or for each output, whichever are fewer.
        few = rows is not None and rows.shape[0] < self.size
        seeds = sp.csr_array(rows) if few else sp.eye_array(self.size, format="csr")
        local = [np.zeros((seeds.shape[0], argument.size)) for _, argument in self.varying]
        for row, seed in enumerate(seeds.toarray()):
            for matrix, (_, part) in zip(local, self.pull(point, seed), strict=False):
                matrix[row] = part
        return [
            (argument, chain(None if few else rows, sp.csr_array(matrix)))
            for (_, argument), matrix in zip(self.varying, local, strict=True)
        ]

    @cached_property
    def second_order(self) -> SecondOrder:
        """The rule for the atom's second derivatives."""
        return second_order(self.rule, self.expr, any(a.is_complex for a in self.arguments))

    def hessian_blocks(self, point: Point, cotangent: Array) -> list[HessianBlock]:
        """Return the Hessian of ``cotangent @ output`` in the atom's own arguments."""
        _, result, values = point.memo[self]
        seed = unflatten(cotangent, result.shape, self.is_complex)
        return self.second_order.blocks(self.rule, values, result, seed)

    def curvature(self, point: Point, cotangent: Array, argument: Argument) -> Array:
        """Estimate the magnitude of the Hessian's diagonal with respect to one argument."""
        _, result, values = point.memo[self]
        seed = unflatten(cotangent, result.shape, self.is_complex)
        slots = [slot for slot, candidate in self.varying if candidate is argument]
        known = self.rule.curvature(values, result, seed) if slots == [0] else None
        if known is not None:
            estimate = np.broadcast_to(known, self.shapes[0]).ravel()
            estimate = estimate.repeat(2) if argument.is_complex else estimate
        elif self.second_order.coupling is Coupling.ENTRIES:
            estimate = np.zeros(argument.size)
            for first, second, *entries in self.hessian_blocks(point, cotangent):
                if first in slots and second in slots:
                    rows, columns, seconds = np.broadcast_arrays(*entries)
                    on_diagonal = rows == columns
                    copies = 1 if first == second else 2
                    estimate[rows[on_diagonal]] += copies * seconds[on_diagonal]
        elif self.rule.smooth:
            estimate = self._difference(values, result, seed, slots)
        else:
            return np.zeros(argument.size)
        return np.where(np.isfinite(estimate), np.abs(estimate), 0.0)

    def _difference(
        self, values: list[Array], result: Array, seed: Array, slots: list[int]
    ) -> Array:
        argument = self.arguments[slots[0]]
        start = flatten(values[slots[0]], argument.is_complex)
        scale = np.maximum(np.abs(start), _SMALLEST_SCALE)
        step = _DIFFERENCE_STEP * (scale if self.rule.elementwise else scale.max())
        shifted = unflatten(start + step, self.shapes[slots[0]], argument.is_complex)
        moved = [shifted if slot in slots else value for slot, value in enumerate(values)]
        before = self.rule.pullback(values, result, seed)
        after = self.rule.pullback(moved, self.rule.evaluate(moved), seed)
        return flatten(sum(after[k] - before[k] for k in slots), argument.is_complex) / step
