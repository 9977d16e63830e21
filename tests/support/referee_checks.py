"""What each status promises, judged on the tidy model with none of the package's oracles."""

import cvxpy as cp
import numpy as np

from .referee_solvers import descend_nearby, slsqp_gain, solve_convex, true_gain

UNBOUNDED = (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)
NO_VERDICT = "Clarabel gave no verdict"
# The relative gain that refutes ``optimal``: ten times the solver's tolerance.
GAIN = 1e-4
# The same for the Lagrangian, which also carries the multipliers' errors.
DUAL_GAIN = 1e-3
# The KKT residual, relative to the gradients that cancel in it: again ten times the tolerance.
RESIDUAL = 1e-4
# Beyond this, rounding decides values and violations.
FAR = 1e6


def at_a_pole(tidy, z):
    """Within rounding of a pole, a value depends on the order of the sums."""
    edges = [term.argument(z).min() + 6 for term in tidy.all_terms if term.atom == "barrier"]
    shifted = np.isfinite(tidy.poles) & (tidy.poles != 0)
    return min([1, *edges, *(z - tidy.poles)[shifted]]) <= 1e-7


def check_feasible(tidy, z, path, what):
    """The prox path is feasible to rounding, but for the Newton steps onto nonlinear equalities."""
    for rows in tidy.rows if path == "prox" else ():
        if not (rows.equality and rows.terms):
            assert rows.violation(z) <= 1e-9, f"{what} is infeasible by {rows.violation(z):.1e}"
    violation = tidy.violation(z)
    assert violation <= 1e-6, f"{what} is infeasible by {violation:.1e}"


def check_value(tidy, z, value, what):
    if not at_a_pole(tidy, z) and tidy.value(z) != value:  # both may have overflowed
        error = abs(tidy.value(z) - value)
        assert error <= 1e-7 * tidy.size(z), f"{what} has the value {tidy.value(z)}, not {value}"


def check_against_clarabel(tidy, status, z):
    """Compare a convex model's status and value. Return False if Clarabel is unsure."""
    reference, x = solve_convex(tidy)
    if reference is None:
        return False
    differs = f"{status}, but Clarabel says {reference.status}"
    if status in UNBOUNDED and reference.status != cp.UNBOUNDED:
        # Clarabel calls a logarithm's slow fall optimal, at some huge point.
        assert reference.status == cp.OPTIMAL and np.abs(x.value).max() > FAR, differs
    elif status == cp.OPTIMAL:
        assert reference.status == cp.OPTIMAL, differs
        error = (tidy.value(z) - reference.value) / min(tidy.size(z), tidy.size(x.value))
        assert abs(error) <= GAIN, f"optimal, but Clarabel gains {error:.1e}"
    return True


def check_infeasible(tidy):
    """Return False if Clarabel is unsure."""
    assert tidy.planted is None, "infeasible, but the planted point is feasible"
    reference, _ = solve_convex(tidy, objective=False)
    proven = reference is None or reference.status == cp.INFEASIBLE
    assert proven, "infeasible, but the convex constraints have a solution"
    return reference is not None


def check_unbounded(tidy, path):
    """The points ran far away, or into the pole of a logarithm, or along a falling ray."""
    sinks = [term for term in tidy.terms if term.atom == "barrier" and term.weight < 0]
    assert sinks or not tidy.compact, "unbounded, but bounded below on a compact set"
    assert path, "unbounded, with no iterate"
    last = path[-1]
    if np.abs(last).max() >= FAR or any(term.argument(last).min() + 6 <= 1e-9 for term in sinks):
        return
    moves = (last - path[-2], last - path[0])
    for ray in (d * (abs(d) > share * abs(d).max()) for d in moves for share in (0, 1e-3, 0.5)):
        points = [last + length * ray / (np.abs(ray).max() or 1) for length in (1e6, 1e9, 1e12)]
        values = [tidy.value(point) for point in points]
        near, far = -np.diff(values)
        # A logarithm falls slowly, but as much in each decade.
        if (values[-1] < -1e6 or far > 0.9 * near > 0.1) and tidy.violation(points[-1]) < 1e-5:
            return
    raise AssertionError("unbounded, with no evidence")


def dual_errors(tidy, z, duals):
    """Return the errors in sign, complementarity and stationarity, and what the last may be.

    Each is a relative gain. Multipliers need not be unique, so stationarity asks that no step
    nearby lowers their Lagrangian, with its smooth terms linearised. It is None if Clarabel is
    unsure.
    """
    (radius, least, most), size = tidy.neighbourhood(z), tidy.size(z)
    terms, slope, negative, slack = list(tidy.terms), tidy.cost, 0.0, 0.0
    swing = sum((np.abs(term.gradient(z)) for term in terms), np.abs(slope)) @ radius
    for rows, dual in zip(tidy.rows, duals, strict=True):
        assert np.isfinite(dual).all(), "a dual is not finite"
        reach = np.abs(rows.jacobian(z)) @ radius
        if not rows.equality:
            negative += np.maximum(-dual, 0) @ reach
            dual = np.maximum(dual, 0)
            # A bound of 1e10 would turn a multiplier's rounding error into a gap.
            slack += dual @ np.clip(-rows.value(z), 0, np.inf if rows.terms else 10 * reach)
        slope, swing = slope + dual @ rows.matrix, swing + np.abs(dual) @ reach
        terms += [term.times(dual[0]) for term in rows.terms if dual[0]]
    # Where the gradients vanish instead of cancelling, they are no measure of the residual.
    allowed = min(RESIDUAL * swing / size, DUAL_GAIN) if swing > 0.1 * size else DUAL_GAIN
    # Any one subgradient bounds the gain, which saves the conic solve away from kinks.
    gradient = (slope + sum(term.gradient(z) for term in terms)) * radius
    gain = -np.minimum(gradient * least, gradient * most).sum() / size
    if not gain <= min(GAIN, allowed) and (tidy.cones or any(term.is_rough for term in terms)):
        found = descend_nearby(tidy, z, terms, slope, keep_smooth=False)
        gain = found and found[0]
    return negative / size, slack / size, gain, allowed


def check_convexified_step(tidy, z):
    """No step gains, where the true model has to confirm the gain. Return False if unsure."""
    found = descend_nearby(tidy, z, tidy.terms, tidy.cost, tidy.rows)
    if found is None:
        return False
    gain, move = found
    for share in 0.25 ** np.arange(5) if gain > GAIN else ():
        confirmed = true_gain(tidy, z, z + share * move) > share * gain / 2
        assert not confirmed, f"optimal, but a convexified step gains {gain:.1e}"
    return gain <= GAIN


def check_critical(tidy, z, duals):
    """No local solver gains near ``z``, and the duals prove it. Return False if unsure."""
    assert (z > tidy.poles).all() and np.isfinite(tidy.value(z)), "optimal outside a domain"
    if not (tidy.is_convex or any(term.is_rough for term in tidy.all_terms)):
        gain = slsqp_gain(tidy, z)
        assert gain <= GAIN, f"optimal, but SLSQP gains {gain:.1e}"
    negative, slack, gain, allowed = dual_errors(tidy, z, duals)
    # By weak duality, no feasible step gains more than the Lagrangian does.
    sure = (gain is not None and slack + gain <= GAIN) or check_convexified_step(tidy, z)
    assert negative <= 1e-7, f"wrong duals: an inequality's is negative, by {negative:.1e}"
    assert slack <= DUAL_GAIN, f"wrong duals: complementarity fails by {slack:.1e}"
    assert gain is None or gain <= allowed, f"wrong duals: stationarity fails by {gain:.1e}"
    return sure and gain is not None
