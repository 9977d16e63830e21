"""Models of 2 to 10 variables that dccp takes as written. Each sets the start for both solvers."""

import cvxpy as cp
import numpy as np


def outside_disc() -> cp.Problem:
    """Return the search for the point nearest to a target outside the unit disc."""
    x = cp.Variable(2, value=[2.0, 0.0])
    return cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([0.3, 0.4]))), [cp.norm2(x) >= 1])


def farthest_pair() -> cp.Problem:
    """Return the search for the two points of a box that are farthest apart."""
    a = cp.Variable(3, value=[0.6, 0.7, 0.8])
    b = cp.Variable(3, value=[0.4, 0.2, 0.1])
    return cp.Problem(cp.Minimize(-cp.norm2(a - b)), [a >= 0, a <= 1, b >= 0, b <= 1])


def spread_points() -> cp.Problem:
    """Return the search for five points, at least 1 apart, as near to their targets as can be."""
    targets = np.random.default_rng(0).uniform(-1, 1, (5, 2))
    points = cp.Variable((5, 2), value=5 * targets)
    first, second = np.triu_indices(5, 1)
    distances = cp.norm(points[first] - points[second], 2, axis=1)
    return cp.Problem(cp.Minimize(cp.sum_squares(points - targets)), [distances >= 1])
