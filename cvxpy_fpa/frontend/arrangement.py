"""A model's terms and constraints, sorted into what one subproblem holds and linearises."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.derivatives import Term
from cvxpy_fpa.errors import ModelError, quote
from cvxpy_fpa.frontend.membership import is_unwritable
from cvxpy_fpa.frontend.model import Analysis
from cvxpy_fpa.frontend.path import Path
from cvxpy_fpa.frontend.roles import Item, Role
from cvxpy_fpa.frontend.rows import FEW_BUDGETS, Form, Rows
from cvxpy_fpa.numerics.arrays import Array, Point, stack_rows
from cvxpy_fpa.subproblem.cone_program import ConicParts, ConvexRows
from cvxpy_fpa.subproblem.polyhedron import Polyhedron

OUTSIDE_C = (Role.CONVEX, Role.LOSS, Role.DIFFERENCE, Role.SMOOTH, Role.EQUALITY)


def is_implicit(item: Item, analysis: Analysis) -> bool:
    """Whether the conic solver should get an affine constraint as an expression."""
    function = analysis.compiler.function(item.expr)
    plain = not function.is_complex and np.isfinite(function.offset).all()
    return bool(is_unwritable(function) and plain and analysis.splitter.traits(item.expr).conic)


class Arrangement:
    """The split for one form of the subproblem. It takes no product with the data.

    Attributes
    ----------
    items : list of Item
        The constraints outside C, which ``rows`` groups.
    held : list of Term
        P1.
    curved : list of Term
        The objective's linearised terms that are not concave.
    slope, linearised : Function
        The objective's linear part, and all of it that is linearised.
    """

    def __init__(self, analysis: Analysis, path: Path, form: Form) -> None:
        if form in (Form.WHOLE, Form.RELAXED):
            analysis = analysis.with_long_norms or analysis
        self.analysis, self.path, self.form = analysis, path, form
        self.compiler = compiler = analysis.compiler
        self.items = [i for i in analysis.with_role(*OUTSIDE_C, Role.SET) if i not in path.sets]
        self.rows = Rows(analysis, self.items, form)
        parts, self.held = analysis.objective, self._held()
        held = set(self.held)
        self.curved = [term for term in parts.convex + parts.smooth if term not in held]
        self.slope = compiler.without_offset(parts.affine)
        self.linearised = compiler.assemble(1, self.curved + parts.concave, self.slope)

    def _has_cone(self, term: Term) -> bool:
        return self.analysis.splitter.traits(term.expr).conic

    def _held(self) -> list[Term]:
        parts = self.analysis.objective
        if self.path.splitting is not None:
            return self.path.splitting.held
        if self.form in (Form.WHOLE, Form.RELAXED):
            return parts.rough + [term for term in parts.convex if self._has_cone(term)]
        if self.form is Form.QUADRATIC:
            return parts.rough
        absorbed = self.path.plan.absorbed_terms if self.path.plan else []
        return parts.rough + [t for t in absorbed if self.form is Form.PROX or self._has_cone(t)]

    @cached_property
    def polyhedron(self) -> Polyhedron:
        """The variables' bounds, and the affine constraints that are not `implicit`."""
        items = [item for item in self.analysis.with_role(Role.AFFINE) if item not in self.implicit]
        return self.rows_of(items, self.compiler.layout.bounds())

    @cached_property
    def implicit(self) -> set[Item]:
        """The affine constraints that are far smaller as expressions than as a matrix."""
        return {i for i in self.analysis.with_role(Role.AFFINE) if is_implicit(i, self.analysis)}

    @cached_property
    def affine_rows(self) -> Polyhedron:
        """The affine constraints alone."""
        return self.rows_of(self.analysis.with_role(Role.AFFINE))

    def rows_of(self, items: list[Item], bounds: tuple[Array, Array] | None = None) -> Polyhedron:
        """Return some affine constraints, and any bounds, as explicit rows."""
        size = self.compiler.layout.size
        functions = [self.compiler.function(item.expr) for item in items]
        owners: list[tuple[Any, int]] = [
            (self.path.sets[item], function.size)
            for item, function in zip(items, functions, strict=True)
        ]
        matrices, offsets = [], [np.empty(0)]
        equality = [
            np.full(f.size, i.kind == "equality") for i, f in zip(items, functions, strict=True)
        ]
        if functions:
            stacked = self.compiler.stack(functions)
            few = stacked.size <= FEW_BUDGETS
            matrices.append(stacked.jacobian(Point(np.zeros(size))) if few else stacked.matrix())
            offsets.append(stacked.offset)
        for sign, bound in zip((-1.0, 1.0), bounds or (), strict=False):
            finite = np.flatnonzero(np.isfinite(bound))
            if finite.size:
                rows = np.full(finite.size, sign), finite, np.arange(finite.size + 1)
                matrices.append(sp.csr_array(rows, shape=(finite.size, size)))
                offsets.append(-sign * bound[finite])
                equality.append(np.zeros(finite.size, dtype=bool))
        flags = np.concatenate([np.empty(0, dtype=bool), *equality])
        return Polyhedron(stack_rows(matrices, size), np.concatenate(offsets), flags, owners)

    @cached_property
    def conic_parts(self) -> ConicParts:
        inequalities, cones = [], []
        for item, key in self.path.sets.items():
            if item.kind in ("psd", "cone"):
                cones.append((key, item.source if item.kind == "cone" else item.expr >> 0))
            elif item in self.implicit:
                flat = cp.vec(item.expr, order="C")
                cones.append((key, cp.Zero(flat) if item.kind == "equality" else cp.NonNeg(-flat)))
            elif item.role is not Role.AFFINE and item.parts is not None:
                parts = item.parts
                inequalities.append(ConvexRows(key, parts.affine.size, parts.terms, parts.affine))
        lifted = self.rows.lifted
        for term in self.held + [term for rows in lifted + inequalities for term in rows.terms]:
            if not self._has_cone(term):
                raise ModelError(
                    f"{quote(term.expr)} has no prox here ({self.path.reason}), and the conic path "
                    "needs the explicit matrix and CVXPY's own atoms in it. Pass a NumPy array or "
                    "a SciPy sparse matrix in place of operator(...), or make the term smooth."
                )
        return ConicParts(self.compiler, self.held, lifted, inequalities, cones)
