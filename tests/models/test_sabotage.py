"""With the line search, the retraction or the certificate broken, the suite's checks object."""

from itertools import islice

import cvxpy as cp
import pytest
from support.descent import ROUNDING, assert_descends, assert_never_rises
from support.random_disguises import DisguisedRecipe
from support.random_recipes import Recipe
from support.referee import judge
from support.referee_disguises import HELD, judge_disguised

from cvxpy_fpa.solver import retraction
from cvxpy_fpa.solver.certificate import Certificate
from cvxpy_fpa.solver.step_size import StepSize


def accept_every_step(patch):
    honest = StepSize.accepts
    patch.setattr(
        StepSize,
        "accepts",
        lambda self, solution, step: honest(self, solution, step) or step is not None,
    )


def cut_the_segment_short(share):
    def sabotage(patch):
        honest = retraction.first_feasible

        def too_early(constraints, u, anchor, *rest):
            found = honest(constraints, u, anchor, *rest)
            return found and (u.towards(anchor, share * found[1]), share * found[1])

        patch.setattr(retraction, "first_feasible", too_early)

    return sabotage


def cut_newtons_method_short(share):
    def sabotage(patch):
        honest = retraction.restore

        def too_early(model, x, *rest):
            found = honest(model, x, *rest)
            return found and x.towards(found, share)

        patch.setattr(retraction, "restore", too_early)

    return sabotage


def certify_every_point(patch):
    patch.setattr(
        "cvxpy_fpa.solver.termination.certify", lambda *args, **kwargs: Certificate(0.0, True, True)
    )
    patch.setattr("cvxpy_fpa.solver.descent.fresh_step", lambda *args: None)  # its confirmation


def objection(sabotage, check, *args, **options):
    """Return what the check says while the package is broken, or nothing."""
    with pytest.MonkeyPatch.context() as patch:
        sabotage(patch)
        try:
            check(*args, **options)
        except AssertionError as error:
            return str(error)
    return ""


def caught(sabotage, words, check, recipes, **options):
    """Return the first two recipes to which the check objects in these words."""
    found = (one for one in recipes if words in objection(sabotage, check, one, **options))
    first = list(islice(found, 2))
    assert len(first) == 2, "the sabotage went unnoticed"
    return first


FIT = (("sum_squares", "tall"),)
BUDGET = {"convex": (("norm1", "shifted"),), "budgets": FIT}
LOSS = {"curved": (("lorentzian", "tall"),)}
SPHERE = {"convex": (("sum_squares", "shifted"),), "equalities": FIT}
KINKS = {"convex": (("norm1", "tall"), ("logistic", "tall")), "subtracted": (("norm2", "shifted"),)}
PAPER, SPLITTING = {"accelerate": False}, {"subproblem": "splitting"}
SABOTAGES = {
    "line search": (accept_every_step, LOSS, {}, "the objective rose"),
    "the paper's line search": (accept_every_step, LOSS, PAPER, "the objective rose"),
    "segment skipped": (cut_the_segment_short(0), BUDGET, {}, "is infeasible"),
    "segment nearly done": (cut_the_segment_short(0.999), BUDGET, {}, "is infeasible"),
    "the paper's segment nearly done": (
        cut_the_segment_short(0.999),
        BUDGET,
        PAPER,
        "is infeasible",
    ),
    "Newton skipped": (cut_newtons_method_short(0), SPHERE, {}, "is infeasible"),
    "Newton nearly done": (cut_newtons_method_short(0.999), SPHERE, {}, "is infeasible"),
    "certificate": (certify_every_point, LOSS, {}, "optimal, but"),
    "certificate with splitting": (certify_every_point, KINKS, SPLITTING, "optimal, but"),
}


@pytest.mark.parametrize("name", SABOTAGES)
def test_the_referee_notices(name, monkeypatch):
    monkeypatch.setattr("support.referee.ITERATIONS", 500)  # a broken run may never end
    sabotage, parts, options, words = SABOTAGES[name]
    recipes = (Recipe(((5,),), seed, **parts) for seed in range(20))
    # The referee's thresholds are for this tolerance, which is not the paper's default.
    for one in caught(sabotage, words, judge, recipes, tol=1e-5, **options):
        assert judge(one, tol=1e-5, **options)[0].endswith(": optimal")


def test_the_referee_of_disguises_notices_a_broken_certificate():
    parts = {"convex": KINKS["convex"], "budgets": (("exp", "tall"),), "path": "splitting"}
    recipes = (
        DisguisedRecipe(((5,),), seed, **parts, disguise="idle row", size=1e9) for seed in range(20)
    )
    for one in caught(certify_every_point, "false optimal", judge_disguised, recipes):
        assert judge_disguised(one) == [HELD]


@pytest.mark.parametrize("sign", [1, -1], ids=["minimise", "maximise"])
@pytest.mark.parametrize("hidden", [False, True], ids=["reported", "hidden by the report"])
def test_the_check_of_descent_notices_a_broken_line_search(sign, hidden):
    def descends():
        x, seen = cp.Variable(2, value=[-1.2, 1]), []
        valley = cp.square(1 - x[0]) + 100 * cp.square(x[1] - cp.square(x[0]))
        problem = cp.Problem(cp.Minimize(valley) if sign > 0 else cp.Maximize(-valley))
        problem.solve(method="fpa_retract", callback=seen.append, max_iter=3, **PAPER)
        for iterate in seen if hidden else ():
            iterate.objective = seen[0].objective
        assert_descends(problem, seen)

    descends()
    assert "the objective rose" in objection(accept_every_step, descends)


def test_only_rounding_is_forgiven():
    assert_never_rises([2, 1, 1 + ROUNDING], lambda k: 2)
    with pytest.raises(AssertionError, match="rose by 1.0e-13 at iterate 3"):
        assert_never_rises([2, 0, 1e-13], lambda k: 2)
