"""Random DC models: hypothesis draws a recipe, and the recipe builds the problem."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from hypothesis import strategies as st

import cvxpy_fpa as fpa


def pairs(r):
    return cp.reshape(r[: r.size // 2 * 2], (r.size // 2, 2), order="C")


ROUGH = {
    "norm1": cp.norm1,
    "sum_abs": lambda r: np.linspace(0.5, 2, r.size) @ cp.abs(r),
    "norm2": cp.norm2,
    "norm_inf": cp.norm_inf,
    "hinge": lambda r: cp.sum(cp.pos(r)),
    "max": cp.max,
    "groups": lambda r: cp.sum(cp.norm(pairs(r), 2, axis=1)),
    "slices": lambda r: sum(cp.norm2(r[k : k + 2]) for k in range(0, r.size, 2)),
    "largest": lambda r: cp.sum_largest(cp.abs(r), min(2, r.size - 1)),
    "tv": cp.tv,
    "pnorm": lambda r: cp.pnorm(r, 3),
    "nuclear": lambda r: cp.normNuc(pairs(r[:8])),
}
SMOOTH = {
    "sum_squares": cp.sum_squares,
    "norm_squared": lambda r: cp.norm2(r) ** 2,
    "sum_of_powers": lambda r: cp.sum(r**2),
    "quad_form": lambda r: cp.quad_form(r, np.eye(r.size) + 0.5),
    "huber": lambda r: cp.sum(cp.huber(r, 0.5)),
    "logistic": lambda r: cp.sum(cp.logistic(r)),
    "log_sum_exp": cp.log_sum_exp,
    "exp": lambda r: cp.sum(cp.exp(r / 2)),
    "quartic": lambda r: cp.sum(r**4) / 4,
    "barrier": lambda r: -cp.sum(cp.log(r + 6)),
}
CONVEX = ROUGH | SMOOTH
CURVED = {
    "product": lambda r: r[0] * r[1],
    "indefinite": lambda r: cp.quad_form(r, np.diag(np.linspace(-1, 1.5, r.size)) + 0.2),
    "quotient": lambda r: r[0] / (1 + cp.square(r[1])),
    "spelt_lorentzian": lambda r: cp.sum(cp.log1p(cp.square(r) / 0.5)),
    "lorentzian": lambda r: fpa.lorentzian(r, 0.7),
}
ARGUMENTS = ("plain", "plain", "shifted", "scaled", "wide", "tall", "sparse")
SETS = ("box", "nonneg", "simplex", "equality", "halfspaces")
SHAPES = (((2,),), ((5,),), ((12,),), ((70,),), ((3, 2),), ((4, 1),), ((3,), ()), ((4,), (2, 2)))


@dataclass(frozen=True)
class Recipe:
    """Terms are pairs of an atom's and an argument's name."""

    shapes: tuple
    convex: tuple
    subtracted: tuple
    curved: tuple
    sets: tuple
    budgets: tuple
    nonconvex: tuple
    maximise: bool
    seed: int


def _terms(atoms, least, most):
    term = st.tuples(st.sampled_from(list(atoms)), st.sampled_from(ARGUMENTS))
    return st.lists(term, min_size=least, max_size=most).map(tuple)


@st.composite
def recipes(draw):
    kind = draw(st.sampled_from(["convex", "convex", "objective", "objective", "constraints"]))
    return Recipe(
        shapes=draw(st.sampled_from(SHAPES)),
        convex=draw(_terms(CONVEX, int(kind == "convex"), 2)),
        subtracted=draw(_terms(CONVEX, int(kind == "objective"), 2 * (kind != "convex"))),
        curved=draw(_terms(CURVED, 0, int(kind != "convex"))),
        sets=tuple(draw(st.lists(st.sampled_from(SETS), max_size=2, unique=True))),
        budgets=draw(_terms(CONVEX, 0, 2)),
        nonconvex=draw(_terms(CONVEX | CURVED, 1, 2)) if kind == "constraints" else (),
        maximise=draw(st.booleans()),
        seed=draw(st.integers(0, 10**6)),
    )


@dataclass
class RandomModel:
    """Minimise ``convex + other`` over ``convex_constraints`` and ``kept + other <= 0``."""

    problem: cp.Problem = None
    flat: cp.Expression = None
    sign: int = 1
    convex: list = field(default_factory=list)
    other: list = field(default_factory=list)
    convex_constraints: list = field(default_factory=list)
    nonconvex_constraints: list = field(default_factory=list)


def set_values(variables, z):
    for variable in variables:
        variable.value, z = z[: variable.size].reshape(variable.shape), z[variable.size :]


def build(recipe):
    rng = np.random.default_rng(recipe.seed)
    variables = [cp.Variable(shape) for shape in recipe.shapes]
    flats = [v if v.ndim == 1 else cp.vec(v, order="C") for v in variables]
    x = flats[0] if len(flats) == 1 else cp.hstack(flats)
    n, model = x.size, RandomModel(flat=x, sign=-1 if recipe.maximise else 1)

    # Levels are set from a hidden point, so that most models are feasible.
    hidden = rng.standard_normal(n)
    hidden = np.abs(hidden) if {"nonneg", "simplex"} & set(recipe.sets) else hidden
    set_values(variables, hidden)

    def argument(name):
        if name in ("plain", "shifted", "scaled"):
            shifted = x - rng.standard_normal(n) if name == "shifted" else x
            return cp.multiply(rng.uniform(0.3, 1.5, n), x) if name == "scaled" else shifted
        rows = max(2, n // 2) if name == "wide" else n + 3
        matrix = rng.standard_normal((rows, n)) / np.sqrt(n)
        if name == "sparse":
            matrix = sp.csr_array(matrix * (rng.random(matrix.shape) < 0.4) + np.eye(rows, n))
        return matrix @ x - (matrix @ hidden + 0.3 * rng.standard_normal(rows))

    def term(names):
        return (CONVEX | CURVED)[names[0]](argument(names[1]))

    def at_most(expr, margin):
        level = float(expr.value) + margin * (abs(float(expr.value)) + 0.1)
        spellings = (expr <= level, level >= expr, 3 * expr <= 3 * level, expr - level <= 0)
        return spellings[rng.integers(4)], level

    model.convex = [rng.uniform(0.5, 2) * term(names) for names in recipe.convex]
    model.convex.append(rng.choice([0, 0.3]) * rng.standard_normal(n) @ x)
    model.other = [-rng.uniform(0.1, 0.9) * term(names) for names in recipe.subtracted]
    model.other += [rng.choice([-0.5, 0.5]) * term(names) for names in recipe.curved]

    matrix = rng.standard_normal((max(1, min(n // 3, 4)), n))
    sets = {
        "box": [x >= np.minimum(hidden, -1) - 0.5, x <= np.abs(hidden).max() + 0.1],
        "nonneg": [x >= 0],
        "simplex": [x >= 0, cp.sum(x) == hidden.sum()],
        "equality": [matrix @ x == matrix @ hidden],
        "halfspaces": [matrix[:, ::-1] @ x <= matrix[:, ::-1] @ hidden + 0.2],
    }
    model.convex_constraints = [c for name in recipe.sets for c in sets[name]]
    for names in recipe.budgets:
        margin = rng.choice([0.05, 0.3, 2.0, -0.6], p=[0.35, 0.35, 0.2, 0.1])
        model.convex_constraints.append(at_most(term(names), margin)[0])
    if model.other and rng.random() < 0.85:
        model.convex_constraints.append(at_most(cp.sum_squares(x), 1.0)[0])
    constraints = list(model.convex_constraints)
    for names in recipe.nonconvex:
        kept, other = cp.Constant(0), term(names)
        if names[0] in CONVEX:
            rival = rng.choice([None, "norm1", "sum_squares"])
            kept, other = (0.5 * term((rival, "shifted")) if rival else kept), -other
        constraint, level = at_most(other if kept.is_constant() else kept + other, 0.2)
        constraints.append(constraint)
        model.nonconvex_constraints.append((kept - level, other))

    total = sum(model.convex + model.other)
    objective = cp.Maximize(-total) if recipe.maximise else cp.Minimize(total)
    model.problem = cp.Problem(objective, constraints)
    for variable in variables:
        variable.value = None
    return model
