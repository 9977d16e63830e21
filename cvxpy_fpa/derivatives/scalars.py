"""Real affine forms of one entry, in plain Python.

A model written entry by entry has thousands of them, and NumPy's overhead would be all their cost.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from cvxpy_fpa.derivatives.forms import SOURCE_SHIFT, AffineForm

if TYPE_CHECKING:
    from cvxpy_fpa.derivatives.function import Function

_MOST_TERMS = 64  # a longer entry is better left in arrays


class Scalar:
    """The number ``offset + sum(weight * column)`` over ``terms``, which must not be changed.

    Attributes
    ----------
    terms : dict
        The weight of each column, named as in `AffineForm`.
    function : Function or None
        The compiled function, once one has been asked for.
    """

    __slots__ = ("_form", "function", "offset", "terms")

    def __init__(self, terms: dict[int, float], offset: float) -> None:
        self.terms, self.offset = terms, offset
        self.function: Function | None = None
        self._form: AffineForm | None = None

    @classmethod
    def source(cls, number: int) -> Scalar:
        """Return the scalar that reads a real source of one entry."""
        return cls({number << SOURCE_SHIFT: 1.0}, 0.0)

    @classmethod
    def of(cls, form: AffineForm, position: int) -> Scalar | None:
        """Return a flat entry of a form, or None if it is complex or long."""
        span = slice(0, form.rows.size) if form.size == 1 else form.span(position)
        if form.is_complex or span.stop - span.start > _MOST_TERMS:
            return None
        terms = zip(form.columns[span].tolist(), form.weights[span].tolist(), strict=True)
        return cls(dict(terms), float(form.offset.flat[position]))

    @property
    def form(self) -> AffineForm:
        """The same number as a form of shape ``()``."""
        if self._form is None:
            columns = sorted(self.terms)
            self._form = AffineForm(
                np.zeros(len(columns), np.int64),
                np.array(columns, np.int64),
                np.array([self.terms[column] for column in columns], float),
                np.array(self.offset),
            )
        return self._form

    def has_finite_weights(self) -> bool:
        """Return whether no weight is infinite or NaN."""
        return all(map(math.isfinite, self.terms.values()))

    def scale(self, factor: float) -> Scalar:
        """Return the product with a number."""
        return Scalar({c: w * factor for c, w in self.terms.items()}, self.offset * factor)


def total(scalars: list[Scalar]) -> Scalar:
    """Return the sum of scalars."""
    terms: dict[int, float] = {}
    offset = 0.0
    for scalar in scalars:
        offset += scalar.offset
        for column, weight in scalar.terms.items():
            terms[column] = terms.get(column, 0.0) + weight
    return Scalar(terms, offset)
