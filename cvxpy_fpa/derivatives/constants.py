"""Finding the constant parts of an expression and folding them to numbers."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom

from cvxpy_fpa.compat.trees import children, is_subclass, settings, walk
from cvxpy_fpa.derivatives.folding import fold
from cvxpy_fpa.errors import DataError, UnsetParameterError, quote
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import LARGEST, Array, doubles


def non_finite(expr: object, bad: Array | None = None) -> DataError:
    """Return the error for data that is NaN or infinite, at the entries of the mask ``bad``."""
    where = ""
    if bad is not None and bad.size > 1:
        where = f" (shape {bad.shape}, first at index {np.argwhere(bad)[0].tolist()})"
    return DataError(
        f"The data in {quote(expr)} is not finite{where}. Remove or replace the NaN and infinite "
        "entries, and check for a division by zero or an overflow."
    )


def require_moderate(data: Any, where: object) -> None:
    """Raise unless each entry's square is finite. Every length and every step takes squares."""
    largest = np.abs(data).max(initial=0)
    if largest > LARGEST:
        raise DataError(
            f"The data in {quote(where)} is too large: the square of {largest:.3g} overflows. "
            "Restate the model in units that bring its numbers nearer to one."
        )


def _inputs(expr: cp.Expression) -> list[cp.Expression]:
    return children(expr) + settings(expr)


class Constants:
    """Knows which expressions are constant, and folds each at most once, on demand.

    Attributes
    ----------
    transient : set of int
        The ids of the expressions that `refresh` forgets: those that depend on a Parameter, and
        those first seen after `settle`.
    """

    def __init__(self) -> None:
        # Holding the expressions keeps their ids from being reused.
        self._seen: dict[int, cp.Expression] = {}
        self._varying: set[int] = set()
        self._values: dict[int, Any] = {}
        self.transient: set[int] = set()
        self._lasting: int | None = None

    def settle(self, roots: Iterable[cp.Expression]) -> None:
        """Take these expressions for the model. Any other is a by-product of one solve."""
        for root in roots:
            self.is_constant(root)
        self._lasting = len(self._seen)

    def knows(self, expr: cp.Expression) -> bool:
        return id(expr) in self._seen

    @property
    def by_products(self) -> int:
        """The number of expressions first seen after `settle`."""
        return 0 if self._lasting is None else len(self._seen) - self._lasting

    def is_constant(self, root: cp.Expression) -> bool:
        """Return whether an expression has no variables."""
        if id(root) not in self._seen:
            for expr in walk(root, self._seen):
                self._classify(expr)
        return id(root) not in self._varying

    def varying_arguments(self, expr: cp.Expression) -> list[cp.Expression]:
        """Return the arguments that have variables, of an expression that has been classified."""
        return [arg for arg in children(expr) if id(arg) in self._varying]

    def _classify(self, expr: cp.Expression) -> None:
        key, kind = id(expr), type(expr)
        if is_subclass(kind, Atom):
            held = settings(expr)
            for setting in held:
                self.is_constant(setting)
            if not self._varying.isdisjoint(map(id, expr.args)):
                self._varying.add(key)
            if self.transient and not self.transient.isdisjoint(map(id, expr.args + held)):
                self.transient.add(key)
        elif is_subclass(kind, cp.Parameter):
            self.transient.add(key)
        elif not is_subclass(kind, cp.Constant):
            self._varying.add(key)
        if self._lasting is not None:
            self.transient.add(key)
        self._seen[key] = expr

    def raw(self, root: cp.Expression) -> Any:
        """Return a constant expression's value, sparse if its data is, and unchecked."""
        self.is_constant(root)
        for expr in walk(root, self._values, _inputs):
            if is_subclass(type(expr), Atom):
                with np.errstate(all="ignore"):
                    value = fold(expr, [self._values[id(arg)] for arg in expr.args])
                if not sp.issparse(value):
                    value = doubles(value).reshape(expr.shape)
                if value.dtype.kind == "c" and not expr.is_complex():
                    value = value.real
            else:
                value = _read(expr)
            self._values[id(expr)] = value
        return self._values[id(root)]

    def number(self, expr: cp.Expression) -> float | None:
        """Return the value of a constant of shape ``()``, or None unless it is real and finite."""
        value = expr.value if type(expr) is cp.Constant else self.raw(expr)
        value = value.item() if isinstance(value, np.ndarray | np.generic) else value
        return value if isinstance(value, float) and math.isfinite(value) else None

    def stored(self, expr: cp.Expression) -> Any:
        """Return a constant expression's value as `value` does, but sparse if its data is."""
        value = self.raw(expr)
        if not sp.issparse(value):
            return self.value(expr)
        if np.isnan(value.data).any():
            raise non_finite(expr)
        return value

    def value(self, expr: cp.Expression) -> Array:
        """Return a constant expression's value as a dense array, which may hold infinities."""
        value = doubles(self.raw(expr)).reshape(expr.shape)
        if np.count_nonzero(np.isnan(value)):
            raise non_finite(expr, np.isnan(value))
        return value.copy() if 0 in value.strides else value

    def finite(self, expr: cp.Expression) -> Array:
        """Return a constant expression's value as a dense array of finite numbers."""
        value = self.value(expr)
        if np.count_nonzero(np.isinf(value)):
            raise non_finite(expr, np.isinf(value))
        return value

    def factored(self, expr: cp.Expression) -> tuple[Any, cp.Expression, bool]:
        """Write a constant as ``factor * core`` or ``factor * core.T``, to spare a copy.

        Returns the factor, the core, and whether the core is transposed.
        """
        factor, transposed = np.float64(1.0), False
        while True:
            scalars = [isinstance(arg, Promote) for arg in expr.args]
            if isinstance(expr, kinds.transpose) and expr.ndim == 2 and expr.axes is None:
                expr, transposed = expr.args[0], not transposed
            elif isinstance(expr, Wrap):
                expr = expr.args[0]
            elif isinstance(expr, NegExpression):
                expr, factor = expr.args[0], -factor
            elif isinstance(expr, kinds.multiply) and any(scalars):
                scalar, expr = expr.args if scalars[0] else expr.args[::-1]
                factor = factor * self.finite(scalar.args[0]).item()
            elif isinstance(expr, DivExpression) and scalars[1]:
                expr, factor = expr.args[0], factor / self.finite(expr.args[1].args[0]).item()
            else:
                return factor, expr, transposed

    def refresh(self) -> None:
        """Forget the values that depend on a Parameter, and the by-products altogether."""
        for key in self.transient:
            self._values.pop(key, None)
        for _ in range(self.by_products):
            key, _ = self._seen.popitem()
            self._varying.discard(key)
            self.transient.discard(key)


def _read(leaf: cp.Expression) -> Any:
    value = leaf.value if getattr(leaf, "sparse_idx", None) is None else leaf.value_sparse
    if value is None:
        raise UnsetParameterError(
            f"The parameter {quote(leaf)} has no value. Set its .value before solving."
        )
    kind = complex if leaf.is_complex() else float
    if sp.issparse(value) and leaf.ndim == 2:
        return sp.csr_array(value, dtype=kind)
    value = doubles(value).reshape(leaf.shape)
    return value.astype(complex, copy=False) if kind is complex else value.real
