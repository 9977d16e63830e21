"""The one place that chooses how a model is solved, from its structure and its estimated work."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxpy_fpa.compat import internals
from cvxpy_fpa.errors import OptionError
from cvxpy_fpa.frontend import work
from cvxpy_fpa.frontend.arrangement import Arrangement
from cvxpy_fpa.frontend.model import Analysis
from cvxpy_fpa.frontend.path import Path, choose_path
from cvxpy_fpa.frontend.roles import Role
from cvxpy_fpa.frontend.rows import Form, convex_side
from cvxpy_fpa.frontend.splitting_plan import SplittingPlan
from cvxpy_fpa.options import ESQM, FPA, Options
from cvxpy_fpa.prox import NoProx
from cvxpy_fpa.solver.constraints import Shape
from cvxpy_fpa.solver.method import Accelerator, Hessian, Method, Retraction, Solver

_SOLVERS = {Form.PROX: Solver.PROX, Form.QUADRATIC: Solver.QP, Form.SPLITTING: Solver.ADMM}


@dataclass(frozen=True, eq=False)
class Plan:
    """How a model is solved.

    Attributes
    ----------
    arrangement : Arrangement
        What the subproblem holds, and what it linearises.
    method, restoration : Method
        The loop's parts, and those for a model with the same constraints and no objective.
    fallback_form : Form or None
        The form of the one plan that takes over if this one stalls.
    patience : float
        The accelerator's steps that cost as much as that plan's solve.
    """

    arrangement: Arrangement
    options: Options
    method: Method
    restoration: Method
    fallback_form: Form | None
    patience: float

    @property
    def form(self) -> Form:
        return self.arrangement.form

    @property
    def path(self) -> Path:
        return self.arrangement.path

    @property
    def name(self) -> str:
        """``"prox"``, ``"splitting"`` or ``"conic"``. A QP goes by its path's name."""
        return "conic" if self.method.solver is Solver.CONIC else self.path.name

    @cached_property
    def fallback(self) -> Plan | None:
        if self.fallback_form is None:
            return None
        analysis, path = self.arrangement.analysis, self.path.otherwise or self.path
        return plan_in(self.fallback_form, analysis, path, self.options)

    def summary(self, algorithm: str) -> dict[str, str | None]:
        """Return the choices in words. ESQM takes only the subproblem from a plan."""
        method, rows = self.method, self.arrangement.rows.constraints
        if algorithm == ESQM:
            unused = dict.fromkeys(("hessian", "retraction", "accelerator"), "none")
            return {"subproblem": self.form.value, **unused, "fallback": None}
        return {
            "subproblem": self.form.value,
            "hessian": method.hessian.value,
            "retraction": method.retraction.value if rows.size and not method.whole else "none",
            "accelerator": method.accelerator.value,
            "fallback": self.fallback_form and self.fallback_form.value,
        }


def applicable(analysis: Analysis, options: Options, algorithm: str) -> tuple[Options, str]:
    """Return what runs: none of the paper's three algorithms takes a nonaffine equality."""
    if analysis.with_role(Role.EQUALITY):
        return replace(options, accelerate=True, slater=None), FPA
    return options, algorithm


def make_plan(analysis: Analysis, options: Options) -> Plan:
    """Return the plan for a solve with these options, or raise ``OptionError``."""
    path = _path(analysis, options)
    quadratic = None if path.splitting else _as_quadratic(analysis, path, options)
    if path.splitting is not None:
        form = Form.SPLITTING
    elif quadratic is not None and _prefers_newton_steps(quadratic):
        form = Form.QUADRATIC
    elif path.name == "prox":
        form = Form.PROX
    else:
        form = Form.WHOLE if _holds_all_convex_parts(analysis, options) else Form.CONIC
    arranged = quadratic if quadratic and form is Form.QUADRATIC else None
    arranged = arranged or Arrangement(analysis, path, form)
    fallback, patience = _fallback(arranged, quadratic, options)
    return Plan(arranged, options, *_methods(arranged, options), fallback, patience)


def plan_in(form: Form, analysis: Analysis, path: Path, options: Options) -> Plan:
    """Return the plan with a given form of the subproblem, and no fallback."""
    path = _with_smooth_domains_as_rows(path) if form is Form.QUADRATIC else path
    arranged = Arrangement(analysis, path, form)
    return Plan(arranged, options, *_methods(arranged, options), None, np.inf)


