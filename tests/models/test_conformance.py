"""Every atom and cone means what it does to plain CVXPY: the same value, domain and duals.

Each model pulls its variables towards a point outside the usual domains: partly negative,
indefinite and not symmetric. So a domain that one side lacks changes the answer.
"""

# The side on which a constraint has its constant is part of the model.
# ruff: noqa: SIM300

import cvxpy as cp
import numpy as np
import pytest
from support.written import spelling, written_in

import cvxpy_fpa  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore")
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}

SINGULAR = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 2]])
HERMITIAN = np.array([[2, 1j, 0], [-1j, 3, 1], [0, 1, 1]])

POWERS = [
    lambda x: x**1,
    lambda x: x**1.0,
    lambda x: x**2,
    lambda x: x**2.0,
    lambda x: x**4,
    lambda x: x**4.0,
    lambda x: x**8.0,
    lambda x: x**6,
    lambda x: x**6.0,
    lambda x: x**3,
    lambda x: x**3.0,
    lambda x: x**-1,
    lambda x: x**-2,
    lambda x: x**-2.0,
    lambda x: x**0.5,
    lambda x: x**1.5,
    lambda x: cp.power(x, 1, approx=False),
    lambda x: cp.power(x, 2, approx=False),
    lambda x: cp.power(x, 4.0, approx=False),
    lambda x: cp.power(x, 6, approx=False),
    lambda x: cp.power(x, 3, approx=False),
    lambda x: cp.power(x, -1, approx=False),
    lambda x: cp.power(x, -2, approx=False),
    lambda x: cp.power(x, 0.3, approx=False),
    lambda x: cp.power(x, 2.5, approx=False),
    lambda x: cp.power(x, cp.Constant(2)),
    lambda x: cp.power(x, np.float32(4)),
    lambda x: cp.abs(x)**3,
    lambda z: cp.abs(z)**2.0,
    lambda x: x[0]**0 + cp.square(x),
]  # fmt: skip
ELEMENTWISE = [
    lambda x: cp.abs(x),
    lambda x: cp.entr(x),
    lambda x: cp.exp(x),
    lambda x: cp.inv_pos(x),
    lambda x: cp.log(x),
    lambda x: cp.logistic(x),
    lambda x: cp.neg(x),
    lambda x: cp.pos(x),
    lambda x: cp.sqrt(x),
    lambda x: cp.square(x),
    lambda x: cp.huber(x),
    lambda x: cp.log_normcdf(x),
    lambda x: cp.loggamma(x),
    lambda x: cp.log1p(2 * x),
    lambda z: cp.abs(z),
    lambda x: cp.huber(x, 0),
    lambda x: cp.huber(x, 0.3),
    lambda x: cp.scalene(x, 2, 0),
    lambda x, y: cp.kl_div(x, y),
    lambda x, y: cp.rel_entr(x, y),
    lambda x, y: cp.maximum(x, y),
    lambda x, y: cp.minimum(x, y),
    lambda x: cp.multiply([1, 0, 2], x**3),
    lambda x: cp.multiply([0, 1, 0], cp.sqrt(x)),
    lambda x: 0 * cp.sqrt(x),
    lambda x: cp.xexp(cp.abs(x)),
]
REDUCTIONS = [
    lambda x: cp.max(x),
    lambda x: cp.min(x),
    lambda x: cp.ptp(x),
    lambda x: cp.log_sum_exp(x),
    lambda x: cp.std(x),
    lambda x: cp.var(x),
    lambda x: cp.tv(x),
    lambda x: cp.cummax(x),
    lambda x: cp.norm1(x),
    lambda z: cp.norm1(z),
    lambda x: cp.norm2(x),
    lambda z: cp.norm2(z),
    lambda x: cp.norm_inf(x),
    lambda z: cp.norm_inf(z),
    lambda x: cp.sum_squares(x),
    lambda z: cp.sum_squares(z),
    lambda x: cp.pnorm(x, 1),
    lambda x: cp.pnorm(x, 1.0),
    lambda x: cp.pnorm(x, 2.0),
    lambda x: cp.pnorm(x, 3),
    lambda x: cp.pnorm(x, 0.5),
    lambda x: cp.pnorm(x, -1),
    lambda x: cp.pnorm(x, 1.5, approx=False),
    lambda x: cp.pnorm(x, 0.5, approx=False),
    lambda x: cp.pnorm(x, -2, approx=False),
    lambda R: cp.norm2(R, axis=0),
    lambda R: cp.log_sum_exp(R, axis=1),
    lambda x: cp.sum_largest(x, 1),
    lambda x: cp.sum_largest(x, 1.5),
    lambda x: cp.sum_largest(x, 3),
    lambda x: cp.sum_smallest(x, 2),
    lambda x: cp.sum_smallest(x, 3),
    lambda z: cp.pnorm(z, 3),
    lambda R: cp.mixed_norm(R, 2, 1),
    lambda x: cp.geo_mean(x),
    lambda x: cp.geo_mean(x, [1, 0, 2]),
    lambda x: cp.geo_mean(x, [0, 1, 0]),
    lambda R: cp.geo_mean(R, axis=1),
    lambda x: cp.geo_mean(x, [2, 0, 1], approx=False),
    lambda x: cp.harmonic_mean(x),
    lambda x: cp.inv_prod(x),
    lambda x: cp.dotsort(x, [2, -1]),
    lambda x: cp.dotsort(x, [0, 0]),
    lambda x: cp.cvar(x, 0.5),
    lambda x, y: cp.quad_over_lin(x, y[0]),
    lambda y, z: cp.quad_over_lin(z, y[0]),
    lambda y, R: cp.quad_over_lin(R, y[0], axis=0),
    lambda x: cp.quad_form(x, SINGULAR),
    lambda x: cp.quad_form(x, -SINGULAR),
    lambda x: cp.quad_form(x, 0 * SINGULAR),
    lambda z: cp.quad_form(z, SINGULAR),
    lambda z: cp.quad_form(z, -SINGULAR),
    lambda z: cp.quad_form(z, 0 * SINGULAR),
    lambda z: cp.quad_form(z, HERMITIAN),
]
SPECTRAL = [
    lambda X: cp.lambda_max(X),
    lambda S: cp.lambda_max(S),
    lambda C: cp.lambda_max(C),
    lambda H: cp.lambda_max(H),
    lambda X: cp.lambda_min(X),
    lambda S: cp.lambda_min(S),
    lambda C: cp.lambda_min(C),
    lambda H: cp.lambda_min(H),
    lambda X: cp.log_det(X),
    lambda S: cp.log_det(S),
    lambda C: cp.log_det(C),
    lambda H: cp.log_det(H),
    lambda R: cp.sigma_max(R),
    lambda C: cp.sigma_max(C),
    lambda R: cp.normNuc(R),
    lambda C: cp.normNuc(C),
    lambda X: cp.lambda_sum_largest(X, 1),
    lambda S: cp.lambda_sum_largest(S, 1.5),
    lambda H: cp.lambda_sum_largest(H, 1),
    lambda C: cp.lambda_sum_largest(C, 1.5),
    lambda S: cp.lambda_sum_largest(S, 2),
    lambda x, X: cp.matrix_frac(x[:2], X),
    lambda R, S: cp.matrix_frac(R, S),
    lambda z, H: cp.matrix_frac(z[:2], H),
    lambda z, C: cp.matrix_frac(z[:2], C),
    lambda X: cp.lambda_sum_smallest(X, 1),
    lambda X: cp.tr_inv(X),
    lambda S: cp.tr_inv(S),
    lambda S: cp.von_neumann_entr(S),
    lambda H: cp.von_neumann_entr(H),
    lambda S, S2: cp.quantum_rel_entr(S, S2),
    lambda B: cp.lambda_max(B),
    lambda x, y: cp.lambda_max(x[0] * SINGULAR + cp.diag(y)),
    lambda X: cp.lambda_max(X + X.T),
]
CONES = [
    lambda x, y: cp.SOC(y[0], x),
    lambda y, R: cp.SOC(y, R, axis=0),
    lambda y, R: cp.SOC(y[:2], R, axis=1),
    lambda x, y: cp.SOC(y[0], x[0]),
    lambda y, z: cp.SOC(y[0], z),
    lambda y, C: cp.SOC(y[:2], C, axis=0),
    lambda y, C: cp.SOC(y[:2], C, axis=1),
    lambda x, y: cp.SOC(y[0], 1j * x),
    lambda X: X >> 0,
    lambda S: S >> 0,
    lambda C: C >> 0,
    lambda H: H << 0,
    lambda B: B >> 0,
    lambda X, S: S >> X,
    lambda x: cp.ExpCone(x[0], x[1], x[2]),
    lambda X, S, S2: cp.ExpCone(X, S, S2),
    lambda x, y: cp.ExpCone(x, y, cp.Constant(np.ones(3))),
    lambda x: cp.PowCone3D(x[0], x[1], x[2], 0.3),
    lambda x, y, R: cp.PowCone3D(x, y, R[0], [0.2, 0.5, 0.9]),
    lambda X, S, S2: cp.PowCone3D(X, S, S2, 0.4),
    lambda x, y: cp.PowConeND(x, y[0], np.array([0.2, 0.3, 0.5])),
    lambda y, R: cp.PowConeND(R, y, np.array([[0.3, 0.5, 0.1], [0.7, 0.5, 0.9]])),
    lambda y, R: cp.PowConeND(R, y[:2], np.array([[0.2, 0.3, 0.5], [0.1, 0.1, 0.8]]), axis=1),
    lambda x, y, R: cp.RelEntrConeQuad(x, y, R[0], 1, 1),
    lambda x: cp.RelEntrConeQuad(x[0], x[1], x[2], 3, 3),
    lambda x, z: cp.Zero(z - x),
    lambda x: cp.NonNeg(x),
    lambda C, H: C == H,
    lambda z, C: z[:2] == C[0],
    lambda X, R: X == X.T + 1 - np.eye(2) - R[:, :2],
]


