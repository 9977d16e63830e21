"""Atoms nested freely, as CVXPY spells them and as a NumPy twin.

A formula is a leaf's name, or a tuple of an operation's name and its operands. A twin works down
the first axis and chooses its piece by real parts, so that the complex step differentiates it.
"""

import cvxpy as cp
import numpy as np

from .random_atoms import log_sum_exp, smooth

DEPTH = 4
LEAVES = ("plain", "shifted", "mixed")


def magnitude(u):
    return np.where(u.real < 0, -u, u)


def larger(u, v):
    return np.where(u.real > v.real, u, v)


def top(u, count=1):
    return np.take_along_axis(u, np.argsort(-u.real, axis=0)[:count], axis=0).sum(0)


def length(u):
    return np.sqrt((u * u).sum(0))


ENTRYWISE = {
    "abs": (cp.abs, magnitude),
    "pos": (cp.pos, lambda u: larger(u, 0 * u)),
    "minus": (lambda u: 0.5 - u, lambda u: 0.5 - u),
    "square": (cp.square, np.square),
    "huber": (cp.huber, lambda u: np.where(abs(u.real) < 1, u * u, 2 * magnitude(u) - 1)),
    "logistic": (cp.logistic, lambda u: log_sum_exp(np.stack([0 * u, u]))),
    "sin": (cp.nlp.sin, np.sin),
    "log": (lambda u: cp.log(1 + cp.abs(u) / 0.5), lambda u: np.log(1 + 2 * magnitude(u))),
    "root": (lambda u: cp.sqrt(cp.abs(u) + 0.1), lambda u: np.sqrt(magnitude(u) + 0.1)),
    "decay": (lambda u: cp.exp(-cp.abs(u)), lambda u: np.exp(-magnitude(u))),
}
REDUCTIONS = {
    "norm1": (cp.norm1, lambda u: magnitude(u).sum(0)),
    "norm2": (cp.norm2, length),
    "norm_inf": (cp.norm_inf, lambda u: top(magnitude(u))),
    "max": (cp.max, top),
    "min": (cp.min, lambda u: -top(-u)),
    "largest": (lambda u: cp.sum_largest(u, 2), lambda u: top(u, 2)),
    "mean": (cp.mean, lambda u: u.mean(0)),
    "log_sum_exp": (cp.log_sum_exp, log_sum_exp),
}
PAIRS = {
    "add": (lambda u, v: u + v, np.add),
    "subtract": (lambda u, v: u - v, np.subtract),
    "multiply": (cp.multiply, np.multiply),
    "divide": (lambda u, v: u / (0.5 + cp.abs(v)), lambda u, v: u / (0.5 + magnitude(v))),
    "maximum": (cp.maximum, larger),
    "minimum": (cp.minimum, lambda u, v: -larger(-u, -v)),
}
OPERATIONS = ENTRYWISE | REDUCTIONS | PAIRS


def draw_formula(rng, depth=DEPTH, vector=False):
    """Return a formula of at most this depth. With ``vector`` it is not a scalar."""
    if not depth:
        return LEAVES[rng.integers(len(LEAVES))]
    names = [name for name in OPERATIONS if not (vector and name in REDUCTIONS)]
    name = names[rng.integers(len(names))]
    first = draw_formula(rng, depth - 1, vector or name in REDUCTIONS)
    return (name, first, draw_formula(rng, rng.integers(depth))) if name in PAIRS else (name, first)


def nested_atom(formula, size, rng):
    """Return the mean of the formula's entries, for an argument of this size."""

    def build(node):
        if node in LEAVES:
            matrix = rng.standard_normal((size, size)) / np.sqrt(size)
            shift = rng.standard_normal(size)
            return {
                "plain": (lambda r: r, lambda r: r),
                "shifted": (lambda r: r - shift, lambda r: r - shift[:, None]),
                "mixed": (lambda r: matrix @ r - shift, lambda r: matrix @ r - shift[:, None]),
            }[node]
        (spell, twin), operands = OPERATIONS[node[0]], [build(each) for each in node[1:]]
        return (
            lambda r: spell(*(each(r) for each, _ in operands)),
            lambda r: np.atleast_2d(twin(*(each(r) for _, each in operands))),
        )

    spell, twin = build(formula)
    return smooth(lambda r: cp.mean(spell(r)), lambda r: twin(r).mean(0))
