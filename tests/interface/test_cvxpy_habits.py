"""What a user of CVXPY passes to ``solve``, and expects to find afterwards."""

import gc
import time
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

import cvxpy_fpa as fpa
from cvxpy_fpa.display.replay import holds_solution
from cvxpy_fpa.interface import method
from cvxpy_fpa.numerics.arrays import dense
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.options import read_options

FPA = "fpa_retract"
rng = np.random.default_rng(0)
A, B = rng.standard_normal((6, 3)), rng.standard_normal(6)


def fit():
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.norm1(A @ x - B) + cp.norm_inf(x)), [x >= -0.1])


BEST = fit().solve(solver=cp.CLARABEL)


class OwnSolver(SCS):
    """SCS under another name. It takes any option, and notes what it was given."""

    def __init__(self, duals=True):
        super().__init__()
        self.duals, self.seen = duals, []

    def name(self):
        return "OWN"

    def solve_via_data(self, data, warm_start, verbose, solver_opts, solver_cache=None):
        self.seen.append(dict(solver_opts))
        return super().solve_via_data(data, warm_start, verbose, {"eps": 1e-9})

    def invert(self, solution, inverse_data):
        result = super().invert(solution, inverse_data)
        result.dual_vars = result.dual_vars if self.duals else {}
        return result


KEYWORDS = [
    {"gp": False, "qcp": False, "requires_grad": False, "nlp": False, "solver_verbose": False},
    {"ignore_dpp": True, "canon_backend": cp.SCIPY_CANON_BACKEND, "bibtex": True},
    {"enforce_dpp": True, "nlp": True},
    {"qcp": True, "low": 0, "high": 100},
    {"gp": True},
    {"solver": "scs", "eps": 1e-8, "max_iters": 50_000},
    {"solver": SCS(), "solver_opts": {"verbose": False}},
    {"solver": cp.OSQP, "solver_opts": {"verbose": False}, "polishing": True},
    {"solver": cp.CLARABEL, "tol_feas": 1e-9},
    {"solver_path": ["ABSENT", cp.SCIPY, (cp.SCS, {"eps": 1e-8})]},
]


@pytest.mark.parametrize("keywords", KEYWORDS, ids=lambda keywords: " ".join(keywords))
def test_ordinary_keywords_leave_the_answer_alone(keywords):
    problem = fit()
    value = problem.solve(method=FPA, subproblem="conic", **keywords)
    assert problem.status == cp.OPTIMAL and value == pytest.approx(BEST, rel=1e-5)


def test_every_argument_of_cvxpys_solve_is_known_by_name_and_by_position():
    code, defaults = cp.Problem._solve.__code__, cp.Problem._solve.__defaults__
    names = code.co_varnames[1 : code.co_argcount]
    assert method.by_name({}, defaults) == dict(zip(names, defaults, strict=True))
    assert fit().solve(cp.SCS, *defaults[1:], method=FPA) == pytest.approx(BEST, rel=1e-5)
    with pytest.raises(fpa.OptionError, match="once"):
        fit().solve(cp.SCS, solver=cp.SCS, method=FPA)


@pytest.mark.parametrize(
    "keywords, cause",
    [
        ({"requires_grad": True}, "requires_grad"),
        ({"gp": True, "qcp": True}, "gp and qcp"),
        ({"gp": "yes"}, "gp must be"),
        ({"low": 0}, "Unknown option"),
        ({"solver": cp.SCS, "tolerance": 1e-3}, "'tol'"),
        ({"solver": cp.CLARABEL, "max_iters": 5}, "'max_iter'"),
        ({"solver": cp.SCS, "tau": 1}, "dccp"),
        ({"solver": cp.SCS, "eps_abs": "small"}, "SCS refuses"),
        ({"solver": OwnSolver(), "timelimit": 5}, "'time_limit'"),
        ({"solver": OwnSolver(duals=False)}, "OWN returns no dual"),
    ],
)
def test_keywords_that_cannot_be_honoured(keywords, cause):
    problem = fit()
    with pytest.raises(fpa.OptionError, match=cause):
        problem.solve(method=FPA, subproblem="conic", **keywords)
    assert problem.status is None


