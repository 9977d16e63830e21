"""What the package assumes of CVXPY, Clarabel, SciPy and dccp, so that a new version fails here."""

import ast
import inspect
import re
import sys
import tomllib
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace

import clarabel
import cvxpy as cp
import dccp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS
from scipy.optimize import brentq, isotonic_regression
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import lsqr, splu

import cvxpy_fpa as fpa
from cvxpy_fpa import options
from cvxpy_fpa.compat import internals
from cvxpy_fpa.subproblem import backends, other_solvers

C = np.array([1.0, -2, 2])


def test_a_registered_method_gets_the_arguments_untouched(monkeypatch):
    monkeypatch.setitem(cp.Problem.REGISTERED_SOLVE_METHODS, "echo", lambda *a, **k: (a, k))
    problem, given = cp.Problem(cp.Minimize(0)), {"solver": "any", "warm_start": 2, "verbose": 3}
    assert problem.solve(1, method="echo", **given) == ((problem, 1), given)


def test_a_warning_points_at_the_call_of_solve():
    x = cp.Variable()
    with pytest.warns(UserWarning) as caught:
        cp.Problem(cp.Minimize(x), [x**2 >= 4, cp.abs(x) <= 1]).solve(method="fpa_retract")
    assert caught[0].filename == __file__


ATOMS = {
    "norm1": lambda x: cp.norm1(x, axis=0, keepdims=True),
    "norm_inf": lambda x: cp.norm_inf(x, axis=1, keepdims=True),
    "pnorm": lambda x: cp.pnorm(x, 2, axis=1, keepdims=True),
    "3-norm": lambda x: cp.pnorm(x, 3),
    "sum": lambda x: cp.sum(x, axis=1, keepdims=True),
    "max": lambda x: cp.max(x, axis=0, keepdims=True),
    "log_sum_exp": lambda x: cp.log_sum_exp(x, axis=1, keepdims=True),
    "sum_squares": lambda x: cp.sum_squares(x, axis=0),
    "sum_largest": lambda x: cp.sum_largest(x, 2),
    "power": lambda x: cp.power(x, 1.7),
    "exact power": lambda x: cp.power(x, np.pi, approx=False),
    "huber": lambda x: cp.huber(x, 2),
    "geo_mean": lambda x: cp.geo_mean(x[0], [1, 2, 3]),
    "geo_mean with a zero": lambda x: cp.geo_mean(x[0], [1, 0, 3]),
    "reshape": lambda x: cp.reshape(x, (3, 2), order="C"),
    "index": lambda x: x[::-1, 1:],
    "fancy index": lambda x: x[[1, 0], [2, 2]],
    "cumsum": lambda x: cp.cumsum(x, axis=1),
    "cummax": lambda x: cp.cummax(-x, axis=1),
    "diag": lambda x: cp.diag(x[0], 1),
    "transpose": lambda x: x.T,
    "concatenate": lambda x: cp.concatenate([x, x], axis=1),
    "broadcast": lambda x: cp.broadcast_to(x, (2, 2, 3)),
    "lorentzian": lambda x: fpa.lorentzian(x, cp.Parameter(value=2)),
    "group_norm": lambda x: fpa.group_norm(x[0], [0, 1, 0], [1, 2]),
}


@pytest.mark.parametrize("name", ATOMS)
def test_a_copied_atom_keeps_its_settings(name):
    atom = ATOMS[name](cp.Variable((2, 3), value=np.arange(1.0, 7).reshape(2, 3)))
    copy = internals.with_args(atom, [cp.Constant(arg.value) for arg in atom.args])
    assert copy.shape == atom.shape
    np.testing.assert_allclose(copy.value, atom.value)


