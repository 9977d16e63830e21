"""Domains that are CVXPY's convention and not mathematics, such as ``x >= 0`` for ``x**3``."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.spatial import KDTree

from cvxpy_fpa.derivatives import Function
from cvxpy_fpa.derivatives.elementwise import is_power_of_two
from cvxpy_fpa.errors import quote
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.implied import SYMMETRIC_ARGUMENTS
from cvxpy_fpa.frontend.model import Analysis
from cvxpy_fpa.numerics.arrays import Array, Point
from cvxpy_fpa.solver.scaling import NEAR_ZERO

_ACTIVE = 1e-6  # a slack this small, relative to the numbers in its row, is none
_PROBES = 4  # points at which two rows are compared
_SAME_ROW = 1e-9  # the largest angle between the values of two rows that count as one


@dataclass(frozen=True, eq=False)
class HiddenDomain:
    """A constraint, ``expr <= 0`` or ``expr == 0``, that comes with an atom.

    Attributes
    ----------
    written, condition, spelling : str
        The atom, its domain, and the same function without that domain, each in terms of ``x``.
    """

    atom: cp.Expression
    kind: str
    expr: cp.Expression
    written: str
    condition: str
    spelling: str

    @property
    def rule(self) -> str:
        return f"CVXPY defines {self.written} only for {self.condition}"

    @property
    def remedy(self) -> str:
        return f"write {self.spelling} to do without it"


def hidden_domains(analysis: Analysis) -> list[HiddenDomain]:
    """Return the model's domains that a reader of its formulas would not expect."""
    described = ((each, _words(each.atom, each.kind)) for each in analysis.restrictions)
    return [HiddenDomain(*each, *words) for each, words in described if words is not None]


def hidden_domain_warnings(
    analysis: Analysis, z: Array | None, units: Array | float = 1.0
) -> list[str]:
    """Return a warning for each kind of hidden domain that is active at ``z``.

    If no feasible point was found, ``z`` is None, and any of them may be the cause. A domain that
    the model states itself draws no warning.
    """
    domains = hidden_domains(analysis)
    if not domains:
        return []
    warnings: dict[str, str] = {}
    effect = "may be why no point is feasible" if z is None else "is active at the solution"
    with np.errstate(all="ignore"):
        rows = _DomainRows(analysis, z, units)
        for domain in domains:
            if domain.rule not in warnings and rows.restricts(domain):
                warnings[domain.rule] = (
                    f"{domain.rule}, and that condition of {quote(domain.atom)} {effect}. State it "
                    f"in the model if you mean it, or {domain.remedy}."
                )
    return list(warnings.values())


def _words(atom: cp.Expression, kind: str) -> tuple[str, str, str] | None:
    """Return the texts of a `HiddenDomain`, or None if the domain is plain mathematics."""
    if isinstance(atom, kinds.power) and float(atom.p.value).is_integer():
        power = int(atom.p.value)
        return f"x**{power}", "x >= 0", _whole_power(power)
    if isinstance(atom, kinds.xexp):
        return "xexp(x)", "x >= 0", "cp.multiply(x, cp.exp(x))"
    if isinstance(atom, kinds.tan):
        return "tan(x)", "abs(x) <= pi / 2", "cp.nlp.sin(x) / cp.nlp.cos(x)"
    if kind == "equality" and type(atom) in SYMMETRIC_ARGUMENTS:
        mean = "x.T" if atom.args[-1].ndim == 2 else "cp.swapaxes(x, -2, -1)"
        mean = f"cp.conj({mean})" if any(arg.is_complex() for arg in atom.args) else mean
        return f"{type(atom).__name__} of x", f"x == {mean}", f"(x + {mean}) / 2 for x"
    return None


def _whole_power(power: int) -> str:
    """Spell an integer power so that it holds for both signs."""
    if power < 0:
        return f"1 / {_whole_power(-power)}"
    if power <= 2:
        return "x" if power == 1 else "cp.square(x)"
    if power % 2:
        return f"cp.multiply(x, {_whole_power(power - 1)})"
    return f"cp.power({'x' if is_power_of_two(power) else 'cp.abs(x)'}, {power})"


class _DomainRows:
    """Tells which rows of a domain are active, and which of them the model states itself.

    Two rows are the same constraint if their values at some random points are in proportion.
    """

    def __init__(self, analysis: Analysis, z: Array | None, units: Array | float) -> None:
        self._analysis, self._z, self._units = analysis, z, units
        centre = np.zeros(analysis.layout.size) if z is None else z
        self._sizes = np.abs(centre) + (np.abs(centre).max(initial=0) or 1.0)
        moves = np.random.default_rng(0).random((_PROBES, centre.size))
        self._probes = [Point(centre + (1 + self._sizes) * move) for move in moves]
        self._stated: KDTree | None = None

    def restricts(self, domain: HiddenDomain) -> bool:
        function = self._analysis.compiler.function(domain.expr)
        rows = self._values(function)
        if domain.kind == "inequality" and self._z is not None:
            rows = rows[self._is_active(function, self._z)]
        if domain.kind == "equality":
            rows = np.vstack([rows, -rows])
        if not np.isfinite(rows).all():
            return True
        rows = _directions(rows)
        if not len(rows):
            return False
        if self._stated is None:
            self._stated = KDTree(_directions(np.vstack(list(self._stated_rows()))))
        return bool((self._stated.query(rows)[0] > _SAME_ROW).any())

    def _is_active(self, function: Function, z: Array) -> Array:
        point = Point(z)
        # A point that is zero throughout has no size of its own, only the solver's error.
        sizes = abs(function.jacobian(point)) @ (self._sizes + NEAR_ZERO * self._units)
        return -function.value(point) <= _ACTIVE * (sizes + np.abs(function.offset))

    def _values(self, function: Function) -> Array:
        return np.transpose([function.value(probe) for probe in self._probes])

    def _stated_rows(self) -> Iterator[Array]:
        lower, upper = self._analysis.layout.bounds()
        points = np.transpose([probe.z for probe in self._probes])
        yield lower[:, None] - points
        yield points - upper[:, None]
        for item in self._analysis.items:
            if item.source is not None and item.kind in ("inequality", "equality"):
                rows = self._values(self._analysis.compiler.function(item.expr))
                yield np.vstack([rows, -rows]) if item.kind == "equality" else rows


def _directions(rows: Array) -> Array:
    """Return the finite rows that vary, scaled to length one."""
    rows = rows[np.isfinite(rows).all(axis=1) & (np.ptp(rows, axis=1) > 0)]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
