"""A random model as the referee knows it: NumPy data, in units where everything is near one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from .random_atoms import ATOMS, CONVEX, ROUGH, Atom


@dataclass(frozen=True)
class Term:
    """``weight * atom(matrix @ z - offset)``, for a nest of atoms or the name of one."""

    atom: str | Atom
    matrix: np.ndarray
    offset: np.ndarray
    weight: float = 1.0

    @property
    def is_convex(self):
        return self.atom in CONVEX and self.weight > 0

    @property
    def is_rough(self):
        return self.atom in ROUGH

    @property
    def twin(self):
        return ATOMS.get(self.atom, self.atom)

    def times(self, factor):
        return replace(self, weight=self.weight * factor)

    def argument(self, z):
        return self.matrix @ z - self.offset

    def value(self, z):
        return self.weight * self.twin.value(self.argument(z))

    def gradient(self, z):
        return self.weight * self.twin.gradient(self.argument(z)) @ self.matrix

    def size_before_cancelling(self, z):
        """Return the value's size, and what the numbers summed in its argument are worth to it."""
        summed = np.abs(self.matrix) @ np.abs(z) + np.abs(self.offset)
        slopes = np.abs(self.weight * self.twin.gradient(self.argument(z)))
        return abs(self.value(z)) + slopes @ summed

    def expression(self, step, centre, radius):
        """Return the term at ``centre + radius * step``, for a CVXPY variable ``step``."""
        argument = (self.matrix * radius) @ step + self.argument(centre)
        return self.weight * self.twin.spell(argument)


@dataclass
class Rows:
    """``matrix @ z + sum(terms) <= level``, or ``==``. With terms there is a single row.

    ``constraint`` is ``unit`` times these rows, as the solver gets them.
    """

    matrix: np.ndarray
    level: np.ndarray
    terms: list = field(default_factory=list)
    equality: bool = False
    constraint: cp.Constraint = None
    unit: float | np.ndarray = 1.0
    redundant: bool = False

    @property
    def is_convex(self):
        return all(term.is_convex and not self.equality for term in self.terms)

    def value(self, z):
        return self.matrix @ z - self.level + sum(term.value(z) for term in self.terms)

    def jacobian(self, z):
        return self.matrix + sum(term.gradient(z) for term in self.terms)

    def violation(self, z):
        # A row that overflows to -inf holds with room to spare.
        value = np.maximum(self.value(z), -np.finfo(float).max / 2)
        sides = max(np.abs(self.level).max(), np.abs(value + self.level).max())
        return np.max(np.abs(value) if self.equality else value) / (1 + sides + np.abs(z).max())


@dataclass
class Cone:
    """A convex constraint with no multiplier to judge. ``spell`` states it for an expression."""

    excess: Callable
    spell: Callable


@dataclass
class TidyModel:
    """Minimise ``cost @ z + sum(terms)`` over the rows, the cones and ``lower <= z <= upper``.

    ``poles`` holds each entry's pole or ``-inf``, and ``planted`` a feasible point or ``None``.
    """

    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    poles: np.ndarray
    terms: list = field(default_factory=list)
    rows: list = field(default_factory=list)
    cones: list = field(default_factory=list)
    planted: np.ndarray | None = None
    compact: bool = False

    @property
    def all_terms(self):
        return self.terms + [term for rows in self.rows for term in rows.terms]

    @property
    def is_convex(self):
        return all(part.is_convex for part in self.terms + self.rows)

    def value(self, z):
        return self.cost @ z + sum(term.value(z) for term in self.terms)

    def gradient(self, z):
        return self.cost + sum(term.gradient(z) for term in self.terms)

    def size(self, z):
        """What a gain is measured against. It does not vanish when the terms cancel."""
        return 1 + abs(self.cost @ z) + sum(abs(term.value(z)) for term in self.terms)

    def size_before_cancelling(self, z):
        """What rounding is measured against. The one stands for the constants inside atoms."""
        terms = sum(term.size_before_cancelling(z) for term in self.terms)
        return 1 + np.abs(self.cost) @ np.abs(z) + terms

    def violation(self, z):
        """Return the largest relative violation, which is NaN outside a constraint's domain."""
        excesses = [*(self.lower - z), *(z - self.upper), *(cone.excess(z) for cone in self.cones)]
        of_rows = [rows.violation(z) for rows in self.rows]
        return np.max([0, np.max(excesses) / (1 + np.abs(z).max()), *of_rows])

    def neighbourhood(self, z):
        """Return a radius for each entry, and the least and greatest steps in those units."""
        radius = 0.1 * np.minimum(1 + np.abs(z).max(), z - self.poles)
        least = np.clip((self.lower - z) / radius, -1, 0)
        return radius, least, np.clip((self.upper - z) / radius, 0, 1)
