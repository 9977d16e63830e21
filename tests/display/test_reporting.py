"""analyze, is_fpa, verbose, and the formulas that they print."""

import sys
from html.parser import HTMLParser

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpy_fpa as fpa
from cvxpy_fpa.errors import quote
from cvxpy_fpa.expressions.formulas import formula

x, X, t = cp.Variable(6, name="x"), cp.Variable((3, 3), name="X"), cp.Variable(name="t")
A, b = np.random.default_rng(0).standard_normal((5, 6)), np.arange(1.0, 6.0)
BALL, BOX = cp.norm2(A @ x - b) <= 0.2, cp.norm_inf(x) <= 50
DC = cp.norm1(x) - 0.95 * cp.norm2(x)


def report(objective, *constraints, **options):
    return fpa.analyze(cp.Problem(cp.Minimize(objective), list(constraints)), show=False, **options)


@pytest.mark.parametrize(
    "text",
    [
        "norm1(x) - 0.95 * norm2(x)",
        "t - (x[0] + 1)",
        "-(x - 1)",
        "2 * (x + 1) / 3",
        "t / (2 * t)",
        "X.T @ X[:, 1]",
        "x[1:5:2] - x[[0, 3]]",
        "sum_squares(x) + sum(square(X), axis=0)",
        "sum_largest(abs(x), 3) + pnorm(x, 3) + normNuc(X)",
        "huber(pos(x), 2) + power(x, 3) + sqrt(x)",
        "x >= 0",
        "norm2(X, axis=1) <= t",
        "trace(X) == -1",
    ],
)
def test_formula_is_what_the_user_typed(text):
    assert formula(eval(text, {**vars(cp), "x": x, "X": X, "t": t})) == text


def test_formula_shows_large_data_by_shape():
    assert quote(BALL) == "norm2([5x6] @ x - [5]) <= 0.2"
    assert formula(sp.eye_array(10**6, 6) @ x) == "[1000000x6] @ x"
    assert formula(fpa.lorentzian(x[:2] - np.array([1, 2]), 3)) == "lorentzian(x[:2] - [1, 2], 3)"


def test_formula_is_short_for_wide_deep_and_shared_trees():
    wide = cp.hstack([x[0]] * 10_000)
    deep = shared = x
    for _ in range(sys.getrecursionlimit()):
        deep = -(deep * 2)
    for _ in range(8):
        shared = cp.maximum(shared, shared)
    assert formula(wide) == "hstack(x[0], x[0], ... (10000 in all))"
    assert max(len(formula(deep)), len(formula(shared))) <= 90
    assert formula(shared <= 7).endswith("... <= 7")


def test_script_prints_the_report_once(capsys):
    result = fpa.analyze(cp.Problem(cp.Minimize(DC), [BALL]))
    assert capsys.readouterr().out == f"{result}\n"
    assert (result.p1, result.p2, result.smooth) == ("norm1(x)", "0.95 * norm2(x)", "0")
    assert (result.path, result.is_convex) == ("prox", False)
    report(DC, BALL)
    assert capsys.readouterr().out == ""


def test_split_of_a_maximisation_with_linear_and_smooth_terms():
    gain = cp.norm2(x) - 2 * cp.sum(cp.abs(x)) + 3 * x[1] - t + t * x[0] - 4
    result = fpa.analyze(cp.Problem(cp.Maximize(gain)), show=False)
    assert result.p1 == "2 * sum(abs(x)) - 3 * x[1] + t + 4"
    assert (result.p2, result.smooth) == ("norm2(x)", "-t * x[0]")
    assert "negated" in str(result)


def test_roles_follow_the_constraints():
    expected = {
        x >= -9: "in C",
        BALL: "linearised and retracted",
        fpa.lorentzian(A @ x - b, 1) <= 1: "weighted quadratic majorant",
        cp.norm2(x) >= 1: "inner approximation",
        x[0] * x[1] <= 1: "moving balls",
        t == cp.exp(x[0]): "eliminated",
    }
    roles = report(cp.norm1(x) + t, *expected).roles
    assert all(role.startswith(name) for role, name in zip(roles, expected.values(), strict=True))
    assert report(DC, BALL, keep=[BALL]).roles == ["in C"]


