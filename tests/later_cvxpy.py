"""Run as a script: change CVXPY as later releases do, then import the package and solve.

``cp.huber`` becomes a function that may return a new atom, other classes become functions, and
there is a new cone, whose dual is a list of arrays of different shapes.
"""

import cvxpy as cp
import numpy as np
import scipy.special
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.constraints.cones import Cone
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

PLAIN_HUBER = cp.huber


class ScaledHuber(Elementwise):
    """``t * huber(x / t, M)``."""

    def __init__(self, x, t, M):
        self.M = M
        super().__init__(x, t)

    def get_data(self):
        return [self.M]

    def numeric(self, values):
        x, t = values
        return 2 * t * scipy.special.huber(self.M, x / t)

    def sign_from_args(self):
        return True, False

    def is_atom_convex(self):
        return True

    def is_atom_concave(self):
        return False

    def is_incr(self, idx):
        return False

    def is_decr(self, idx):
        return idx == 1

    def _domain(self):
        return [self.args[1] >= 0]

    def _grad(self, values):
        x, t = values
        if t <= 0:
            return [None, None]
        ratio = np.clip(x / t, -self.M, self.M)
        in_x = self.elemwise_grad_to_diag(2 * ratio, x.size, x.size)
        return [in_x, -(ratio**2).reshape((1, -1), order="F")]


def rotated(x, y, z):
    """Say that the squares in each column of ``x`` sum to at most ``2 * y * z``."""
    return cp.SOC(y + z, cp.vstack([np.sqrt(2) * x, y - z]))


def scaled_huber_cones(atom, args, solver_context=None):
    x, t = args
    inner, square, outer = (cp.Variable(x.shape) for _ in range(3))
    flat = cp.vec(inner, order="F"), cp.vec(square, order="F") / 2, t
    return square + 2 * atom.M * outer, [rotated(*flat), x - inner <= outer, inner - x <= outer]


class RSOC(Cone):
    """``sum_squares(x) <= 2 * y * z`` with nonnegative ``y`` and ``z``."""

    def __init__(self, x, y, z, constr_id=None):
        super().__init__([x, y, z], constr_id)

    def is_dcp(self, dpp=False):
        return all(arg.is_affine() for arg in self.args)

    def is_dgp(self, dpp=False):
        return False

    def _dual_cone(self, *args):
        return RSOC(*args)

    def as_second_order(self):
        x, y, z = self.args
        return cp.SOC(y + z, cp.hstack([np.sqrt(2) * x, y - z]), constr_id=self.id)

    @property
    def residual(self):
        return self.as_second_order().residual

    def save_dual_value(self, value):
        assert isinstance(value, list)
        for variable, part in zip(self.dual_variables, value, strict=True):
            variable.save_value(part[0])


def in_parts(dual):
    """Return a rotated cone's dual from that of its second-order form."""
    top, middle, last = np.split(np.ravel(dual), [1, -1])
    return [np.sqrt(2) * middle[None], top + last, top - last]


def change_cvxpy():
    def factory(kind):
        return lambda *args, **keywords: kind(*args, **keywords)

    for name, kind in list(vars(cp).items()):
        if isinstance(kind, type) and issubclass(kind, cp.atoms.atom.Atom) and name[0].islower():
            setattr(cp, name, factory(kind))
    cp.huber = lambda x, M=1, t=None: PLAIN_HUBER(x, M) if t is None else ScaledHuber(x, t, M)
    CANON_METHODS[ScaledHuber] = scaled_huber_cones

    # The chain learns which cones a problem has before it reduces them, so convert at the door.
    get_problem_data = cp.Problem.get_problem_data

    def with_known_cones(problem, *args, **keywords):
        ids = [c.id for c in problem.constraints if isinstance(c, RSOC)]
        if not ids:
            return get_problem_data(problem, *args, **keywords)
        cones = [c.as_second_order() if isinstance(c, RSOC) else c for c in problem.constraints]
        problem = cp.Problem(problem.objective, cones)
        data, chain, inverse = get_problem_data(problem, *args, **keywords)
        invert = chain.invert

        def with_duals_in_parts(*args):
            solution = invert(*args)
            solution.dual_vars.update({key: in_parts(solution.dual_vars[key]) for key in ids})
            return solution

        chain.invert = with_duals_in_parts
        return data, chain, inverse

    cp.Problem.get_problem_data = with_known_cones


def assert_like_clarabel(objective, constraints, path):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    right = problem.solve(solver=cp.CLARABEL)
    duals = {dual: dual.value for c in constraints for dual in c.dual_variables}
    for variable in problem.variables():
        variable.value = None
    assert np.isclose(problem.solve(method="fpa_retract"), right, rtol=1e-5)
    assert (problem.status, problem.solver_stats.extra_stats["subproblem"]) == (cp.OPTIMAL, path)
    for dual, value in duals.items():
        np.testing.assert_allclose(dual.value, value, atol=1e-3)


def main():
    change_cvxpy()
    import cvxpy_fpa

    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(8, 4)), rng.normal(size=8)
    x, t, s = cp.Variable(4), cp.Variable(), cp.Variable()
    assert_like_clarabel(cp.norm1(x) + cp.sum_squares(A @ x - b), [], "prox")
    assert_like_clarabel(cp.sum(cp.huber(x - b[:4], 0.3)), [cp.sum(x) == 1], "prox")
    assert_like_clarabel(cp.sum(cp.huber(A @ x - b, 1.5, t)) + 8 * t, [x[0] >= 1], "conic")
    assert_like_clarabel(t, [cp.sum(cp.huber(A @ x - b, 1.5, t)) <= 2], "conic")
    assert_like_clarabel(cp.norm1(x) + t + s, [RSOC(A @ x - b, t, s)], "conic")

    # Subtracted, the new atom is linearised by its own gradient: X = 4 / 3 * target.
    X, target = cp.Variable((2, 2)), b[:4].reshape(2, 2)
    cost = cp.sum_squares(X - target) - cp.sum(cp.huber(X, 9, cp.Constant(4)))
    problem = cp.Problem(cp.Minimize(cost))
    problem.solve(method="fpa_retract")
    np.testing.assert_allclose(X.value, 4 / 3 * target, atol=1e-4)
    assert "scaled_huber" in cvxpy_fpa.analyze(problem, show=False).p2


if __name__ == "__main__":
    main()
