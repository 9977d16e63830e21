"""Every use of CVXPY's private names and solver plumbing. Contract tests pin each of them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.lin_ops.lin_utils import ID_COUNTER, get_id
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS
from cvxpy.reductions.cone2cone.approx import OpRelEntrConeQuad_canon
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS as CONIC_FORMS
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

from cvxpy_fpa.errors import OptionError, too_deep
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import EPSILON, Array, dense


def reserve_ids(owners: Iterable[Any]) -> None:
    """Keep CVXPY from handing out the ids of these variables, Parameters or constraints again.

    Each process counts from one, so an unpickled object may share its id with a new one.
    """
    highest = max((owner.id for owner in owners), default=0)
    if highest >= ID_COUNTER.count:
        ID_COUNTER.count = highest + 1


def with_args(atom: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    """Return the atom applied to other arguments."""
    result = atom.copy(args)
    # Copies of norm1 and norm_inf lose keepdims.
    return result if result.shape == atom.shape else cp.reshape(result, atom.shape, order="C")


def constraint_like(constraint: cp.Constraint, args: list[cp.Expression]) -> cp.Constraint:
    """Return a constraint of the same kind on other arguments, with an id of its own."""
    result = constraint.copy(args)
    result.id = get_id()
    if isinstance(constraint, kinds.PowConeND):
        result.alpha = cp.Constant(cone_exponents(constraint))
    return result


def cone_exponents(cone: cp.Constraint) -> Array:
    """Return a ``PowConeND``'s exponents with sums of exactly one.

    CVXPY allows an error of 1e-6, and Clarabel panics at more than rounding.
    """
    given = dense(cone.alpha.value)
    # Multiples of epsilon add up without rounding, in any order.
    counts = np.ceil(given / given.sum(cone.axis, keepdims=True) / EPSILON)
    largest = counts.argmax(cone.axis, keepdims=True)
    excess = counts.sum(cone.axis, keepdims=True) - 1 / EPSILON
    reduced = np.take_along_axis(counts, largest, cone.axis) - excess
    np.put_along_axis(counts, largest, reduced, cone.axis)
    return counts * EPSILON


def dual_array(dual: Any) -> Array:
    """Return a dual as an array that can be scaled. One in several parts holds them as objects."""
    if isinstance(dual, list | tuple) and any(map(np.ndim, dual)):
        return np.fromiter(map(np.asarray, dual), object)
    return np.asarray(dual)


def operator_entropy_cones(cone: cp.Constraint, args: list[cp.Expression]) -> list[cp.Constraint]:
    """Return an ``OpRelEntrConeQuad`` on other arguments as semidefinite constraints.

    CVXPY's own chain offers this form to neither Clarabel nor SCS.
    """
    if any(arg.is_complex() for arg in args):
        args = [cp.bmat([[cp.real(a), -cp.imag(a)], [cp.imag(a), cp.real(a)]]) for a in args]
    x, y, z = args
    first, rest = OpRelEntrConeQuad_canon(SimpleNamespace(X=x, Y=y, Z=z, m=cone.m, k=cone.k), None)
    return [first, *rest]


def quiet_problem(
    objective: cp.Minimize | cp.Maximize, constraints: Sequence[cp.Constraint]
) -> cp.Problem:
    """Return a Problem, without the advice to vectorise that large trees would draw."""
    problem = cp.Problem(cp.Minimize(0))
    problem.args = [objective, list(constraints)]
    problem._objective, problem._constraints = problem.args
    return problem


def refuse_complex_canonicalisation(atom_type: type[Atom]) -> None:
    """Make CVXPY's complex-to-real reduction raise the atom's own error.

    Left alone, it fails a bare assertion on an atom that it does not know, or takes it for real.
    """

    def canonicalise(atom: Atom, real_args: Any, imag_args: Any, real2imag: Any) -> Any:
        if atom.is_complex() or any(part is not None for part in imag_args):
            atom.graph_implementation(real_args, atom.shape)
        return atom.copy(real_args), None

    CANON_METHODS[atom_type] = canonicalise


def own_domain(atom: cp.Expression) -> list[cp.Constraint]:
    """Return the domain of this one atom, without those of its arguments."""
    return atom._domain()


def own_slopes(atom: cp.Expression, values: list[Array]) -> list[Any]:
    """Return an atom's transposed Jacobians in Fortran order, with None outside its domain."""
    return atom._grad(values)


def has_conic_form(atom: cp.Expression) -> bool:
    """Whether CVXPY can turn an atom into cones."""
    overrides = type(atom).graph_implementation is not Atom.graph_implementation
    return type(atom) in CONIC_FORMS or (overrides and atom.is_atom_affine())


def stored_value(variable: cp.Variable) -> Array | None:
    """Return a variable's value as a dense array. Reading ``.value`` warns for a sparse one."""
    if variable._value is None:
        return None
    value = np.asarray(dense(variable._value))
    if variable.sparse_idx is None or value.shape == variable.shape:
        return value
    whole = np.zeros(variable.shape, value.dtype)
    whole[variable.sparse_idx] = value
    return whole


def store_result(
    problem: cp.Problem,
    status: str,
    value: float,
    values: Mapping[cp.Variable, Array],
    duals: Mapping[int, Any],
    stats: SolverStats,
) -> None:
    """Fill in a problem as ``Problem.unpack`` does, which would evaluate the objective again."""
    values = {  # CVXPY leaves a diagonal variable sparse
        v: sp.diags_array(x.diagonal()) if v.attributes["diag"] else x for v, x in values.items()
    }
    primal = {variable.id: array for variable, array in values.items()}
    for variable in problem.variables():
        variable.save_value(primal.get(variable.id))
    duals = {k: list(d) if getattr(d, "dtype", None) == "O" else d for k, d in duals.items()}
    for constraint in problem.constraints:
        if constraint.id in duals:
            constraint.save_dual_value(duals[constraint.id])
        else:
            for dual in constraint.dual_variables:
                dual.save_value(None)
    problem._solution = Solution(status, value, primal, duals, {})
    problem._status, problem._value, problem._solver_stats = status, value, stats
    problem._compilation_time = stats.setup_time


