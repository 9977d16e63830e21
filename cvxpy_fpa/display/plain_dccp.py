"""``dccp`` as its users would run it, for ``compare``: no repair, and no check of its answer."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import cvxpy as cp

from cvxpy_fpa.display.terms import Weighted, linear_terms, weighted
from cvxpy_fpa.errors import ModelError, quote
from cvxpy_fpa.frontend import analyse

LIFTED_PENALTY = 2.0  # below 1, the lifted variable makes dccp's first subproblems unbounded


def prepare_dccp(problem: cp.Problem, options: Mapping[str, Any]) -> Callable[[], tuple[str, int]]:
    """Return a function that runs dccp from the variables' values: its status and iterations."""
    from dccp.problem import DCCP
    from dccp.utils import DCCPSettings

    if not (problem.objective.expr.is_convex() or problem.objective.expr.is_concave()):
        problem, options = _lifted(problem), {"tau_ini": LIFTED_PENALTY, **options}
    names = {field.name for field in fields(DCCPSettings)}
    settings = DCCPSettings(**{name: value for name, value in options.items() if name in names})
    for_solver = {"solver": cp.CLARABEL} | {k: v for k, v in options.items() if k not in names}

    def solve() -> tuple[str, int]:
        solver = DCCP(problem, settings=settings, **for_solver)
        with warnings.catch_warnings():  # as in dccp.dccp, which does not tell its iterations
            warnings.filterwarnings("ignore", "Reading from a sparse", RuntimeWarning)
            solver()
        return problem.status, solver.iter.k

    return solve


def _lifted(problem: cp.Problem) -> cp.Problem:
    """Turn ``P1 - P2``, which dccp refuses, into ``P1 - t`` with ``t <= P2``."""
    analysis = analyse(problem)
    parts = analysis.objective
    if analysis.elimination is not None:
        parts = analysis.splitter.split(analysis.elimination.objective_before)
    if parts.smooth:
        raise ModelError(f"{quote(parts.smooth[0].expr)} has no known curvature, which dccp needs.")
    p1 = _total(weighted(parts.rough + parts.convex) + linear_terms(parts.affine, analysis.layout))
    p2, t = _total(weighted(parts.concave, -1)), cp.Variable()
    t.value = p2.value
    return cp.Problem(cp.Minimize(p1 - t), [*problem.constraints, t <= p2])


def _total(terms: Sequence[Weighted]) -> cp.Expression:
    summands = (cp.sum(cp.multiply(weights.reshape(e.shape), e)) for e, weights in terms)
    return sum(summands, cp.Constant(0.0))
