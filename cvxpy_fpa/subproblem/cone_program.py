"""The parts of the subproblem that CVXPY canonicalises, restated in units near one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nonpos_wrap

from cvxpy_fpa.compat import internals
from cvxpy_fpa.compat.trees import children, rebuild
from cvxpy_fpa.derivatives import Compiler, Function, Term
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import Array, Point
from cvxpy_fpa.subproblem.batches import batched, batches

_DEGREE_ONE = (
    *(kinds.abs, kinds.norm1, kinds.norm_inf, kinds.pnorm, kinds.normNuc, kinds.sigma_max),
    *(kinds.lambda_max, kinds.max, kinds.min, kinds.sum_largest, kinds.geo_mean),
)
_JOINTLY_SCALED = (kinds.maximum, kinds.minimum, kinds.rel_entr, kinds.kl_div)
_LOGARITHMS = (kinds.log, kinds.entr, kinds.log_det)
_FAIR_RANGE = 30.0
_PROBES = 3  # among a thousand rows, one random move leaves some all but unchanged
_DEEPEST_CEILING = 1e-5  # a level may shrink an argument's unit this much, and the data still fit


@dataclass(frozen=True)
class ConvexRows:
    """A vector of convex functions: weighted atoms plus an affine part.

    ``levels`` are constants that the weighted atoms may not exceed, if there are any.
    """

    key: Any
    size: int
    terms: Sequence[Term]
    affine: Function | None = None
    levels: Array | None = None


@dataclass(frozen=True)
class ConicParts:
    """What the conic solver holds exactly.

    Attributes
    ----------
    objective : sequence of Term
        P1.
    lifted : sequence of ConvexRows
        For each block of linearised rows, the convex part that is added to it.
    inequalities : sequence of ConvexRows
        Convex constraints in C.
    cones : sequence of (key, Constraint)
        Cone constraints in C.
    """

    compiler: Compiler
    objective: Sequence[Term]
    lifted: Sequence[ConvexRows]
    inequalities: Sequence[ConvexRows]
    cones: Sequence[tuple[Any, cp.Constraint]]


class ConeProgram:
    """``parts`` over a vector ``w``: first ``z / units``, then bounds on the lifted rows.

    A solver's tolerances are partly absolute, and a cone such as ``x**2 <= t`` mixes units. So
    each homogeneous atom and each constraint is divided by its size near ``reference``.

    Attributes
    ----------
    lift : sparse array
        Maps the bounds in ``w`` to what they add to the linearised rows.
    cost_unit : float
        P1 divided by this is ``objective + w @ hessian @ w / 2``.
    """

    def __init__(self, parts: ConicParts, reference: Point, units: Array) -> None:
        self._compiler, self.units = parts.compiler, units
        self._reference = reference
        moves = units * np.random.default_rng(0).random((_PROBES, units.size))
        self._nearby = [Point(reference.z + move) for move in moves]
        self._nearer = [Point(reference.z + move / 10) for move in moves]
        lifted, used = _stack(parts.lifted), np.zeros(sum(r.size for r in parts.lifted), bool)
        for term in lifted.terms:
            used[term.rows] = True
        rows = np.flatnonzero(used)
        self.w = cp.Variable(units.size + rows.size)
        self._memo: dict[int, Any] = {}
        self.constraints: list[cp.Constraint] = []
        self._readers: list[tuple[cp.Constraint, Any, Any]] = []

        self._ceilings = _ceilings(parts.lifted)

        objective = ConvexRows(None, 1, parts.objective)
        self.cost_unit = float(self._row_sizes(objective)[0])
        forms = {term: _quadratic_form(term, parts.compiler) for term in parts.objective}
        self.hessian = self._hessian([form for form in forms.values() if form is not None])
        rest = ConvexRows(None, 1, [term for term, form in forms.items() if form is None])
        self.objective = self._express(rest, np.array([self.cost_unit])) if rest.terms else None

        sizes = self._row_sizes(lifted) if lifted.size else np.empty(0)
        levels = [np.full(r.size, np.inf) if r.levels is None else r.levels for r in parts.lifted]
        sizes = np.clip(np.concatenate([np.empty(0), *levels]), _DEEPEST_CEILING**2 * sizes, sizes)
        entries = (sizes[rows], (rows, np.arange(rows.size)))
        self.lift = sp.coo_array(entries, shape=(used.size, rows.size))
        if rows.size:
            self.constraints.append(self._express(lifted, sizes)[rows] <= self.w[units.size :])
        if parts.inequalities:
            affine = parts.compiler.stack(r.affine for r in parts.inequalities if r.affine)
            stacked = replace(_stack(parts.inequalities), affine=affine)
            sizes = self._row_sizes(stacked)
            self._add(self._express(stacked, sizes) <= 0, parts.inequalities, sizes)
        for key, cone in parts.cones:
            sized = [_hermitian_part(cone.expr)] if isinstance(cone, kinds.PSD) else cone.args
            size = max(map(self._size, sized))
            arguments = [self._restate(argument) / size for argument in cone.args]
            if isinstance(cone, kinds.OpRelEntrConeQuad):
                self.constraints += internals.operator_entropy_cones(cone, arguments)
            else:
                self._add(internals.constraint_like(cone, arguments), key, size)

    @cached_property
    def _z(self) -> cp.Expression:
        return cp.multiply(self.units, self.w[: self.units.size])

    def duals(self, values: dict[int, Any], cost_unit: float) -> dict[Any, Any]:
        """Return the duals of C's constraints in the user's units, from those by constraint id."""
        duals: dict[Any, Any] = {}
        for constraint, owner, sizes in self._readers:
            if constraint.id not in values:
                continue
            dual = internals.dual_array(values[constraint.id]) * (cost_unit / sizes)
            if np.ndim(sizes):
                ends = np.cumsum([rows.size for rows in owner])
                duals.update(
                    zip((rows.key for rows in owner), np.split(dual, ends[:-1]), strict=True)
                )
            else:
                duals[owner] = dual
        return duals

    def _hessian(self, forms: list[tuple[Array, Array, Array]]) -> sp.coo_array:
        shape = (self.w.size, self.w.size)
        if not forms:
            return sp.coo_array(shape)
        row, column, data = map(np.concatenate, zip(*forms, strict=True))
        data = 2 * data * self.units[row] * self.units[column] / self.cost_unit
        return sp.coo_array((data, (row, column)), shape=shape)

    def _add(self, constraint: cp.Constraint, owner: Any, sizes: Any) -> None:
        self.constraints.append(constraint)
        self._readers.append((constraint, owner, sizes))

    def _sizes(self, function: Function) -> Array:
        def largest(points: list[Point]) -> Array:
            return np.fmax.reduce([np.abs(function.value(point)) for point in points])

        here, nearby = largest([self._reference]), largest(self._nearby)
        if not (nearby <= 1e6 * here).all():
            # An exponential's size nearby says nothing about its size at a solution.
            nearby = np.fmin(nearby, 1e6 * largest(self._nearer))
        sizes = np.fmax(here, np.where(here > 1e-9 * nearby, 1e-3, 1.0) * nearby)
        return np.nan_to_num(sizes, nan=0.0, posinf=0.0)

    def _size(self, expr: cp.Expression) -> float:
        return float(self._sizes(self._compiler.function(expr)).max(initial=0)) or 1.0

    def _row_sizes(self, rows: ConvexRows) -> Array:
        sizes = self._sizes(self._compiler.assemble(rows.size, rows.terms))
        if rows.affine is not None:
            sizes = np.maximum(sizes, self._sizes(rows.affine))
        return np.where(sizes > 0, sizes, sizes.max(initial=0) or 1.0)

    def _express(self, rows: ConvexRows, sizes: Array) -> cp.Expression:
        """Return ``rows / sizes`` as a DCP expression of ``w``."""
        pieces = []
        for convex in (True, False):
            terms = [term for term in rows.terms if (term.weights[0] > 0) == convex]
            if not terms:
                continue
            atoms, starts, factors = self._atoms([term.expr for term in terms])
            row = np.concatenate([term.rows for term in terms])
            column = np.concatenate([term.entries + starts[id(term.expr)] for term in terms])
            weights = np.concatenate([t.weights for t in terms]) * factors[column] / sizes[row]
            matrix = sp.csc_array((weights, (row, column)), shape=(rows.size, factors.size))
            pieces.append(matrix @ (cp.hstack(atoms) if len(atoms) > 1 else atoms[0]))
        if rows.affine is not None:
            matrix = sp.diags_array(1 / sizes) @ sp.csr_array(rows.affine.matrix())
            offset = np.maximum(rows.affine.offset / sizes, -1e20)
            pieces.append(matrix @ self._z + offset)
        return sum(pieces[1:], pieces[0])

    def _atoms(
        self, written: list[cp.Expression]
    ) -> tuple[list[cp.Expression], dict[int, int], Array]:
        """Return vectors that hold the atoms, where each starts, and a factor for each entry."""
        vectors, factors, order = [], [], dict[int, int]()
        for batch in batches(written, self._compiler):
            vector, own = self._restate_batch(batch)
            vectors.append(vector)
            order |= {id(atom): atom.size for atom in batch}
            factors.append(own.repeat([atom.size for atom in batch]))
        for atom in written:
            if id(atom) not in order:
                vectors.append(cp.vec(self._restate(atom), order="C"))
                order[id(atom)] = atom.size
                factors.append(np.ones(atom.size))
        starts = dict(zip(order, accumulate(order.values(), initial=0), strict=False))
        return vectors, starts, np.concatenate(factors)

    def _restate_batch(self, batch: list[cp.Expression]) -> tuple[cp.Expression, Array]:
        """Return the atoms of arguments of size one, and the factor that restores each."""
        stacked = self._compiler.stack(self._compiler.function(atom.args[0]) for atom in batch)
        counts = np.array([atom.args[0].size for atom in batch])
        degree, sizes = _degree(batch[0], batch[0].args), np.ones(len(batch))
        if degree is not None:
            sizes = np.maximum.reduceat(self._sizes(stacked), counts.cumsum() - counts)
            sizes = np.array(
                [self._capped(a, s or 1.0, degree) for a, s in zip(batch, sizes, strict=True)]
            )
            # Like atoms tend to have like sizes, and a solver suffers from one that is too small.
            typical = np.median(sizes)
            sizes[np.abs(np.log(sizes / typical)) < np.log(_FAIR_RANGE)] = typical
        scales = 1 / sizes.repeat(counts)
        matrix = sp.diags_array(scales) @ sp.csr_array(stacked.matrix())
        return batched(batch[0], matrix @ self._z + scales * stacked.offset), sizes ** (degree or 0)

    def _capped(self, atom: cp.Expression, size: float, degree: float) -> float:
        """Lower an argument's size to what a feasible point allows."""
        if degree <= 0 or id(atom) not in self._ceilings:
            return size
        return min(size, max(self._ceilings[id(atom)] ** (1 / degree), _DEEPEST_CEILING * size))

    def _restate(self, expr: cp.Expression) -> cp.Expression:
        return rebuild(expr, self._restate_node, self._memo, self._restated_arguments)

    def _restated_arguments(self, node: cp.Expression) -> list[cp.Expression]:
        """Data is folded whole, which keeps it sparse. Only a wrap around it stays."""
        whole = self._compiler.is_constant(node) and not isinstance(node, Wrap)
        return [] if whole else children(node)

    def _restate_node(self, node: cp.Expression, args: list[cp.Expression]) -> cp.Expression | None:
        if isinstance(node, cp.Variable):
            return self._compiler.layout.expression(node, self._z)
        if not args:
            return cp.Constant(self._compiler.stored(node)) if node.parameters() else None
        if isinstance(node, Promote | kinds.broadcast_to) and self._is_long_sum(node):
            return internals.with_args(node, [self._as_unknown(node.args[0], args[0])])
        if isinstance(node, kinds.power) and node.p.parameters():
            return cp.power(args[0], float(node.p.value))
        degree = _degree(node, args)
        if degree is None:
            return self._restate_logarithm(node, args[0]) if type(node) in _LOGARITHMS else None
        scaled = node.args if isinstance(node, _JOINTLY_SCALED) else node.args[:1]
        size = max(self._size(arg) for arg in scaled if not arg.is_constant())
        size = self._capped(node, size, degree)
        if 1 / _FAIR_RANGE < size < _FAIR_RANGE:
            return None
        if isinstance(node, kinds.huber):
            return size**2 * cp.huber(args[0] / size, float(node.M.value) / size)
        args = [arg / size if k < len(scaled) else arg for k, arg in enumerate(args)]
        return size**degree * internals.with_args(node, args)

    def _is_long_sum(self, spread: cp.Expression) -> bool:
        """Whether a broadcast repeats so many terms that the compiler kept them behind a node."""
        inner, outer = map(self._compiler.function, (spread.args[0], spread))
        return inner.is_affine and not inner.is_complex and outer.depth > inner.depth

    def _as_unknown(self, written: cp.Expression, restated: cp.Expression) -> cp.Expression:
        """Return a new unknown that equals an affine expression, and has its sign."""
        size, unknown = self._size(written), cp.Variable(written.shape)
        self.constraints.append(unknown == restated / size)
        wrap = nonneg_wrap if written.is_nonneg() else nonpos_wrap if written.is_nonpos() else None
        return size * (wrap(unknown) if wrap else unknown)

    def _restate_logarithm(self, node: cp.Expression, arg: cp.Expression) -> cp.Expression | None:
        of_matrix = isinstance(node, kinds.log_det)
        size = self._size(_hermitian_part(node.args[0]) if of_matrix else node.args[0])
        if 1 / _FAIR_RANGE < size < _FAIR_RANGE:
            return None
        scaled, shift = type(node)(arg / size), np.log(size)
        if isinstance(node, kinds.entr):
            return size * scaled - shift * arg if arg.is_affine() else None
        return scaled + shift * (arg.shape[0] if of_matrix else 1)


