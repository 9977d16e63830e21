"""Whether the paper's theorems cover a run, and what lies beyond them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxpy_fpa.derivatives import Compiler, Function
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend import Analysis, Item, Path, Role
from cvxpy_fpa.frontend.parts import weight_per_entry
from cvxpy_fpa.frontend.spellings import exponent, is_sum_of_squares
from cvxpy_fpa.numerics.arrays import Array, Point
from cvxpy_fpa.options import ESQM

_NONCONVEX = (Role.LOSS, Role.DIFFERENCE, Role.SMOOTH)


@dataclass(frozen=True)
class Guarantee:
    """``kind`` is ``"paper"``, ``"extension"`` or ``"none"``."""

    kind: str
    text: str
    extensions: tuple[str, ...] = ()


def find_guarantee(
    analysis: Analysis, path: Path, method: str, accelerate: bool, has_smooth_part: bool
) -> Guarantee:
    equalities = bool(analysis.with_role(Role.EQUALITY))
    if method == ESQM and not equalities:
        return Guarantee(
            "none",
            "none is claimed for ESQM (the paper's Algorithm 3). Its iterates may be infeasible; "
            "the point that it returns is checked.",
        )
    outside = [i.role for i in analysis.with_role(Role.CONVEX, *_NONCONVEX) if i not in path.sets]
    nonconvex = sum(role in _NONCONVEX for role in outside)
    candidates = {
        "inner approximation": Role.DIFFERENCE in outside,
        "nonaffine equalities": equalities,
        "moving balls": Role.SMOOTH in outside,
        "compositions with kinks inside": bool(analysis.composed),
        "several nonconvex constraints (left open by the paper)": nonconvex > 1,
        "convex and nonconvex constraints together": 0 < nonconvex < len(outside),
        "smooth objective terms": has_smooth_part,
        "functions with a restricted domain": analysis.has_domain,
        "a C that is not known to be bounded": not _is_bounded(analysis, path),
        "acceleration (accelerate=False turns it off)": accelerate and not equalities,
    }
    extensions = tuple(name for name, applies in candidates.items() if applies)
    algorithm = "Algorithm 2" if Role.LOSS in outside else "Algorithm 1"
    if extensions:
        meaning = "a global minimum" if analysis.is_convex else "a critical point (a local answer)"
        return Guarantee(
            "extension",
            f"our extension of the paper's {algorithm}. Iterates are feasible and descend, and "
            f"the status optimal means {meaning}. Beyond the paper's theorem: "
            f"{'; '.join(extensions)}.",
            extensions,
        )
    given = "a point of C with zero residual" if Role.LOSS in outside else "a Slater point"
    claim = "every accumulation point is critical"
    if analysis.is_convex:
        claim = "they converge to a global minimum, linearly if the KL exponent is 1/2"
    return Guarantee(
        "paper",
        f"the paper's theorem for {algorithm}. Given {given} and Lipschitz gradients, iterates "
        f"are feasible and descend, and {claim}.",
    )


def _is_bounded(analysis: Analysis, path: Path) -> bool:
    """Whether bounds, norm balls and simplices in C confine every coordinate."""
    compiler = analysis.compiler
    below, above = (np.isfinite(side) for side in analysis.layout.bounds())
    rows: list[tuple[Item, Function]] = []
    for item in path.sets:
        if item.role is not Role.AFFINE:
            for inside in _confined(item, compiler):
                below[inside] = above[inside] = True
            continue
        function = compiler.function(item.expr)
        gather = function.gather()
        if gather is None:
            rows += [(item, function)] * (function.size == 1)
            continue
        finite, both = (gather.index >= 0) & np.isfinite(gather.offset), item.kind == "equality"
        above[gather.index[finite & (both | (gather.coef > 0))]] = True
        below[gather.index[finite & (both | (gather.coef < 0))]] = True
    for item, function in rows if below.any() or above.any() else []:
        slope = function.pullback(Point(np.zeros(below.size)), np.ones(1))
        for row in (slope, -slope) if item.kind == "equality" else (slope,):
            if below[row > 0].all() and above[row < 0].all():
                below[row != 0] = above[row != 0] = True
    for variable in analysis.elimination.definitions if analysis.elimination else ():
        own = analysis.layout.slices[variable.id]
        below[own] = above[own] = True
    return bool((below & above).all())


def _confined(item: Item, compiler: Compiler) -> list[Array]:
    """Return the coordinates that a constant bound on a sum of norms confines."""
    if item.parts is None or not item.parts.affine.is_constant:
        return []
    found = []
    for term in item.parts.terms:
        atom = term.expr.args[0] if isinstance(term.expr, kinds.max) else term.expr
        is_norm = isinstance(
            atom, kinds.abs | kinds.norm1 | kinds.norm_inf | kinds.normNuc | kinds.sigma_max
        )
        is_norm |= isinstance(atom, kinds.pnorm) and atom.p >= 1
        if not (is_norm or exponent(atom) == 2 or is_sum_of_squares(atom)):
            return []
        gather = compiler.function(atom.args[0]).gather()
        if gather is not None and weight_per_entry(term).all():
            found.append(gather.index[gather.index >= 0])
    return found
