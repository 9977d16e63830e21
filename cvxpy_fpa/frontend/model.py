"""The analysis of a whole problem, kept between solves."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxpy_fpa.compat import dcp, internals
from cvxpy_fpa.compat.trees import is_subclass, leaves, rebuild
from cvxpy_fpa.derivatives import Compiler, Layout, Term
from cvxpy_fpa.errors import DataError, ModelError, UnsetParameterError, require_problem, too_deep
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.frontend.bent_cones import as_inequality
from cvxpy_fpa.frontend.elimination import Elimination, eliminate
from cvxpy_fpa.frontend.implied import Restriction, find_restrictions
from cvxpy_fpa.frontend.kinks import Compositions
from cvxpy_fpa.frontend.parts import CurvatureParts, Splitter
from cvxpy_fpa.frontend.roles import Item, Role, assign_role, domain_items, normal_form
from cvxpy_fpa.frontend.spellings import respell
from cvxpy_fpa.frontend.transforms import Transforms
from cvxpy_fpa.numerics.arrays import Array, dense
from cvxpy_fpa.numerics.clock import Clock, checkpoint, watching


@dataclass(frozen=True)
class Analysis:
    """Minimise ``objective`` subject to ``items``. The user's value is ``sign`` times that.

    The first items stand for the problem's constraints, in order. Those inside its expressions,
    the attributes and the domains follow.
    ``memory`` lets one solve leave hints for the next, even if Parameters change between them.
    ``parameters`` holds their values: for a sparse one, only the stored entries.
    A ``definable`` model keeps equalities that could have been eliminated.
    ``long_norms`` is as in `Compositions`.
    """

    splitter: Splitter
    sign: int
    objective: CurvatureParts
    items: list[Item]
    restrictions: list[Restriction]
    elimination: Elimination | None = None
    memory: dict[str, Any] = field(default_factory=dict)
    parameters: Sequence[Array] = ()
    definable: bool = False
    long_norms: bool = False

    @property
    def compiler(self) -> Compiler:
        return self.splitter.compiler

    @property
    def layout(self) -> Layout:
        return self.splitter.compiler.layout

    @property
    def has_domain(self) -> bool:
        return bool(self.restrictions)

    def with_role(self, *roles: Role) -> list[Item]:
        return [item for item in self.items if item.role in roles]

    @property
    def is_convex(self) -> bool:
        nonconvex = self.with_role(Role.LOSS, Role.DIFFERENCE, Role.SMOOTH, Role.EQUALITY)
        domains = all(restriction.is_convex for restriction in self.restrictions)
        return self.objective.is_convex and domains and not nonconvex

    @property
    def composed(self) -> list[Term]:
        """The terms with kinks inside that are neither convex nor concave."""
        splits = [self.objective, *(item.parts for item in self.items if item.parts)]
        return [term for parts in splits for term in parts.composed]

    @cached_property
    def compositions(self) -> Compositions:
        inequalities = [item.parts for item in self.with_role(Role.SMOOTH) if item.parts]
        real = (item for item in self.with_role(Role.EQUALITY) if not item.expr.is_complex())
        equalities = [item.parts for item in real if item.parts]
        return Compositions(
            self.splitter, self.objective, inequalities, equalities, self.long_norms
        )

    @cached_property
    def with_long_norms(self) -> Analysis | None:
        """The analysis in which those are held too, if there are any."""
        found = self.compositions
        if self.long_norms or not any(map(found.is_long_norm, found.linearised)):
            return None
        holding = replace(self, long_norms=True)
        return holding if len(holding.compositions.cuts) > len(found.cuts) else None

    def values(self, z: Array) -> dict[cp.Variable, Array]:
        """Return every variable's value at ``z``."""
        if self.elimination is not None:
            z = self.elimination.fill(self.compiler, z)
        return self.layout.unpack(z)


class _Structure(NamedTuple):
    """What no Parameter's value changes."""

    splitter: Splitter
    objective: cp.Expression
    forms: list[Item]
    parameters: list[cp.Parameter]
    spelt: dict[int, Any]