@pytest.mark.parametrize(
    ("objective", "constraints", "options", "path", "reason"),
    [
        (DC, [BALL], {}, "prox", "l1 norm"),
        (DC, [BALL], {"subproblem": "conic"}, "conic", "asked for"),
        (cp.normNuc(X) + cp.sum(cp.abs(X)), [X[0, 0] >= 1], {}, "conic", "no joint prox"),
        (cp.norm2(x[:4]) + cp.norm2(x[2:]), [BALL], {}, "conic", "overlap"),
        (cp.sum(x), [cp.abs(x) == 1], {}, "conic", "has the kinks of abs"),
    ],
)
def test_path_is_the_one_that_a_solve_takes(objective, constraints, options, path, reason):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    result = fpa.analyze(problem, show=False, **options)
    problem.solve(method="fpa_retract", max_iter=2, warm_start=False, **options)
    assert result.path == path == problem.solver_stats.extra_stats["subproblem"]
    assert reason in result.reason


@pytest.mark.parametrize(
    ("objective", "constraints", "kind", "words"),
    [
        (DC, [BALL, BOX], "paper", "accumulation point"),
        (DC, [BALL, x >= 0, cp.sum(x) == 1], "paper", "Algorithm 1"),
        (cp.norm1(x), [BALL, x >= -9, x <= 9], "paper", "KL exponent"),
        (DC, [fpa.lorentzian(A @ x - b, 1) <= 1, BOX], "paper", "Algorithm 2"),
        (DC, [BALL], "extension", "bounded"),
        (DC, [BALL, x >= 0, cp.sum(x) >= 1], "extension", "bounded"),
        (DC, [BALL, cp.norm_inf(x[:5]) <= 9], "extension", "bounded"),
        (DC + cp.sum_squares(A @ x), [BOX], "extension", "smooth objective"),
        (DC, [cp.norm2(x) >= 1, BOX], "extension", "inner approximation"),
        (DC, [x[0] * x[1] <= 1, cp.norm2(x) >= 1, BOX], "extension", "left open"),
        (DC, [cp.square(x) == 1, BOX], "extension", "nonaffine equalities"),
    ],
)
def test_guarantee(objective, constraints, kind, words):
    result = report(objective, *constraints, accelerate=False)
    assert result.guarantee == kind
    assert words in " ".join(str(result).split("Guarantee")[1].split())


def test_acceleration_is_beyond_the_paper():
    result = report(DC, BALL, BOX)
    assert result.guarantee == "extension"
    assert len(result.extensions) == 1 and "acceleration" in result.extensions[0]


def test_html_escapes_names():
    name = '<img src="a">&'
    y = cp.Variable(2, name=name, nonneg=True)
    parser, tags, texts = HTMLParser(), set(), []
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(report(cp.norm1(y), cp.square(y) == 1)._repr_html_())
    assert tags == {"table", "tr", "th", "td"}
    assert f"norm1({name})" in texts


def test_report_stays_short():
    y = cp.Variable(400, name="y")
    result = report(sum(cp.abs(y[i] - i) for i in range(400)), *(y[i] <= i for i in range(400)))
    assert len(str(result)) < 1000 and len(result._repr_html_()) < 3000
    assert "400 terms" in result.p1 and len(result.roles) == 400


@pytest.mark.parametrize(
    "objective",
    [
        cp.sum(x) * cp.floor(x[0]),
        cp.norm1(cp.Variable(2, integer=True)),
        cp.pnorm(fpa.operator(sp.linalg.aslinearoperator(A)) @ x - b, 3),
    ],
)
def test_model_outside_the_rules(objective):
    problem = cp.Problem(cp.Minimize(objective))
    assert fpa.is_fpa(problem) is False
    with pytest.raises(fpa.ModelError):
        fpa.analyze(problem)


