"""A plan with other weights on some of its terms, without matching the model again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvxpy_fpa.derivatives import Term
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.prox.pieces import ConstantTable, KinkTable, NormTable, Piece, pick
from cvxpy_fpa.prox.plan import ProxPlan
from cvxpy_fpa.prox.selections import tabulate

_LINEAR_IN_THE_WEIGHT = {
    ConstantTable: ("value",),
    KinkTable: ("left", "right"),
    NormTable: ("weight",),
}


class Reweighting:
    """Makes the plans for ``fixed`` plus each row of ``terms`` times a weight of its own.

    ``plan`` was matched with such weights, and with no pattern among them.
    """

    def __init__(self, plan: ProxPlan, fixed: Sequence[Term], terms: Sequence[Term]) -> None:
        self._plan, self._reader = plan, plan.reader
        self._fixed = tabulate(self._reader, [*fixed, *plan.absorbed_terms])
        self._terms = [(term, tabulate(self._reader, [term])) for term in terms]
        self._ends = np.cumsum([term.rows.size for term in terms])[:-1]
        self._kinks: KinkTable | None = None
        tables = [piece for _, read in self._terms for piece in read]
        if plan.has_one_kink and all(type(table) in (KinkTable, ConstantTable) for table in tables):
            # The commonest case needs no new plan: the slopes are linear in the weights.
            pairs = zip(self._terms, [0, *self._ends], strict=True)
            kinks = [
                replace(t, rows=t.rows + k) for (_, read), k in pairs for t in pick(read, KinkTable)
            ]
            kinks += [replace(t, rows=0 * t.rows - 1) for t in pick(self._fixed, KinkTable)]
            self._kinks = KinkTable.join(kinks)

    def plan(self, weights: Array) -> ProxPlan:
        """Return the plan for nonnegative weights, one for each row of each term in turn."""
        if (kinks := self._kinks) is not None:
            factors, size = np.append(weights, 1.0)[kinks.rows], self._reader.compiler.layout.size
            sides = (kinks.left * factors, kinks.right * factors)
            return self._plan.with_slopes(*(np.bincount(kinks.index, s, size) for s in sides))
        pieces = list(self._fixed)
        for (term, read), own in zip(self._terms, np.split(weights, self._ends), strict=True):
            if all(type(piece) in _LINEAR_IN_THE_WEIGHT for piece in read):
                pieces += [_times(piece, own) for piece in read]
            else:
                pieces += tabulate(self._reader, [replace(term, weights=term.weights * own)])
        return self._plan.with_functions(pieces)


def _times(table: Any, weights: Array) -> Piece:
    factors = weights[table.rows]
    names = _LINEAR_IN_THE_WEIGHT[type(table)]
    return replace(table, **{name: getattr(table, name) * factors for name in names})