def _quadratic_form(term: Term, compiler: Compiler) -> tuple[Array, Array, Array] | None:
    """Return the triplets of ``P`` if the term is ``z @ P @ z``, which needs no canonicalisation.

    With an offset or a matrix inside, multiplying out would lose digits and sparsity.
    """
    atom = term.expr
    if isinstance(atom, kinds.power):
        fits = float(atom.p.value) == 2
    else:
        fits = isinstance(atom, kinds.quad_form | kinds.quad_over_lin) and atom.size == 1
    if not fits or any(arg.is_complex() for arg in atom.args):
        return None
    gather = compiler.function(atom.args[0]).gather()
    data: Any = compiler.stored(atom.args[1]) if len(atom.args) > 1 else 1.0
    if data is None or gather is None or gather.offset.any() or (gather.index < 0).any():
        return None
    if isinstance(atom, kinds.quad_form):
        matrix = sp.coo_array(data.reshape((gather.index.size,) * 2))
        row, column = np.append(matrix.row, matrix.col), np.append(matrix.col, matrix.row)
        weights = np.tile(matrix.data, 2) * term.weights.sum() / 2
    elif isinstance(atom, kinds.power):
        row, column, weights = term.entries, term.entries, term.weights
    elif (below := np.sum(data)) > 0:
        row = column = np.arange(gather.index.size)
        weights = np.full(row.size, term.weights.sum() / below)
    else:
        return None
    weights = weights * gather.coef[row] * gather.coef[column]
    return gather.index[row], gather.index[column], weights


