"""``analyze`` and ``is_fpa``: how a problem is read, and what is promised for it."""

from __future__ import annotations

import textwrap
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.compat import internals
from cvxpy_fpa.display import rendering
from cvxpy_fpa.display.guarantee import find_guarantee
from cvxpy_fpa.display.terms import linear_terms, sum_text, weighted
from cvxpy_fpa.errors import DataError, ModelError, breakdowns_explained, require_problem
from cvxpy_fpa.expressions.formulas import formula
from cvxpy_fpa.frontend import Analysis, Item, Role, analyse
from cvxpy_fpa.frontend.domains import hidden_domains
from cvxpy_fpa.frontend.grammars import read_problem
from cvxpy_fpa.frontend.plan import applicable, make_plan
from cvxpy_fpa.options import FPA, Options, checked_method, read_options

MOST_ROWS = 12  # with more constraints, each role shows only its first two
_INDENT = 15
_ROLES = {
    Role.AFFINE: "in C",
    Role.SET: "in C",
    Role.CONVEX: "linearised and retracted (Algorithm 1)",
    Role.LOSS: "weighted quadratic majorant (Algorithm 2)",
    Role.DIFFERENCE: "inner approximation: the subtracted part is linearised",
    Role.SMOOTH: "moving balls or Gauss-Newton: linearised, and then retracted",
    Role.ELIMINATED: "eliminated: it defines a variable",
    Role.EQUALITY: "nonaffine equality: linearised, and restored by Newton's method",
}


class Report(rendering.Displayed):
    """How a problem is read: minimise ``p1 - p2 + smooth + composed``.

    Attributes
    ----------
    p1, p2, smooth : str
        The convex part that the subproblem holds, the subtracted convex part, and the smooth part
        that is linearised. For ``Maximize`` they split the negated objective.
    composed : str
        The terms with kinks inside that are neither convex nor concave.
    roles : list of str
        What the method does with each of ``problem.constraints``.
    path : {"prox", "splitting", "conic"}
    reason : str
        The prox that fits, or the obstacle to one.
    plan : dict
        The subproblem, Hessian, retraction, accelerator and fallback that a solve starts with.
    guarantee : {"paper", "extension", "none"}
    extensions : tuple of str
        What takes the run beyond the paper's theorems.
    is_convex : bool
    """

    def __init__(self, analysis: Analysis, options: Options, method: str) -> None:
        applied, algorithm = applicable(analysis, options, method)
        with np.errstate(all="ignore"):
            plan = make_plan(analysis, applied)
        path, self.plan = plan.path, plan.summary(algorithm)
        self.path, self.reason, self.is_convex = path.name, path.reason, analysis.is_convex

        parts = analysis.objective
        held = set(path.plan.absorbed_terms if path.plan else ())
        held.update(path.splitting.held if path.splitting else ())
        smooth = [term for term in parts.convex if term not in held]
        smooth += [term for term in parts.smooth if term not in parts.composed]
        self.composed = sum_text(weighted(parts.composed))
        kept = parts.rough + [term for term in parts.convex if term in held]
        self.p1 = sum_text(weighted(kept) + linear_terms(parts.affine, analysis.layout))
        self.p2, self.smooth = sum_text(weighted(parts.concave, -1)), sum_text(weighted(smooth))

        found = find_guarantee(analysis, path, method, options.accelerate, bool(smooth))
        self.guarantee, self.extensions = found.kind, found.extensions

        roles = {i: _role_text(i, i in path.sets) for i in analysis.items}
        self.roles = [role for item, role in roles.items() if item.source is not None]
        self._rows = [
            ("Problem", _headline(analysis, len(self.roles)), ""),
            ("P1", self.p1, ""),
            ("P2", self.p2, ""),
            *([("Smooth part", self.smooth, "")] if smooth else []),
            *([("Composition", self.composed, "")] if parts.composed else []),
            *_constraint_rows(roles),
            *_kink_rows(analysis),
            *_attribute_rows(analysis),
            *_hidden_domain_rows(analysis),
            ("Path", self._path_text(), ""),
            ("Plan", "; ".join(f"{key}: {text or 'none'}" for key, text in self.plan.items()), ""),
            ("Guarantee", found.text, ""),
        ]

    def __repr__(self) -> str:
        lines, indent = [], max(_INDENT, *(len(row[0]) + 1 for row in self._rows))
        for heading, text, role in self._rows:
            wrapped = textwrap.wrap(text, rendering.WIDTH - indent, break_on_hyphens=False)
            for line in wrapped + [f"-> {role}"] * bool(role):
                lines.append(f"{heading:<{indent}}{line}")
                heading = ""
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return rendering.html_table(
            (heading, f"{text} \N{RIGHTWARDS ARROW} {role}" if role else text)
            for heading, text, role in self._rows
        )

    def _path_text(self) -> str:
        prox = self.path == "prox"
        return f"prox ({self.reason})" if prox else f"{self.path}, because {self.reason}."


