"""The referee is sound, and has teeth: it passes right answers and fails spoilt ones."""

import signal
from dataclasses import replace
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from support import referee_checks as checks
from support.random_atoms import ATOMS
from support.random_models import RandomModel
from support.random_recipes import UNITS, Recipe, recipe
from support.referee import judge
from support.referee_runner import main, watchdog
from support.referee_solvers import slsqp_gain
from support.tidy_model import Rows, Term, TidyModel


def tidy_model(cost, terms=(), rows=(), poles=-np.inf):
    free = np.full(len(cost), np.inf)
    poles = np.full(len(cost), poles)
    return TidyModel(np.array(cost, float), -free, free, poles, list(terms), list(rows))


def plain(atom, size, weight=1.0):
    return Term(atom, np.eye(size), np.zeros(size), weight)


@pytest.mark.parametrize("name", ATOMS)
def test_twins_have_the_values_and_slopes_of_their_atoms(name):
    atom, rng = ATOMS[name], np.random.default_rng(0)
    for r in (rng.uniform(0.1, 2, 2), rng.uniform(0.1, 2, 3), rng.standard_normal(11)):
        if np.isfinite(atom.value(r)):
            x = cp.Variable(r.size, value=r)
            assert atom.value(r) == pytest.approx(atom.spell(x).value, rel=1e-12)
            slopes = [(atom.value(r + h) - atom.value(r - h)) / 2e-6 for h in 1e-6 * np.eye(r.size)]
            assert atom.gradient(r) == pytest.approx(slopes, rel=1e-6, abs=1e-7)
        else:
            assert r.min() < 0


def test_the_tidy_model_is_the_problem_in_other_units():
    for number in range(60):
        drawn = recipe(1, number)
        assert drawn == recipe(1, number) != recipe(2, number)
        model = RandomModel(replace(drawn, units=UNITS))
        tidy, z = model.tidy, model.hidden
        model.move_to(z)
        assert model.point() == pytest.approx(z)
        assert model.problem.objective.value / model.unit == pytest.approx(tidy.value(z))
        for rows in tidy.rows:
            value = np.ravel(rows.constraint.expr.value).view(float)
            assert value / rows.unit == pytest.approx(rows.value(z), rel=1e-12, abs=1e-9)
        if tidy.planted is not None:
            assert tidy.violation(tidy.planted) <= 1e-12


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_answers_of_a_conic_solver_pass():
    judged = 0
    for number in range(50):
        model = RandomModel(replace(recipe(1, number), units=()))
        if model.tidy.is_convex:
            model.problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
            if model.problem.status == cp.OPTIMAL:
                checks.check_against_clarabel(model.tidy, cp.OPTIMAL, model.point())
                judged += checks.check_critical(model.tidy, model.point(), model.duals())
    assert judged >= 8


@pytest.mark.parametrize("duals", [[1, 0], [0, 1], [0.3, 0.7]])
def test_any_subgradient_at_a_subtracted_kink_may_give_the_duals(duals):
    model = tidy_model([0, 0], [plain("max", 2, -1)], [Rows(np.eye(2), np.ones(2))])
    assert checks.check_critical(model, np.ones(2), [np.array(duals)])
    with pytest.raises(AssertionError, match="stationarity"):
        checks.check_critical(model, np.ones(2), [np.array(duals) / 2])


def test_a_saddle_with_the_value_zero_is_critical():
    assert checks.check_critical(tidy_model([0, 0], [plain("product", 2)]), np.full(2, -1e-7), [])


def test_a_point_near_a_pole_is_refuted_and_the_minimum_is_not():
    model = tidy_model([1, 2, 4], [plain("inverse_product", 3)], poles=0)
    assert checks.check_critical(model, 8**0.25 / model.cost, [])
    with pytest.raises(AssertionError, match="SLSQP gains"):
        checks.check_critical(model, np.array([1e-6, 1e3, 1e3]), [])


