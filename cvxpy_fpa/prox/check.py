"""Checking a prox against a conic solve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.compat import internals
from cvxpy_fpa.compat.trees import one_sided
from cvxpy_fpa.derivatives import Compiler, Layout
from cvxpy_fpa.errors import DataError, ModelError, OptionError, SolveError, quote
from cvxpy_fpa.numerics.arrays import Array, Point
from cvxpy_fpa.prox.pieces import NoProx, SetConstraint
from cvxpy_fpa.prox.plan import match_prox

TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def as_set(constraint: Any) -> SetConstraint:
    """Return a convex CVXPY constraint in the form that ``match_prox`` takes."""
    return SetConstraint(*one_sided(constraint), quote(constraint))


class ProxComparison:
    """The prox of an expression over constraints, by a plan and by a conic solve."""

    def __init__(self, expression: Any, constraints: Sequence[Any]) -> None:
        parts = [expression, *constraints]
        variables = {v.id: v for part in parts for v in part.variables()}.values()
        if not (variables and expression.is_scalar() and expression.is_convex()) or not all(
            constraint.is_dcp() for constraint in constraints
        ):
            raise ModelError(
                "check_prox needs variables, a scalar convex expression and convex constraints, "
                f"but has {quote(expression)}. Sum a vector, and negate a concave expression."
            )
        constraints = [
            *constraints,
            *(v >> 0 for v in variables if v.attributes["PSD"]),
            *(v << 0 for v in variables if v.attributes["NSD"]),
        ]
        internals.reserve_ids(
            [*variables, *constraints, *(p for e in parts for p in e.parameters())]
        )
        self.layout = Layout(variables)
        compiler = Compiler(self.layout)
        split = compiler.split(expression)
        self.slope = split.affine.pullback(Point(np.zeros(self.layout.size)), np.ones(1))
        self.sets = [as_set(constraint) for constraint in constraints]
        self.plan = match_prox(compiler, split.terms, [], self.sets)
        # The reference has its own variable, so the user's values and duals stay as they are.
        self.z = cp.Variable(self.layout.size)
        stand_ins = {id(v): self.layout.expression(v, self.z) for v in variables}
        self.expression = expression.tree_copy(stand_ins)
        self.constraints = [constraint.tree_copy(stand_ins) for constraint in constraints]

    def problem(self, v: Array, step: Array) -> cp.Problem:
        """Return the prox as a CVXPY problem in ``z``."""
        bounds = []
        for sign, limits in zip((-1, 1), self.layout.bounds(), strict=True):
            if (finite := np.flatnonzero(np.isfinite(limits))).size:
                bounds.append(sign * (self.z[finite] - limits[finite]) <= 0)
        distance = cp.sum_squares(cp.multiply(1 / np.sqrt(2 * step), self.z - v))
        return cp.Problem(cp.Minimize(self.expression + distance), self.constraints + bounds)

    def reference(self, v: Array, step: Array) -> Array:
        """Return the prox by Clarabel, which often stops just short of such tight tolerances."""
        problem = self.problem(v, step)
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=dict(TIGHT))
        solution = chain.invert(chain.solve_via_data(problem, data, solver_opts=TIGHT), inverse)
        if solution.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolveError(
                f"The reference solve of check_prox ended {solution.status}. "
                "Try smaller variables, or another scale or seed."
            )
        return np.ravel(solution.primal_vars[self.z.id])


def check_prox(
    expression: Any,
    constraints: Sequence[Any] = (),
    *,
    trials: int = 5,
    scale: float = 1.0,
    tol: float = 1e-4,
    seed: int = 0,
) -> float:
    """Compare the prox of an expression over constraints with a tight conic solve.

    Parameters
    ----------
    expression : Expression
        A scalar convex expression, or 0 to check a projection. No value is changed.
    constraints : sequence of Constraint, optional
        The set. The attributes of the variables belong to it too.
    trials : int, optional
        The number of random points, each with its own random steps.
    scale : float, optional
        The typical size of the points' entries.
    tol : float, optional
        The largest error that passes.
    seed : int, optional
        The seed of the points and steps.

    Returns
    -------
    float
        The largest error in any entry, relative to the largest entry of the point or its prox.

    Raises
    ------
    FPAError
        If no exact prox matches, or if its error is above ``tol``.
    """
    if trials < 1 or not scale > 0:
        raise OptionError("check_prox needs trials >= 1 and scale > 0.")
    comparison = ProxComparison(cp.Expression.cast_to_const(expression), list(constraints))
    plan, size = comparison.plan, comparison.layout.size
    if plan.empty:
        raise DataError("The constraints have no common point, so there is no prox to check.")
    if plan.left_constraints:
        raise NoProx(
            f"the constraint {plan.left_constraints[0].label} is not part of the prox: a solve "
            "gives it a multiplier. Check the prox without it."
        )
    generator, worst = np.random.default_rng(seed), 0.0
    for _ in range(trials):
        length = scale * 10 ** generator.uniform(-0.5, 0.7)
        v = length * generator.standard_normal(size)
        metric = plan.metric(generator.uniform(0.5, 2, size))
        step = length * 10 ** generator.uniform(-1.3, 0.2) / metric
        ours, theirs = plan.prox(v - step * comparison.slope, step), comparison.reference(v, step)
        error = float(np.abs(ours - theirs).max() / np.abs([v, theirs]).max())
        if not error <= tol:
            raise SolveError(
                f"The prox ({plan.description}) of {quote(expression)} differs from a conic solve "
                f"by {error:.1e}, above tol={tol:g}. A routine must return the u that minimises "
                "step * atom(u) + sum((u - v)**2) / 2."
            )
        worst = max(worst, error)
    return worst