class _Reader:
    """Reads one problem. It keeps each finished step, so an interrupted reading resumes."""

    def __init__(self, problem: cp.Problem) -> None:
        self.sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        cost = problem.objective.expr
        self._cost, self._constraints = cost if self.sign > 0 else -cost, problem.constraints
        self.transforms = Transforms(self._cost, self._constraints)
        self._spelt: dict[int, Any] = {}
        self._variables: dict[int, cp.Variable] = {}
        self._unused: list[cp.Expression] = []
        self._limits: list[cp.Parameter] = []  # those in a maximum or a minimum
        self._forms: list[Item] = []
        self._structure: _Structure | None = None
        self.memory: dict[str, Any] = {}
        # What follows holds for these values of the Parameters only.
        self._values: list[Array] | None = None
        self._plans: list[Elimination | None] = []
        self._roles: dict[Item, Item] = {}
        self._last: Analysis | None = None
        self._needed = np.inf

    def analysis(self) -> Analysis:
        structure = self._structure = self._structure or self._read_structure()
        values = [_value_of(parameter) for parameter in structure.parameters]
        if self._values is None or not all(map(np.array_equal, values, self._values)):
            structure.splitter.refresh()
            self._spelt = dict(structure.spelt)
            self._values, self._plans, self._roles, self._last = values, [], {}, None
        if self._last is None:
            self._last, self._needed = replace(self._read(structure), parameters=values), np.inf
        return self._last

    def is_outdated(self) -> bool:
        """Whether the structure itself holds values of Parameters that have changed since."""
        if not (self._limits or self.transforms.has_read_parameters):
            return False
        if self._structure is None or self._values is None:
            return True  # the values that it was read with are not known
        pairs = zip(self._structure.parameters, self._values, strict=True)
        values = {id(parameter): (old, _value_of(parameter)) for parameter, old in pairs}
        infinite = any(np.isinf(values[id(p)]).any() for p in self._limits)
        changed = not all(np.array_equal(*pair) for pair in values.values())
        return changed and (infinite or self.transforms.has_read_parameters)

    def is_cluttered(self) -> bool:
        """Whether repeated solves have left more expressions behind than the model has.

        Those of the first solve do not count, as the analysis still needs them.
        """
        if self._last is None or self._structure is None:
            return False
        count = self._last.compiler.by_products
        self._needed = min(self._needed, count)
        return count - self._needed > len(self._structure.spelt)

    def _respell(self, expr: cp.Expression) -> cp.Expression:
        return rebuild(expr, self._spelling, self._spelt)

    def _spelling(self, node: cp.Expression, args: list[cp.Expression]) -> cp.Expression | None:
        if is_subclass(type(node), cp.Variable):
            # CVXPY knows a variable by its id, so the first object with that id stands for all.
            first = self._variables.setdefault(node.id, node)
            if first.shape != node.shape:
                raise ModelError(
                    f"The variables {first.name()} and {node.name()} have the same id, as can "
                    "happen to one that was unpickled. Create all of them in one process."
                )
            node = first
        if 0 in node.shape:
            self._unused += [arg for arg in args if not dcp.is_affine(arg)]
        if is_subclass(type(node), (kinds.maximum, kinds.minimum)):
            self._limits += [p for arg in node.args if arg.is_constant() for p in arg.parameters()]
        if (rest := self.transforms.replacement(node)) is not None:
            return self._respell(rest)
        better = respell(node, args)
        return node if better is None and not args else better

    def _respelt(self, item: Item) -> Item:
        expr = self._respell(item.expr)
        return item if expr is item.expr else replace(item, expr=expr)

    def _read_structure(self) -> _Structure:
        objective = self._respell(self._cost)
        written, hidden = self._constraints, self.transforms.constraints
        while (k := len(self._forms)) < len(written) + len(hidden):
            named = (
                (written[k], f"constraint {k}") if k < len(written) else hidden[k - len(written)]
            )
            item = self._respelt(normal_form(*named))
            self._forms.append(as_inequality(item, self._respell))
        variables, parameters = leaves(node for node, _ in self._spelt.values())
        _require_continuous(variables)
        internals.reserve_ids([*variables, *parameters, *self._constraints])
        forms = list(self._forms)
        for variable in variables:
            if variable.size and (variable.attributes["PSD"] or variable.attributes["NSD"]):
                signed = variable if variable.attributes["PSD"] else -variable
                forms.append(Item("psd", signed, f"the attribute of {variable.name()}"))
        for expr in self._unused:  # an empty selection lifts no domain, as in CVXPY
            total = cp.real(cp.sum(expr)) if expr.is_complex() else cp.sum(expr)
            forms.append(Item("inequality", 0 * total - 1, "an empty expression"))
        compiler = Compiler(Layout(variables))
        compiler.settle([objective, *(item.expr for item in forms)])
        return _Structure(Splitter(compiler), objective, forms, parameters, self._spelt)

    def _read(self, structure: _Structure) -> Analysis:
        splitter, objective, forms, *_ = structure
        if not self._plans:
            has_gauge = any(item.gauge is not None for item in forms)
            self._plans = [None if has_gauge else eliminate(objective, forms, splitter.compiler)]
        if (elimination := self._plans[0]) is not None:
            items = [self._respelt(item) for item in elimination.items]
            cost = self._respell(elimination.objective)
            with suppress(ModelError):
                shorter = self._assemble(splitter, cost, items, elimination)
                if _bends_plain_rows(elimination, shorter):
                    return replace(self._assemble(splitter, objective, forms, None), definable=True)
                if not shorter.composed:
                    return shorter
            self._plans = [None]  # as written, the model may be a difference of convex functions
        return self._assemble(splitter, objective, forms, None)

    def _with_role(self, item: Item, splitter: Splitter) -> Item:
        if item not in self._roles:
            checkpoint()
            self._roles[item] = assign_role(item, splitter)
        return self._roles[item]

    def _assemble(
        self,
        splitter: Splitter,
        objective: cp.Expression,
        forms: list[Item],
        elimination: Elimination | None,
    ) -> Analysis:
        used = set(elimination.used if elimination else ())
        parts = splitter.split(objective)
        if not np.isfinite(parts.affine.offset).all():
            raise DataError("The objective holds an infinite constant. Replace it with a number.")
        items = [
            replace(item, role=Role.ELIMINATED) if k in used else self._with_role(item, splitter)
            for k, item in enumerate(forms)
        ]
        # Domains come from the formulas and not from their terms: a zero weight lifts none.
        written = zip(forms, items, strict=True)
        unread = (Role.LOSS, Role.ELIMINATED)
        roots = [objective, *(form.expr for form, item in written if item.role not in unread)]
        roots += elimination.definitions.values() if elimination else []
        restrictions = list(find_restrictions(roots, splitter))
        items += domain_items(restrictions, splitter)
        for product in splitter.compiler.products:
            if product.matrix_free:
                product.matrix.check_adjoint()
        return Analysis(splitter, self.sign, parts, items, restrictions, elimination, self.memory)


