"""The constraints that an atom implies when CVXPY solves with it.

They are its ``domain``, except that CVXPY lists ``x >= 0`` for ``x**2.0`` and does not impose it,
and imposes a symmetry that it does not list for some atoms of matrices.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom

from cvxpy_fpa.compat import dcp, internals
from cvxpy_fpa.compat.trees import children, is_subclass, one_sided, walk
from cvxpy_fpa.derivatives import Compiler
from cvxpy_fpa.derivatives.elementwise import is_power_of_two
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.parts import Splitter
from cvxpy_fpa.numerics.arrays import Array, Point

# A smaller asymmetry, relative to the matrix, is rounding in the data. Solvers let it pass too.
_ROUNDED_ASYMMETRY = 1e-9
_ROUNDED_ENTRY = 1e-11  # and this, relative to the entry, is far within a row's tolerance
SYMMETRIC_ARGUMENTS: dict[type, tuple[int, ...]] = {
    kinds.condition_number: (0,),
    kinds.gen_lambda_max: (0, 1),
    kinds.lambda_max: (0,),
    kinds.lambda_sum_largest: (0,),
    kinds.matrix_frac: (1,),
}


class Restriction(NamedTuple):
    """A constraint that comes with an atom, in the form of `Item`."""

    atom: cp.Expression
    kind: str
    expr: cp.Expression

    @property
    def is_convex(self) -> bool:
        if self.kind == "inequality":
            return dcp.is_convex(self.expr)
        return self.kind != "cone" and dcp.is_affine(self.expr)


def find_restrictions(roots: list[cp.Expression], splitter: Splitter) -> Iterator[Restriction]:
    """Yield what the atoms in these trees imply for the variables, unless signs ensure it."""
    done: set[int] = set()
    for root in roots:
        for node in list(walk(root, done)):
            done.add(id(node))
            if not children(node) or is_subclass(type(node), AffAtom):
                continue
            for constraint in _implied(node, splitter.compiler):
                kind, expr = one_sided(constraint)
                if splitter.traits(expr).varies and not (kind == "inequality" and expr.is_nonpos()):
                    yield Restriction(node, kind, expr)


def _implied(atom: cp.Expression, compiler: Compiler) -> list[cp.Constraint]:
    """Return the constraints that one atom implies, without those of its arguments."""
    if is_subclass(type(atom), kinds.power) and is_power_of_two(float(atom.p.value)):
        return []
    listed, slots = internals.own_domain(atom), SYMMETRIC_ARGUMENTS.get(type(atom))
    if slots is None:
        return listed
    skews = [_skew_entries(atom.args[slot], compiler) for slot in slots]
    semidefinite = [constraint for constraint in listed if isinstance(constraint, kinds.PSD)]
    return semidefinite + [cp.Zero(skew) for skew in skews if skew is not None]


def is_hermitian(matrix: cp.Expression, compiler: Compiler) -> bool:
    """Whether an affine expression is a matrix whose entries repeat those across its diagonal."""
    if matrix.ndim != 2 or not matrix.shape[0] == matrix.shape[1] > 1:
        return False
    here = _samples(matrix, compiler)
    mirrored = here.swapaxes(1, 2).copy()
    mirrored[..., 1:] *= -1
    return bool((np.abs(here - mirrored) <= _ROUNDED_ENTRY * np.abs(here)).all())


def _samples(matrix: cp.Expression, compiler: Compiler) -> Array:
    """Return an affine matrix's constant, and the rest at a generic point, as real numbers."""
    function = compiler.function(matrix)
    generic = Point(np.random.default_rng(0).uniform(1, 2, compiler.layout.size))
    samples = np.array([function.offset, compiler.without_offset(function).value(generic)])
    return samples.reshape(2, *matrix.shape, -1)


def _skew_entries(matrix: cp.Expression, compiler: Compiler) -> cp.Expression | None:
    """Return the real numbers that must vanish for an affine matrix to be Hermitian.

    Each is there once, and none that vanishes anyway, since such rows leave multipliers undecided.
    """
    if not dcp.is_affine(matrix) or matrix.is_hermitian():
        return None
    function = compiler.function(matrix)
    samples = _samples(matrix, compiler).reshape(2, matrix.size, -1)
    noise = _ROUNDED_ASYMMETRY * np.abs(samples).max(axis=(1, 2))[:, None]
    positions = np.arange(matrix.size).reshape(matrix.shape)
    here, mirrored = positions[positions <= positions.mT], positions.mT[positions <= positions.mT]
    flat, rows = cp.vec(matrix, order="C"), []
    parts = [(cp.real(flat), 1), (cp.imag(flat), -1)] if function.is_complex else [(flat, 1)]
    for k, (part, sign) in enumerate(parts):
        skew = (np.abs(samples[:, here, k] - sign * samples[:, mirrored, k]) > noise).any(axis=0)
        if skew.any():
            rows.append(part[here[skew]] - sign * part[mirrored[skew]])
    return cp.hstack(rows) if rows else None
