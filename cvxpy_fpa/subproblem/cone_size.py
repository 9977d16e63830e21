"""How large a conic subproblem is, before it is built."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from cvxpy_fpa.derivatives import Compiler
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.subproblem.cone_program import ConicParts

_OF_SINGULAR_VALUES = (kinds.normNuc, kinds.sigma_max)
_OF_EIGENVALUES = (kinds.lambda_max, kinds.lambda_sum_largest)


def conic_size(parts: ConicParts, solver: str) -> float:
    """Estimate the number of entries that the conic solver has to factorise."""
    compiler, rows = parts.compiler, [*parts.lifted, *parts.inequalities]
    atoms = [term.expr for term in (*parts.objective, *(t for row in rows for t in row.terms))]
    cones = [cone for _, cone in parts.cones]
    expressions = atoms + [argument for cone in cones for argument in cone.args]
    functions = [*map(compiler.function, expressions), *(r.affine for r in rows if r.affine)]
    products = {product for function in functions for product in function.products}
    size = sum(product.entries * (product.size // product.shape[0]) for product in products)
    size += sum(
        _entries(atom.args[1], compiler) for atom in atoms if isinstance(atom, kinds.quad_form)
    )
    size += 10 * compiler.layout.size

    matrices = [cone.args[0] for cone in cones if isinstance(cone, kinds.PSD)]
    orders = semidefinite_orders(atoms, matrices)
    # An interior-point method holds a dense block for each semidefinite cone.
    return size + sum(n**2 if solver == "SCS" else n**4 / 8 for n in orders)


def _entries(matrix: Any, compiler: Compiler) -> int:
    """A sparse matrix's size counts its nonzeros."""
    stored: Any = compiler.stored(matrix) if compiler.is_constant(matrix) else matrix
    return stored.size


def semidefinite_orders(atoms: Sequence[Any], matrices: Sequence[Any]) -> list[int]:
    """Return the orders of the cones that the atoms need, and of the semidefinite matrices."""
    matrices = [*matrices, *(atom.args[0] for atom in atoms if isinstance(atom, _OF_EIGENVALUES))]
    orders = [matrix.shape[-1] * (1 + matrix.is_complex()) for matrix in matrices]
    orders += [2 * a.args[0].shape[-1] for a in atoms if isinstance(a, kinds.log_det)]
    return orders + [sum(a.args[0].shape) for a in atoms if isinstance(a, _OF_SINGULAR_VALUES)]
