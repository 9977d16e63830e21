"""The choice between the prox path and the conic path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import cvxpy as cp

from cvxpy_fpa.derivatives import Term
from cvxpy_fpa.errors import OptionError, quote
from cvxpy_fpa.frontend.model import Analysis
from cvxpy_fpa.frontend.roles import Item, Role
from cvxpy_fpa.frontend.splitting_plan import SplittingPlan
from cvxpy_fpa.prox import NoProx, ProxPlan, SetConstraint, match_prox

MANY_BALLS = 10


@dataclass(frozen=True)
class Path:
    """How the subproblem is solved.

    Attributes
    ----------
    name : str
        ``"prox"``, ``"splitting"`` or ``"conic"``.
    reason : str
        The prox that fits, or the obstacle to one.
    sets : dict
        The items in C, each with its key in ``plan``.
    plan : ProxPlan or None
        Present whenever a prox fits, even if the user chose the conic path.
    splitting : SplittingPlan or None
        Present on the splitting path, where ``otherwise`` is the path that may take over.
    """

    name: str
    reason: str
    sets: dict[Item, SetConstraint] = field(default_factory=dict)
    plan: ProxPlan | None = None
    splitting: SplittingPlan | None = None
    otherwise: Path | None = None

    @property
    def is_empty(self) -> bool:
        """Whether matching a prox showed that C holds no point."""
        return self.plan is not None and self.plan.empty


def choose_path(
    analysis: Analysis, subproblem: str = "auto", keep: Sequence[cp.Constraint] = ()
) -> Path:
    """Return the path for the options ``subproblem`` and ``keep``, or raise ``OptionError``."""
    sets = {item: item.as_set() for item in analysis.with_role(Role.AFFINE, Role.SET)}
    sets |= {item: item.as_set() for item in _kept(analysis, keep)}
    path = _match(analysis, sets, subproblem)
    if subproblem == "prox" and path.name != "prox":
        raise OptionError(
            f'subproblem="prox" does not fit: {path.reason}. Use subproblem="auto", or add a '
            "routine with register_prox."
        )
    return path


def _kept(analysis: Analysis, keep: Sequence[cp.Constraint]) -> list[Item]:
    by_source = {id(item.source): item for item in analysis.items} if keep else {}
    items = []
    for constraint in keep:
        item = by_source.get(id(constraint))
        if item is None:
            raise OptionError(
                f"keep lists {quote(constraint)}, which is not one of the problem's constraints. "
                "Pass the same object that the Problem was given."
            )
        if item.role not in (Role.AFFINE, Role.SET, Role.CONVEX):
            raise OptionError(f"keep lists {quote(constraint)}, which is not convex. Leave it out.")
        items.append(item)
    return items


def _match(analysis: Analysis, sets: dict[Item, SetConstraint], subproblem: str) -> Path:
    for item in analysis.with_role(Role.DIFFERENCE, Role.SMOOTH):
        if item.parts is not None and item.parts.rough:
            atom = quote(item.parts.rough[0].expr)
            return Path("conic", f"{item.label} has the nonsmooth convex part {atom}", sets)

    compositions = analysis.compositions
    if cuts := compositions.row_cuts:
        return Path("conic", f"a constraint has the kinks of {quote(cuts[0].atom)}", sets)
    for cut in (cut for cut in compositions.cuts if cut.ties):
        return Path("conic", f"{quote(cut.atom)} has a nonaffine argument", sets)

    for item in analysis.with_role(Role.EQUALITY):
        if kinks := polyhedral_kinks(item, analysis):
            return Path("conic", f"{item.label} has the kinks of {quote(kinks[0].expr)}", sets)

    # Many balls on slices of the variables, such as the paper's group ball, are best projected on.
    balls = [item for item in analysis.with_role(Role.CONVEX) if _is_simple_ball(analysis, item)]
    if len(balls) <= MANY_BALLS:
        balls = [item for item in balls if item.expr.size > 1]
    choices = [sets | {item: item.as_set() for item in balls if item not in sets}] if balls else []
    objective = analysis.objective
    rough = objective.rough + compositions.objective.sample_terms()
    for choice in (*choices, sets):
        try:
            plan = match_prox(analysis.compiler, rough, objective.convex, list(choice.values()))
        except NoProx as error:
            obstacle = str(error)
            continue
        if subproblem == "conic" and analysis.layout.size:
            return Path("conic", 'subproblem="conic" was asked for', choice, plan)
        return Path("prox", plan.description, choice, plan)
    return Path("conic", obstacle, sets)


def polyhedral_kinks(item: Item, analysis: Analysis) -> list[Term]:
    """Return the piecewise linear terms of a real equality."""
    if item.parts is None or item.expr.is_complex():
        return []
    terms = item.parts.rough + item.parts.concave
    rough = [t for t in terms if not analysis.splitter.traits(t.expr).smooth]
    return [term for term in rough if term.expr.is_pwl() and not term.expr.args[0].is_complex()]


def _is_simple_ball(analysis: Analysis, item: Item) -> bool:
    if item.balls is None:
        return False
    return analysis.compiler.function(item.balls.term.expr.args[0]).gather() is not None
