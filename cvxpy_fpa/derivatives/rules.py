"""The kinds of rule that give a nonlinear atom its value and derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives.forms import flatten
from cvxpy_fpa.numerics.arrays import Array, Matrix


def weigh(slope: Array, cotangent: Array) -> Array:
    """Return ``slope * cotangent``, which is zero wherever the cotangent is."""
    product = slope * cotangent
    if np.count_nonzero(cotangent) == cotangent.size or not np.isnan(product).any():
        return product
    return np.where(cotangent == 0, 0.0, product)


@dataclass(frozen=True)
class Rule:
    """An atom of whole arrays.

    Derivatives with respect to a complex number are ``d/dre + 1j * d/dim``.

    Attributes
    ----------
    value : callable
        ``value(*arguments, *data)``: NaN or infinite outside the domain.
    derivative : callable
        ``derivative(result, *arguments, *data)``: the gradient of a scalar result, or of each
        scalar in a batch, as one array or as a tuple with one array for each argument.
    smooth : bool
        Whether the atom is differentiable inside its domain.
    settings : callable, optional
        ``settings(atom)``: the atom's ``data``. Expressions among them are folded to numbers.
    diagonal : callable, optional
        Like ``derivative``: an estimate of the Hessian's diagonal in the first argument.
    differentiated : int, optional
        The number of leading arguments that ``derivative`` covers, if not all.
    """

    value: Callable[..., Any]
    derivative: Callable[..., Any]
    smooth: bool = True
    settings: Callable[[Any], tuple[Any, ...]] | None = None
    diagonal: Callable[..., Any] | None = None
    differentiated: int | None = None
    elementwise: bool = False
    data: tuple[Any, ...] = ()

    def bind(self, *data: Any) -> Rule:
        """Return the rule for one atom's data."""
        return replace(self, data=data)

    def evaluate(self, values: list[Array]) -> Array:
        """Return the atom's value."""
        try:
            return np.asarray(self.value(*values, *self.data))
        except np.linalg.LinAlgError:
            return np.asarray(np.nan)

    def slopes(self, values: list[Array], result: Array) -> Sequence[Array]:
        """Return ``derivative`` for each argument."""
        try:
            slopes = self.derivative(result, *values, *self.data)
        except np.linalg.LinAlgError:
            return [np.full(value.shape, np.nan) for value in values]
        return slopes if isinstance(slopes, tuple) else (slopes,)

    def pullback(self, values: list[Array], result: Array, cotangent: Array) -> Sequence[Array]:
        """Return each argument's cotangent."""
        return [weigh(slope, align(cotangent, slope)) for slope in self.slopes(values, result)]

    def jacobians(self, values: list[Array], result: Array) -> list[Matrix] | None:
        """Return each argument's sparse real Jacobian, or None to have them from pullbacks."""
        return None

    def curvature(self, values: list[Array], result: Array, cotangent: Array) -> Array | None:
        """Return the weighted ``diagonal``, or None if the rule has none."""
        if self.diagonal is None:
            return None
        return self.diagonal(result, *values, *self.data) * align(cotangent, values[0])


def align(cotangent: Array, like: Array) -> Array:
    """Give a cotangent trailing axes, so that it spreads over the entries behind each result."""
    missing = like.ndim - cotangent.ndim
    return cotangent.reshape(cotangent.shape + (1,) * missing) if missing else cotangent


class Mapping(Rule):
    """An atom given by its pullback: ``derivative(cotangent, result, *arguments, *data)``."""

    def pullback(self, values: list[Array], result: Array, cotangent: Array) -> Sequence[Array]:
        return self.derivative(cotangent, result, *values, *self.data)


class Rowwise(Rule):
    """An atom whose result ``i`` depends only on row ``i`` of each argument.

    An elementwise atom gets vectors. A reduction gets matrices with one row for each result.
    A complex result must be holomorphic, and its slope is the conjugate of the derivative.
    """

    def jacobians(self, values: list[Array], result: Array) -> list[Matrix]:
        matrices = []
        for value, slope in zip(values, self.slopes(values, result), strict=False):
            is_complex = value.dtype.kind == "c"
            parts = [slope, 1j * slope] if result.dtype.kind == "c" else [slope]
            data = np.stack([flatten(p, is_complex).reshape(result.size, -1) for p in parts], 1)
            width = data.shape[2]
            columns = np.arange(result.size * width).reshape(-1, 1, width).repeat(len(parts), 1)
            starts = np.arange(0, data.size + 1, width)
            shape = (starts.size - 1, result.size * width)
            matrices.append(sp.csr_array((data.ravel(), columns.ravel(), starts), shape=shape))
        return matrices
