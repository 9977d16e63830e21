"""Convex models written so that their scale misleads, while their answer stays what it was."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from .random_atoms import CONVEX
from .random_models import RandomModel, scaled
from .random_recipes import ARGUMENTS, SETS, SHAPES, UNITS, Recipe

PATHS = {
    "auto": {},
    "splitting": {"subproblem": "splitting"},
    "conic": {"subproblem": "conic"},
    "unaccelerated": {"accelerate": False},
    "esqm": {"method": "esqm_ls"},
    "SCS": {"subproblem": "conic", "solver": "SCS"},
}
# Rows that no point of ordinary size comes near.
IDLE_ROWS = {
    "idle box": lambda x, size: [x <= size, x >= -size],
    "idle ball": lambda x, size: [cp.norm2(x) <= size],
    "idle squared ball": lambda x, size: [cp.sum_squares(x) <= size**2],
    "idle row": lambda x, size: [cp.sum(x) <= size],
}
# A variable that nothing ties to the others: its cost, its constraints and its least cost.
FAR_VARIABLES = {
    "far kink": lambda t, size: (cp.abs(t - size), [], 0.0),
    "far square": lambda t, size: (cp.square(t - size), [], 0.0),
    "costly bound": lambda t, size: (t, [t >= size], size),
    "costly kinks": lambda t, size: (cp.abs(t - size) + cp.abs(t) / 2, [], size / 2),
}
# Each family's members, and the decades between which their size is drawn.
FAMILIES = {
    "idle rows": (tuple(IDLE_ROWS), 9, 20),
    "far variable": (("far kink", "far square"), 4, 8),
    "costly variable": (("costly bound", "costly kinks"), 4, 8),
    "shift": (("shift",), 3, 6),
    **{f"units of the {name}": ((f"units of the {name}",), 0, 0) for name in UNITS},
}


@dataclass(frozen=True, repr=False)
class DisguisedRecipe(Recipe):
    """``disguise`` names the disguise, ``size`` is its huge number, and ``path`` solves it."""

    disguise: str = ""
    size: float = 0.0
    path: str = "auto"


def disguised_recipe(seed, k):
    """Return a convex recipe. The families of disguises take turns, and the rest is drawn."""
    rng = np.random.default_rng([seed, k, len("disguised")])

    def pick(options):
        return list(options)[rng.integers(len(options))]

    def terms(least, most):
        return tuple((pick(CONVEX), pick(ARGUMENTS)) for _ in range(rng.integers(least, most + 1)))

    members, least, most = list(FAMILIES.values())[k % len(FAMILIES)]
    disguise, size = pick(members), 10.0 ** rng.integers(least, most + 1).item()
    units = tuple(name for name in UNITS if disguise == f"units of the {name}")
    return DisguisedRecipe(
        shapes=pick([shapes for shapes in SHAPES if shapes != ((70,),)]),
        convex=terms(1, 2),
        sets=tuple(dict.fromkeys(pick(SETS) for _ in range(rng.integers(3)))),
        budgets=terms(int("rows" in units), 2),
        maximise=bool(rng.integers(2)),
        units=units,
        shift=size * (disguise == "shift"),
        disguise=disguise,
        size=0.0 if units else size,
        path=pick(PATHS),
        seed=int(rng.integers(10**6)),
    )


class DisguisedModel(RandomModel):
    """``problem`` wears the disguise, and ``tidy`` knows nothing of it.

    In tidy units, ``problem`` also has the ``idle`` rows, and the ``far_cost`` of another variable
    under the ``far_rows``. That cost is ``least_far_cost`` at best.
    """

    def __init__(self, recipe):
        super().__init__(recipe)
        self.idle, self.far_cost, self.far_rows, self.least_far_cost = [], cp.Constant(0), [], 0.0
        objective = self.problem.objective
        if recipe.disguise in IDLE_ROWS:
            self.idle = IDLE_ROWS[recipe.disguise](self.x, recipe.size)
        if recipe.disguise in FAR_VARIABLES:
            far = FAR_VARIABLES[recipe.disguise](cp.Variable(), recipe.size)
            self.far_cost, self.far_rows, self.least_far_cost = far
            objective = type(objective)(objective.expr + scaled(self.unit, self.far_cost))
        self.problem = cp.Problem(objective, self.constraints + self.idle + self.far_rows)
