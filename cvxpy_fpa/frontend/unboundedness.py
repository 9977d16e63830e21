"""The proof behind the status ``unbounded`` of a convex model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxpy_fpa.frontend import work
from cvxpy_fpa.frontend.formulation import Formulation
from cvxpy_fpa.frontend.plan import Plan, plan_in
from cvxpy_fpa.frontend.rows import Form
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.solver.subproblem import SubproblemFailure
from cvxpy_fpa.subproblem.conic_path import ConicSubproblem

CHEAP_SEARCH = 5e3  # conic entries up to which the search costs less than reading the model


def is_cheap_to_search(plan: Plan) -> bool:
    """Whether `has_improving_ray` is worth asking although nothing suggests a ray."""
    analysis = plan.arrangement.analysis
    return analysis.is_convex and work.whole_conic_entries(analysis, "CLARABEL") <= CHEAP_SEARCH


def has_improving_ray(plan: Plan, clock: Clock) -> bool:
    """Whether the model is convex, and proven unbounded if it is feasible.

    Clarabel looks for the ray whatever the ``solver`` is, since few solvers return one.
    """
    analysis, options = plan.arrangement.analysis, plan.options
    terms, affine = analysis.objective.terms, analysis.objective.affine
    if affine.is_constant and all(t.expr.is_nonneg() and (t.weights > 0).all() for t in terms):
        return False
    if np.isfinite(analysis.layout.bounds()).all():
        return False
    limit = min(work.SMALL_PROGRAM, options.conic_limit)
    if not analysis.is_convex or work.whole_conic_entries(analysis, "CLARABEL") > limit:
        return False
    options = replace(options, solver="CLARABEL", solver_opts={})
    whole = plan_in(Form.WHOLE, analysis, plan.path.otherwise or plan.path, options)
    if not whole.method.whole:
        return False
    model = Formulation(whole, clock).model
    assert isinstance(model.subproblem, ConicSubproblem)
    try:
        return model.subproblem.is_unbounded(model.linearise(model.scaling.probes[1]))
    except SubproblemFailure:
        return False