def test_is_fpa_needs_no_parameter_values():
    level, form, lam = cp.Parameter(), cp.Parameter((6, 6), PSD=True), cp.Parameter()
    objective = fpa.scad(x, lam) + cp.quad_form(x, form)
    problem = cp.Problem(cp.Minimize(objective), [cp.norm2(A @ x - b) <= level])
    assert fpa.is_fpa(problem) is True
    assert not fpa.is_fpa(cp.Problem(cp.Minimize(level * cp.sum(cp.floor(x)))))
    assert all(parameter.value is None for parameter in problem.parameters())
    with pytest.raises(fpa.DataError, match="no value"):
        problem.solve(method="fpa_retract")


def test_bad_arguments():
    for function in (fpa.analyze, fpa.is_fpa):
        with pytest.raises(fpa.DataError, match="Problem"):
            function(DC)
    with pytest.raises(fpa.OptionError, match="subproblem"):
        report(DC, subproblm="prox")
    with pytest.raises(fpa.OptionError, match="method"):
        report(DC, method="dccp")


def solve_aloud(capsys, *constraints, **options):
    problem = cp.Problem(cp.Minimize(DC), list(constraints))
    problem.solve(method="fpa_retract", verbose=True, warm_start=False, **options)
    text = capsys.readouterr().out
    rows = [line.split() for line in text.splitlines() if line[:5].strip().isdigit()]
    return problem, text, rows


def test_verbose_table_is_the_thinned_history(capsys, monkeypatch):
    monkeypatch.setattr("cvxpy_fpa.display.log.LONGEST_SILENCE", np.inf)
    options = {"accelerate": False, "beta_max": 1e-4, "max_iter": 125, "tol": 1e-12}
    problem, text, rows = solve_aloud(capsys, BALL, **options)
    numbers = [int(row[0]) for row in rows]
    assert numbers == [*range(1, 10), *range(10, 101, 10), 125]
    objective = problem.solver_stats.extra_stats["history"]["objective"]
    assert [float(row[1]) for row in rows] == pytest.approx(objective[np.subtract(numbers, 1)])
    assert text.index("P1") < text.index("objective violation") < text.index("user_limit")
    assert "max_iter" in text and max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize("terminal", [False, True])
def test_verbose_progress_over_restarts(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: terminal)
    _, text, _ = solve_aloud(capsys, BALL, restarts=11, max_iter=3)
    assert text.count("/12 starts") == (12 if terminal else 10)
    assert f"[{'#' * 30}] 12/12" in text and ("\r" in text) == terminal


def test_verbose_tells_of_hand_overs_and_empty_sets(capsys):
    touching = (cp.norm2(x - 1) <= x.size**0.5, cp.norm2(x - 3) <= x.size**0.5)
    assert "Hand-over" in solve_aloud(capsys, *touching)[1]
    _, text, rows = solve_aloud(capsys, x >= 1, cp.norm2(x) <= 1)
    assert "infeasible" in text and not rows


def test_solve_is_silent_by_default(capsys):
    cp.Problem(cp.Minimize(DC), [BALL]).solve(method="fpa_retract", max_iter=3)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"method": "esqm_ls"}])
@pytest.mark.parametrize("equality", [False, True])
def test_analyze_names_the_plan_that_runs(options, equality):
    y = cp.Variable(6)
    row = cp.sum_squares(y) == 1 if equality else cp.norm2(A @ y - b) <= 0.2
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - 1)), [row])
    told = fpa.analyze(problem, show=False, **options).plan
    problem.solve(**{"method": "fpa_retract"} | options)
    assert told == problem.solver_stats.extra_stats["plan"]
    assert (told["retraction"] == "none") == ("method" in options and not equality)