def analyze(problem: cp.Problem, *, show: bool = True, **options: Any) -> Report:
    """Show the split into P1 and P2, each constraint's role, the path and the guarantee.

    Parameters
    ----------
    problem : cvxpy.Problem
    show : bool
        Whether to print the report, or display it as HTML in a notebook.
    **options
        The options of ``solve``. ``subproblem``, ``keep`` and ``accelerate`` change the report.

    Returns
    -------
    Report

    Raises
    ------
    FPAError
        If an option or the model is outside the rules. The message says why.
    """
    method = checked_method(options.pop("method", FPA))
    checked = read_options(options, method)
    with breakdowns_explained():
        analysis, checked, _ = read_problem(problem, checked)
        report = Report(_solvable(analysis, checked), checked, method)
    if show:
        rendering.show(report)
    return report


def is_fpa(problem: cp.Problem) -> bool:
    """Return whether a problem follows the modelling rules. If not, `analyze` says why.

    Parameters need no values.

    Parameters
    ----------
    problem : cvxpy.Problem

    Returns
    -------
    bool
    """
    require_problem(problem)
    try:
        with _stand_in_values(problem) as stood_in:
            _solvable(analyse(problem, reuse=not stood_in), Options())
    except (ModelError, DataError):
        return False
    return True


def _solvable(analysis: Analysis, options: Options) -> Analysis:
    """Raise the error that a solve would, if the conic path needs a term with no conic form."""
    everything = [analysis.objective, *(item.parts for item in analysis.items if item.parts)]
    traits = analysis.splitter.traits
    if not all(traits(term.expr).conic for parts in everything for term in parts.terms):
        with np.errstate(all="ignore"):
            if (plan := make_plan(analysis, options)).name == "conic":
                plan.arrangement.conic_parts  # noqa: B018
    return analysis


@contextmanager
def _stand_in_values(problem: cp.Problem) -> Iterator[bool]:
    """Give each unset Parameter a generic value that its attributes allow, for a while."""
    unset = [
        p
        for p in problem.parameters()
        if not isinstance(p, cp.CallbackParam) and internals.stored_value(p) is None
    ]
    rng = np.random.default_rng(0)
    try:
        for parameter in unset:
            value = (3 + rng.random(parameter.shape)) * (-1 if parameter.is_nonpos() else 1)
            parameter.save_value(parameter.project(value))
        yield bool(unset)
    finally:
        for parameter in unset:
            parameter.save_value(None)


def _headline(analysis: Analysis, constraints: int) -> str:
    def count(number: int, noun: str) -> str:
        return f"{number} {noun}{'s' * (number != 1)}"

    sense = "" if analysis.sign > 0 else "; P1 and P2 split the negated objective"
    return (
        f"{'convex' if analysis.is_convex else 'nonconvex'}, with "
        f"{count(analysis.layout.size, 'real unknown')} and {count(constraints, 'constraint')}"
        f"{sense}"
    )


def _role_text(item: Item, in_c: bool) -> str:
    if item.role is Role.SMOOTH and item.parts and item.parts.composed:
        return "composition: linearised around its kinks, and retracted"
    return _ROLES[Role.SET if in_c else item.role]


def _kink_rows(analysis: Analysis) -> Iterator[tuple[str, str, str]]:
    """Say what becomes of the nonsmooth atoms inside compositions."""
    found = analysis.compositions
    linearised = {id(atom): atom for atom in found.linearised}
    groups: dict[str, list[cp.Expression]] = defaultdict(list)
    for cut in found.cuts:
        role = "held, with a new weight at each step"
        if linearised.pop(id(cut.atom), None) is not None:
            role = "held at steps where its weight makes it convex, and otherwise linearised"
        groups[role + "; its argument is linearised" * bool(cut.ties)].append(cut.atom)
    groups["linearised, like P2"] = list(linearised.values())
    for role, atoms in groups.items():
        yield from (("Kink", formula(atom, 70), role) for atom in atoms[:2])
        if len(atoms) > 2:
            yield "...", f"and {len(atoms) - 2} more", role


def _constraint_rows(roles: dict[Item, str]) -> Iterator[tuple[str, str, str]]:
    groups: dict[Any, list[Item]] = defaultdict(list)
    for item, role in roles.items():
        groups[role if len(roles) > MOST_ROWS else item].append(item)
    for items in groups.values():
        role = roles[items[0]]
        for item in items[:2]:
            if item.source is not None:
                yield item.label.capitalize(), formula(item.source, 120), role
            else:
                relation = {"psd": ">>", "equality": "=="}.get(item.kind, "<=")
                yield "Implied", f"{formula(item.expr)} {relation} 0, {item.label}", role
        if len(items) > 2:
            yield "...", f"and {len(items) - 2} more", role


def _hidden_domain_rows(analysis: Analysis) -> Iterator[tuple[str, str, str]]:
    examples = {domain.rule: domain for domain in reversed(hidden_domains(analysis))}
    for domain in reversed(examples.values()):
        yield "Hidden domain", f"{domain.rule}, as in {formula(domain.atom)}", domain.remedy


def _attribute_rows(analysis: Analysis) -> Iterator[tuple[str, str, str]]:
    layout = analysis.layout
    bounded = np.logical_or(*np.isfinite(layout.bounds()))
    names = [formula(v, 30) for v in layout.variables if bounded[layout.slices[v.id]].any()]
    if names:
        others = f" and {len(names) - 3} more" if len(names) > 3 else ""
        yield "Attributes", f"the bounds of {', '.join(names[:3])}{others}", _ROLES[Role.SET]