def build(model):
    """Return the expression or constraint, and the pull on its variables."""
    square = (2, 2)
    variables = {
        **{"x": cp.Variable(3), "y": cp.Variable(3), "z": cp.Variable(3, complex=True)},
        **{"X": cp.Variable(square), "R": cp.Variable((2, 3)), "B": cp.Variable((2, 2, 2))},
        **{"S": cp.Variable(square, symmetric=True), "S2": cp.Variable(square, symmetric=True)},
        **{"C": cp.Variable(square, complex=True), "H": cp.Variable(square, hermitian=True)},
    }
    subject = written_in(variables, model)
    rng, pull = np.random.default_rng(0), 0
    for variable in subject.variables():
        signs = np.resize([-1, 1, -1, 1, 1], variable.shape)
        target = signs * rng.uniform(0.7, 1.5, variable.shape)
        if variable.is_complex():
            target = target + 1j * rng.normal(size=variable.shape)
        pull += cp.sum_squares(cp.vec(variable - target, order="C"))
    return subject, pull


def results(problem):
    duals = [dual.value for c in problem.constraints for dual in c.dual_variables]
    return problem.value, [variable.value for variable in problem.variables()], duals


def assert_conforms(objective, constraints, **options):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.CLARABEL, **TIGHT)
    _, points, duals = results(problem)
    value = problem.solution.opt_val
    for variable in problem.variables():
        variable.value = None
    problem.solve(method="fpa_retract", **options)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(value, rel=1e-5, abs=1e-6)
    _, our_points, our_duals = results(problem)
    for ours, theirs in zip(our_points + our_duals, points + duals, strict=True):
        if theirs is not None:  # CVXPY has no duals for complex or quadrature cones
            assert np.shape(ours) == np.shape(theirs)
            np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=2e-3)


