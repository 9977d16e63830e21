"""Tables 1 and 2 of the paper: means over 20 instances, in MATLAB on the authors' laptop."""

import math

SIZES = (2, 4, 6, 8, 10)
COLUMNS = ("time", "iter", "RecErr", "residual")

_RECOVERY = {
    "gaussian": (0.030, 0.032, 0.035, 0.035, 0.035),
    "cauchy": (0.048, 0.051, 0.051, 0.051, 0.052),
}
# For each method, the columns in order, each with a figure per size.
_TABLES = {
    "gaussian": {
        # The paper lists the factorisation and the triangular solve apart; these are their sums.
        "QR": ((0.56, 2.66, 8.32, 21.16, 41.04), None, None, None),
        "SPGL1": (
            (1.37, 6.52, 16.54, 29.97, 51.87),
            None,
            (0.054, 0.044, 0.053, 0.054, 0.045),
            (-2.17e-4, -1.90e-4, -1.68e-4, -1.47e-4, -1.27e-4),
        ),
        "FPA": (
            (2.62, 11.00, 31.82, 57.61, 82.91),
            (342, 349, 449, 460, 421),
            _RECOVERY["gaussian"],
            (-1.48e-15, 6.36e-16, -1.46e-16, 2.41e-15, -1.04e-15),
        ),
        "ESQM 0.5": (
            (4.36, 21.02, 57.37, 102.78, 162.15),
            (756, 899, 1094, 1111, 1120),
            _RECOVERY["gaussian"],
            (1.13e-10, 1.24e-10, 1.10e-10, 1.13e-10, 1.13e-10),
        ),
        "ESQM 0.1": (
            (3.99, 18.85, 49.01, 87.80, 139.50),
            (774, 853, 964, 972, 976),
            _RECOVERY["gaussian"],
            (9.71e-11, 1.01e-10, 9.62e-11, 1.01e-10, 1.02e-10),
        ),
        "ESQM 0.02": (
            (11.87, 54.43, 132.39, 235.45, 378.77),
            (2447, 2536, 2650, 2648, 2665),
            _RECOVERY["gaussian"],
            (1.06e-10, 9.77e-11, 9.87e-11, 9.51e-11, 9.51e-11),
        ),
    },
    "cauchy": {
        "QR": ((0.62, 2.84, 8.47, 21.25, 40.55), None, None, None),
        "SPGL1": (
            (0.97, 12.69, 68.82, 22.22, 98.06),
            None,
            (0.869, 1.494, 5.501, 0.964, 1.443),
            (-0.523, -0.627, -0.735, -0.601, -0.686),
        ),
        "FPA": (
            (2.58, 13.57, 424.98, 35.03, 73.58),
            (221, 368, 5611, 272, 371),
            _RECOVERY["cauchy"],
            (-2.86e-12, -2.37e-12, -2.19e-12, -2.45e-12, -2.32e-12),
        ),
        "ESQM 0.5": (
            (13.16, 38.65, 69.74, 102.27, 132.12),
            (1745, 1480, 1229, 1072, 896),
            _RECOVERY["cauchy"],
            (7.20e-11, 1.05e-10, 8.33e-11, 2.08e-10, 1.11e-10),
        ),
        "ESQM 0.1": (
            (14.25, 46.93, 104.76, 177.87, 189.31),
            (1888, 1796, 1862, 1877, 1288),
            _RECOVERY["cauchy"],
            (2.95e-11, 3.25e-11, 3.15e-11, 3.67e-11, 9.77e-11),
        ),
        "ESQM 0.02": (
            (13.83, 47.29, 102.40, 169.08, 266.92),
            (1828, 1814, 1824, 1787, 1823),
            _RECOVERY["cauchy"],
            (2.70e-11, 2.53e-11, 2.76e-11, 2.58e-11, 2.93e-11),
        ),
    },
}


def published(model: str, method: str, size: int) -> list[float]:
    """Return the paper's figure for each column, or NaN where it has none."""
    columns = _TABLES[model].get(method, [None] * len(COLUMNS))
    return [column[SIZES.index(size)] if column else math.nan for column in columns]
