"""The atoms of the random models, each as CVXPY spells it and as a NumPy twin."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxpy_fpa as fpa


@dataclass(frozen=True)
class Atom:
    """``spell`` takes an expression. ``value`` and ``gradient`` take a vector."""

    spell: Callable
    value: Callable
    gradient: Callable


def rough(spell, subgradient):
    """These atoms are positively homogeneous, so a subgradient gives the value too."""
    return Atom(spell, lambda r: subgradient(r) @ r, subgradient)


def smooth(spell, twin):
    """The twin works down the first axis, and the complex step differentiates it exactly."""

    def gradient(r):
        return twin(r[:, None] + 1e-40j * np.eye(r.size)).imag * 1e40

    return Atom(spell, lambda r: twin(r[:, None])[0], gradient)


def polar(spell, twin):
    """A smooth atom of positive entries, which has no value beyond its poles."""
    return smooth(spell, lambda r: twin(r) if r.real.min() > 0 else r[0] * np.nan)


def pairs(r):
    return r[: r.size // 2 * 2].reshape((r.size // 2, 2), order="C")


def padded(head, size):
    return np.append(head, np.zeros(size - head.size))


def unit(r, order=2):
    norm = np.linalg.norm(r, order, axis=-1, keepdims=True)
    return np.sign(r) * (np.abs(r) / np.where(norm > 0, norm, 1)) ** (order - 1)


def largest(r, count=1):
    chosen = np.zeros(r.size)
    chosen[np.argsort(-r)[:count]] = 1
    return chosen


def group_slope(r):
    return padded(unit(pairs(r)), r.size)


def largest_group_slope(r):
    return padded(unit(pairs(r)) * largest((pairs(r) ** 2).sum(1))[:, None], r.size)


def nuclear_slope(r):
    if not np.isfinite(r).all():
        return r * np.nan
    left, _, right = np.linalg.svd(pairs(r[:8]), full_matrices=False)
    return padded(left @ right, r.size)


def weights(r):
    return np.linspace(0.5, 2, r.size)


def indefinite(size):
    return np.diag(np.linspace(-1, 1.5, size)) + 0.2


def squares(r):
    return (r * r).sum(0)


def huber(r):
    return np.where(np.abs(r.real) <= 0.5, r * r, r * np.sign(r.real) - 0.25).sum(0)


def log_sum_exp(r):
    top = r.real.max(0)
    return top + np.log(np.exp(r - top).sum(0))


def product(r):
    return r[0] * r[1] * r[2] if r.size > 2 else r[0] * r[1]


ROUGH = {
    "norm1": rough(cp.norm1, np.sign),
    "sum_abs": rough(lambda r: weights(r) @ cp.abs(r), lambda r: weights(r) * np.sign(r)),
    "norm2": rough(cp.norm2, unit),
    "norm_inf": rough(cp.norm_inf, lambda r: largest(np.abs(r)) * np.sign(r)),
    "hinge": rough(lambda r: cp.sum(cp.pos(r)), lambda r: 1.0 * (r > 0)),
    "max": rough(cp.max, largest),
    "groups": rough(lambda r: cp.sum(cp.norm(pairs(r), 2, axis=1)), group_slope),
    "largest_group": rough(lambda r: cp.max(cp.norm(pairs(r), 2, axis=1)), largest_group_slope),
    "slices": rough(
        lambda r: sum(cp.norm2(r[k : k + 2]) for k in range(0, r.size, 2)),
        lambda r: group_slope(np.append(r, 0))[: r.size],
    ),
    "largest": rough(
        lambda r: cp.sum_largest(cp.abs(r), min(2, r.size - 1)),
        lambda r: largest(np.abs(r), min(2, r.size - 1)) * np.sign(r),
    ),
    "tv": rough(cp.tv, lambda r: -np.diff(np.sign(np.diff(r)), prepend=0, append=0)),
    "pnorm": rough(lambda r: cp.pnorm(r, 3), lambda r: unit(r, 3)),
    "nuclear": rough(lambda r: cp.normNuc(pairs(r[:8])), nuclear_slope),
}
SMOOTH = {
    "sum_squares": smooth(cp.sum_squares, squares),
    "norm_squared": smooth(lambda r: cp.norm2(r) ** 2, squares),
    "sum_of_powers": smooth(lambda r: cp.sum(r**2), squares),
    "quad_form": smooth(
        lambda r: cp.quad_form(r, np.eye(r.size) + 0.5), lambda r: squares(r) + r.sum(0) ** 2 / 2
    ),
    "huber": smooth(lambda r: cp.sum(cp.huber(r, 0.5)), huber),
    "logistic": smooth(
        lambda r: cp.sum(cp.logistic(r)), lambda r: log_sum_exp(np.stack([0 * r, r])).sum(0)
    ),
    "log_sum_exp": smooth(cp.log_sum_exp, log_sum_exp),
    "exp": smooth(lambda r: cp.sum(cp.exp(r / 2)), lambda r: np.exp(r / 2).sum(0)),
    "quartic": smooth(lambda r: cp.sum(r**4) / 4, lambda r: squares(r * r) / 4),
    "barrier": smooth(lambda r: -cp.sum(cp.log(r + 6)), lambda r: -np.log(r + 6).sum(0)),
}
CONVEX = ROUGH | SMOOTH
CURVED = {
    "product": smooth(lambda r: r[0] * r[1], lambda r: r[0] * r[1]),
    "indefinite": smooth(
        lambda r: cp.quad_form(r, indefinite(r.size)),
        lambda r: (r * (indefinite(len(r)) @ r)).sum(0),
    ),
    "quotient": smooth(lambda r: r[0] / (1 + cp.square(r[1])), lambda r: r[0] / (1 + r[1] ** 2)),
    "spelt_lorentzian": smooth(
        lambda r: cp.sum(cp.log1p(cp.square(r) / 0.5)), lambda r: np.log(1 + r * r / 0.5).sum(0)
    ),
    "lorentzian": smooth(
        lambda r: fpa.lorentzian(r, 0.7), lambda r: np.log(1 + r * r / 0.49).sum(0)
    ),
    "triple_product": smooth(product, lambda r: r[:3].prod(0)),
    "neighbours": smooth(
        lambda r: cp.sum(cp.multiply(r[1:], r[:-1])), lambda r: (r[1:] * r[:-1]).sum(0)
    ),
    "damped_product": smooth(
        lambda r: r[0] * r[-1] / (1 + cp.sum_squares(r)), lambda r: r[0] * r[-1] / (1 + squares(r))
    ),
}
# Of two or three positive entries. These rise without limit as any one of them nears zero.
POLES = {
    "inverse_product": polar(lambda r: 1 / product(r), lambda r: 1 / r.prod(0)),
    "reciprocals": polar(lambda r: cp.sum(1 / r), lambda r: (1 / r).sum(0)),
    "inv_pos": polar(lambda r: cp.sum(cp.inv_pos(r)), lambda r: (1 / r).sum(0)),
    "inverse_squares": polar(lambda r: cp.sum(r**-2), lambda r: squares(1 / r)),
    "logarithms": polar(lambda r: -cp.sum(cp.log(r)), lambda r: -np.log(r).sum(0)),
}
MONOMIALS = {
    "ratio": polar(lambda r: r[0] / r[1], lambda r: r[0] / r[1]),
    "volume": polar(product, lambda r: r.prod(0)),
    "root_ratio": polar(lambda r: cp.sqrt(r[-1]) / r[0], lambda r: np.sqrt(r[-1]) / r[0]),
    "square_ratio": polar(lambda r: r[1] ** 2 / r[0], lambda r: r[1] ** 2 / r[0]),
}
ATOMS = CONVEX | CURVED | POLES | MONOMIALS

# How these are spelt for a complex vector, whose twin alternates real and imaginary parts.
COMPLEX = {
    "groups": cp.norm1,
    "largest_group": cp.norm_inf,
    "norm2": cp.norm2,
    "sum_squares": cp.sum_squares,
}
