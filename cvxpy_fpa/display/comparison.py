"""``compare``: several methods on one problem, from one start."""

from __future__ import annotations

import textwrap
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpy_fpa.display import rendering
from cvxpy_fpa.display.plain_dccp import prepare_dccp
from cvxpy_fpa.display.trial import Values, is_complete, present_values, trial
from cvxpy_fpa.errors import FPAError, OptionError, quote
from cvxpy_fpa.numerics.arrays import dense
from cvxpy_fpa.options import ESQM, FPA, read_options

DCCP = "dccp"
NUDGE = 0.1  # much closer to the origin, dccp stops at once
_HEADER = ("method", "status", "objective", "violation", "iterations", "time (s)")


class Row(NamedTuple):
    """One method's result.

    Attributes
    ----------
    method : str
    status : str
        What the method reported, or ``"failed"`` if it raised ``error``.
    objective, violation : float
        The objective and the largest absolute constraint violation, both evaluated by CVXPY at the
        returned point. NaN if there is none.
    iterations : int
    time : float
        Seconds, set-up included.
    error : str or None
    values : dict or None
        The returned point.
    """

    method: str
    status: str
    objective: float = np.nan
    violation: float = np.nan
    iterations: int = 0
    time: float = np.nan
    error: str | None = None
    values: Values | None = None


class Comparison(rendering.Displayed):
    """A table with one `Row` for each method. Index it by label or by position.

    Attributes
    ----------
    rows : list of Row
        ``pandas.DataFrame`` takes it.
    start : dict
        The point that every method was given.
    """

    def __init__(self, rows: list[Row], start: Values) -> None:
        self.rows, self.start = rows, start

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: str | int) -> Row:
        return {r.method: r for r in self.rows}[key] if isinstance(key, str) else self.rows[key]

    def __repr__(self) -> str:
        cells = [_HEADER, *map(_cells, self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        layout = "  ".join(f"{{:{side}{w}}}" for side, w in zip("<<>>>>", widths, strict=True))
        errors = [f"{row.method}: {row.error}" for row in self.rows if row.error]
        notes = [textwrap.fill(error, rendering.WIDTH, subsequent_indent="  ") for error in errors]
        return "\n".join([layout.format(*line) for line in cells] + notes)

    def _repr_html_(self) -> str:
        if not any(row.error for row in self.rows):
            return rendering.html_table(map(_cells, self.rows), _HEADER)
        cells = ((*_cells(row), row.error or "") for row in self.rows)
        return rendering.html_table(cells, (*_HEADER, "error"))


def compare(
    problem: cp.Problem,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] = (FPA, ESQM, DCCP),
    **options: Any,
) -> Comparison:
    """Run several methods from one start, and leave the problem as it was.

    The start is the variables' values. If some have none, it is the first feasible point that FPA
    finds, moved off the origin. A method that raises an error becomes a row with the status
    ``"failed"``.

    Parameters
    ----------
    problem : cvxpy.Problem
    methods : sequence of str, or dict
        ``"fpa_retract"``, ``"esqm_ls"``, ``"dccp"``, or any other registered solve method. A dict
        maps each label to that run's own options, where ``"method"`` defaults to the label:
        ``{"paper": {"method": "fpa_retract", "accelerate": False}, "dccp": {"tau_ini": 10}}``.
    **options
        Options of ``solve``, for every FPA and ESQM run.

    Returns
    -------
    Comparison

    Raises
    ------
    OptionError
        If a method, or an option of FPA or ESQM, is unknown or wrong.
    """
    warm = read_options(options, FPA).warm_start
    options.pop("warm_start", None)
    runs = _read_runs(methods, options)
    start: Values = {v: value if warm else None for v, value in present_values(problem).items()}
    if not is_complete(start):
        start = _completed(problem, start, options)
    return Comparison([_run(problem, start, *run) for run in runs], start)


def _read_runs(methods: Any, shared: dict[str, Any]) -> list[tuple[str, str, dict[str, Any]]]:
    """Return each run's label, method and options."""
    methods = [methods] if isinstance(methods, str) else methods
    if isinstance(methods, Sequence) and all(isinstance(name, str) for name in methods):
        methods = {name: {} for name in methods}
    fits = isinstance(methods, Mapping) and all(isinstance(o, Mapping) for o in methods.values())
    if not (fits and methods):
        raise OptionError(
            f"methods must be a list of names, such as [{FPA!r}, {DCCP!r}], or a dict from labels "
            f"to dicts of options, not {methods!r:.60}."
        )
    known, runs = sorted({DCCP, *cp.Problem.REGISTERED_SOLVE_METHODS}), []
    for label, given in methods.items():
        own = dict(given)
        method = own.pop("method", label)
        if method not in known:
            raise OptionError(f"Unknown method {method!r}. Choose from {', '.join(known)}.")
        if method in (FPA, ESQM):
            own = shared | own
            read_options(own, method)
        runs.append((str(label), method, own))
    return runs


def _completed(problem: cp.Problem, start: Values, options: dict[str, Any]) -> Values:
    """Return FPA's first feasible point, or failing that the start filled in at random."""
    found = _first_feasible(problem, start, options)
    if found is not None and any(np.any(value) for value in found.values()):
        return found
    # The origin is critical for symmetric models, and a kink at which dccp has no gradient.
    rng = np.random.default_rng(options.get("seed") or 0)
    nudged = {
        v: np.asarray(dense(v.project(NUDGE * rng.standard_normal(v.shape)))) if x is None else x
        for v, x in start.items()
    }
    return (found and _first_feasible(problem, nudged, options)) or nudged


def _first_feasible(problem: cp.Problem, start: Values, options: dict[str, Any]) -> Values | None:
    quiet: dict[str, Any] = {"max_iter": 0, "restarts": 0, "verbose": False, "callback": None}
    with trial(problem, start) as twin, suppress(FPAError, Warning):  # the rows will tell
        twin.solve(method=FPA, **options | quiet)
        if is_complete(found := present_values(twin)):
            return found
    return None


def _run(
    problem: cp.Problem, start: Values, label: str, method: str, options: dict[str, Any]
) -> Row:
    with trial(problem, start) as twin:
        began = time.perf_counter()
        try:
            if method == DCCP:
                solve = prepare_dccp(twin, options)
                began = time.perf_counter()  # importing and lifting are not dccp's work
                status, iterations = solve()
            else:
                twin.solve(method=method, **options)
                status = str(twin.status)
                iterations = getattr(twin.solver_stats, "num_iters", None) or 0
            row = Row(label, status, iterations=iterations, time=time.perf_counter() - began)
            return _measured(row, twin)
        except Exception as error:
            message = f"{type(error).__name__}: {quote(error, 400)}"
            return Row(label, "failed", time=time.perf_counter() - began, error=message)


def _measured(row: Row, problem: cp.Problem) -> Row:
    values = present_values(problem)
    if not is_complete(values):
        return row
    with np.errstate(all="ignore"):
        excess = [np.max(constraint.violation()) for constraint in problem.constraints]
        objective, violation = float(problem.objective.value), float(np.max(excess, initial=0))
    return row._replace(objective=objective, violation=violation, values=values)


def _cells(row: Row) -> tuple[str, ...]:
    def number(value: float, style: str) -> str:
        return "-" if np.isnan(value) else format(value, style)

    measures = number(row.objective, ".8g"), number(row.violation, ".1e")
    iterations = "-" if row.error else str(row.iterations)
    return row.method, row.status, *measures, iterations, number(row.time, ".3f")
