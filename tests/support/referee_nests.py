"""What ``optimal`` promises for nested atoms, judged by values and by sampled gradients."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from .referee_checks import DUAL_GAIN, GAIN
from .referee_solvers import true_gain

SAMPLES, RANDOM_MOVES = 40, 30
# Shares of the neighbourhood: where gradients are sampled, and how far a move goes.
SAMPLED, REACH = 1e-4, 0.1


def sampled_move(tidy, z, centre, rng):
    """Return the move that is best for the worst gradient near ``centre``, and that gain."""
    radius, least, most = tidy.neighbourhood(z)
    points = centre + SAMPLED * radius * rng.standard_normal((SAMPLES, z.size))
    reach, size = REACH * radius, tidy.size(z)
    rows = [np.append(tidy.gradient(point) * reach / size, -1) for point in points]
    room = [0.0] * SAMPLES
    for each in tidy.rows:
        values = each.value(z)
        for point in points if each.terms and not each.equality else [centre]:
            slopes = np.pad(each.jacobian(point) * reach, ((0, 0), (0, 1)))
            rows += [*slopes, *-slopes] if each.equality else [*slopes]
            room += [0.0] * 2 * values.size if each.equality else [*np.maximum(-values, 0)]
    if not np.isfinite(rows).all():
        return 0 * z, 0.0
    bounds = [*zip(least, most, strict=True), (None, None)]
    found = linprog(np.append(0 * z, 1), rows, room, bounds=bounds)
    return (reach * found.x[:-1], -found.fun) if found.success else (0 * z, 0.0)


def steady_gain(tidy, z, move):
    """Return the gain of a move that descends from its very start, and otherwise 0."""
    gain = true_gain(tidy, z, z + move)
    shares = 0.25 ** np.arange(1, 4) if gain > 0 else ()
    steady = all(true_gain(tidy, z, z + share * move) > share * gain / 2 for share in shares)
    return gain if steady else 0.0


def check_nested_critical(tidy, z, duals):
    """No piece that meets at ``z`` descends, and none of the Lagrangian's directions does."""
    rng, (radius, _, _) = np.random.default_rng(0), tidy.neighbourhood(z)
    moves = list(REACH * radius * rng.uniform(-1, 1, (RANDOM_MOVES, z.size)))
    # Sampling off to one side sees a single piece of a concave kink.
    centres = [z, *(z + 10 * SAMPLED / REACH * move for move in moves[:3])]
    moves += [sampled_move(tidy, z, centre, rng)[0] for centre in centres]
    gain = max(steady_gain(tidy, z, move) for move in moves)
    assert gain <= GAIN, f"optimal, but a short move gains {gain:.1e}"

    cost, terms, size = tidy.cost, list(tidy.terms), tidy.size(z)
    for rows, dual in zip(tidy.rows, duals, strict=True):
        assert np.isfinite(dual).all(), "a dual is not finite"
        if not rows.equality:
            assert dual.min() >= 0, "wrong duals: an inequality's is negative"
            # A bound of 1e10 would turn a multiplier's rounding error into a gap.
            limit = np.inf if rows.terms else 10 * np.abs(rows.matrix) @ radius
            slack = dual @ np.clip(-rows.value(z), 0, limit) / size
            assert slack <= DUAL_GAIN, f"wrong duals: complementarity fails by {slack:.1e}"
        cost, terms = cost + dual @ rows.matrix, terms + [t.times(dual[0]) for t in rows.terms]
    lagrangian = replace(tidy, cost=cost, terms=terms, rows=[])
    # Multipliers belong to one piece, so only a move on which all pieces fall refutes them.
    move, promised = sampled_move(lagrangian, z, z, rng)
    gain = min(promised, steady_gain(lagrangian, z, move))
    assert gain <= DUAL_GAIN, f"wrong duals: stationarity fails by {gain:.1e}"
    return True
