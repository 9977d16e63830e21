"""Turning an expression tree into an affine form over nodes, one atom at a time."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.conv import conv, convolve
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.quad_form import QuadForm

from cvxpy_fpa.atoms.base import OwnAtom
from cvxpy_fpa.atoms.operator import OperatorProduct
from cvxpy_fpa.compat.trees import is_subclass, walk
from cvxpy_fpa.derivatives import affine, catalog, elementwise, reductions
from cvxpy_fpa.derivatives.constants import Constants, non_finite, require_moderate
from cvxpy_fpa.derivatives.forms import AffineForm, numbered
from cvxpy_fpa.derivatives.function import Function
from cvxpy_fpa.derivatives.graph import Graph
from cvxpy_fpa.derivatives.layout import Layout
from cvxpy_fpa.derivatives.nodes import AtomNode
from cvxpy_fpa.derivatives.rules import Rowwise, Rule
from cvxpy_fpa.derivatives.scalars import Scalar, total
from cvxpy_fpa.errors import ModelError, quote
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import Array, doubles

_BILINEAR = (cp.MulExpression, DivExpression, kinds.kron, conv, convolve, kinds.cumprod)
_ARITHMETIC = {cp.AddExpression, NegExpression, kinds.multiply, DivExpression}


class Translator:
    """Gives each expression its form, once. All tables are keyed by the expression's ``id``."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.constants = Constants()
        self.graph = Graph(layout.size)
        self._forms: dict[int, AffineForm | Scalar] = {}
        # Each x[i] is a new expression. Those that pick the same entry share one translation.
        self._entries: dict[tuple[int, int], Scalar | None] = {}
        self._functions: dict[int, Function] = {}
        self._products: dict[tuple[int, int, bool, bool], AffineForm] = {}
        # Complex expressions with a nonlinear part that cannot be a term of a real sum.
        self._entangled: set[int] = set()

    def form(self, root: cp.Expression) -> AffineForm:
        """Return an expression's form."""
        known = self._translated(root)
        return known.form if isinstance(known, Scalar) else known

    def function(self, expr: cp.Expression) -> Function:
        """Return an expression's function."""
        if id(expr) not in self._functions:
            known = self._translated(expr)
            if isinstance(known, Scalar):
                function = known.function = known.function or self.graph.function(known.form)
                valid = not math.isnan(known.offset) and known.has_finite_weights()
            else:
                function = self.graph.function(known)
                valid = not np.isnan(function.offset).any() and _all_finite(function.form.weights)
            if not valid:
                raise non_finite(expr)
            require_moderate(function.form.weights, expr)
            self._functions[id(expr)] = function
        return self._functions[id(expr)]

    def refresh(self) -> None:
        """Forget everything that depends on a Parameter, and the by-products of past solves."""
        stale = self.constants.transient
        for key in stale:
            self._forms.pop(key, None)
            self._functions.pop(key, None)
        self._products = {k: v for k, v in self._products.items() if stale.isdisjoint(k[:2])}
        self._entries = {k: v for k, v in self._entries.items() if k[0] not in stale}
        self._entangled -= stale
        self.constants.refresh()
        self.graph.refresh()

    def _translated(self, root: cp.Expression) -> AffineForm | Scalar:
        forms, constants = self._forms, self.constants
        if id(root) in forms:
            return forms[id(root)]
        if constants.is_constant(root):
            number = None if root.shape else constants.number(root)
            forms[id(root)] = (
                AffineForm.constant(constants.value(root)) if number is None else Scalar({}, number)
            )
            return forms[id(root)]
        with np.errstate(all="ignore"):
            for expr in walk(root, forms, constants.varying_arguments):
                self.graph.transient = id(expr) in constants.transient
                scalar = None if expr.shape else self._translate_scalar(expr)
                forms[id(expr)] = scalar or self._translate(expr)
        return forms[id(root)]

    def _translate_scalar(self, atom: cp.Expression) -> Scalar | None:
        """Translate the commonest real atoms of shape ``()``. None leaves one to `_translate`."""
        kind: type = type(atom)
        if kind is index:
            return self._entry(atom)
        if kind not in _ARITHMETIC and not _is_elementwise(kind):
            return None
        scalars = []
        for arg in atom.args:
            known = None if arg.shape else self._translated(arg)
            scalar = Scalar.of(known, 0) if isinstance(known, AffineForm) else known
            if scalar is None:
                return None
            scalars.append(scalar)
        if kind is cp.AddExpression:
            return total(scalars)
        if kind is NegExpression:
            return scalars[0].scale(-1.0)
        if kind is kinds.multiply or kind is DivExpression:
            left, right = scalars
            if self.constants.is_constant(atom.args[1]):
                divides = kind is DivExpression
                factor = 1 / np.float64(right.offset) if divides else right.offset
                return left.scale(float(factor)) if math.isfinite(factor) else None
            if kind is kinds.multiply and self.constants.is_constant(atom.args[0]):
                return right.scale(left.offset) if math.isfinite(left.offset) else None
        if not all(math.isfinite(s.offset) and s.has_finite_weights() for s in scalars):
            return None
        for scalar in scalars:
            _require_moderate_offset(scalar.offset, atom)
        rule = self._bound(catalog.nonlinear_rule(atom), atom)
        functions = [self.function(arg) for arg in atom.args]
        node = AtomNode(rule, functions, [(1,)] * len(functions), (), False, atom)
        return Scalar.source(self.graph.number(node))

    def _entry(self, atom: index) -> Scalar | None:
        form = self.form(atom.args[0])
        key = (id(atom.args[0]), int(atom.numeric([form.positions])))
        if key not in self._entries:
            self._entries[key] = Scalar.of(form, key[1])
        return self._entries[key]

    def _translate(self, expr: cp.Expression) -> AffineForm:
        if is_subclass(type(expr), cp.Variable):
            if expr.id not in self.layout.forms:
                raise ModelError(f"{quote(expr)} is not a variable of the problem. Leave it out.")
            return self.layout.forms[expr.id]
        if 0 in expr.shape:
            return AffineForm.constant(np.zeros(expr.shape))
        rule = catalog.find(affine.RULES, expr)
        if rule is not None:
            form = rule(self.graph, expr, [self.form(arg) for arg in expr.args])
        elif (form := self._times_constant(expr)) is None:
            return self._nonlinear(expr)
        # A Hermitian matrix's trace and a product of two imaginary factors are real.
        if form.is_complex and not expr.is_complex():
            form = form.entrywise(np.real)
        form = form.reshape(expr.shape)
        is_operator = is_subclass(type(expr), OperatorProduct)
        hidden = is_operator and not self.function(expr.args[0]).is_affine
        if hidden or not self._entangled.isdisjoint(map(id, expr.args)):
            return self._disentangle(form, expr)
        return form

    def _times_constant(self, atom: cp.Expression) -> AffineForm | None:
        """Return the form of a product with a constant factor, or None for any other atom."""
        if not is_subclass(type(atom), _BILINEAR):
            return None
        if len(self.constants.varying_arguments(atom)) == len(atom.args):
            return None
        on_left = self.constants.is_constant(atom.args[0])
        factor, operand = atom.args if on_left else atom.args[::-1]
        if isinstance(atom, DivExpression) and on_left:
            return None
        if isinstance(atom, kinds.multiply | DivExpression | kinds.kron) or not (
            factor.ndim and operand.ndim
        ):
            value = AffineForm.constant(self.constants.finite(factor))
            pair = [value, self.form(operand)]
            spread = self._spread(atom, pair if on_left else pair[::-1])
            value, form = spread if on_left else spread[::-1]
            weights = 1 / value.offset if isinstance(atom, DivExpression) else value.offset
            if not _all_finite(weights):
                raise non_finite(atom)
            return form.scale(weights)
        if isinstance(atom, conv | convolve):
            kernel, form = self.constants.finite(factor).ravel(), self.form(operand)
            shape = (atom.size, form.size)
            bands = sp.diags_array(list(kernel), offsets=-np.arange(kernel.size), shape=shape)
            return self.graph.matmul(bands.tocsr(), form.reshape((form.size,)), factor)
        if max(factor.ndim, operand.ndim) > 2:
            return self._batched_matmul(atom, on_left)
        return self._matmul(factor, operand, on_left)

    def _matmul(self, factor: cp.Expression, operand: cp.Expression, on_left: bool) -> AffineForm:
        """Return ``factor @ operand`` or ``operand @ factor``."""
        scale, core, transposed = self.constants.factored(factor)
        if not np.isfinite(scale):
            raise non_finite(factor)
        flipped = transposed == on_left
        key = (id(core), id(operand), flipped, on_left)
        if key not in self._products:
            matrix, form = self.constants.raw(core), self.form(operand)
            matrix = doubles(matrix)[None] if core.ndim == 1 else matrix.T if flipped else matrix
            # X @ A is (A.T @ X.T).T
            swap = not on_left and operand.ndim == 2
            transient, stale = self.graph.transient, self.constants.transient
            self.graph.transient = not stale.isdisjoint(key[:2])
            lasting = None if id(core) in stale else (id(core), flipped)
            form = self.graph.matmul(
                matrix, form.take(form.positions.T) if swap else form, core, lasting
            )
            self._products[key] = form.take(form.positions.T) if swap else form
            self.graph.transient = transient
        return self._products[key] if scale == 1 else self._products[key].scale(scale)

    def _batched_matmul(self, atom: cp.Expression, on_left: bool) -> AffineForm:
        left, right = (numbered(arg.shape) for arg in atom.args)
        left, right = np.atleast_2d(left), right[:, None] if right.ndim == 1 else right
        pair = np.broadcast_arrays(left[..., :, None, :], right.mT[..., None, :, :])
        (factor, picks), (operand, entries) = list(zip(atom.args, pair, strict=True))[
            :: 1 if on_left else -1
        ]
        weights = self.constants.finite(factor).ravel()[picks.ravel()]
        rows = np.arange(atom.size).repeat(left.shape[-1])
        return self.graph.mix(self.form(operand), rows, entries.ravel(), weights, atom.shape)

    def _spread(self, atom: cp.Expression, forms: list[AffineForm]) -> list[AffineForm]:
        """Return flat arguments with one entry for each entry of an elementwise atom."""
        if isinstance(atom, kinds.kron):
            left, right = (form.positions for form in forms)
            picks = np.kron(left, np.ones_like(right)), np.kron(np.ones_like(left), right)
            forms = [self.graph.take(form, k) for form, k in zip(forms, picks, strict=True)]
        return [self.graph.broadcast(form, atom.shape).reshape((atom.size,)) for form in forms]

    def _nonlinear(self, atom: cp.Expression) -> AffineForm:
        rule = catalog.nonlinear_rule(atom)
        if isinstance(atom, QuadForm) and self.constants.is_constant(atom.args[1]):
            return self._quadratic(atom)
        rule = self._bound(rule, atom)
        forms = [self.form(arg) for arg in atom.args]
        if isinstance(atom, cp.MulExpression) and not rule.elementwise:
            if not all(form.shape for form in forms):
                rule = elementwise.PRODUCT
            elif atom.size == 1:
                return self._node(reductions.DOT, [f.reshape((1, f.size)) for f in forms], atom)
        if rule.elementwise:
            forms = self._spread(atom, forms)
        elif isinstance(rule, Rowwise):
            forms[0] = _rows(atom, forms[0])
            if isinstance(atom, kinds.quad_over_lin):
                below = forms.pop().reshape(())
                if not below.rows.size and 0 < below.offset < np.inf:
                    rule = reductions.SUM_SQUARES.bind(float(below.offset))
                else:
                    forms.append(self.graph.broadcast(below, (atom.size,)))
        return self._node(rule, forms, atom)

    def _quadratic(self, atom: QuadForm) -> AffineForm:
        """Compile ``x.H @ P @ x`` so that its value and gradient share one product."""
        x, matrix = atom.args
        scale, core, _ = self.constants.factored(matrix)
        value = self.constants.raw(core)
        diagonal = np.abs(scale * value.diagonal())
        image = self._matmul(matrix, x, True)
        forms = [self.form(x), image, AffineForm.constant(diagonal)]
        return self._node(reductions.QUADRATIC, [f.reshape((1, x.size)) for f in forms], atom)

    def _bound(self, rule: Rule, atom: cp.Expression) -> Rule:
        return rule.bind(*map(self._setting, rule.settings(atom))) if rule.settings else rule

    def _setting(self, item: Any) -> Any:
        if not is_subclass(type(item), cp.Expression):
            return item
        if not item.shape and (number := self.constants.number(item)) is not None:
            return number
        value = self.constants.finite(item)
        return value.item() if value.size == 1 and value.ndim < 2 else value

    def _node(self, rule: Rule, forms: list[AffineForm], expr: cp.Expression) -> AffineForm:
        functions = [self._argument(form, slot, expr) for slot, form in enumerate(forms)]
        shapes = [form.shape for form in forms]
        is_complex = any(form.is_complex for form in forms) and isinstance(expr, _BILINEAR)
        form = self.graph.add(AtomNode(rule, functions, shapes, expr.shape, is_complex, expr))
        return self._disentangle(form, expr) if is_complex else form

    def _disentangle(self, form: AffineForm, expr: cp.Expression) -> AffineForm:
        """Make a real expression a nonlinear term of its own, or leave that to one above it."""
        if form.is_complex and expr.is_complex():
            self._entangled.add(id(expr))
            return form
        return self._node(
            elementwise.IDENTITY, [form.entrywise(np.real).reshape((form.size,))], expr
        )

    def _argument(self, form: AffineForm, slot: int, atom: cp.Expression) -> Function:
        if not (_all_finite(form.offset) and _all_finite(form.weights)):
            raise non_finite(atom)
        require_moderate(form.weights, atom)
        _require_moderate_offset(form.offset, atom)
        # An argument that was only reshaped keeps its one function, however many atoms use it.
        own = self._forms.get(id(atom.args[slot])) if slot < len(atom.args) else None
        own = own.form if isinstance(own, Scalar) else own
        if (
            own is not None
            and own.weights is form.weights
            and np.array_equal(own.offset.flat, form.offset.flat)
        ):
            return self.function(atom.args[slot])
        return self.graph.function(form)


