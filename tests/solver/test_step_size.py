"""The line search alone, on a round bowl of curvature ``L``.

There a step of size ``beta`` gains ``beta * |gradient|**2 * (1 - beta * L / 2)``.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from support.front_end import model_of

from cvxpy_fpa.numerics.arrays import Point
from cvxpy_fpa.solver.accelerators.backtracking import Backtracking
from cvxpy_fpa.solver.accelerators.newton_schedule import NewtonSchedule
from cvxpy_fpa.solver.accelerators.working_set import WorkingSet
from cvxpy_fpa.solver.step_size import StepRule, StepSize
from cvxpy_fpa.solver.steps import Step
from cvxpy_fpa.solver.subproblem import Curvature

L, C = 8.0, 0.5
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
BOTTOM, START = np.array([1.0, -2, 0.5]), np.array([3.0, 1, -1])
HALVING = StepRule(C, 0, (0.5, 0.5), recovered=(1, 1), accepted=(2, 2), bounds=(1e-8, 1e8))
INTERPOLATING = StepRule(
    C, 1, (1e-3, 0.5), recovered=(0.5, 1), accepted=(1e-3, 100), bounds=(0, np.inf), idle_steps=3
)
each_rule = pytest.mark.parametrize(
    "rule", [HALVING, INTERPOLATING], ids=["halving", "interpolating"]
)


class Bowl:
    """A search on the bowl, whose variable counts in ``unit`` and whose height in ``cost``."""

    def __init__(self, rule, beta=None, unit=1.0, cost=1.0):
        height = cost * L / 2 * cp.sum_squares(TURN / unit @ cp.Variable(3) - TURN @ BOTTOM)
        problem = cp.Problem(cp.Minimize(height))
        self.model = model_of(problem, subproblem="prox", accelerate=False)
        self.step_size, self.curvature = StepSize(self.model, rule, beta), Curvature(np.ones(3))

    def search(self, z=START, retract=lambda u: u, solves=lambda beta: True):
        """Return the step sizes tried from ``z``, and the point accepted or None."""
        local, tried = self.model.linearise(Point(z)), []
        for beta in self.step_size.trials(local, self.curvature):
            tried.append(beta)
            assert len(tried) < 1000, "the search does not end"
            solution = self.model.solve(local, self.curvature, beta) if solves(beta) else None
            point = solution and retract(solution.point.z)
            step = None if point is None else Step(solution, Point(point))
            if self.step_size.accepts(solution, step):
                return tried, point
        return tried, None


@pytest.mark.parametrize(
    ("rule", "longest"),
    [(HALVING, 2 / (L + C)), (INTERPOLATING, (2 - C) / L)],
    ids=["halving", "interpolating"],
)
@pytest.mark.parametrize("share", [1e-3, 0.5, 0.999, 1.001, 1.3, 1e3])
def test_a_step_passes_exactly_if_it_gains_enough(rule, longest, share):
    tried, point = Bowl(rule, share * longest).search()
    assert tried[0] == share * longest
    assert tried[-1] <= longest < min(tried[:-1], default=np.inf)
    assert point == pytest.approx(START - tried[-1] * L * (START - BOTTOM))


def test_the_papers_rule_halves_then_keeps_then_doubles():
    bowl = Bowl(HALVING, 1.0)
    tried, point = bowl.search()
    assert tried == [1, 1 / 2, 1 / 4, 1 / 8] and point == pytest.approx(BOTTOM)
    assert bowl.search()[0] == [1 / 8]
    assert bowl.search()[0] == [1 / 4, 1 / 8]


@pytest.mark.parametrize("beta", [2.5 / L, 4 / L, 9 / L])
def test_one_rejection_leads_to_the_best_step(beta):
    tried, point = Bowl(INTERPOLATING, beta).search()
    assert tried == pytest.approx([beta, 1 / L]) and point == pytest.approx(BOTTOM)


@pytest.mark.parametrize("beta", [0.05 / L, 0.5 / L, 1.4 / L])
def test_one_success_leads_to_the_best_step(beta):
    bowl = Bowl(INTERPOLATING, beta)
    tried, point = bowl.search(bowl.search()[1])
    assert tried == pytest.approx([1 / L]) and point == pytest.approx(BOTTOM)


@pytest.mark.parametrize(("unit", "cost"), [(1e-6, 1), (1e6, 1), (1, 1e-9), (1e-4, 1e9)])
def test_other_units_change_no_step(unit, cost):
    usual, point = Bowl(INTERPOLATING).search(10 * START)
    tried, scaled = Bowl(INTERPOLATING, None, unit, cost).search(unit * 10 * START)
    assert np.multiply(tried, cost / unit**2) == pytest.approx(usual)
    assert scaled / unit == pytest.approx(point)


@pytest.mark.parametrize(("beta", "first"), [(1e-9, 0.01), (0.05, 0.05), (1e9, 0.1)])
def test_the_first_trial_keeps_its_bounds(beta, first):
    assert Bowl(replace(HALVING, bounds=(0.01, 0.1)), beta).search()[0] == [first]


def test_the_search_gives_up_below_its_smallest_step():
    assert Bowl(replace(HALVING, smallest=0.3), 1.0).search() == ([1, 0.5], None)


@each_rule
@pytest.mark.parametrize("rise", [1, 1e-6, 1e-12])
def test_a_retracted_point_that_rises_never_passes(rule, rise):
    higher = START + rise * (START - BOTTOM)
    assert Bowl(rule, 1 / L).search(retract=lambda u: higher)[1] is None


@each_rule
def test_a_step_that_cannot_be_retracted_is_shortened(rule):
    def only_nearby(u):
        return u if np.linalg.norm(u - START) < 0.01 else None

    tried, point = Bowl(rule, 1 / L).search(retract=only_nearby)
    assert len(tried) > 1 and point == pytest.approx(START - tried[-1] * L * (START - BOTTOM))


@each_rule
def test_a_subproblem_that_fails_is_tried_with_shorter_steps_but_not_for_ever(rule):
    tried, point = Bowl(rule, 1 / L).search(solves=lambda beta: beta < 0.1 / L)
    assert point == pytest.approx(START - tried[-1] * L * (START - BOTTOM))
    tried, point = Bowl(rule, 1 / L).search(solves=lambda beta: False)
    assert point is None and (np.diff(tried) < 0).all()


@each_rule
def test_steps_that_gain_nothing_run_out(rule):
    bowl = Bowl(rule, 1 / L)
    passed = [bowl.search(retract=lambda u: START)[1] is not None for _ in range(6)]
    assert sum(passed) <= rule.idle_steps and not passed[-1]


@pytest.mark.parametrize("beta", [0.01 / L, 0.9 / L, 5 / L])
def test_steps_that_need_not_descend_settle_near_the_inverse_curvature(beta):
    bowl = Bowl(INTERPOLATING, beta)
    model, schedule = bowl.model, NewtonSchedule(np.inf, np.inf, 1e-6)
    search = Backtracking(model, bowl.step_size, schedule, WorkingSet(model))
    taken = [search.solve(model.linearise(Point(START)), 0.0).beta for _ in range(50)]
    # Momentum is stable below 4 / (3 L).
    assert max(taken) < 4 / 3 / L and 0.5 / L <= taken[-1] <= 1 / L
