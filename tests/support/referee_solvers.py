"""The referee's own solvers, on the tidy model: Clarabel, SLSQP and a Gauss-Newton repair."""

import cvxpy as cp
import numpy as np
from scipy.optimize import Bounds, minimize

# What a point of the referee's may violate before its gain counts.
FEASIBLE = 1e-8
# A subtracted term's kink counts as reached within this share of the neighbourhood.
KINK_SHARE = 0.01


def clarabel(cost, constraints, tol=1e-9):
    """Return the solved problem, or None if Clarabel is unsure."""
    problem = cp.Problem(cp.Minimize(cost), constraints)
    try:
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    except cp.SolverError:
        return None
    return problem if problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) else None


def convexified(terms, slope, step, z, radius, keep_smooth=True):
    """Return a convex model of the change in ``slope @ z + sum(terms)`` over ``radius * step``.

    A subtracted nonsmooth term ``-f(z + d)`` is reflected, to ``f(z - d) - 2 f(z)``. That lies
    above each of its tangents, and by the minimax theorem it allows no descent exactly if some
    subgradient allows none. So it does not matter which one the solver chose at a kink.
    """
    parts, constant = [], 0.0
    for term in terms:
        if term.is_convex and (keep_smooth or term.is_rough):
            reach = radius
        elif term.is_rough and term.weight < 0:
            term, reach = term.times(-1 / KINK_SHARE), -KINK_SHARE * radius
        else:
            slope = slope + term.gradient(z)
            continue
        parts.append(term.expression(step, z, reach))
        constant -= term.value(z)
    return sum(parts, (slope * radius) @ step + constant)


def solve_convex(tidy, objective=True):
    """Minimise the objective, or nothing, over the convex constraints and the domains.

    Return the solved problem or None, and its variable.
    """
    x, origin = cp.Variable(tidy.cost.size), np.zeros(tidy.cost.size)

    def total(matrix, terms):
        return sum((term.expression(x, origin, 1) for term in terms), matrix @ x)

    constraints = [cone.spell(x) for cone in tidy.cones]
    for rows in tidy.rows:
        if rows.is_convex and not rows.redundant:
            left = total(rows.matrix, rows.terms)
            constraints.append(left == rows.level if rows.equality else left <= rows.level)
        elif rows.equality and all(term.is_convex for term in rows.terms):
            constraints.append(total(rows.matrix, rows.terms) <= rows.level)  # a true relaxation
    constraints += [t.matrix @ x - t.offset >= -6 for t in tidy.all_terms if t.atom == "barrier"]
    for sign, bound in ((-1, tidy.lower), (1, tidy.upper)):
        if (finite := np.isfinite(bound)).any():
            constraints.append(sign * x[finite] <= sign * bound[finite])
    cost = total(tidy.cost, tidy.terms) if objective else origin @ x
    return clarabel(cost, constraints), x


def descend_nearby(tidy, z, terms, slope, rows=(), keep_smooth=True):
    """Return the convexified model's relative gain near ``z`` and its move, or None."""
    radius, least, most = tidy.neighbourhood(z)
    step, size = cp.Variable(z.size), tidy.size(z)
    constraints = [step >= least, step <= most]
    constraints += [cone.spell(z + cp.multiply(radius, step)) for cone in tidy.cones]
    for row in rows:
        if row.equality:
            constraints.append((row.jacobian(z) * radius) @ step == 0)
        elif not row.redundant:
            change = convexified(row.terms, row.matrix, step, z, radius)
            constraints.append(change <= np.maximum(-row.value(z), 0) + 1e-9)
    terms = [term.times(1 / size) for term in terms]
    cost = convexified(terms, slope / size, step, z, radius, keep_smooth)
    # The cost is near one and the box is the unit box, so this is far finer than any gain judged.
    local = clarabel(cost, constraints, tol=1e-7)
    if local is None or local.status != cp.OPTIMAL:
        return None
    return -local.value, radius * step.value


def repaired(tidy, z):
    """Return a feasible point near ``z``, found by Gauss-Newton steps, or None."""
    held = [np.full(rows.level.size, rows.equality) for rows in tidy.rows]
    for _ in range(8):
        z = np.clip(z, tidy.lower, tidy.upper)
        violation = tidy.violation(z)
        if violation <= FEASIBLE:
            return z
        if not (np.isfinite(violation) and held):
            return None
        free, values, jacobian = (tidy.lower < z) & (z < tidy.upper), [], []
        for rows, chosen in zip(tidy.rows, held, strict=True):
            chosen |= rows.value(z) > 0
            values.append(rows.value(z)[chosen])
            jacobian.append(rows.jacobian(z)[chosen] * free)
        z = z - np.linalg.lstsq(np.vstack(jacobian), np.concatenate(values), rcond=None)[0]
    return None


def true_gain(tidy, z, other):
    """Return the relative gain from ``z`` to a feasible point at ``other``, or 0 if none is."""
    other = repaired(tidy, other)
    gain = 0.0 if other is None else (tidy.value(z) - tidy.value(other)) / tidy.size(z)
    return 0.0 if np.isnan(gain) else gain


def slsqp_gain(tidy, z):
    """Return the relative gain of SLSQP near ``z``. It stays at a critical point, saddle or not."""
    (radius, least, most), size = tidy.neighbourhood(z), tidy.size(z)
    constraints = [
        {
            "type": "eq" if rows.equality else "ineq",
            "fun": lambda step, rows=rows: -rows.value(z + radius * step),
            "jac": lambda step, rows=rows: -rows.jacobian(z + radius * step) * radius,
        }
        for rows in tidy.rows
        if not rows.redundant
    ]
    constraints += [
        {"type": "ineq", "fun": lambda step, cone=cone: -cone.excess(z + radius * step)}
        for cone in tidy.cones
    ]
    result = minimize(
        lambda step: tidy.value(z + radius * step) / size,
        np.zeros(z.size),
        jac=lambda step: tidy.gradient(z + radius * step) * radius / size,
        method="SLSQP",
        bounds=Bounds(least, most),
        constraints=constraints,
        options={"ftol": 1e-9, "maxiter": 30},
    )
    return true_gain(tidy, z, z + radius * result.x)
