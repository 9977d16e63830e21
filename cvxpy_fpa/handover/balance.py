"""Units in which every coordinate matters to the objective or to some constraint."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxpy_fpa.arrays import Array, Point
from cvxpy_fpa.oracles import Function

NEGLIGIBLE, ENOUGH = 1e-3, 0.3
ROUNDS = 12


def balanced_units(function: Function, units: Array, widest: Array) -> Array:
    """Enlarge, up to ``widest``, the units of coordinates that every row of ``function`` ignores.

    A test of criticality is blind to a coordinate whose units are far too small.
    """
    direction = np.random.default_rng(0).uniform(0.7, 1.3, units.size)
    growing, result = np.zeros(units.size, dtype=bool), units
    for _ in range(ROUNDS):
        shares = _shares(function, Point(result * direction), result)
        if not np.isfinite(shares).all():
            break
        growing = (shares < np.where(growing, ENOUGH, NEGLIGIBLE)) & (result < widest)
        if not growing.any():
            return result
        # The square root is exact for a quadratic, and cautious for a linear term.
        result = np.where(growing, np.minimum(result / np.sqrt(shares), widest), result)
    return units


def _shares(function: Function, point: Point, units: Array) -> Array:
    """Return each coordinate's largest slope as a share of a row's, or one if it has none."""
    slopes = sp.coo_array(function.jacobian(point))
    sizes = np.abs(slopes.data) * units[slopes.col]
    steepest, shares = np.zeros(function.size), np.zeros(units.size)
    np.maximum.at(steepest, slopes.row, sizes)
    np.maximum.at(shares, slopes.col, np.where(sizes == 0, 0.0, sizes / steepest[slopes.row]))
    return np.where(shares == 0, 1.0, shares)
