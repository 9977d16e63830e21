"""What goes into a random model. ``recipe(seed, k)`` depends on nothing but its arguments."""

from dataclasses import dataclass, fields

import numpy as np

from .random_atoms import COMPLEX, CONVEX, CURVED, MONOMIALS, POLES, SMOOTH
from .random_nests import DEPTH, draw_formula

KINDS = ("convex",) * 3 + ("objective",) * 3 + ("constraints", "equalities", "poles") * 2
ARGUMENTS = ("plain", "plain", "shifted", "scaled", "wide", "tall", "sparse")
SETS = ("box", "nonneg", "simplex", "equality", "halfspaces", "bounds")
COMPLEX_SETS = ("discs", "second_order_cone", "hermitian_cone", "complex_equality")
SHAPES = (((2,),), ((5,),), ((12,),), ((70,),), ((3, 2),), ((4, 1),), ((3,), ()), ((4,), (2, 2)))
COMPLEX_SHAPES = (((2,),), ((3,),), ((6,),), ((2, 2),), ((20,),))
UNITS = ("variables", "entries", "rows", "objective")


@dataclass(frozen=True)
class Recipe:
    """Terms are pairs of an atom's and an argument's name. A formula may stand for the atom.

    ``poles`` names atoms of a few entries, whose bounds lie ``clearance`` from the poles.
    ``units`` names what is rescaled, by factors between 1e-6 and 1e6. ``shift`` is about how
    far each entry of a real variable is moved.
    """

    shapes: tuple
    seed: int
    convex: tuple = ()
    subtracted: tuple = ()
    curved: tuple = ()
    nested: tuple = ()
    poles: tuple = ()
    clearance: float = 0.0
    sets: tuple = ()
    budgets: tuple = ()
    nonconvex: tuple = ()
    equalities: tuple = ()
    maximise: bool = False
    is_complex: bool = False
    units: tuple = ()
    shift: float = 0.0
    start: str = ""

    def __repr__(self):
        given = [f.name for f in fields(self) if getattr(self, f.name) != f.default]
        return f"Recipe({', '.join(f'{name}={getattr(self, name)!r}' for name in given)})"


def recipe(seed, k):
    """Return the recipe of model number ``k`` of this seed."""
    rng = np.random.default_rng([seed, k])

    def pick(options):
        return list(options)[rng.integers(len(options))]

    def some(options, least, most):
        return tuple(dict.fromkeys(pick(options) for _ in range(rng.integers(least, most + 1))))

    def terms(atoms, least, most):
        count = rng.integers(least, most + 1)
        return tuple((pick(atoms), pick(ARGUMENTS)) for _ in range(count))

    kind = pick(KINDS)
    is_complex = kind != "poles" and rng.random() < 0.12
    atoms = [*CONVEX, *list(COMPLEX) * 10 * is_complex]
    parts = {"shapes": pick(COMPLEX_SHAPES if is_complex else SHAPES)}
    # Half of the models with poles or equalities are smooth and bare, like a textbook's.
    if kind in ("poles", "equalities") and rng.random() < 0.5:
        if kind == "poles":
            parts["shapes"] = pick((((2,),), ((3,),)))
        else:
            parts |= {"convex": terms(SMOOTH, 0, 1), "curved": terms(CURVED, 1, 1)}
    else:
        parts |= {
            "convex": terms(atoms, int(kind == "convex"), 2),
            "subtracted": terms(atoms, int(kind == "objective"), 2 * (kind != "convex")),
            "curved": terms(CURVED, 0, int(kind != "convex")),
            "sets": some(SETS, 0, 2 - is_complex),
            "budgets": terms(atoms, 0, 2),
        }
    if is_complex:
        parts["sets"] = parts.get("sets", ()) + some(COMPLEX_SETS, 1, 2)
    if kind == "constraints":
        parts["nonconvex"] = terms([*atoms, *CURVED], 1, 2)
    if kind == "equalities":
        parts["equalities"] = terms(SMOOTH | CURVED, 1, 1 if parts["shapes"] == ((2,),) else 2)
    if kind == "poles":
        # The product's pole is the steepest, so it is drawn as often as all the others.
        parts["poles"] = (pick([*POLES, *["inverse_product"] * 3]), *some(MONOMIALS, 0, 2))
        parts["clearance"] = pick((0.0, 1e-6, 1e-6, 1e-3))
    return Recipe(
        **parts,
        maximise=bool(rng.integers(2)),
        is_complex=is_complex,
        units=some(UNITS, 1, 4) if rng.random() < 0.3 else (),
        start=pick(("", "", "", "", "near", "far", *["at the pole"] * 2 * (kind == "poles"))),
        seed=int(rng.integers(10**6)),
    )


def nested_recipe(seed, k):
    """Return a recipe with nests in the objective, and perhaps on either side of a constraint."""
    rng = np.random.default_rng([seed, k, DEPTH])

    def pick(options):
        return list(options)[rng.integers(len(options))]

    def nests(count):
        depths = (pick((2, 3, DEPTH, DEPTH)) for _ in range(count))
        return tuple((draw_formula(rng, depth), pick(ARGUMENTS)) for depth in depths)

    return Recipe(
        shapes=pick((((2,),), ((3,),), ((5,),), ((12,),), ((3, 2),), ((3,), ()))),
        nested=nests(pick((1, 1, 2))),
        convex=((pick(CONVEX), pick(ARGUMENTS)),) * pick((0, 1)),
        sets=(pick(SETS),) * pick((0, 1)),
        nonconvex=nests(pick((0, 0, 0, 1, 1, 2))),
        equalities=nests(int(rng.random() < 0.1)),
        maximise=bool(rng.integers(2)),
        units=(pick(UNITS),) * (rng.random() < 0.3),
        start=pick(("", "", "", "", "near", "far")),
        seed=int(rng.integers(10**6)),
    )