def _bends_plain_rows(elimination: Elimination, shorter: Analysis) -> bool:
    """Whether smooth definitions turn affine rows into nonconvex ones, as with a bounded control.

    Newton's method does better on the equalities themselves.
    """
    splitter, bent = shorter.splitter, (Role.SMOOTH, Role.DIFFERENCE)
    return all(splitter.traits(expr).smooth for expr in elimination.definitions.values()) and any(
        after.role in bent and splitter.compiler.function(before.expr).is_affine
        for before, after in zip(elimination.before, shorter.items, strict=False)
    )


_READERS: WeakKeyDictionary[cp.Problem, _Reader] = WeakKeyDictionary()


def analyse(problem: cp.Problem, reuse: bool = True, clock: Clock | None = None) -> Analysis:
    """Return a problem's analysis. Without ``reuse`` it shares no state with any other.

    Raises
    ------
    ModelError
        If the problem is outside the modelling rules.
    DataError
        If its data is not finite, or a Parameter has no value.
    OutOfTime
        If ``clock`` runs out. With ``reuse``, the next call goes on from there.
    """
    require_problem(problem)
    reader = _READERS.get(problem) if reuse else None
    with np.errstate(all="ignore"), watching(clock):
        try:
            reader = reader or _Reader(problem)
            if reader.is_cluttered() or reader.is_outdated():
                # Not a refresh, since a run that is under way may still use the old analysis.
                memory, reader = reader.memory, _Reader(problem)
                reader.memory = memory
            if reuse:
                _READERS[problem] = reader
            return reader.analysis()
        except RecursionError:
            raise too_deep() from None


def _require_continuous(variables: list[cp.Variable]) -> None:
    for variable in variables:
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise ModelError(
                f"The variable {variable.name()} is integer or boolean, and the method needs "
                "continuous variables. Use a mixed-integer solver, or a relaxation: bounds, and "
                "a penalty on fractions such as sum(x - square(x)) on [0, 1]."
            )


def _value_of(parameter: cp.Parameter) -> Array:
    value = parameter.value_sparse if parameter.sparse_idx is not None else parameter.value
    if value is None:
        raise UnsetParameterError(
            f"The Parameter {parameter.name()} has no value. Set its .value before solving."
        )
    return np.array(value.data if parameter.sparse_idx is not None else dense(value))