def whole_plan(plan: Plan) -> Plan | None:
    """Return the plan that holds every convex part, if that is another one and within the limit."""
    analysis, path = plan.arrangement.analysis, plan.path.otherwise or plan.path
    if plan.form is Form.WHOLE or not _can_hold_all(analysis, plan.options, np.inf):
        return None
    return plan_in(Form.WHOLE, analysis, path, plan.options)


def check_size(plan: Plan) -> None:
    """Raise ``OptionError`` if the plan's conic subproblem is above ``conic_limit``."""
    options = plan.options
    if plan.method.solver is not Solver.CONIC:
        return
    if (size := work.conic_entries(plan.arrangement, options.solver)) > options.conic_limit:
        raise OptionError(
            f"The conic subproblem is too large: about {size:.1e} entries, above "
            f"conic_limit={options.conic_limit:.0e}. The conic path is used because "
            f"{plan.path.reason}. Rewrite the model for the prox path (see analyze), or pass "
            "conic_limit=math.inf to solve it anyway."
        )


def _path(analysis: Analysis, options: Options) -> Path:
    """Return the prox or the splitting that fits and pays, or the obstacle to both."""
    asked = options.subproblem
    if asked == "auto" and not options.keep and work.is_small_general_qp(analysis):
        sets = {item: item.as_set() for item in analysis.with_role(Role.AFFINE)}
        return Path("conic", work.GENERAL_QP, sets)
    path = choose_path(analysis, "auto" if asked == "splitting" else asked, options.keep)
    if not analysis.layout.size or asked in ("prox", "conic"):
        return path
    if path.name == "prox" and (obstacle := work.against_the_prox(analysis, path)):
        path = replace(path, name="conic", reason=obstacle)
    reason: str | None = 'subproblem="splitting" was asked for'
    if asked == "auto" and not (reason := work.for_splitting(analysis, path, options)):
        return path
    try:
        splitting = SplittingPlan(analysis, path.sets, smooth_too=options.accelerate)
    except NoProx as obstacle:
        if asked == "auto":
            return path
        raise OptionError(
            f'subproblem="splitting" does not fit: {obstacle}. Use subproblem="auto", or add '
            "a routine with register_prox."
        ) from None
    if asked == "auto":
        if not work.for_splitting(analysis, path, options, splitting):
            return path
        if reason is work.LARGE_AND_SPARSE and (shape := work.band(splitting, options.conic_limit)):
            return replace(path, reason=f"{path.reason}, and its matrix is {shape}")
        reason = reason if path.name == "prox" else f"{path.reason}, and {reason}"
    return Path("splitting", str(reason), splitting.sets, splitting=splitting, otherwise=path)


def _with_smooth_domains_as_rows(path: Path) -> Path:
    sets = {
        item: key
        for item, key in path.sets.items()
        if item.source is not None or not item.parts or item.parts.rough or item.role is Role.AFFINE
    }
    return replace(path, sets=sets)


def _as_quadratic(analysis: Analysis, path: Path, options: Options) -> Arrangement | None:
    """Return the arrangement for Newton steps, if the model is smooth and they can be afforded."""
    own_solver = options.solver != "CLARABEL" or options.solver_opts
    if options.subproblem == "conic" or (path.name == "conic" and own_solver):
        return None
    smooth = not (analysis.objective.rough or analysis.compositions.cuts)
    if not (options.accelerate and analysis.layout.size and smooth):
        return None
    arranged = Arrangement(analysis, _with_smooth_domains_as_rows(path), Form.QUADRATIC)
    affordable = _is_polyhedral(arranged) and work.newton_step(arranged) <= work.DEAREST_STEP
    return arranged if affordable else None


def _is_polyhedral(arranged: Arrangement) -> bool:
    """Whether a projection on the linearised constraints is a quadratic program."""
    plain_rows = not (arranged.rows.lifted or arranged.rows.composed)
    return plain_rows and all(item.role is Role.AFFINE for item in arranged.path.sets)


def _prefers_newton_steps(quadratic: Arrangement) -> bool:
    if work.newton_step(quadratic) > work.CHEAP_STEP:
        return False
    if quadratic.path.name == "conic":
        return not quadratic.analysis.is_convex
    # A large model is often well conditioned, and then first-order steps need no factorisation.
    # But a prox solves for each multiplier, and a sparse nonconvex model has many.
    small = work.dense_step(quadratic.compiler.layout.size) <= work.CHEAP_STEP
    return small or not quadratic.rows.constraints.has_convex_majorants


def _can_hold_all(analysis: Analysis, options: Options, limit: float) -> bool:
    size = work.whole_conic_entries(analysis, options.solver)
    return internals.takes_cones(options.solver) and size <= min(limit, options.conic_limit)