CONES = {
    "inequality": lambda x: x[:3] <= -1,
    "equality": lambda x: x[:3] == C,
    "nonneg": lambda x: cp.NonNeg(x - 2),
    "soc": lambda x: cp.SOC(x[0] - 3, x[1:]),
    "soc by rows": lambda x: cp.SOC(x[:2] - 3, cp.reshape(x, (2, 2), order="C") / 2, axis=1),
    "exp": lambda x: cp.ExpCone(x[0] + 1, x[1], x[2]),
    "power": lambda x: cp.PowCone3D(x[0], x[1], x[2] + 4, 0.3),
    "power nd": lambda x: cp.PowConeND(x[:3], x[3] + 4, np.array([0.2, 0.3, 0.5])),
    "psd": lambda x: cp.reshape(x, (2, 2), order="C") >> 3 * np.eye(2),
}


@pytest.mark.parametrize("name", CONES)
def test_a_copied_constraint_is_the_same_set_with_its_own_id(name):
    x = cp.Variable(4)
    constraint = CONES[name](x)
    copy = internals.constraint_like(constraint, list(constraint.args))
    assert type(copy) is type(constraint) and copy.id != constraint.id
    values = [cp.Problem(cp.Minimize(cp.norm2(x - 1)), [c]).solve() for c in (constraint, copy)]
    assert values[0] == pytest.approx(values[1])


@pytest.mark.parametrize("name", CONES)
def test_rows_inserted_into_a_cone_form_solve_like_cvxpy(name):
    """Equalities come first, inequalities next, and ``invert`` needs only the duals."""
    x = cp.Variable(4)
    cost, own = cp.sum_squares(x) + x[0] * x.size + cp.norm1(x), [CONES[name](x)]
    added = [x[3] == 3.5, -x[1] <= 2.5]
    cp.Problem(cp.Minimize(cost), own + added).solve(solver=cp.CLARABEL)
    form = internals.ConeForm(x, cost, own)
    rows, seam = np.zeros((2, form.cost.size)), form.zero_rows
    rows[[0, 1], form.columns[[3, 1]]] = 1, -1
    matrix = sp.csc_array(np.insert(form.matrix.toarray(), seam, rows, axis=0))
    offset = np.insert(form.offset, seam, [3.5, 2.5])
    result = form.solve(form.hessian.tocsc(), form.cost, matrix, offset, 1, {})
    assert str(result.status) == "Solved"
    np.testing.assert_allclose(np.array(result.x)[form.columns], x.value, atol=1e-3)
    np.testing.assert_allclose(result.z[seam : seam + 2], [c.dual_value for c in added], atol=1e-2)
    expected = [dual.value for dual in own[0].dual_variables]
    own[0].save_dual_value(form.duals(np.delete(result.z, [seam, seam + 1]))[own[0].id])
    for dual, value in zip(own[0].dual_variables, expected, strict=True):
        np.testing.assert_allclose(dual.value, value, atol=1e-2)


@pytest.mark.parametrize(
    "bounds, settings, status",
    [
        ([1, 1], {}, "Solved"),
        ([1, -2], {}, "PrimalInfeasible"),
        ([1], {}, "DualInfeasible"),
        ([1, 1], {"time_limit": 0.0}, "MaxTime"),
    ],
)
def test_clarabel_statuses_through_an_empty_form(bounds, settings, status):
    form = internals.ConeForm(cp.Variable(1), None, [])
    matrix = sp.csc_array([[1.0], [-1.0]][: len(bounds)])
    result = form.solve(
        form.hessian.tocsc(), np.ones(1), matrix, 1.0 * np.array(bounds), 0, settings
    )
    assert str(result.status) == status
    assert str(clarabel.SolverStatus.AlmostSolved) == "AlmostSolved"


def test_clarabel_knows_our_settings():
    ours = [backends.TIGHT, *backends.CAUTIOUS]
    ours += [{"direct_solve_method": name, "time_limit": np.inf} for name in ("qdldl", "auto")]
    for settings in ours:
        internals.check_clarabel_options(settings)
        cp.Problem(cp.Minimize(cp.norm2(cp.Variable(3) - C))).solve(solver=cp.CLARABEL, **settings)


