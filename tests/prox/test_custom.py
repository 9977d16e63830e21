"""Users' routines, check_prox, and the tables in the docs."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

from cvxpy_fpa.derivatives import Compiler, Layout
from cvxpy_fpa.errors import DataError, ModelError, OptionError, SolveError
from cvxpy_fpa.prox import NoProx, check_prox, match_prox, register_prox, unregister_prox
from cvxpy_fpa.prox.check import ProxComparison
from cvxpy_fpa.prox.pairs import PAIR_RULES
from cvxpy_fpa.prox.registry import RULES

x, y, X = cp.Variable(5, name="x"), cp.Variable(3, name="y"), cp.Variable((3, 4), name="X")
w = np.arange(1.0, 6)
DOCS = (Path(__file__).parents[2] / "docs" / "prox.md").read_text()


@pytest.fixture(autouse=True)
def restore_the_registry():
    before = list(RULES)
    yield
    RULES[:] = before


def prox_max(v, step, atom):
    level = brentq(lambda t: np.maximum(v - t, 0).sum() - step, v.min() - step, v.max())
    return np.minimum(v, level)


def prox_log(v, step, atom):
    return (v + np.sqrt(v**2 + 4 * step)) / 2


@pytest.mark.parametrize(
    "expression",
    [
        cp.max(x),
        3 * cp.max(1 - 2 * x) + w @ x + cp.sum_squares(x),
        cp.max(x[:2]) + cp.max(x[2:]) + cp.norm1(y),
        cp.max(X),
        w[:4] @ cp.max(X, axis=0),
    ],
    ids=str,
)
def test_a_routine_gets_the_calculus_for_free(expression):
    register_prox(cp.max, prox_max)
    assert check_prox(expression, trials=2) < 1e-6
    comparison = ProxComparison(expression, [])
    comparison.z.value = point = np.sin(np.arange(comparison.layout.size))
    value = comparison.plan.value(point) + comparison.slope @ point
    assert value == pytest.approx(comparison.expression.value)
    assert comparison.plan.jacobian(point, np.ones(point.size)) is None


def test_a_spectral_routine_sees_the_whole_symmetric_matrix():
    @register_prox(cp.lambda_max)
    def prox_lambda_max(v, step, atom):
        values, vectors = np.linalg.eigh(v)
        return (vectors * prox_max(values, step, atom)) @ vectors.T

    assert check_prox(cp.lambda_max(cp.Variable((3, 3), symmetric=True))) < 1e-5


def test_an_elementwise_concave_routine_takes_weights_and_bounds():
    register_prox(cp.log, prox_log)
    barrier = -w @ cp.log(cp.multiply(w, x) + 1)
    assert check_prox(barrier, [x <= 0.5]) < 1e-4
    comparison = ProxComparison(barrier, [x <= 0.5])
    (dual,) = comparison.plan.duals(w, np.ones(5)).values()
    np.testing.assert_allclose(dual, w - 0.5 + w**2 / (w / 2 + 1), rtol=1e-6)


@pytest.mark.parametrize(
    ("pattern", "routine", "cost", "limit"),
    [
        (cp.max, prox_max, lambda V: w[:4] @ cp.max(V, axis=0), None),
        (cp.log, prox_log, lambda V: -cp.sum(cp.log(V + 1)), None),
        (cp.log, prox_log, lambda V: -cp.sum(cp.log(V + 1)), -3),
    ],
    ids=["slices", "elementwise", "level set"],
)
def test_splitting_applies_a_routine_to_an_affine_map(pattern, routine, cost, limit):
    V, calls = cp.Variable((3, 4)), []
    term, distance = cost((np.eye(3) + 0.2) @ V), cp.sum_squares(V - np.eye(3, 4) / 5)
    objective, constraints = (distance + term, []) if limit is None else (distance, [term <= limit])
    problem = cp.Problem(cp.Minimize(objective), constraints)
    best, V.value = problem.solve(solver=cp.CLARABEL), None
    register_prox(pattern, lambda *given: calls.append(1) or routine(*given))
    found = problem.solve(method="fpa_retract", subproblem="splitting")
    assert calls and problem.status == cp.OPTIMAL
    assert found == pytest.approx(best, rel=1e-5)


def test_a_smooth_atom_with_a_routine_is_absorbed():
    compiler = Compiler(Layout([x]))
    terms = compiler.split(-cp.sum(cp.log(x))).terms
    assert match_prox(compiler, [], terms, []).absorbed_terms == []
    register_prox(cp.log, prox_log)
    assert match_prox(compiler, [], terms, []).absorbed_terms == terms


@pytest.mark.parametrize(
    "expression", [cp.max(x) + cp.norm1(x), cp.max(cp.multiply(w, x)), cp.max(x) + cp.max(-x)]
)
def test_a_routine_is_not_composed_on_a_guess(expression):
    register_prox(cp.max, prox_max)
    with pytest.raises(NoProx):
        check_prox(expression)


def test_a_routine_takes_precedence_until_it_is_removed():
    @register_prox(cp.norm1)
    def identity(v, step, atom):
        return v

    with pytest.raises(SolveError, match=r"\(identity\).*differs from a conic solve"):
        check_prox(cp.norm1(x))
    check_prox(0, [cp.norm1(x) <= 1], trials=1)
    unregister_prox(cp.norm1)
    check_prox(cp.norm1(x), trials=1)
    with pytest.raises(OptionError, match="No routine"):
        unregister_prox(cp.norm1)


@pytest.mark.parametrize(
    ("result", "fault"),
    [(np.zeros(2), "shape"), (None, "shape"), (w * np.nan, "NaN"), (w * 1j, "complex")],
)
def test_a_faulty_routine_is_named(result, fault):
    @register_prox(lambda atom: isinstance(atom, cp.Pnorm) and atom.p == 3)
    def faulty(v, step, atom):
        return result

    with pytest.raises(SolveError, match=f"faulty.*{fault}"):
        check_prox(cp.pnorm(x, 3))


@pytest.mark.parametrize("arguments", [(cp.pnorm,), (cp.max(x),), (int,), ("max",), (cp.max, 3)])
def test_a_bad_registration_is_refused(arguments):
    with pytest.raises(OptionError):
        register_prox(*arguments)


def test_check_prox_changes_no_value():
    variable = cp.Variable(3, value=np.ones(3))
    constraint = variable >= 0
    check_prox(cp.norm1(variable), [constraint], trials=1)
    assert (variable.value.tolist(), constraint.dual_value) == ([1, 1, 1], None)


def test_check_prox_names_bad_input():
    for expression in (cp.abs(x), -cp.norm1(x), 0):
        with pytest.raises(ModelError, match="scalar convex"):
            check_prox(expression)
    with pytest.raises(DataError, match="no common point"):
        check_prox(0, [x >= 1, x <= 0])
    with pytest.raises(OptionError, match="trials"):
        check_prox(cp.norm1(x), trials=0)


def documented(heading, column):
    section = DOCS.split(f"## {heading}\n")[1].split("\n## ")[0]
    rows = [line.split("|") for line in section.splitlines() if line.startswith("|")][2:]
    return [code for row in rows for code in re.findall("`([^`]+)`", row[column])]


def test_the_docs_list_the_registered_atoms_and_pair_rules():
    assert set(documented("Functions", 2)) == {rule.name for rule in RULES if rule.joint}
    assert documented("Joint pairs", 3) == [rule.__name__ for rule in PAIR_RULES]


def test_the_docs_list_the_atoms_that_only_splitting_reads():
    listed = {code.split("(")[0] for code in documented("Splitting", 2)}
    assert {rule.name for rule in RULES if not rule.joint} <= listed


def test_the_documented_spellings_have_a_prox():
    names = {**vars(cp), "x": x, "X": X, "S": cp.Variable((3, 3), symmetric=True), "w": w, "c": w}
    names["z"] = cp.Variable(3, complex=True)
    for code in documented("Functions", 3):
        ProxComparison(eval(code, names), [])
    for code in documented("Sets", 2):
        plan = ProxComparison(cp.Constant(0), eval(f"[{code}]", names)).plan
        assert plan.constrained and not plan.left_constraints