@cache
def _is_elementwise(kind: type) -> bool:
    """Whether atoms of this class are nonlinear, entry by entry, in all their arguments."""
    rule = next(filter(None, map(catalog.NONLINEAR.get, kind.__mro__)), None)
    return rule is not None and rule.elementwise and not issubclass(kind, (*_BILINEAR, OwnAtom))


def _require_moderate_offset(offset: Any, atom: cp.Expression) -> None:
    # A huge number there stands for no bound, and takes no part in the arithmetic.
    if not is_subclass(type(atom), (kinds.maximum, kinds.minimum)):
        require_moderate(offset, atom)


def _all_finite(array: Array) -> bool:
    return np.count_nonzero(np.isfinite(array)) == array.size


def _rows(atom: cp.Expression, form: AffineForm) -> AffineForm:
    """Return a reduction's argument with one row for each result."""
    shape = (atom.size, form.size // atom.size)
    axes = list(range(len(form.shape))) if atom.axis is None else np.atleast_1d(atom.axis).tolist()
    if isinstance(atom, GeoMean):  # Its weights follow Fortran order.
        axes.reverse()
    ends = list(range(len(form.shape) - len(axes), len(form.shape)))
    if axes == ends:
        return form.reshape(shape)
    return form.take(np.moveaxis(form.positions, axes, ends).reshape(shape))
