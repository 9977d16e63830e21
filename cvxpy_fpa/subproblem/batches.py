"""Atoms that were written one by one in a loop, as one vector atom. CVXPY compiles that at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import cvxpy as cp

from cvxpy_fpa.derivatives import Compiler
from cvxpy_fpa.expressions import kinds

SMALLEST_BATCH = 8  # fewer atoms compile faster than their matrix is built


def batches(atoms: Iterable[cp.Expression], compiler: Compiler) -> list[list[cp.Expression]]:
    """Return the groups of atoms that differ only in their real affine arguments."""
    groups = defaultdict(list)
    for atom in {id(atom): atom for atom in atoms}.values():
        if (kind := _kind(atom)) is not None:
            argument = compiler.function(atom.args[0])
            if argument.is_affine and not argument.is_complex:
                groups[kind].append(atom)
    return [group for group in groups.values() if len(group) >= SMALLEST_BATCH]


def batched(atom: cp.Expression, arguments: cp.Expression) -> cp.Expression:
    """Apply the atom to a vector of arguments, each flattened, one after the other."""
    if isinstance(atom, kinds.power | kinds.abs | kinds.exp | kinds.logistic):
        return atom.copy([arguments])
    rows = cp.reshape(arguments, (-1, atom.args[0].size), order="C")
    if isinstance(atom, kinds.quad_over_lin):
        return cp.sum_squares(rows, axis=1)
    return cp.norm(rows, 1 if isinstance(atom, kinds.norm1) else 2, axis=1)


def _kind(atom: cp.Expression) -> object:
    if isinstance(atom, kinds.abs | kinds.exp | kinds.logistic):
        return type(atom)
    if isinstance(atom, kinds.power):
        return None if atom.p.parameters() else (type(atom), float(atom.p.value), atom.max_denom)
    if isinstance(atom, kinds.quad_over_lin):
        plain = type(atom.args[1]) is cp.Constant and atom.args[1].value == 1
    else:
        plain = isinstance(atom, kinds.norm1) or (isinstance(atom, kinds.pnorm) and atom.p == 2)
    return (type(atom), atom.args[0].size) if plain and atom.size == 1 else None
