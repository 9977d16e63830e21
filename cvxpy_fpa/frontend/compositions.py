"""Adds a model's compositions to one form of its subproblem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cvxpy_fpa.derivatives import Compiler, Function, Term
from cvxpy_fpa.derivatives.sweep import Frozen, Sized, Sweep, Swept
from cvxpy_fpa.frontend.model import Analysis
from cvxpy_fpa.frontend.path import Path
from cvxpy_fpa.frontend.rows import Rows
from cvxpy_fpa.numerics.arrays import EPSILON, Array
from cvxpy_fpa.prox.reweighting import Reweighting
from cvxpy_fpa.solver.constraints import Constraints
from cvxpy_fpa.solver.model import Model
from cvxpy_fpa.solver.subproblem import Subproblem
from cvxpy_fpa.subproblem.cone_program import ConicParts
from cvxpy_fpa.subproblem.conic_path import ConicSubproblem
from cvxpy_fpa.subproblem.prox_linear import ProxLinearSubproblem
from cvxpy_fpa.subproblem.prox_path import ProxSubproblem
from cvxpy_fpa.subproblem.reweighted import ReweightedSubproblem
from cvxpy_fpa.subproblem.splitting.path import SplittingSubproblem


def with_kinks_held(
    model: Model, analysis: Analysis, path: Path, rows: Rows, bent: list[Term]
) -> Model:
    """Return the model whose subproblem holds the convex kinks inside its compositions.

    The given one linearises them whole. ``bent`` lists its objective's terms in ``curved``.
    """
    found, compiler, parts = analysis.compositions, analysis.compiler, analysis.objective
    if not found.cuts:
        return model
    sweep, objective = Sweep(found.lifting, model.scaling.probes[1]), None
    if terms := found.objective.opened(parts.composed):
        others = [term for term in bent if not found.objective.opens(term)]
        opened = found.lifting.compiler.assemble(1, terms)
        rest = compiler.assemble(1, others + parts.concave, compiler.without_offset(parts.affine))
        objective = Swept(sweep, model.linearised, opened, rest)
        curved = Swept(sweep, model.curved, opened, compiler.assemble(1, others))
        model = replace(model, linearised=objective, curved=curved)

    def subproblem_for(objective: Swept | None) -> Subproblem:
        if isinstance(inner, ConicSubproblem):
            return _prox_linear(sweep, inner, model, rows, objective)
        assert objective is not None
        return ReweightedSubproblem(inner, _reweighing(analysis, path, rows), objective)

    inner, relaxation = model.subproblem, None
    if objective is not None and _is_penalised_fit(analysis) and not model.constraints.size:
        frozen = Frozen(objective, model.scaling.probes[1])
        relaxation = replace(
            model, linearised=frozen, curved=objective.rest, subproblem=subproblem_for(frozen)
        )
    model = replace(model, subproblem=subproblem_for(objective), relaxation=relaxation)
    if not rows.composed:
        return model

    sweep = Sweep(found.row_lifting, model.scaling.probes[1]) if objective else sweep
    blocks = list(model.constraints.blocks)
    for k, (terms, rest) in rows.composed.items():
        opened = sweep.lifting.compiler.assemble(rest.size, terms)
        swept = Swept(sweep, blocks[k].linearised, opened, rest)
        blocks[k] = replace(blocks[k], function=Sized(blocks[k].function, swept), linearised=swept)
    projection = _prox_linear(sweep, model.projection, model, rows, None)
    return replace(model, constraints=Constraints(blocks), projection=projection)


def _is_penalised_fit(analysis: Analysis) -> bool:
    """Whether the objective is convex but for rising functions of norms of affine maps."""
    parts, kinks = analysis.objective, analysis.compositions.objective
    others = parts.concave or len(kinks.opened(parts.composed)) < len(parts.smooth)
    plain = all(cut.atom.is_nonneg() and not cut.ties for cut in kinks.cuts)
    return plain and bool(parts.convex or parts.rough) and not (others or kinks.linearised)


def _reweighing(analysis: Analysis, path: Path, rows: Rows) -> Callable[[Any, Array], None]:
    """Return what gives the prox path, or splitting, other weights on the cut atoms."""
    cuts, splitting = analysis.compositions.lifting.cuts, path.splitting
    if splitting is None:
        assert path.plan is not None
        held = [cut.term(np.ones(cut.atom.size)) for cut in cuts]
        plans = Reweighting(path.plan, analysis.objective.rough, held)

        def in_the_prox(subproblem: ProxSubproblem, weights: Array) -> None:
            subproblem.plan = subproblem.prox = plans.plan(weights)

        return in_the_prox
    ends = np.cumsum([cut.atom.size for cut in cuts])[:-1]

    def in_the_program(subproblem: SplittingSubproblem, weights: Array) -> None:
        # No weight is quite zero, so that every program has the same rows.
        shares = np.split(np.maximum(weights, EPSILON * (weights.max() or EPSILON)), ends)
        terms = [cut.summand(own) for cut, own in zip(cuts, shares, strict=True)]
        kept = analysis.compiler.assemble(1, splitting.held + terms)
        subproblem.hold(splitting.reweighted(rows.lifted, terms), kept)

    return in_the_program


def _prox_linear(
    sweep: Sweep, inner: Subproblem, model: Model, rows: Rows, objective: Swept | None
) -> ProxLinearSubproblem:
    assert isinstance(inner, ConicSubproblem)
    composed = [
        (rows.constraints.slices[k], sweep.lifting.compiler.assemble(rest.size, terms))
        for k, (terms, rest) in rows.composed.items()
    ]
    parts = _restated(inner.parts, sweep.lifting.compiler)
    return ProxLinearSubproblem(
        sweep, parts, inner.setup, model.scaling, objective, composed, inner
    )


def _restated(parts: ConicParts, compiler: Compiler) -> ConicParts:
    """Return the parts for a layout with more variables at its end."""

    def widened(affine: Function | None) -> Function | None:
        return affine and compiler.linear(affine.matrix(), affine.offset)

    inequalities = [replace(rows, affine=widened(rows.affine)) for rows in parts.inequalities]
    return replace(parts, compiler=compiler, inequalities=inequalities)