def test_gains_along_a_nonlinear_equality_count_and_those_off_it_do_not():
    circle = Rows(np.zeros((1, 2)), np.ones(1), [plain("sum_squares", 2)], equality=True)
    model = tidy_model([-3, -4], rows=[circle])
    best, other = np.array([0.6, 0.8]), np.array([0.8, 0.6])
    assert checks.check_critical(model, best, [np.array([2.5])])
    assert slsqp_gain(model, other) > 0.01
    with pytest.raises(AssertionError, match="convexified step gains"):
        checks.check_convexified_step(model, other)


def test_a_dual_on_a_slack_constraint_is_refuted():
    interval = Rows(np.array([[1.0], [-1.0]]), np.ones(2))
    with pytest.raises(AssertionError, match="complementarity"):
        checks.check_critical(tidy_model([0], rows=[interval]), np.zeros(1), [np.ones(2)])


def test_false_claims_of_no_solution_are_refuted():
    model = RandomModel(Recipe(((5,),), 0, equalities=(("quartic", "tall"),), sets=("box",))).tidy
    with pytest.raises(AssertionError, match="planted point"):
        checks.check_infeasible(model)
    with pytest.raises(AssertionError, match="compact"):
        checks.check_unbounded(model, [np.full(5, 1e20)] * 3)


FIT, PENALTY = (("sum_squares", "tall"),), (("norm1", "shifted"),)
CONSTRAINED = {
    "convex inequality": {"convex": PENALTY, "budgets": (("sum_squares", "tall"),)},
    "convex equality": {"convex": FIT + PENALTY, "sets": ("equality",)},
    "nonconvex inequality": {"subtracted": (("norm1", "shifted"),), "sets": ("box",)},
    "nonconvex equality": {
        "convex": FIT + PENALTY,
        "subtracted": (("norm2", "plain"),),
        "sets": ("equality",),
    },
    "nonlinear equality": {
        "convex": (("sum_squares", "shifted"),),
        "equalities": (("sum_squares", "plain"),),
    },
}


@pytest.mark.parametrize("name", CONSTRAINED)
def test_duals_times_minus_three_fail(name):
    drawn = Recipe(((5,),), 0, **CONSTRAINED[name])
    assert judge(drawn)[0] == f"{'convex' if name.startswith('convex') else 'nonconvex'}: optimal"
    with pytest.raises(AssertionError, match="wrong duals"):
        judge(drawn, dual_factor=-3)


# Nonsmooth and too large for Newton steps, so that a loose tolerance shows in the answer.
FIRST_ORDER = (
    {
        "convex": (("sum_squares", "sparse"),),
        "subtracted": (("norm_inf", "plain"),),
        "sets": ("box",),
    },
    {"convex": (("huber", "tall"),), "subtracted": (("norm1", "tall"),), "sets": ("box",)},
    {"convex": (*FIT, ("norm1", "plain")), "subtracted": (("largest", "tall"),)},
    {"convex": (*FIT, ("groups", "plain")), "subtracted": (("tv", "plain"),)},
)


def test_a_thousandfold_tolerance_fails():
    def fails_loosely(drawn):
        try:
            judge(drawn, tol=1e-2)
        except AssertionError:
            return True
        return False

    drawn = (Recipe(((70,),), seed, **parts) for seed in range(10) for parts in FIRST_ORDER)
    caught = list(islice(filter(fails_loosely, drawn), 3))
    assert len(caught) == 3
    assert [judge(one)[0] for one in caught] == ["nonconvex: optimal"] * 3


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a CPU timer")
def test_the_watchdog_ends_a_hang():
    with pytest.raises(TimeoutError), watchdog(0.01):
        while True:
            pass


def test_the_runner_reports_a_failure_and_goes_on(monkeypatch, capsys):
    def strict(drawn, time_limit):
        assert drawn != recipe(5, 8), "a false status"
        return [f"solved within {time_limit}"]

    monkeypatch.setattr("support.referee_runner.judge", strict)
    assert main(["--seed", "5", "--first", "7", "--models", "3"]) == 1
    output = capsys.readouterr().out
    assert "model 8 of seed 5: a false status" in output and repr(recipe(5, 8)) in output
    assert output.endswith("     1 FAILED\n     3 models\n     2 solved within 10\n")
    assert main(["--seed", "5", "--only", "7", "9"]) == 0