@pytest.mark.parametrize("name", cp.installed_solvers())
def test_each_installed_solver_works_or_is_named(name):
    try:
        value = fit().solve(method=FPA, subproblem="conic", solver=name)
    except fpa.OptionError as error:
        assert name in str(error) and name not in (cp.CLARABEL, cp.SCS, cp.OSQP)
    else:
        assert value == pytest.approx(BEST, rel=1e-5)


def test_a_solver_object_gets_its_keywords():
    solver = OwnSolver()
    value = fit().solve(
        solver, method=FPA, subproblem="conic", pivoting=3, solver_opts={"width": 2}
    )
    assert value == pytest.approx(BEST, rel=1e-5)
    assert solver.seen[-1] == {"pivoting": 3, "width": 2}
    assert read_options({"solver": "scs", "max_iters": 7}, FPA).solver_opts == {"max_iters": 7}


def test_solver_verbose_and_bibtex_print(capfd):
    fit().solve(method=FPA, subproblem="conic", solver=cp.SCS, solver_verbose=True, bibtex=True)
    printed = capfd.readouterr().out
    assert "SCS v" in printed and "@misc" not in printed
    fit().solve(method=FPA, verbose=True, bibtex=True, max_iter=1)
    assert "@misc" in capfd.readouterr().out


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
@pytest.mark.parametrize(
    "shape, attributes",
    [
        ((), {}),
        ((2, 2), {"diag": True}),
        ((2, 2), {"sparsity": ([1, 0], [0, 1])}),
        ((2, 2), {"PSD": True}),
        ((2, 2), {"hermitian": True}),
        ((2, 2), {"imag": True}),
    ],
    ids=str,
)
def test_values_have_cvxpys_types_and_serve_as_starts(shape, attributes):
    x = cp.Variable(shape, **attributes)
    target = np.array([[2.0, 3], [-1, 4]]) if shape else 2
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)))
    problem.solve(solver=cp.CLARABEL)
    expected = x.value
    for warm_start in (False, True):
        problem.solve(method=FPA, warm_start=warm_start)
        assert problem.status == cp.OPTIMAL and holds_solution(problem)
        assert type(x.value) is type(expected) and x.value.dtype == expected.dtype
        assert dense(x.value) == pytest.approx(dense(expected), abs=1e-4)
    fpa.compare(problem, [FPA])
    assert sp.issparse(x.value) == sp.issparse(expected)


def box(area=6.0):
    x = cp.Variable(3, pos=True, name="x", bounds=[0, 50])
    surface = 2 * (x[0] * x[1] + x[1] * x[2] + x[0] * x[2])
    return cp.Problem(cp.Maximize(cp.prod(x)), [surface <= area, x[0] / x[1] == 2]), x


def perron():
    X = cp.Variable((2, 2), pos=True)
    known = [X[0, 0] == 1, X[1, 1] == 2, X[0, 1] * X[1, 0] >= 6, X[0, 1] == 2]
    return cp.Problem(cp.Minimize(cp.pf_eigenvalue(X)), known), X


def largest():
    x, power = cp.Variable(2, pos=True), cp.Parameter(value=-2.0)
    cost = cp.maximum(x[0] ** power, 1e6 / x[1]) + x[0]
    return cp.Problem(cp.Minimize(cost), [cp.one_minus_pos(x[0] * x[1] / 1e5) >= 0.5]), x


@pytest.mark.parametrize("model", [box, perron, largest])
def test_a_geometric_program_ends_as_in_cvxpy(model):
    (problem, x), (plain, y) = model(), model()
    value = problem.solve(method=FPA, gp=True)
    assert value == pytest.approx(plain.solve(gp=True, solver=cp.CLARABEL), rel=1e-5)
    assert problem.status == cp.OPTIMAL and value == problem.objective.value
    assert x.value == pytest.approx(y.value, rel=2e-3)
    for ours, theirs in zip(problem.constraints, plain.constraints, strict=True):
        assert ours.dual_value == pytest.approx(theirs.dual_value, abs=1e-3)


def test_a_geometric_program_follows_its_parameters():
    area = cp.Parameter(pos=True, name="area")
    problem, x = box(area)
    with pytest.raises(cp.error.ParameterError, match="area"):
        problem.solve(method=FPA, gp=True)
    for area.value in (6, 600):
        expected = box(area.value)[0].solve(gp=True, solver=cp.CLARABEL)
        assert problem.solve(method=FPA, gp=True) == pytest.approx(expected, rel=1e-5)
    area.value = 0
    with pytest.raises(fpa.DataError, match="area must be positive"):
        problem.solve(method=FPA, gp=True)
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None


