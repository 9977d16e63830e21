"""The pieces of a joint prox: tables of elementary functions and sets of coordinates.

Functions carry ``rows``, the entry of the enclosing expression that each adds to. Sets carry
``slot`` and ``factor``: their multiplier times ``factor`` adds to that slot of the duals.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from cvxpy_fpa.errors import FPAError
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.prox.links import Link


class NoProx(FPAError):
    """No exact prox is known. The message names the term, the set or the pair, and why."""


class EmptySet(Exception):
    """The constraints have no common point."""


@dataclass(frozen=True, eq=False)
class SetConstraint:
    """A convex constraint that belongs to the set C.

    Attributes
    ----------
    kind : str
        ``"inequality"`` (``expr <= 0``), ``"equality"`` (``expr == 0``), ``"psd"``
        (``expr >> 0``) or ``"cone"`` (anything else).
    expr : Expression
        The constrained expression.
    label : str
        The constraint's name in messages.
    """

    kind: str
    expr: Any
    label: str


@dataclass(frozen=True)
class Table:
    """Arrays with one item per row, and the expression or label that they come from."""

    source: object

    def _columns(self) -> list[Array]:
        return list(vars(self).values())[1:]

    def __len__(self) -> int:
        return len(self._columns()[0])

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(self.source, *(column[rows] for column in self._columns()))

    @classmethod
    def join(cls, tables: Sequence[Self]) -> Self:
        """Return the rows of all the tables, under the source of the first."""
        if len(tables) == 1:
            return tables[0]
        columns = zip(*(table._columns() for table in tables), strict=True)
        return cls(tables[0].source, *map(np.concatenate, columns))


@dataclass(frozen=True)
class ConstantTable(Table):
    """Numbers."""

    rows: Array
    value: Array


@dataclass(frozen=True)
class CentredTable(Table):
    """Functions of ``y = z[index] - centre``."""

    rows: Array
    index: Array
    centre: Array


@dataclass(frozen=True)
class KinkTable(CentredTable):
    """``max(left * y, right * y)``."""

    left: Array
    right: Array


@dataclass(frozen=True)
class SquareTable(CentredTable):
    """``weight * y**2``."""

    weight: Array


@dataclass(frozen=True)
class HuberTable(CentredTable):
    """``weight * huber(y, width)``."""

    weight: Array
    width: Array


@dataclass(frozen=True)
class NormTable(CentredTable):
    """``weight * norm2(y)``, where ``index`` and ``centre`` have a row per group."""

    weight: Array


@dataclass(frozen=True)
class DifferenceTable(Table):
    """``weight * abs(z[head] - z[tail] - gap)``."""

    head: Array
    tail: Array
    gap: Array
    weight: Array


@dataclass(frozen=True)
class BoundTable(Table):
    """``z[index] <= limit`` where ``is_upper``, and ``z[index] >= limit`` elsewhere."""

    index: Array
    limit: Array
    is_upper: Array
    slot: Array
    factor: Array


@dataclass(frozen=True)
class BallTable(Table):
    """``norm2(z[index] - centre) <= radius``, with a row per group."""

    index: Array
    centre: Array
    radius: Array
    slot: Array
    factor: Array


@dataclass(frozen=True)
class SumTable(Table):
    """``weight @ z[index] <= total``, or equal to it, with a row of positive weights per sum."""

    index: Array
    weight: Array
    total: Array
    is_equality: Array
    slot: Array
    factor: Array


Piece: TypeAlias = Table | Link
T = TypeVar("T", bound=Table)


def pick(pieces: Iterable[Piece], kind: type[T]) -> list[T]:
    """Return the tables of one kind that have any rows."""
    return [piece for piece in pieces if isinstance(piece, kind) and len(piece)]
