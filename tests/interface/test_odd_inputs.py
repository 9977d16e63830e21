"""Odd inputs get CVXPY's result, or an error that names the cause."""

import contextlib
import math
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats

import cvxpy_fpa as fpa

TARGET = np.array([2.0, -1.0, 0.25])
MIXING = np.array([[1.0, 2, 0], [0, 1, -1], [3, 0, 1], [1, 1, 1]])
WAYS = {
    "auto": {},
    "splitting": {"subproblem": "splitting"},
    "conic": {"subproblem": "conic"},
    "paper": {"accelerate": False},
    "esqm": {"method": "esqm_ls"},
}
every_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def each(name, table):
    return pytest.mark.parametrize(name, table.values(), ids=table)


def solve(cost, constraints=(), **options):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    problem.solve(**{"method": "fpa_retract", "warm_start": False, **options})
    return problem


def by_clarabel(cost, constraints=()):
    return cp.Problem(cp.Minimize(cost), list(constraints)).solve(solver=cp.CLARABEL)


def lasso(x):
    """Soft thresholding gives (1.5, -0.5, 0), and the value `LASSO`."""
    return cp.sum_squares(x - TARGET) + cp.norm1(x)


LASSO = 2.5625

# Nothing at all

EMPTY_IS_ZERO = {
    "norm2": cp.norm2,
    "norm_inf": cp.norm_inf,
    "pnorm": lambda e: cp.pnorm(e, 3),
    "sum_squares": cp.sum_squares,
    "product": lambda e: cp.prod(e) - 1,
    "inner product": lambda e: np.ones(0) @ e,
    "no columns": lambda e: cp.norm1(np.ones((2, 0)) @ e),
    "nuclear": lambda e: cp.normNuc(cp.reshape(e, (0, 2), order="C")),
    "by column": lambda e: cp.sum(cp.norm(cp.reshape(e, (0, 2), order="C"), 2, axis=0)),
    "log_sum": lambda e: fpa.log_sum(e, cp.Parameter(value=1.0)),
    "own function": lambda e: fpa.smooth_function(e, np.sum, np.ones_like),
}


@each("atom", EMPTY_IS_ZERO)
@pytest.mark.parametrize("subproblem", ["auto", "conic"])
def test_an_atom_of_no_entries_changes_nothing(atom, subproblem):
    x = cp.Variable(3)
    nothing = atom(sp.csr_array((0, 3)) @ x)
    problem = solve(lasso(x + nothing) + nothing, [nothing <= 1], subproblem=subproblem)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(LASSO, rel=1e-5))


@every_way
def test_constraints_on_no_entries_hold(way):
    x, unused = cp.Variable(3), cp.Variable((0, 0), PSD=True)
    e = x[:0]
    rows = [e == 1, e <= -1, cp.square(e) == 1, cp.ExpCone(e, e, e), unused >> 0]
    assert solve(lasso(x), rows, **way).value == pytest.approx(LASSO, rel=1e-4)
    assert unused.value.shape == (0, 0)


def test_an_empty_norm_is_not_negative():
    x = cp.Variable(3)
    assert solve(lasso(x), [cp.norm2(x[:0]) <= -1]).status == cp.INFEASIBLE


def test_an_empty_selection_lifts_no_domain():
    x = cp.Variable(3)
    problem = solve(lasso(x) + cp.sum(cp.sqrt(x)[:0]))
    assert problem.value == pytest.approx(by_clarabel(lasso(x), [x >= 0]), rel=1e-5)


@pytest.mark.parametrize("atom", [cp.max, cp.min, lambda e: cp.lambda_max(cp.diag(e))])
def test_the_extreme_of_no_entries_is_refused(atom):
    x = cp.Variable(3)
    with pytest.raises(fpa.DataError, match="no entries. Leave it out"):
        solve(lasso(x) + atom(x[:0]))


# Arrays of one entry

WITH_A_SCALAR = {
    "huber": lambda x, s: cp.sum(cp.huber(3 * x, s)),
    "huber of a map": lambda x, s: cp.sum(cp.huber(MIXING @ x - 90, s)),
    "sum_largest": lambda x, s: cp.sum_largest(x, s),
    "lambda_sum_largest": lambda x, s: cp.lambda_sum_largest(cp.diag(x), s),
    "pnorm": lambda x, s: cp.pnorm(x, s + 1, approx=False),
}


