"""Builds the model that the solver runs on, and maps its multipliers back."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression

from cvxpy_fpa.compat.trees import walk
from cvxpy_fpa.frontend import CurvatureParts, Item
from cvxpy_fpa.frontend.bent_cones import cone_dual
from cvxpy_fpa.frontend.compositions import with_kinks_held
from cvxpy_fpa.frontend.membership import Membership, is_rounded_zero
from cvxpy_fpa.frontend.plan import Plan, holds_majorants, plan_in
from cvxpy_fpa.frontend.rows import Form
from cvxpy_fpa.numerics.arrays import Array, Point
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.solver.constraints import Shape
from cvxpy_fpa.solver.elastic_mode import with_elastic_mode
from cvxpy_fpa.solver.functions import Function, Zero
from cvxpy_fpa.solver.method import Solver
from cvxpy_fpa.solver.model import Facets, Model, Solution
from cvxpy_fpa.solver.scaling import Scaling
from cvxpy_fpa.solver.subproblem import Subproblem
from cvxpy_fpa.solver.units import (
    diagonal_metric,
    equilibrating_metric,
    read_scaling,
)
from cvxpy_fpa.subproblem.conic_path import ConicSetup, ConicSubproblem
from cvxpy_fpa.subproblem.prox_path import Projection, ProxSubproblem
from cvxpy_fpa.subproblem.quadratic_path import QuadraticSubproblem
from cvxpy_fpa.subproblem.splitting.path import SplittingSetup, SplittingSubproblem

_MOST_SETS = 16  # enough to vote on the units; each costs a bisection


class Formulation:
    """The model that a plan describes.

    Parameters
    ----------
    near : Point, optional
        A point to take the scales from, in place of the data.
    """

    def __init__(self, plan: Plan, clock: Clock, near: Point | None = None) -> None:
        self.plan, self.options, self.clock, self._near = plan, plan.options, clock, near
        self.arranged = arranged = plan.arrangement
        self.analysis, self.path, self.rows = arranged.analysis, arranged.path, arranged.rows
        self.compiler, self.form = arranged.compiler, arranged.form
        self.bounds = self.compiler.layout.bounds()

    @cached_property
    def model(self) -> Model:
        analysis, compiler, plan = self.analysis, self.compiler, self.path.plan
        parts, bent = analysis.objective, self.arranged.curved
        curved = compiler.assemble(1, bent) if bent else None
        kept = compiler.assemble(1, self.arranged.held)
        scaling = self._scaling(curved)
        membership = Membership(compiler, list(self.path.sets), scaling.variable_sizes)
        subproblem, projection = self._subproblems(scaling, membership)

        def kept_value(point: Point) -> float:
            if plan and self.form is Form.PROX and not analysis.compositions.cuts:
                return plan.value(point.z)
            return float(kept.value(point)[0]) if self.arranged.held else 0.0

        unrelaxed = None
        if self.form is Form.RELAXED:
            strict = plan_in(Form.WHOLE, analysis, self.path, self.options)
            unrelaxed = Formulation(strict, self.clock, self._near).model
        guiding = parts.rough or parts.convex or not parts.terms
        relaxable = guiding and not (parts.smooth or analysis.is_convex)
        model = Model(
            kept=kept_value,
            linearised=self.arranged.linearised,
            constraints=self.rows.constraints,
            subproblem=subproblem,
            projection=projection,
            method=self.plan.method,
            restoration=self.plan.restoration,
            set_violation=membership,
            scaling=scaling,
            clock=self.clock,
            constant=float(parts.affine.offset[0]),
            curved=curved,
            convex_part=compiler.assemble(1, bent, self.arranged.slope) if relaxable else None,
            terms=(kept, self.arranged.linearised),
            kinked=self._kinked([parts, *self.rows.kinked]),
            products=compiler.products,
            convex=analysis.is_convex,
            has_domain=analysis.has_domain,
            denominators=self._denominators(),
            unrelaxed=unrelaxed,
            facets=lambda: self._facets,
        )
        return with_elastic_mode(with_kinks_held(model, analysis, self.path, self.rows, bent))

    def multipliers(self, solution: Solution) -> dict[Item, Array]:
        """Return the flat multipliers of the constraints outside C, for them as written."""
        return self.rows.multipliers(solution.multipliers)

    def duals(self, solution: Solution) -> dict[int, Array]:
        """Return all multipliers, by position in the analysis's items."""
        of_sets, duals = solution.minimiser.set_duals(), self.multipliers(solution)
        duals |= {item: of_sets[key] for item, key in self.path.sets.items() if key in of_sets}
        for item in [item for item in duals if item.gauge is not None]:
            dual = cone_dual(item, duals.pop(item), of_sets, self.compiler, solution.point)
            duals |= {} if dual is None else {item: dual}
        return {k: duals[item] for k, item in enumerate(self.analysis.items) if item in duals}

    def _scaling(self, curved: Any) -> Scaling:
        compiler, parts, plan = self.compiler, self.analysis.objective, self.path.plan
        blocks = self.rows.constraints.blocks
        constraints = [(block.function, ~np.asarray(block.two_sided)) for block in blocks]
        sets = islice(self.path.sets, _MOST_SETS)
        constraints += [
            (compiler.function(i.expr), np.asarray(i.kind == "inequality")) for i in sets
        ]
        functions: list[Any] = [function for function, _ in constraints]
        constraints = _without_rounded_zeros(constraints, self.bounds)
        rivals = (
            compiler.assemble(1, parts.rough + parts.convex),
            compiler.assemble(1, parts.concave + parts.smooth, self.arranged.slope),
        )
        metric, owned = np.ones(compiler.layout.size), compiler.layout.slices.values()
        starts = np.array([own.start for own in owned if own.stop > own.start], dtype=int)
        shaping = [block.function for block in blocks if block.shape is not Shape.CONCAVE]
        shaping += [curved] if curved else []
        maps = list(dict.fromkeys(m for f in shaping for m in f.inner()))

        @cache
        def balancing() -> Array:
            more = [m for f in (*rivals, *functions) for m in ([f] if f.is_affine else f.inner())]
            return equilibrating_metric(list(dict.fromkeys(maps + more)), metric.size)

        fit = (
            plan.metric if plan is not None and self.form in (Form.PROX, Form.CONIC) else np.asarray
        )
        if self.options.accelerate:
            # With no first-order steps to precondition, the metric only has to tell the units.
            first_order = self.form is Form.PROX
            metric = fit(diagonal_metric(maps, metric.size) if first_order else balancing())
        scaling = read_scaling(constraints, rivals, self.bounds, metric, starts, balancing)
        if self._near is not None:
            return scaling.fitted_to(self._near, fit(scaling.strides(self._near) ** -2))
        return scaling

    def _subproblems(self, scaling: Scaling, in_c: Membership) -> tuple[Subproblem, Subproblem]:
        """Return the subproblem, and the same with no P1."""
        plan, metric, options, clock = self.path.plan, scaling.metric, self.options, self.clock
        if self.form is Form.PROX:
            assert plan is not None
            left = set(plan.left_constraints)
            rows = self.arranged.rows_of(
                [item for item, key in self.path.sets.items() if key in left]
            )
            with_p1 = ProxSubproblem(plan, plan, rows, metric, clock, in_c)
            return with_p1, ProxSubproblem(plan, Projection(plan), rows, metric, clock, in_c)
        if self.form is Form.QUADRATIC:
            return self._quadratic(), self._quadratic()
        if self.form is Form.SPLITTING:
            return self._splitting(scaling, in_c)
        project = None
        if plan is not None and not plan.left_constraints:
            project = partial(plan.project, step=1 / plan.metric(metric))
        setup = ConicSetup(
            self.arranged.polyhedron,
            self.bounds,
            in_c,
            scaling.length,
            scaling.probes[0].z,
            options.solver,
            options.solver_opts,
            clock,
            project,
        )
        # After a stall the steps only refine, and the proximal term keeps them near the point.
        unlimited = options.accelerate and options.beta_max is None and self._near is None
        whole = self.plan.method.whole and unlimited
        conic = ConicSubproblem(self.arranged.conic_parts, replace(setup, whole=whole), metric)
        if self.plan.restoration.solver is Solver.QP:
            return conic, self._quadratic()
        flat = replace(self.arranged.conic_parts, objective=())
        return conic, ConicSubproblem(flat, setup, metric) if self.arranged.held or whole else conic

    def _splitting(self, scaling: Scaling, in_c: Membership) -> tuple[Subproblem, Subproblem]:
        plan, lifted, size = self.path.splitting, self.rows.lifted, scaling.metric.size
        assert plan is not None
        kept, tolerance = (
            self.compiler.assemble(1, self.arranged.held),
            self.options.settings(size).aim,
        )
        constant = float(self.analysis.objective.affine.offset[0])
        # An exact tie may be a kink of P2 too, whose subgradient there shows no way down.
        ties = not self._kinked([self.analysis.objective])
        setup = SplittingSetup(
            kept, self.arranged.linearised, constant, in_c, scaling, tolerance, self.clock, ties
        )
        losses: list[Any] = [block.function for block in self.rows.constraints.blocks]
        held = self.options.accelerate and holds_majorants(self.arranged)
        majorised = plan.with_budgets(losses) if held else None
        whole = SplittingSubproblem(plan.program(lifted), setup, majorised)
        if not lifted and (exact := plan.exact_projection) is not None:
            left = set(exact.left_constraints)
            rows = self.arranged.rows_of(
                [item for item, key in self.path.sets.items() if key in left]
            )
            metric = exact.metric(scaling.metric)
            return whole, ProxSubproblem(exact, Projection(exact), rows, metric, self.clock, in_c)
        flat = replace(setup, kept=Zero(size), rest=Zero(size), constant=0.0)
        return whole, SplittingSubproblem(plan.projection(lifted), flat)

    def _quadratic(self) -> QuadraticSubproblem:
        return QuadraticSubproblem(self.arranged.affine_rows, self.bounds, self.clock)

    @cached_property
    def _facets(self) -> Facets | None:
        if any(product.matrix_free for product in self.compiler.products):
            return None
        split, rows = self._quadratic(), self.arranged.affine_rows
        general = split.matrix, rows.offset[split.general], rows.equality[split.general]
        return Facets(split.limits[0], split.limits[1], *general)

    def _kinked(self, everything: list[CurvatureParts]) -> list[Function]:
        traits = self.analysis.splitter.traits
        functions = [
            self.compiler.assemble(parts.affine.size, terms)
            for parts in everything
            if (terms := [term for term in parts.concave if not traits(term.expr).smooth])
        ]
        # With all of them convex, one atom's jump in slope cannot cancel another's.
        inside = [
            self.compiler.function(-atom if atom.is_atom_concave() else atom)
            for atom in self.analysis.compositions.linearised
        ]
        return [self.compiler.stack(group) for group in (functions, inside) if group]

    def _denominators(self) -> Function | None:
        splits = [
            self.analysis.objective,
            *(item.parts for item in self.arranged.items if item.parts),
        ]
        done: set[int] = set()
        found = []
        for term in (term for parts in splits for term in parts.smooth):
            for node in list(walk(term.expr, done)):
                done.add(id(node))
                below = node.args[1] if isinstance(node, DivExpression) else None
                if not (below is None or self.compiler.is_constant(below) or below.is_complex()):
                    found.append(self.compiler.function(below))
        return self.compiler.stack(found) if found else None


def _without_rounded_zeros(
    constraints: list[tuple[Any, Array]], bounds: tuple[Array, Array]
) -> list[tuple[Any, Array]]:
    """Drop the equalities whose constants are all rounded zeros, if other data tells the units."""

    def is_homogeneous(function: Any, inequality: Array) -> bool:
        if inequality.any() or not function.is_affine or not function.offset.any():
            return False
        if not is_rounded_zero(function.offset, np.inf).all():  # this needs no look at the matrix
            return False
        return bool(
            is_rounded_zero(function.offset, np.sqrt(function.column_squares().max())).all()
        )

    rest = [pair for pair in constraints if not is_homogeneous(*pair)]
    if len(rest) == len(constraints):
        return constraints
    others = np.concatenate([*bounds, *(f.offset for f, _ in rest if f.is_affine)])
    return constraints if is_rounded_zero(others[np.isfinite(others)], 1.0).all() else rest