@pytest.mark.parametrize(
    "solver", sorted(set(other_solvers.TIGHT_OPTIONS) & set(cp.installed_solvers()))
)
def test_other_solvers_are_driven_through_their_chain(solver):
    x, settings = cp.Variable(3), other_solvers.TIGHT_OPTIONS[solver]
    row = x <= 0
    problem = internals.quiet_problem(cp.Minimize(cp.sum_squares(x - C)), [row])
    data, chain, inverse = problem.get_problem_data(solver, solver_opts=settings)
    result = chain.invert(chain.solve_via_data(problem, data, solver_opts=dict(settings)), inverse)
    assert result.status == cp.OPTIMAL and x.value is None
    np.testing.assert_allclose(result.primal_vars[x.id], [0, -2, 0], atol=1e-6)
    np.testing.assert_allclose(result.dual_vars[row.id], [2, 0, 4], atol=1e-6)


def test_reserved_ids_are_not_handed_out():
    taken = cp.Variable().id + 1000
    internals.reserve_ids([SimpleNamespace(id=taken)])
    internals.reserve_ids([SimpleNamespace(id=1)])
    assert min(cp.Variable().id, cp.Parameter().id, (cp.Variable() >= 0).id) > taken


def test_every_imported_package_is_declared():
    root = Path(__file__).parents[1]
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    listed = project["dependencies"] + extras["plot"] + extras["dask"]
    imported = set()
    for path in (root / "cvxpy_fpa").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {getattr(node, "module", n.name).split(".")[0] for n in node.names}
    declared = {re.match(r"\w+", requirement)[0] for requirement in listed}
    assert imported - sys.stdlib_module_names - declared == {"cvxpy_fpa"}


def test_a_quiet_problem_is_an_ordinary_one():
    x = cp.Variable(3)
    parts = cp.Maximize(C @ x), [cp.norm2(x) <= cp.Parameter(value=1)]
    quiet, plain = internals.quiet_problem(*parts), cp.Problem(*parts)
    assert vars(quiet).keys() == vars(plain).keys()
    assert (quiet.variables(), quiet.parameters()) == (plain.variables(), plain.parameters())
    assert quiet.size_metrics.num_scalar_variables == 3
    assert quiet.solve() == pytest.approx(3)


def test_store_result_sets_what_a_solve_sets():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= C])
    problem.variables()  # fills a cache
    before, stats = set(vars(problem)), SolverStats("ours", 1.0, 2.0, 3, {"a": 4})
    internals.store_result(
        problem, cp.USER_LIMIT, 1.0, {x: C}, {problem.constraints[0].id: -C}, stats
    )
    assert set(vars(problem)) == before
    assert (problem.status, problem.value, problem.solver_stats) == (cp.USER_LIMIT, 1.0, stats)
    assert (stats.solve_time, problem.compilation_time, stats.num_iters) == (1.0, 2.0, 3)
    np.testing.assert_array_equal([x.value, -problem.constraints[0].dual_value], [C, C])
    np.testing.assert_array_equal(problem.solution.primal_vars[x.id], C)
    internals.store_result(problem, cp.INFEASIBLE, np.inf, {}, {}, stats)
    assert x.value is None and problem.constraints[0].dual_value is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("attributes", [{}, {"diag": True}, {"sparsity": ([0, 1], [0, 1])}])
def test_stored_values_are_read_saved_and_restored(attributes):
    x, value = cp.Variable((2, 2), **attributes), np.diag([1.0, 2])
    assert internals.stored_value(x) is None
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - value)))
    problem.solve(method="fpa_retract")
    restore = internals.saved_values([x])
    internals.store_result(problem, cp.INFEASIBLE, np.inf, {}, {}, problem.solver_stats)
    assert internals.stored_value(x) is None
    restore()
    np.testing.assert_allclose(internals.stored_value(x), value, atol=1e-5)


def test_an_atoms_own_slopes_are_transposed_jacobians_in_fortran_order():
    values = np.array([[1.0, 2], [4, 8]])
    atom = cp.log(cp.Variable((2, 2)))
    np.testing.assert_allclose(
        internals.own_slopes(atom, [values])[0].diagonal(), 1 / values.T.ravel()
    )
    assert internals.own_slopes(atom, [-values]) == [None]


def test_conic_forms_are_listed_by_class():
    x = cp.Variable(2)
    assert all(map(internals.has_conic_form, [cp.huber(x), cp.abs(x), cp.norm(x), cp.sum(x)]))
    assert not any(map(internals.has_conic_form, [cp.nlp.sin(x), cp.ceil(x)]))