def convex_total(model):
    atom, pull = build(model)
    return cp.sum(atom if atom.is_convex() else -atom), pull


def options_for(model):
    # Where the pull makes a matrix singular, first-order steps take thousands of iterations.
    slow = spelling(model).startswith(("matrix_frac", "quantum"))
    return {"subproblem": "conic"} if slow else {}


ATOMS = POWERS + ELEMENTWISE + REDUCTIONS + SPECTRAL


@pytest.mark.parametrize("model", ATOMS[::2], ids=spelling)
def test_atom_in_the_objective(model):
    total, pull = convex_total(model)
    row = cp.sum(total.variables()[0])
    row = cp.real(row) if row.is_complex() else row
    assert_conforms(total + pull, [row == 0.5], **options_for(model))


@pytest.mark.parametrize("model", ATOMS[1::2], ids=spelling)
def test_atom_in_a_constraint(model, needs_batches):
    if spelling(model) == "lambda_max(B)":
        needs_batches()
    (total, pull), level = convex_total(model), cp.Variable()
    assert_conforms(pull + cp.square(level + 5) / 10, [total <= level], **options_for(model))


@pytest.mark.parametrize("model", CONES, ids=spelling)
def test_cone(model):
    cone, pull = build(model)
    assert_conforms(pull, [cone])