def _holds_all_convex_parts(analysis: Analysis, options: Options) -> bool:
    """Whether to give the conic solver the smooth convex parts too, and not linearise them.

    A convex model is then one solve. Only dense data in smooth terms makes that the slower way.
    """
    once = analysis.is_convex and not work.dense_entries(analysis) > work.SMALL_PROGRAM
    limit = np.inf if once else work.SMALL_PROGRAM
    return options.accelerate and _can_hold_all(analysis, options, limit)


def _fallback(
    arranged: Arrangement, quadratic: Arrangement | None, options: Options
) -> tuple[Form | None, float]:
    """Return the form that takes over from a stall, and the patience before it does."""
    analysis, form = arranged.analysis, arranged.form
    if options.subproblem == "splitting" or not options.accelerate:
        return None, np.inf
    if quadratic is not None and form is not Form.QUADRATIC:
        return Form.QUADRATIC, work.SLOW_RUN * max(1, work.newton_step(quadratic) / work.CHEAP_STEP)
    # Every other form linearises an equality's kink, which is the likeliest cause of a stall.
    kinked = any(convex_side(item, analysis) for item in arranged.items)
    if form is Form.QUADRATIC and not (analysis.is_convex or kinked):
        return None, np.inf  # a conic solver would take the same steps, less accurately
    if options.subproblem == "prox" or not _can_hold_all(analysis, options, work.LARGE_PROGRAM):
        return None, np.inf
    holds_more = arranged.curved or arranged.items or analysis.with_long_norms
    if not kinked and (form is Form.WHOLE or form is Form.CONIC and not holds_more):
        return None, np.inf
    # Conic steps that linearise all the curvature are no better than first-order ones.
    patient = analysis.objective.smooth and not arranged.items
    patience = np.inf if patient else work.conic_solve_in_steps(analysis, form)
    return Form.RELAXED if kinked else Form.WHOLE, patience


def _methods(arranged: Arrangement, options: Options) -> tuple[Method, Method]:
    """Return the parts for the model, and for its constraints alone."""
    rows, splitting = arranged.rows.constraints, arranged.path.splitting
    solver = projector = _SOLVERS.get(arranged.form, Solver.CONIC)
    affine_rows = all(block.linearised.is_affine for block in rows.blocks)
    convex = arranged.analysis.is_convex and solver in (Solver.CONIC, Solver.ADMM)
    whole = convex and affine_rows and arranged.linearised.is_affine
    if solver is Solver.CONIC and not whole and _is_polyhedral(arranged):
        cheap = work.newton_step(arranged, curvature=False) <= work.CHEAP_STEP
        projector = Solver.QP if cheap else projector
    elif splitting is not None and not arranged.rows.lifted and splitting.exact_projection:
        projector = Solver.PROX
    method = _parts(solver, arranged, objective=True, whole=whole)
    if not options.accelerate:
        method = Method(solver, Hessian.NONE, Retraction.SLATER, Accelerator.NONE, whole)
    return method, _parts(projector, arranged, objective=False, whole=False)


def _parts(solver: Solver, arranged: Arrangement, objective: bool, whole: bool) -> Method:
    rows = arranged.rows.constraints
    # Moving balls keep a prox's zeros. Only Newton's method reaches an equality.
    first_order = solver in (Solver.PROX, Solver.ADMM)
    balls = first_order and not rows.equality.any()
    retraction = Retraction.MOVING_BALLS if balls else Retraction.NEWTON
    if whole and solver is Solver.CONIC:
        return Method(solver, Hessian.NONE, retraction, Accelerator.NONE, whole)
    if arranged.form is Form.QUADRATIC or (
        not first_order and work.hessian(arranged, objective) <= work.CHEAP_STEP
    ):
        return Method(solver, Hessian.EXACT, retraction, Accelerator.EXTRAPOLATION)
    # Where nothing limits the step size, there is nothing for momentum to gain.
    straight = rows.shapes <= {Shape.CONCAVE} or (objective and holds_majorants(arranged))
    idle = solver is Solver.ADMM and objective and straight and not arranged.curved
    accelerator = Accelerator.NONE if idle else Accelerator.PROXIMAL_GRADIENT
    return Method(solver, Hessian.NONE, retraction, accelerator, whole)


def holds_majorants(arranged: Arrangement) -> bool:
    """Whether splitting can hold each row's quadratic majorant, and need not linearise it."""
    shapes = arranged.rows.constraints.shapes
    return shapes == {Shape.LOSS} and not arranged.analysis.compositions.cuts