def test_the_operator_cone_becomes_semidefinite_constraints():
    Z = cp.Variable((2, 2), symmetric=True)
    args = [cp.Constant(np.diag([1.0, 2])), cp.Constant(np.diag([3.0, 1])), Z]
    cones = internals.operator_entropy_cones(cp.OpRelEntrConeQuad(*args, 3, 3), args)
    least = cp.Problem(cp.Minimize(cp.trace(Z)), cones).solve(solver=cp.CLARABEL)
    assert least == pytest.approx(np.log(4 / 3), abs=1e-5)


def test_an_atoms_own_domain_leaves_out_its_arguments():
    atom = cp.log(cp.sqrt(cp.Variable()))
    assert (len(internals.own_domain(atom)), len(atom.domain)) == (1, 2)
    assert internals.own_domain(cp.exp(atom)) == []


def test_own_atoms_fit_cvxpys_hooks():
    x, z = cp.Variable(3, value=C), cp.Variable(3, complex=True)
    loss = fpa.lorentzian(x, 1)
    assert type(loss) in CANON_METHODS
    np.testing.assert_allclose(loss.grad[x].toarray().ravel(), 2 * C / (1 + C**2))
    assert fpa.lorentzian(z, 1).is_real()
    with pytest.raises(fpa.ModelError, match="conic solver"):
        cp.Problem(cp.Minimize(cp.norm2(fpa.operator(np.eye(3)) @ z - 1))).solve()


def test_the_trees_that_spellings_become():
    x, matrix = cp.Variable(3), cp.Variable((2, 3), value=np.ones((2, 3)))
    assert isinstance(cp.norm(x, 2), cp.atoms.Pnorm)
    assert isinstance(cp.square(x), cp.atoms.elementwise.power.Power)
    assert isinstance(cp.sum_squares(x), cp.quad_over_lin)
    assert isinstance(cp.pos(x), cp.maximum)
    assert (cp.norm(matrix, 1).value, cp.norm1(matrix).value) == (2, 6)
    assert len((x + x + x).args) == 3
    assert (x >= C).args[1] is x and (x == C).args[0] is x
    assert cp.Constant([[1, 2, 3]]).shape == (3, 1)


def test_scipy_solvers_fail_as_expected():
    with pytest.raises(RuntimeError):
        splu(sp.csc_array(np.ones((2, 2))))
    tightest = {"xtol": 1e-18, "rtol": 4 * np.finfo(float).eps, "disp": False}
    assert 0 <= brentq(lambda t: t**9 - 0.1, 0, 1, maxiter=2, **tightest) <= 1


def test_scipy_conventions():
    np.testing.assert_allclose(isotonic_regression(C, increasing=False).x, [1, 0, 0])
    least_norm = lsqr(C[None], np.array([9.0]), atol=1e-9, btol=1e-9, conlim=0, iter_lim=5)[0]
    np.testing.assert_allclose(least_norm, C)
    chain = sp.csr_array(np.eye(3, k=1) + np.eye(3, k=-1))
    assert list(depth_first_order(chain, 2, return_predecessors=False)) == [2, 1, 0]
    assert sp.csc_array(([1, 2], ([0, 0], [0, 0])), shape=(1, 1)).data.tolist() == [3]


def test_every_option_of_dccp_has_an_answer():
    theirs = {field.name for field in fields(dccp.utils.DCCPSettings)}
    theirs |= set(inspect.signature(dccp.dccp).parameters) - {"prob", "kwargs"}
    assert theirs <= {field.name for field in fields(options.Options)} | set(options._DCCP_OPTIONS)


@pytest.mark.parametrize("cost", [cp.norm1, lambda x: cp.norm1(x) - cp.norm2(x)])
def test_dccp_refuses_convex_and_unlifted_objectives(cost):
    with pytest.raises(dccp.utils.NonDCCPError):
        dccp.problem.DCCP(cp.Problem(cp.Minimize(cost(cp.Variable(3)))))
