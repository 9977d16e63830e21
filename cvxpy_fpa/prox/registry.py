"""The one registry of patterns, which holds the built-in ones and users' routines alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from cvxpy_fpa.errors import quote
from cvxpy_fpa.oracles import Compiler, Term
from cvxpy_fpa.prox.pieces import NoProx, Piece

Pattern: TypeAlias = type | Callable[[Any], bool]
Read: TypeAlias = Callable[["Reader", list[Term]], list[Piece]]


@dataclass(frozen=True, eq=False)
class Rule:
    """Turns the terms whose atom fits ``pattern`` into pieces, all of them in one call."""

    name: str
    pattern: Pattern
    read: Read
    built_in: bool = True

    def fits(self, atom: Any) -> bool:
        """Return whether the rule applies to an atom."""
        if isinstance(self.pattern, type):
            return isinstance(atom, self.pattern)
        return bool(self.pattern(atom))


RULES: list[Rule] = []  # a later rule takes precedence


def rule(name: str, pattern: Pattern) -> Callable[[Read], Read]:
    """Register a built-in rule under the name of its CVXPY atom."""

    def register(read: Read) -> Read:
        RULES.append(Rule(name, pattern, read))
        return read

    return register


@dataclass(frozen=True)
class Reader:
    """Applies rules to the terms of one compiled model."""

    compiler: Compiler
    rules: Sequence[Rule]

    def read(self, terms: Sequence[Term]) -> list[Piece]:
        """Return the pieces whose sum is the sum of the terms."""
        batches: dict[Rule, list[Term]] = {}
        for term in terms:
            if not term.weights.all():
                used = term.weights != 0
                term = Term(term.expr, term.rows[used], term.entries[used], term.weights[used])
            if not len(term.weights):
                continue
            found = next((rule for rule in reversed(self.rules) if rule.fits(term.expr)), None)
            if found is None:
                raise NoProx(f"no prox is registered for {quote(term.expr)}")
            batches.setdefault(found, []).append(term)
        return [piece for found, batch in batches.items() for piece in found.read(self, batch)]
