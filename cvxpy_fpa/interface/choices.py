"""Which form of the subproblem a run begins with, and which takes over if that one stalls."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxpy_fpa import compat
from cvxpy_fpa.analysis import Analysis, Path, Role
from cvxpy_fpa.analysis.formulation import Formulation
from cvxpy_fpa.analysis.rows import Form, convex_side
from cvxpy_fpa.arrays import Point
from cvxpy_fpa.clock import Clock
from cvxpy_fpa.core import parameters as tuned
from cvxpy_fpa.core.subproblem import SubproblemFailure
from cvxpy_fpa.errors import ModelError, OptionError
from cvxpy_fpa.options import Options
from cvxpy_fpa.subproblem.cone_size import conic_size
from cvxpy_fpa.subproblem.conic_path import ConicSubproblem

WHOLE_AT_ONCE = 2e5  # the conic size up to which the solver holds every convex part from the start
HAND_OVER = 3e6  # and up to which a slow run is handed to it
SLOW_AFTER = 300  # first-order steps that cost about as much as a hand-over of a small model
_FIRST_ORDER = {Form.PROX, Form.SPLITTING}


class Choices:
    """Builds a model's formulations as they are needed, within the conic size limit."""

    def __init__(self, analysis: Analysis, path: Path, options: Options, clock: Clock) -> None:
        self.analysis, self.options, self.clock = analysis, options, clock
        self._chosen, self.path = path, path.otherwise or path
        self._tried: set[Form] = set()

    def build(self, form: Form, near: Point | None = None) -> Formulation:
        path = self._quadratic.path if form is Form.QUADRATIC and self._quadratic else self.path
        path = self._chosen if form is Form.SPLITTING else path
        return Formulation(self.analysis, path, self.options, self.clock, form, near)

    def first(self) -> Formulation:
        """Return the formulation to start with, or raise ``OptionError`` if it is too large."""
        return self.mark_tried(self._first())

    def mark_tried(self, formulation: Formulation) -> Formulation:
        self._tried.add(formulation.form)
        return formulation

    def _first(self) -> Formulation:
        if self._chosen.splitting is not None:
            return self.build(Form.SPLITTING)
        analysis, quadratic = self.analysis, self._quadratic
        if self.path.name == "prox":
            # A large model is often well conditioned, and then momentum needs no factorisation.
            small = analysis.layout.size <= tuned.DENSE_UNKNOWNS
            # But a prox solves for each multiplier, and a sparse nonconvex model has many.
            bent = quadratic is not None and not quadratic.rows.constraints.has_convex_majorants
            return quadratic if quadratic and (small or bent) else self.build(Form.PROX)
        if quadratic and not analysis.is_convex:
            return quadratic
        # Sparse smooth rows grow the cone program no faster than the model itself.
        if self.options.accelerate and (
            whole := self.whole(np.inf if quadratic else WHOLE_AT_ONCE)
        ):
            return whole
        formulation = self.build(Form.CONIC)
        size = self._size(formulation)
        if size > self.options.conic_limit:
            raise OptionError(
                f"The conic subproblem is too large: about {size:.1e} entries, above "
                f"conic_limit={self.options.conic_limit:.0e}. The conic path is used because "
                f"{self.path.reason}. Rewrite the model for the prox path (see analyze), or pass "
                "conic_limit=math.inf to solve it anyway."
            )
        return formulation

    def successor(self, limit: float = HAND_OVER) -> Formulation | None:
        """Return a form that has not been tried and may do better, if there is one."""
        found = self._untried(limit)
        return found and self.mark_tried(found)

    def _untried(self, limit: float) -> Formulation | None:
        if self.options.subproblem == "splitting":
            return None
        if self._quadratic and Form.QUADRATIC not in self._tried:
            return self._quadratic
        if self.options.subproblem == "prox" or (whole := self.whole(limit)) is None:
            return None
        # Every other form linearises an equality's kink, which is the likeliest cause of a stall.
        kinked = any(convex_side(item, self.analysis) for item in whole.items)
        if kinked and Form.RELAXED not in self._tried:
            return self.build(Form.RELAXED)
        more = whole.conic_parts.objective or whole.rows.lifted or whole.analysis.long_norms
        differs = more or self._tried & _FIRST_ORDER
        return whole if differs and Form.WHOLE not in self._tried else None

    def patience(self, current: Formulation) -> float:
        """Return the number of first-order steps after which a successor is worth its cost."""
        if Form.WHOLE in self._tried or self.options.subproblem == "prox" and not self._quadratic:
            return np.inf
        products = self.analysis.compiler.products
        unknown_curvature = self.analysis.objective.smooth and not current.items
        if any(p.matrix_free for p in products) or (unknown_curvature and not self._quadratic):
            return np.inf
        # A sparse matrix's factors fill in, unless it has very few entries to a row.
        sides = [(p.entries, min(p.matrix.shape)) for p in products]
        filled = sum(max(entries, min(k * k, entries**2 / (3 * k))) for entries, k in sides)
        return SLOW_AFTER * (1 if current.form is Form.PROX else 0.1) * (1 + filled / 1e5)

    def whole(self, limit: float = np.inf) -> Formulation | None:
        """Return the formulation that holds every convex part exactly, if it is small enough."""
        whole, size = self._whole
        return whole if size <= min(limit, self.options.conic_limit) else None

    def conic(self) -> Formulation | None:
        """Return the formulation that holds the nonsmooth parts, if dccp could solve with it."""
        if self.whole(WHOLE_AT_ONCE) is None:
            return None
        conic = self.build(Form.CONIC)
        dense_rows = conic.rows.constraints.size * self.analysis.layout.size
        return conic if dense_rows <= self.options.conic_limit else None

    @cached_property
    def has_improving_ray(self) -> bool:
        """Whether a convex model is proven unbounded, if it is feasible.

        Clarabel looks for the ray whatever the ``solver`` is, since few solvers return one.
        """
        options, objective = self.options, self.analysis.objective
        signed = all(term.expr.is_nonneg() and (term.weights > 0).all() for term in objective.terms)
        if signed and objective.affine.is_constant:
            return False
        if options.solver != "CLARABEL":
            options = replace(options, solver="CLARABEL", solver_opts={})
            return Choices(self.analysis, self._chosen, options, self.clock).has_improving_ray
        whole = self.whole(WHOLE_AT_ONCE) if self.analysis.is_convex else None
        if whole is None or not whole.model.exact:
            return False
        model = whole.model
        assert isinstance(model.subproblem, ConicSubproblem)
        try:
            return model.subproblem.is_unbounded(model.linearise(model.scaling.probes[1]))
        except SubproblemFailure:
            return False

    @cached_property
    def _quadratic(self) -> Formulation | None:
        """The formulation for Newton steps, if the model is smooth and they are cheap."""
        options, size = self.options, self.analysis.layout.size
        own_solver = options.solver != "CLARABEL" or options.solver_opts
        asked_for = options.subproblem == "conic" or (self.path.name == "conic" and own_solver)
        if asked_for or not (options.accelerate and size) or self.analysis.objective.rough:
            return None
        if self.analysis.compositions.cuts:
            return None
        # Newton steps take a smooth domain as one more row.
        sets = {
            i: key
            for i, key in self.path.sets.items()
            if i.source is not None or not i.parts or i.parts.rough or i.role is Role.AFFINE
        }
        path = replace(self.path, sets=sets)
        found = Formulation(self.analysis, path, options, self.clock, Form.QUADRATIC)
        if not found.is_polyhedral:
            return None
        functions = [found.linearised, *(b.function for b in found.rows.constraints.blocks)]
        if size <= tuned.DENSE_UNKNOWNS:
            return found
        entries = sum(function.hessian_entries for function in functions)
        return found if entries <= tuned.SPARSE_ENTRIES * size else None

    @cached_property
    def _whole(self) -> tuple[Formulation | None, float]:
        matrix_free = any(product.matrix_free for product in self.analysis.compiler.products)
        if not compat.takes_cones(self.options.solver) or (
            matrix_free and self.path.name == "prox"
        ):
            return None, np.inf
        try:
            whole = self.build(Form.WHOLE)
            return whole, self._size(whole)
        except ModelError:
            return None, np.inf

    def _size(self, formulation: Formulation) -> float:
        parts, kinks = formulation.conic_parts, formulation.analysis.compositions.terms()
        parts = replace(parts, objective=[*parts.objective, *kinks])
        return conic_size(parts, formulation.polyhedron, self.options.solver)