def check_clarabel_options(options: Mapping[str, Any]) -> None:
    try:
        tiny = sp.csc_array((1, 1))
        quiet = {name: value for name, value in options.items() if name != "verbose"}
        ConeForm(cp.Variable(1), None, []).solve(tiny, np.zeros(1), tiny, np.ones(1), 0, quiet)
    except Exception as error:  # Clarabel raises no narrower class
        raise OptionError(f"solver_opts is wrong: {error} (see Clarabel's settings).") from error


def problem_data(
    problem: cp.Problem, solver: str, options: dict[str, Any], ignore_dpp: bool = False
) -> tuple[Any, Any, Any]:
    """Return a solver's data, the chain and its inverse. CVXPY warns if it picks the backend."""
    try:
        usual = problem._supports_cpp() and problem._max_ndim() <= 2
        backend = None if usual else cp.SCIPY_CANON_BACKEND
        return problem.get_problem_data(
            solver, ignore_dpp=ignore_dpp, canon_backend=backend, solver_opts=options
        )
    except RecursionError:
        raise too_deep() from None


def takes_cones(solver: str) -> bool:
    """Whether a solver handles second-order and exponential cones."""
    supported = getattr(SOLVER_MAP_CONIC.get(solver), "SUPPORTED_CONSTRAINTS", ())
    return kinds.SOC in supported and kinds.ExpCone in supported


@contextmanager
def panics_as_errors() -> Iterator[None]:
    """Raise ``SolverError`` for a panic in a solver's Rust code, which is no ``Exception``."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # the class cannot be imported
            raise
        raise cp.SolverError(str(error)) from error


class ConeForm:
    """Minimise ``v @ hessian @ v / 2 + cost @ v`` with ``offset - matrix @ v`` in Clarabel's cones.

    A given ``hessian`` adds its quadratic form in ``variable`` to the objective.

    Attributes
    ----------
    columns : ndarray
        Where ``variable`` lies in ``v``.
    constant : float
        The objective's constant term.
    zero_rows : int
        The number of equalities, which come first.
    dense_entries : int
        What the semidefinite cones add to the solver's linear systems.
    """

    def __init__(
        self,
        variable: cp.Variable,
        objective: cp.Expression | None,
        constraints: Sequence[cp.Constraint],
        hessian: sp.coo_array | None = None,
    ) -> None:
        size, first = variable.size, 0
        self._chain: Any = None
        self.constant = 0.0
        data: dict[str, Any]
        if objective is None and not constraints:
            dims = SimpleNamespace(zero=0, nonneg=0, soc=[], psd=[], exp=0, p3d=[], pnd=[])
            data = {"c": np.zeros(size), "A": (0, size), "b": np.empty(0), "dims": dims}
        else:
            cost = cp.Minimize(0 if objective is None else objective)
            problem = quiet_problem(cost, constraints)
            data, self._chain, self._inverse = problem_data(problem, cp.CLARABEL, {})
            first = data["param_prob"].var_id_to_col[variable.id]
            self.constant = float(self._inverse[-1][cp.settings.OFFSET])
        self._dims = data["dims"]
        self.cost, self.offset, self.matrix = data["c"], data["b"], sp.coo_array(data["A"])
        self.hessian = sp.coo_array(data.get("P", (self.cost.size, self.cost.size)))
        if hessian is not None and hessian.nnz:
            own = self.hessian
            places = (
                np.append(own.row, first + hessian.row),
                np.append(own.col, first + hessian.col),
            )
            self.hessian = sp.coo_array(
                (np.append(own.data, hessian.data), places), shape=own.shape
            )
        self.columns = first + np.arange(size)
        self.zero_rows: int = self._dims.zero
        self.dense_entries: int = sum(order**4 // 8 for order in self._dims.psd)

    def solve(
        self,
        hessian: sp.csc_array,
        cost: Array,
        matrix: sp.csc_array,
        offset: Array,
        equalities: int,
        options: dict[str, Any],
    ) -> Any:
        """Solve an edited program, whose new rows are ``equalities`` and then inequalities."""
        dims = copy.copy(self._dims)
        dims.zero += equalities
        dims.nonneg += offset.size - self.offset.size - equalities
        data = {"P": hessian, "c": cost, "A": matrix, "b": offset, "dims": dims}
        try:
            with panics_as_errors():
                verbose = options.pop("verbose", False)
                return CLARABEL().solve_via_data(data, False, verbose, options)
        except cp.SolverError:
            return SimpleNamespace(status="NumericalError", x=0 * cost, z=0 * offset)

    def duals(self, rows: Array) -> dict[int, Any]:
        """Return the constraints' duals by id, from those of the original rows."""
        if self._chain is None:
            return {}
        point = np.zeros(self.cost.size)
        raw = SimpleNamespace(
            status="Solved", x=point, z=rows, obj_val=0, solve_time=0, iterations=0
        )
        return self._chain.invert(raw, self._inverse).dual_vars


def saved_values(leaves: Sequence[cp.Expression]) -> Callable[[], None]:
    """Return a function that puts back the present values of these variables or Parameters."""
    stored = [leaf._value for leaf in leaves]

    def restore() -> None:
        for leaf, value in zip(leaves, stored, strict=True):
            leaf._value = value

    return restore