@each("term", WITH_A_SCALAR)
@pytest.mark.parametrize("shape", [(), (1,), (1, 1)])
def test_one_entry_is_a_scalar_to_cvxpys_atoms(term, shape):
    x = cp.Variable(3)
    right = by_clarabel(lasso(x) + term(x, 2))
    assert solve(lasso(x) + term(x, np.full(shape, 2))).value == pytest.approx(right, rel=1e-5)


def test_one_entry_is_a_scalar_to_our_atoms():
    x, three = cp.Constant(TARGET), np.array([3])
    assert fpa.truncated_l1(x, three - 1).value == 0.25
    assert fpa.group_norm(x, three).value == pytest.approx(np.linalg.norm(TARGET))
    np.testing.assert_allclose((fpa.operator(MIXING) * three @ x).value, 3 * MIXING @ TARGET)


def test_one_entry_is_a_scalar_option():
    x = cp.Variable(3)
    options = {"restarts": np.array([2]), "tol": np.array([[1e-4]]), "accelerate": np.array(True)}
    problem = solve(lasso(x) - cp.norm2(x), **options)
    assert problem.solver_stats.extra_stats["restarts"]["start"].size == 3


@pytest.mark.parametrize("option", [{"time_limit": 10**400}, {"restarts": 10**12}])
def test_an_option_too_large_to_use_is_refused(option):
    with pytest.raises(fpa.OptionError, match="must be"):
        solve(lasso(cp.Variable(3)), **option)


# Parameters that an atom holds as data

FOLLOWERS = {
    "huber": (lambda x, p: cp.sum(cp.huber(3 * x, p)), [0.5], [2.0]),
    "power": (lambda x, p: cp.sum(cp.power(cp.abs(x), p)), [2.0], [4.0]),
    "dotsort": (cp.dotsort, [1.0, 2, 3], [0.5, 0.1, 0.2]),
    "quad_over_lin": (cp.quad_over_lin, 1.0, 3.0),
    "perspective": (lambda x, p: cp.perspective(p * cp.norm1(x), cp.Variable(pos=True)), 1.0, 0.3),
}


@pytest.mark.filterwarnings("ignore:The solution may be inaccurate")
@pytest.mark.parametrize(("term", "before", "after"), FOLLOWERS.values(), ids=FOLLOWERS)
def test_an_atom_follows_its_parameter(term, before, after):
    x, p = cp.Variable(3), cp.Parameter(np.shape(before), pos=True, value=before)
    problem = solve(lasso(x) + term(x, p))
    p.value = after
    value = problem.solve(method="fpa_retract")
    assert value == pytest.approx(by_clarabel(lasso(x) + term(x, np.squeeze(after)[()])), rel=1e-4)


def test_a_distance_ratio_follows_its_parameters():
    x, near, far = cp.Variable(3, bounds=[-3, 3]), cp.Parameter(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.dist_ratio(x, near, far)))
    for near.value, far.value in [(TARGET, np.full(3, 9.0)), (-TARGET, np.full(3, -8.0))]:
        problem.solve(method="fpa_retract")
        np.testing.assert_allclose(x.value, near.value, atol=1e-5)


# Huge numbers

TOO_LARGE = {
    "shift": lambda x: (cp.sum_squares(x - 1e200), []),
    "scalar shift": lambda x: (cp.square(x[0] - 1e200), []),
    "weight": lambda x: (1e200 * lasso(x), []),
    "matrix": lambda x: (lasso(x), [cp.norm2(1e200 * MIXING @ x) <= 1]),
    "large matrix": lambda x: (cp.norm2(np.full((700, 3), 1e200) @ x), []),
    "floor": lambda x: (lasso(x), [x >= 1e200]),
    "equality": lambda x: (lasso(x), [cp.sum(x) == 1e200]),
    "attribute": lambda x: (lasso(cp.Variable(3, bounds=[None, -1e200])), []),
    "setting": lambda x: (fpa.lorentzian(x, 1e200), []),
}


@each("model", TOO_LARGE)
def test_data_whose_square_overflows_is_refused(model):
    with pytest.raises(fpa.DataError, match=r"square of .e\+200 overflows. Restate"):
        solve(*model(cp.Variable(3)))


def test_a_huge_bound_is_no_bound():
    x = cp.Variable(3, bounds=[-1e200, 1e200])
    assert solve(lasso(x), [x <= 1e300]).value == pytest.approx(LASSO)


def test_a_shift_whose_square_underflows_is_none():
    assert solve(lasso(cp.Variable(3) + 1e-300)).value == pytest.approx(LASSO)


