"""Compositions, against closed forms and against convex models that they disguise."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy.linalg import eigh

import cvxpy_fpa as fpa

RNG = np.random.default_rng(0)
M = RNG.standard_normal((3, 3))
S, B = M + M.T, M @ M.T + np.eye(3)
A = RNG.standard_normal((20, 60)) / np.sqrt(20)
SIGNAL = np.pad([2.0, -1.5, 1.0], (0, 57))
MEASURED = A @ SIGNAL + 0.005 * RNG.standard_normal(20)


def solved(objective, constraints=(), method="fpa_retract", **options):
    problem = cp.Problem(objective, list(constraints))
    for variable in problem.variables() if not options.get("warm_start") else ():
        variable.value = None
    problem.solve(method=method, **options)
    assert problem.status == cp.OPTIMAL
    return problem


def conic(objective, constraints=()):
    return cp.Problem(objective, list(constraints)).solve(solver=cp.CLARABEL)


KINKS = {
    "norm1": cp.norm1,
    "rows": lambda Y: cp.sum(cp.norm(Y, 2, axis=1)),
    "columns": lambda Y: cp.sum(cp.max(Y, axis=0)),
    "three": lambda Y: cp.pnorm(Y, 3),
    "largest": lambda Y: cp.sum_largest(Y, 4),
    "cummax": lambda Y: cp.sum(cp.cummax(Y)),
    "dotsort": lambda Y: cp.dotsort(Y, [3, 1, 1]),
    "moduli": lambda Y: cp.sum(cp.abs(Y[0] + 1j * Y[1])),
    "nuclear": cp.normNuc,
    "spectral": cp.sigma_max,
    "eigenvalue": lambda Y: cp.lambda_max(Y + Y.T),
    "variation": cp.tv,
}


@pytest.mark.parametrize("name", KINKS)
def test_a_change_of_variables_keeps_the_optimum(name):
    X = cp.Variable((3, 3))

    def cost(Y):
        return KINKS[name](Y) + cp.sum_squares(Y - M) / 2

    best = conic(cp.Minimize(cost(X)))
    assert solved(cp.Minimize(cost(cp.nlp.sinh(X)))).value == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("name", KINKS)
def test_a_rising_function_keeps_a_constraint_and_scales_its_dual(name):
    X = cp.Variable((3, 3))
    distance, level = cp.Minimize(cp.sum_squares(X - M)), KINKS[name](cp.Constant(M)).value / 3
    plain, bent = KINKS[name](X) <= level, cp.nlp.asinh(KINKS[name](X)) <= np.arcsinh(level)
    best = conic(distance, [plain])
    assert solved(distance, [bent]).value == pytest.approx(best, rel=1e-5, abs=1e-7)
    assert bent.dual_value == pytest.approx(plain.dual_value * np.hypot(1, level), 1e-2, 1e-5)


@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"method": "esqm_ls"}], ids=str)
def test_a_product_with_a_kink(options):
    x = cp.Variable(2, nonneg=True)
    solved(cp.Maximize((1 + cp.sum(x)) * cp.min(x)), [cp.sum_squares(x) <= 2], **options)
    assert x.value == pytest.approx([1, 1], abs=1e-4)


def test_quasiconvex_atoms():
    x, t = cp.Variable(2), cp.Variable(bounds=[0, 5])
    ratio = cp.dist_ratio(x, np.zeros(2), np.array([4.0, 0]))
    assert solved(cp.Minimize(ratio), [x[0] >= 1, x[1] == 0]).value == pytest.approx(1 / 3, 1e-5)
    largest = cp.gen_lambda_max(S, B + t * np.eye(3))
    best = eigh(S, B + 5 * np.eye(3))[0][-1]
    assert solved(cp.Minimize(largest)).value == pytest.approx(best, 1e-5)
    spread = cp.condition_number(cp.diag(cp.hstack([1, 3, t])))
    assert solved(cp.Minimize(spread + cp.abs(t - 2))).value == pytest.approx(3, 1e-5)


@pytest.mark.parametrize("corner", [0.7, 3, 5])
def test_a_retraction_by_the_conic_solver_does_not_back_away_from_the_cone(corner):
    x = cp.Variable(2, nonneg=True)
    matrix = cp.bmat([[x[0] * x[1], corner], [corner, 1]]) >> 0
    assert solved(cp.Minimize(cp.sum(x)), [matrix]).value == pytest.approx(2 * corner, 1e-5)


def test_cones_on_nonaffine_expressions():
    x = cp.Variable(2, nonneg=True)
    matrix = cp.bmat([[x[0] * x[1], 2], [2, 1]]) >> 0
    assert solved(cp.Minimize(cp.sum(x)), [matrix]).value == pytest.approx(4, 1e-5)
    assert matrix.dual_value == pytest.approx(np.array([[0.5, -1], [-1, 2]]), abs=1e-3)
    cone = cp.SOC(cp.Constant(2), cp.square(x))
    assert solved(cp.Maximize(cp.sum(x)), [cone]).value == pytest.approx(2 * 2**0.25, 1e-5)


@pytest.mark.parametrize("side", [1, -1])
def test_a_start_on_a_kink_tries_the_other_piece(side):
    x = cp.Variable(bounds=[-1, 1], value=0.0)
    pieces = cp.minimum(cp.square(x), cp.nlp.sin(side * x))
    solved(cp.Minimize(cp.exp(pieces)), warm_start=True)
    assert x.value == pytest.approx(-side)


def test_a_penalty_by_hand_has_the_prox_and_the_answer_of_the_atom():
    x, eps = cp.Variable(60), cp.Parameter(pos=True)
    budget, by_hand = [cp.norm2(A @ x - MEASURED) <= 0.03], cp.sum(cp.log(1 + cp.abs(x) / eps))
    problem = cp.Problem(cp.Minimize(by_hand), budget)
    for eps.value in (0.5, 0.2):
        best = solved(cp.Minimize(fpa.log_sum(x, eps.value)), budget).value
        x.value = None
        assert problem.solve(method="fpa_retract") == pytest.approx(best, 1e-6)
        assert problem.solver_stats.extra_stats["subproblem"] == "prox"
        assert np.flatnonzero(x.value).tolist() == [0, 1, 2]


@pytest.mark.parametrize("matrix", [A, fpa.operator(A)], ids=["dense", "operator"])
def test_a_ratio_of_norms_stays_on_the_prox_path(matrix):
    x = cp.Variable(60)
    ratio = cp.Minimize(cp.norm1(x) / cp.norm2(x))
    problem = solved(ratio, [cp.norm2(matrix @ x - MEASURED) <= 0.03])
    assert problem.solver_stats.extra_stats["subproblem"] == "prox"
    assert x.value == pytest.approx(SIGNAL, abs=0.05)


def test_a_square_root_penalty_does_not_stay_at_zero():
    x = cp.Variable(60)
    solved(cp.Minimize(cp.sum_squares(A @ x - MEASURED) + 0.02 * cp.sum(cp.sqrt(cp.abs(x)))))
    assert np.flatnonzero(x.value).tolist() == [0, 1, 2]


def test_splitting_reweights_like_the_conic_path():
    x, steps = cp.Variable(30), np.repeat([0.0, 2, 1], 10) + 0.05 * np.sin(np.arange(30) ** 2)
    cost = cp.Minimize(cp.sum_squares(x - steps) + 0.3 * cp.sum(cp.log1p(cp.abs(cp.diff(x)))))
    split = solved(cost, subproblem="splitting")
    assert split.solver_stats.extra_stats["subproblem"] == "splitting"
    assert split.value == pytest.approx(solved(cost, subproblem="conic").value, 1e-5)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_long_norm_on_its_kink_or_off_it(noise):
    x, target = cp.Variable(20), SIGNAL + noise * np.cos(np.arange(60))
    target = target if noise else A.T @ MEASURED
    cost = cp.norm2(A.T @ x - target) + 0.01 * cp.norm1(x)
    best = np.log1p(conic(cp.Minimize(cost)))
    assert solved(cp.Minimize(cp.log1p(cost))).value == pytest.approx(best, 1e-5)


def test_analyze_shows_the_kinks_and_claims_no_theorem():
    x = cp.Variable(3, name="x", bounds=[-1, 1])
    report = fpa.analyze(cp.Problem(cp.Minimize(cp.norm1(x) / cp.norm2(x))), show=False)
    assert report.composed == "norm1(x) / norm2(x)" and report.guarantee == "extension"
    assert "norm1(x) -> held" in " ".join(repr(report).split())
    assert "norm2(x) -> linearised" in " ".join(repr(report).split())


@pytest.mark.parametrize("atom", [cp.floor, cp.ceil, cp.sign])
def test_a_refusal_names_the_smallest_offender_and_calls_its_advice_a_relaxation(atom):
    x = cp.Variable(3, name="x")
    problem = cp.Problem(cp.Minimize(cp.norm1(x) * cp.max(cp.square(atom(x)))))
    with pytest.raises(fpa.ModelError, match=rf"in {atom.__name__}\(x\) is .* relaxation"):
        problem.solve(method="fpa_retract")


def advised_rewrites():
    x, y = cp.Variable(3), cp.Variable(3)
    fit, gap = cp.sum_squares(x - M[0]), cp.norm1(x - y)
    inner = partial_optimize(cp.Problem(cp.Minimize(gap), [y >= 1]), opt_vars=[y])
    support = cp.suppfunc(y, [cp.norm_inf(y) <= 1])(x)
    return {
        # CVXPY cannot solve this partial problem itself, so the reference is its closed form.
        "move its variables": (fit + inner, fit + gap, [y >= 1], fit + cp.sum(cp.pos(1 - x))),
        "dual norm": (fit + support, fit + cp.norm1(x), [], fit + support),
    }


@pytest.mark.parametrize("advice", advised_rewrites())
def test_other_advice_keeps_the_answer(advice):
    refused, rewritten, constraints, meant = advised_rewrites()[advice]
    with pytest.raises(fpa.ModelError, match=advice):
        solved(cp.Minimize(refused))
    best = conic(cp.Minimize(meant))
    assert solved(cp.Minimize(rewritten), constraints).value == pytest.approx(best, 1e-5)
