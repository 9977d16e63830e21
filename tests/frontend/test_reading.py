"""The work of reading a model: linear in its graph, and within a clock. Nothing here is timed."""

import cProfile
import pstats

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_fpa.compat import internals
from cvxpy_fpa.frontend import Role, analyse, choose_path
from cvxpy_fpa.numerics.arrays import Point
from cvxpy_fpa.numerics.clock import Clock, OutOfTime, watching

pytestmark = pytest.mark.filterwarnings("ignore:.*too many subexpressions")


class CountingClock(Clock):
    """Runs out after a number of checks."""

    def __init__(self, allowed=np.inf):
        super().__init__()
        self.allowed, self.checks = allowed, 0

    def remaining(self):
        self.checks += 1
        return self.allowed - self.checks


def calls(function, *arguments):
    profile = cProfile.Profile()
    profile.runcall(function, *arguments)
    return pstats.Stats(profile).total_calls


def roles(analysis):
    return [item.role for item in analysis.items]


def objective_at(analysis, values):
    parts = analysis.objective
    function = analysis.compiler.assemble(1, parts.terms, parts.affine)
    return function.value(Point(analysis.layout.pack(values)))[0]


def pendulum(steps):
    angle, speed = ([cp.Variable() for _ in range(steps + 1)] for _ in range(2))
    push, motion = cp.Variable(steps), [angle[0] == 1, speed[0] == 0]
    for k in range(steps):
        motion.append(angle[k + 1] == angle[k] + 0.1 * speed[k])
        motion.append(speed[k + 1] == speed[k] + 0.1 * (push[k] - cp.nlp.sin(angle[k])))
    return cp.Problem(cp.Minimize(cp.sum_squares(push) + cp.square(angle[-1])), motion)


def separate_definitions(count):
    x, ts = cp.Variable(count), [cp.Variable(nonneg=True) for _ in range(count)]
    return cp.Problem(cp.Minimize(sum(ts)), [t == cp.exp(x[k]) for k, t in enumerate(ts)])


def shared_recurrence(steps):
    # CVXPY's Problem counts the nodes along every path, which it could not finish here.
    state = cp.Variable()
    for _ in range(steps):
        state = cp.nlp.sin(state)
        state = (state * state + state) / 2
    return internals.quiet_problem(cp.Minimize(state), [cp.Zero(state * state - 1)])


@pytest.mark.parametrize("model", [pendulum, separate_definitions, shared_recurrence])
def test_the_analysis_is_linear_in_the_graph(model):
    small, large = (calls(analyse, model(size)) for size in (10, 60))
    assert large < 7 * small


def test_a_long_shared_recurrence_has_its_value():
    analysis, expected = analyse(shared_recurrence(500)), 0.7
    for _ in range(500):
        expected = (np.sin(expected) ** 2 + np.sin(expected)) / 2
    (x,) = analysis.layout.variables
    assert objective_at(analysis, {x: 0.7}) == pytest.approx(expected, rel=1e-10, abs=0)


def test_a_chain_of_dynamics_keeps_its_equalities():
    analysis = analyse(pendulum(8))
    assert analysis.elimination is None
    assert roles(analysis) == [Role.AFFINE] * 2 + [Role.AFFINE, Role.EQUALITY] * 8


def test_shallow_definitions_are_eliminated_in_any_order():
    x, s, t, u = (cp.Variable(2) for _ in range(4))
    constraints = [u + 1 == 2 * t, t == cp.exp(s), x + cp.square(x) == 3 * s]
    analysis = analyse(cp.Problem(cp.Minimize(cp.sum(u)), constraints))
    assert roles(analysis) == [Role.ELIMINATED] * 3
    start = np.array([0.5, -2.0])
    expected = 2 * np.exp((start + start**2) / 3) - 1
    np.testing.assert_allclose(analysis.values(analysis.layout.pack({x: start}))[u], expected)
    assert objective_at(analysis, {x: start}) == pytest.approx(expected.sum())


@pytest.mark.parametrize(
    "equalities",
    [
        lambda s, t, x: [s == cp.exp(t), t == cp.square(s)],
        lambda s, t, x: [t == cp.exp(x), t == cp.square(x)],
        lambda s, t, x: [t == cp.exp(x), cp.square(s) == 1],
    ],
)
def test_one_equality_that_defines_nothing_keeps_them_all(equalities):
    s, t, x = (cp.Variable() for _ in range(3))
    analysis = analyse(cp.Problem(cp.Minimize(s + t + x), equalities(s, t, x)))
    assert roles(analysis) == [Role.EQUALITY] * 2