def test_a_geometric_program_shows_the_users_variables():
    problem, x = box()
    x.value = start = np.array([0.2, 0.1, 0.3])
    problem.solve(method=FPA, gp=True, max_iter=0)
    assert problem.status == cp.USER_LIMIT and x.value == pytest.approx(start)

    seen = list(fpa.iterate(problem, gp=True, accelerate=False, max_iter=5, slater={x: 2 * start}))
    assert seen[0].center[x] == pytest.approx(start)
    for current in seen:
        assert current.objective == pytest.approx(current.values[x].prod())
        assert set(current.multipliers) == {problem.constraints[0]}
        assert current.linearised(current.subproblem_values).max() < 1e-6
    history = problem.solver_stats.extra_stats["history"]
    assert history["objective"] == pytest.approx([current.objective for current in seen])

    x.value = np.zeros(3)
    row = fpa.compare(problem, [FPA], gp=True, keep=problem.constraints[:1])[0]
    assert row.objective == pytest.approx(box()[0].solve(gp=True, solver=cp.CLARABEL), rel=1e-5)
    with pytest.raises(fpa.DataError, match="positive"):
        problem.solve(method=FPA, gp=True, slater={x: -start})


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize("empty", [False, True])
def test_a_geometric_program_without_a_solution(sense, empty):
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    problem = cp.Problem(sense(x * y), [x / y == 2] + [x + y <= 1, x * y >= 1] * empty)
    expected = problem.solve(gp=True, solver=cp.CLARABEL), problem.status
    assert (problem.solve(method=FPA, gp=True), problem.status) == expected
    assert x.value is None


def test_a_signomial_program_is_solved_as_written():
    x = cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x**2 - 4 * x))
    assert problem.solve(method=FPA, gp=True) == pytest.approx(-4)


def test_a_quasiconvex_program_is_solved_as_written():
    x = cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sqrt(x) / (cp.square(x) + 3)))
    assert problem.is_dqcp() and problem.solve(method=FPA, qcp=True) == pytest.approx(0.25)
    assert fpa.analyze(problem, show=False, qcp=True, ignore_dpp=True).roles == []


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: cp.ceil(x[0]),
        cp.length,
    ],
)
def test_a_quasiconvex_program_outside_the_rules_names_the_way_out(cost):
    x = cp.Variable(2)
    with pytest.raises(fpa.ModelError, match="drop method"):
        cp.Problem(cp.Minimize(cost(x)), [x >= 2]).solve(method=FPA, qcp=True)


def delay(monkeypatch, step, seconds):
    """Make the clock jump just before a step of the set-up."""
    original = getattr(method, step)

    def late(*arguments):
        clock = next(argument for argument in arguments if isinstance(argument, Clock))
        clock.started = time.perf_counter() - seconds
        if step == "Starts":
            clock.check()
        return original(*arguments)

    monkeypatch.setattr(method, step, late)


@pytest.mark.parametrize("step", ["read_problem", "Starts"])
@pytest.mark.parametrize("run", [lambda p, **o: p.solve(method=FPA, **o), fpa.iterate])
def test_the_time_limit_ends_the_set_up(monkeypatch, step, run):
    usual, (problem, x) = fit(), box()
    usual.solve(method=FPA, restarts=2)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="time limit"):
        delay(patch, step, 100)
        result = run(problem, time_limit=5, restarts=2, verbose=True)
        assert (list(result) == []) if run is fpa.iterate else (result == -np.inf)
    extra, expected = problem.solver_stats.extra_stats, usual.solver_stats.extra_stats
    assert problem.status == cp.INFEASIBLE_INACCURATE and x.value is None
    assert extra["stop_reason"] == "time_limit" and extra.keys() == expected.keys()
    assert all(extra[table].keys() == expected[table].keys() for table in ("history", "restarts"))
    problem.solve(method=FPA, gp=True)
    assert problem.status == cp.OPTIMAL


def test_the_set_up_shares_the_grace_of_the_first_point(monkeypatch):
    monkeypatch.setattr(method, "START_GRACE", 1000.0)
    delay(monkeypatch, "read_problem", 100)
    call = method._Call(fit(), FPA, {"time_limit": 5})
    assert call.analysis is not None and call.clock.remaining() < 0