def _hermitian_part(matrix: cp.Expression) -> cp.Expression:
    """Return all that a semidefinite cone sees of a matrix. The rest may be of any size."""
    return (matrix + cp.conj(cp.swapaxes(matrix, -2, -1))) / 2


def _degree(node: cp.Expression, args: list[cp.Expression]) -> float | None:
    """Return ``p`` if scaling the atom's argument by ``s`` scales its value by ``s**p``."""
    if isinstance(node, _DEGREE_ONE + _JOINTLY_SCALED):
        return 1.0
    if isinstance(node, kinds.power):
        return float(node.p.value)
    quadratic = isinstance(node, kinds.quad_over_lin | kinds.quad_form) and args[1].is_constant()
    return 2.0 if quadratic or isinstance(node, kinds.huber) else None


def _ceilings(blocks: Sequence[ConvexRows]) -> dict[int, float]:
    """Return the most that each atom can be at a feasible point, by its id."""
    return {
        id(term.expr): float((rows.levels[term.rows] / term.weights).max())
        for rows in blocks
        if rows.levels is not None
        for term in rows.terms
    }


def _stack(blocks: Sequence[ConvexRows]) -> ConvexRows:
    terms, start = [], 0
    for block in blocks:
        terms += [Term(t.expr, t.rows + start, t.entries, t.weights) for t in block.terms]
        start += block.size
    return ConvexRows(None, start, terms)