def test_variables_and_parameters_are_found_as_cvxpy_finds_them():
    a, b, c, d = (cp.Parameter(nonneg=True, value=k + 2.0) for k in range(4))
    x, y, t = cp.Variable(2, bounds=[0, a]), cp.Variable(2), cp.Variable()
    cost = cp.sum(cp.huber(y, b) + cp.power(x, c))
    problem = cp.Problem(cp.Minimize(cost), [cp.SOC(t, d * x)])
    analysis = analyse(problem)
    assert [v.id for v in analysis.layout.variables] == [v.id for v in problem.variables()]
    assert sorted(map(float, analysis.parameters)) == [2, 3, 4, 5]


def one_long_sum(size):
    x = cp.Variable(size)
    return cp.Problem(cp.Minimize(sum(cp.exp(x[k] - k) for k in range(size))))


def many_constraints(size):
    x, level = cp.Variable(size), cp.Parameter(value=2.0)
    constraints = [level * cp.square(x[k]) >= 1 for k in range(size)]
    return cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints)


@pytest.mark.parametrize("model", [one_long_sum, many_constraints, pendulum])
def test_little_work_passes_before_the_clock_is_seen(model):
    def stopped(problem):
        with pytest.raises(OutOfTime):
            analyse(problem, clock=CountingClock(20))

    assert calls(stopped, model(100)) < calls(analyse, model(100)) / 20


@pytest.mark.parametrize("model", [one_long_sum, many_constraints, separate_definitions])
def test_an_interrupted_analysis_resumes(model):
    clock = CountingClock()
    whole, problem = analyse(model(20), clock=clock), model(20)
    interruptions, analysis = 0, None
    while analysis is None:
        try:
            analysis = analyse(problem, clock=CountingClock(clock.checks // 3))
        except OutOfTime:
            interruptions += 1
            assert interruptions < 6
    assert interruptions >= 2 and roles(analysis) == roles(whole)
    values = [
        {v: np.full(v.shape, 0.3) for v in each.layout.variables} for each in (analysis, whole)
    ]
    assert objective_at(analysis, values[0]) == objective_at(whole, values[1])


def test_the_choice_of_the_path_sees_a_watched_clock():
    x = cp.Variable(30)
    analysis = analyse(cp.Problem(cp.Minimize(cp.sum(x)), [x[k] >= k for k in range(30)]))
    path = choose_path(analysis)
    with watching(CountingClock(10)), pytest.raises(OutOfTime):
        choose_path(analysis)
    assert choose_path(analysis).reason == path.reason


def test_a_doubling_polynomial_is_read_as_a_graph():
    def problem(steps):
        state = cp.Variable()
        for _ in range(steps):
            state = state * state + state
        return cp.Problem(cp.Minimize(state), [state <= 3])

    # CVXPY flattens each sum, so the graph's edges grow with the square of the steps.
    assert calls(analyse, problem(9)) < 9 * calls(analyse, problem(3))


def test_a_parameter_may_change_while_the_analysis_is_interrupted():
    clock = CountingClock()
    analyse(many_constraints(10), clock=clock)
    problem = many_constraints(10)
    with pytest.raises(OutOfTime):
        analyse(problem, clock=CountingClock(clock.checks - 20))
    problem.parameters()[0].value = 5.0
    analysis = analyse(problem)
    rows = analysis.compiler.stack(analysis.compiler.function(i.expr) for i in analysis.items)
    np.testing.assert_allclose(rows.value(Point(np.ones(10))), -4)


def test_small_constraints_take_fewer_calls_than_cvxpy_makes():
    def problem():
        x = cp.Variable((31, 2))
        steps = [x[k + 1] == x[k] + 0.1 for k in range(30)]
        steps += [cp.norm(x[k] - 1) <= 9 for k in range(30)]
        steps += [x[k, 0] ** 2 + 3 * x[k, 1] <= 90 for k in range(30)]
        return cp.Problem(cp.Minimize(cp.sum_squares(x)), steps)

    ours = calls(lambda p: choose_path(analyse(p)), problem())
    assert ours < calls(lambda p: p.get_problem_data(cp.CLARABEL), problem())
