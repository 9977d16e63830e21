"""Checks that the objective never rises by more than rounding from one iterate to the next."""

import cvxpy as cp
import numpy as np

# Relative to the numbers that an evaluation adds up. A sum of n numbers may be off by n / 2
# epsilons of their total size, two values are compared, and the tests' sums have up to some 64.
ROUNDING = 64 * np.finfo(float).eps


def assert_never_rises(values, size_at):
    """``size_at(k)`` is the size of the numbers behind ``values[k]``, before they cancel."""
    values = np.asarray(values, dtype=float)
    for k in np.flatnonzero(values[1:] > values[:-1]):
        rise, allowed = values[k + 1] - values[k], ROUNDING * min(size_at(k), size_at(k + 1))
        assert rise <= allowed, (
            f"the objective rose by {rise:.1e} at iterate {k + 2}, where rounding is {allowed:.1e}"
        )


def size_of_terms(expr):
    """Return the total size of an expression's intermediate results, for data near one."""
    if expr.is_constant():
        return 0.0
    return np.abs(expr.value).sum() + sum(map(size_of_terms, expr.args))


def assert_descends(problem, iterates):
    """Check the values that the iterates report, and those that CVXPY finds at their points."""
    expr, final = problem.objective.expr, {v: v.value for v in problem.variables()}
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1

    def at(point):
        for variable, entries in point.items():
            variable.save_value(entries)
        return expr

    try:
        recomputed = [at(iterate.values).value for iterate in iterates]
        assert np.isfinite(recomputed).all(), "an iterate has no value"
        for values in (recomputed, [iterate.objective for iterate in iterates]):
            assert_never_rises(
                sign * np.ravel(values), lambda k: size_of_terms(at(iterates[k].values))
            )
    finally:
        at(final)