def test_a_power_that_overflows_is_explained():
    with pytest.raises(fpa.FPAError, match="units"):
        solve(cp.sum(cp.power(cp.Variable(2) - 1e100, 4)), subproblem="conic")


@pytest.mark.parametrize("error", [OverflowError, ValueError, np.linalg.LinAlgError])
def test_the_users_own_errors_pass_as_they_are(error):
    def fail(_):
        raise error("mine")

    x = cp.Variable(3)
    with pytest.raises(error, match="^mine$"):
        solve(lasso(x), callback=fail)
    with pytest.raises(OverflowError):
        solve(fpa.smooth_function(x, lambda v: math.exp(1e4), np.zeros_like))


# No feasible point


@every_way
@pytest.mark.parametrize("limits", [(2.0, 1.0), (np.inf, np.inf), (-np.inf, -np.inf)])
def test_crossed_bounds_are_infeasible(limits, way):
    x = cp.Variable(3, bounds=[cp.Parameter(value=limit) for limit in limits])
    assert solve(lasso(x), **way).status == cp.INFEASIBLE


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS])
def test_a_solver_that_finds_no_point_has_not_failed(solver, monkeypatch):
    monkeypatch.setattr("cvxpy_fpa.interface.initialisation.prove_infeasible", lambda *_: None)
    x = cp.Variable(3)
    with pytest.warns(UserWarning, match="No feasible point"):
        problem = solve(lasso(x), [cp.norm1(MIXING @ x) <= 1, x >= 1], solver=solver)
    assert problem.status == cp.INFEASIBLE_INACCURATE


def test_a_matrix_whose_squares_underflow_proves_nothing():
    x = cp.Variable(3)
    with contextlib.suppress(fpa.SolveError), warnings.catch_warnings(action="ignore"):
        problem = solve(cp.norm1(x), [cp.norm2(1e-200 * np.tri(3) @ x - 1) <= 1])
        assert problem.status != cp.INFEASIBLE


# CVXPY's habits


def test_splitting_names_a_cone_that_it_cannot_hold():
    z = cp.Variable(3, complex=True)
    for cone in (cp.SOC(cp.Constant(1), z), cp.ExpCone(*(cp.real(z)[k] for k in range(3)))):
        with pytest.raises(fpa.OptionError, match="no projection"):
            solve(cp.norm1(z - 1j), [cone], subproblem="splitting")


def test_a_cone_that_takes_no_nonaffine_argument_says_so():
    x = cp.Variable(3)
    with pytest.raises(fpa.ModelError, match="variable of its own"):
        solve(lasso(x), [cp.OpRelEntrConeQuad(*[cp.diag(cp.square(x))] * 3, 1, 1)])


def test_splitting_finds_a_first_point_for_a_smooth_row():
    x = cp.Variable(3)
    rows = [cp.norm_inf(MIXING @ x) <= 7, cp.log_sum_exp(x) <= -1]
    value = solve(cp.norm1(x), rows, subproblem="splitting").value
    assert value == pytest.approx(by_clarabel(cp.norm1(x), rows), rel=1e-4)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_power_cones_exponents_may_be_rounded(axis, capfd):
    caps = np.array([[1.0, 2, 4], [8, 1, 27]])
    caps = caps if axis else caps.T
    bases, means = cp.Variable(caps.shape), cp.Variable(2)
    cone = cp.PowConeND(bases, means, np.full(caps.shape, 0.3333333), axis=axis)
    assert solve(-cp.sum(means), [cone, bases <= caps]).status == cp.OPTIMAL
    np.testing.assert_allclose(means.value, scipy.stats.gmean(caps, axis=axis), rtol=1e-5)
    assert "panicked" not in capfd.readouterr().err


def test_two_objects_with_one_id_are_one_variable():
    x, t = cp.Variable(), cp.Variable()
    twin = cp.Variable(var_id=t.id)
    solve(t - 2 * x, [twin == cp.exp(x)])
    assert (x.value, t.value) == pytest.approx((np.log(2), 2), rel=1e-4)
    with pytest.raises(fpa.ModelError, match="same id"):
        solve(t, [cp.Variable(2, var_id=t.id) >= 0])


def test_the_bisections_keywords_are_accepted():
    x = cp.Variable(bounds=[4, 9])
    assert solve(cp.sqrt(x), qcp=True, eps=1e-3, max_iters=5).value == pytest.approx(2)


def test_compilation_time_is_the_set_up():
    problem = solve(lasso(cp.Variable(3)))
    assert problem.compilation_time == problem.solver_stats.setup_time > 0