@pytest.mark.parametrize(
    ("model", "meaning"),
    [
        # CVXPY takes x**0 for a scalar, and finds a sum of too many entries unbounded.
        (
            lambda x: cp.norm1(x**0 + x),
            lambda x: cp.norm1(1 + x),
        ),
        (
            lambda x: cp.sum_largest(x, 5),
            lambda x: cp.sum(x),
        ),
        (
            lambda R: cp.sum_smallest(R, 3, axis=0),
            lambda R: cp.sum(R),
        ),
        (
            lambda X: cp.lambda_sum_largest(X, 3),
            lambda X: cp.lambda_sum_largest(X, 2),
        ),
        # It cannot solve these at all.
        (
            lambda x: cp.power(x, cp.Parameter(value=2)),
            lambda x: x**2,
        ),
        (
            lambda x: cp.power(x, cp.Parameter(value=4.0)),
            lambda x: x**4.0,
        ),
        (
            lambda x: cp.power(x, cp.Parameter(value=3)),
            lambda x: x**3,
        ),
        (
            lambda x: cp.power(x, cp.Parameter(value=-1)),
            lambda x: x**-1,
        ),
        (
            lambda x: cp.power(x, cp.Parameter(value=1)),
            lambda x: x**1,
        ),
        (
            lambda x: cp.xexp(x),
            lambda x: cp.xexp(cp.abs(x)) + 0 * x**3,
        ),
        (
            lambda x: cp.power(x, 6, approx=False) + cp.multiply(x, cp.square(x)) / 1e9,
            lambda x: cp.abs(x)**6,
        ),
    ],
    ids=spelling,
)  # fmt: skip
def test_atom_that_plain_cvxpy_gets_wrong_or_refuses(model, meaning):
    (atom, pull), (same, same_pull) = build(model), build(meaning)
    right = cp.Problem(cp.Minimize(cp.sum(same) + same_pull)).solve(solver=cp.CLARABEL, **TIGHT)
    problem = cp.Problem(cp.Minimize(cp.sum(atom) + pull))
    assert problem.solve(method="fpa_retract") == pytest.approx(right, rel=1e-5)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("attribute", [{"symmetric": True}, {"hermitian": True}, {}])
def test_operator_cone_on_commuting_matrices_is_the_scalar_cone(attribute):
    """Plain CVXPY has no solver for the operator cone."""
    targets = np.array([[1.0, -0.3], [0.2, 1.5], [-1, -2]])
    scalars = cp.Variable((3, 2))
    cone = cp.RelEntrConeQuad(scalars[0], scalars[1], scalars[2], 2, 1)
    right = cp.Problem(cp.Minimize(cp.sum_squares(scalars - targets)), [cone]).solve(cp.CLARABEL)

    turn = np.array([[0.6, 0.8], [-0.8, 0.6]]) * [[1], [1j if "hermitian" in attribute else 1]]
    matrices = [cp.Variable((2, 2), **attribute) for _ in targets]
    gaps = [M - (turn * t) @ turn.conj().T for M, t in zip(matrices, targets, strict=True)]
    pull = sum(cp.sum_squares(cp.vec(gap, order="C")) for gap in gaps)
    problem = cp.Problem(cp.Minimize(pull), [cp.OpRelEntrConeQuad(*matrices, 2, 1)])
    assert problem.solve(method="fpa_retract") == pytest.approx(right, rel=1e-5)
    assert problem.status == cp.OPTIMAL
