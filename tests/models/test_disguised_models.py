"""No disguise makes an answer false. ``FPA_SEED`` chooses other models."""

import os
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from support.random_disguises import FAMILIES, DisguisedModel, DisguisedRecipe, disguised_recipe
from support.referee_disguises import (
    HELD,
    WEAK,
    check_optimum,
    judge_answer,
    judge_disguised,
    plain_answer,
)
from support.referee_runner import count, main, table, verdict

SEED, EACH = int(os.environ.get("FPA_SEED", "0")), 12
DISGUISES = [name for members, _, _ in FAMILIES.values() for name in members]


@pytest.mark.parametrize("family", FAMILIES)
def test_disguised_models_keep_their_promises(family):
    numbers = range(list(FAMILIES).index(family), EACH * len(FAMILIES), len(FAMILIES))
    verdicts = [verdict(SEED, number, kind="disguised") for number in numbers]
    counts = count(verdicts)
    print(table(counts))
    failures = [one.failure for one in verdicts if one.failure]
    assert not failures, "\n".join(failures)
    # Weak statuses are honest, but a sample that is full of them would test nothing.
    assert counts[HELD] > counts[WEAK]


RARE = {
    "a bound of 1e7 before the first point": disguised_recipe(0, 114),
    "a far square on the default path": disguised_recipe(0, 145),
    "shifted exponentials": disguised_recipe(0, 163),
    "a costly bound with splitting": disguised_recipe(0, 282),
    "uneven columns without acceleration": disguised_recipe(0, 485),
    "a box of 1e20 with splitting": replace(
        disguised_recipe(0, 328), disguise="idle box", size=1e20
    ),
    "a box of 1e20 on the conic path": replace(
        disguised_recipe(0, 488), disguise="idle box", size=1e20
    ),
}


@pytest.mark.parametrize("name", RARE)
def test_disguises_that_few_seeds_draw(name):
    assert judge_disguised(RARE[name])[0] in (HELD, WEAK)


@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_disguise_leaves_the_plain_model_as_it_is(disguise):
    recipes = (disguised_recipe(1, number) for number in range(1000))
    drawn = next(one for one in recipes if one.disguise == disguise)
    model = DisguisedModel(drawn)
    plain = DisguisedModel(replace(drawn, disguise="", shift=0.0, units=()))
    z = model.hidden
    for one in (model, plain):
        one.move_to(z)
        assert one.point() == pytest.approx(z, abs=1e-9)
    for t in model.far_cost.variables():
        t.value = drawn.size
    assert model.far_cost.value == model.least_far_cost
    assert all(row.value() for row in model.idle + model.far_rows)
    value = model.problem.objective.value / model.unit - model.least_far_cost
    assert value == pytest.approx(plain.problem.objective.value / plain.unit)
    assert model.tidy.value(z) == plain.tidy.value(z)
    for ours, theirs in zip(model.tidy.rows, plain.tidy.rows, strict=True):
        rows = ours.constraint.expr.value / ours.unit
        assert np.ravel(rows) == pytest.approx(theirs.value(z), abs=1e-7)


def solved_by_clarabel(disguise):
    """Return a model in a disguise too mild to trouble Clarabel, and the plain model's answer."""
    parts = {"convex": (("norm1", "shifted"),), "budgets": (("norm2", "tall"),)}
    shift = 100.0 * (disguise == "shift")
    drawn = DisguisedRecipe(
        ((5,),), 0, **parts, maximise=True, shift=shift, disguise=disguise, size=100.0
    )
    model = DisguisedModel(drawn)
    model.problem.solve(solver=cp.CLARABEL)
    return model, *plain_answer(model.tidy)


@pytest.mark.parametrize("disguise", [name for name in DISGUISES if "units" not in name])
def test_a_right_answer_holds_and_each_false_part_is_refused(disguise):
    model, right, best = solved_by_clarabel(disguise)
    assert judge_answer(model, right, best) == HELD
    with pytest.raises(AssertionError, match="wrong duals"):
        judge_answer(model, right, best, dual_factor=1.5)
    for other in (cp.INFEASIBLE, cp.UNBOUNDED):
        with pytest.raises(AssertionError, match=f"false optimal: the model is {other}"):
            judge_answer(model, other, None)
    model.move_to(best + 100)
    with pytest.raises(AssertionError, match="false point"):
        judge_answer(model, right, best)
    model.move_to(0.99 * best + 0.01 * model.hidden)
    with pytest.raises(AssertionError, match="false value"):
        judge_answer(model, right, best)


def test_a_large_far_cost_excuses_no_loss_in_the_original_variables():
    model, right, best = solved_by_clarabel("costly bound")
    model.move_to(0.995 * best + 0.005 * model.hidden)
    assert model.tidy.value(model.point()) - model.tidy.value(best) < 1e-4 * model.least_far_cost
    with pytest.raises(AssertionError, match="false optimal"):
        check_optimum(model, best, leeway=1)


def test_the_command_line_counts_weak_statuses_apart(monkeypatch, capsys):
    monkeypatch.setattr("support.referee_disguises.ITERATIONS", 0)
    assert main(["--kind", "disguised", "--only", "6", "7"]) == 0
    assert "     2 weak\n" in capsys.readouterr().out
