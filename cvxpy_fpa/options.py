"""The options of a solve, and their checks."""

from __future__ import annotations

import difflib
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.compat import internals
from cvxpy_fpa.compat.reductions import is_solver, refusal_of
from cvxpy_fpa.errors import OptionError
from cvxpy_fpa.numerics.arrays import unwrapped
from cvxpy_fpa.solver.steps import Settings

FPA, ESQM = "fpa_retract", "esqm_ls"
SMALL_MODEL = 1000  # unknowns up to which one more digit than tol costs next to nothing
MOST_RESTARTS = 10**6  # each has a row in the result, even if it is skipped

_NO_PENALTY = "There is no penalty to tune, because every iterate is feasible. Drop it."
_DCCP_OPTIONS = {
    **dict.fromkeys(("tau", "tau_ini", "mu", "tau_max", "max_slack"), _NO_PENALTY),
    **dict.fromkeys(("ccp_times", "k_ccp", "k_ini"), "Use restarts, the number of extra starts."),
    **dict.fromkeys(("parallel", "max_workers", "mp_context"), "Use executor, with restarts."),
    "ep": "Use tol.",
    "max_iter_damp": "The line search keeps iterates in the domain. Drop it.",
    "std": "Random starts are scaled from the data. Drop it, or set variable.value.",
    "verify_dccp": "The model is always checked; see analyze(problem). Drop it.",
}
_START_NAMES = ("x0", "start", "init", "initial_point")
# The arguments of CVXPY's own solve, in order.
_POSITIONAL = (
    *("solver", "warm_start", "verbose", "bibtex", "gp", "qcp", "requires_grad"),
    *("enforce_dpp", "ignore_dpp", "canon_backend", "nlp"),
)
# These steer CVXPY's compiler and its bisection. The method uses neither on the user's problem.
_HARMLESS = ("enforce_dpp", "ignore_dpp", "canon_backend", "nlp")
_BISECTION = ("low", "high", "eps", "max_iters", "max_iters_interval_search")


class UnfitSolverError(OptionError, cp.SolverError):
    """The solver is missing or cannot serve. ``solver_path`` then tries its next one."""


class CustomSolver(str):
    """The name of a solver that the user gave as an object, which is ``interface``."""

    interface: Any


def solver_interface(solver: str) -> Any:
    """Return what CVXPY takes as ``solver``."""
    return solver.interface if isinstance(solver, CustomSolver) else solver


@dataclass(frozen=True)
class Options:
    """Checked options. ``docs/options.md`` describes them."""

    warm_start: bool = True
    slater: Mapping[cp.Variable, Any] | None = None
    tol: float | None = None
    max_iter: int = 50_000
    time_limit: float | None = None
    subproblem: str = "auto"
    solver: str = "CLARABEL"
    solver_opts: dict[str, Any] = field(default_factory=dict)
    conic_limit: float = 1e7
    accelerate: bool = True
    c: float = 1e-4
    eta: float = 0.5
    beta_min: float | None = None
    beta_max: float | None = None
    delta: float = 0.1
    keep: Sequence[cp.Constraint] = ()
    restarts: int = 0
    seed: int = 0
    executor: Any = None
    callback: Callable[[Any], Any] | None = None
    verbose: bool = False
    bibtex: bool = False
    gp: bool = False
    qcp: bool = False

    def settings(self, unknowns: int) -> Settings:
        tol = self.tol or (1e-5 if self.accelerate else 1e-4)
        aim = tol / 10 if self.accelerate and unknowns <= SMALL_MODEL else tol
        return Settings(tol, aim, self.c, self.eta, self.beta_min, self.beta_max, self.delta)


def _number(value: Any) -> bool:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and (value == math.inf or abs(value) <= sys.float_info.max)


def _count(value: Any) -> bool:
    whole = isinstance(value, Integral) or (_number(value) and float(value).is_integer())
    return whole and not isinstance(value, bool) and value >= 0


_FLAG = (lambda v: isinstance(v, bool | np.bool_ | int) and v in (0, 1), "True or False")
_POSITIVE = (lambda v: _number(v) and 0 < v < math.inf, "a positive number")
_FRACTION = (lambda v: _number(v) and 0 < v < 1, "a number between 0 and 1")
_COUNT = (_count, "a whole number, zero or more")
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    **dict.fromkeys(("warm_start", "accelerate", "verbose", "bibtex", "gp", "qcp"), _FLAG),
    **dict.fromkeys(("requires_grad", "solver_verbose", "enforce_dpp", "ignore_dpp", "nlp"), _FLAG),
    "canon_backend": (lambda v: isinstance(v, str), "the name of a CVXPY backend"),
    **dict.fromkeys(("c", "beta_min", "beta_max", "delta"), _POSITIVE),
    **dict.fromkeys(("tol", "eta"), _FRACTION),
    **dict.fromkeys(("max_iter", "restarts", "seed"), _COUNT),
    "time_limit": (lambda v: _number(v) and v >= 0, "a number of seconds, zero or more"),
    "conic_limit": (lambda v: _number(v) and v > 0, "a positive number, or math.inf"),
    "subproblem": (
        lambda v: isinstance(v, str) and v in ("auto", "prox", "splitting", "conic"),
        '"auto", "prox", "splitting" or "conic"',
    ),
    "solver": (lambda v: isinstance(v, str) or is_solver(v), "the name of a CVXPY solver"),
    "solver_opts": (lambda v: isinstance(v, Mapping), "a dict"),
    "slater": (
        lambda v: isinstance(v, Mapping) and all(isinstance(k, cp.Variable) for k in v),
        "a dict from variables to arrays, such as {x: x0}",
    ),
    "keep": (
        lambda v: (
            isinstance(v, list | tuple | set) and all(isinstance(c, cp.Constraint) for c in v)
        ),
        "a list of the problem's constraints",
    ),
    "executor": (
        lambda v: callable(getattr(v, "submit", None)) and not isinstance(v, type),
        "a concurrent.futures.Executor or a Dask client",
    ),
    "callback": (callable, "a function of one argument"),
}


def checked_method(method: str) -> str:
    if method not in (FPA, ESQM):
        raise OptionError(f"method must be {FPA!r} or {ESQM!r}, not {method!r:.60}.")
    return method


def read_options(given: Mapping[str, Any], method: str) -> Options:
    """Return the checked options, or raise ``OptionError``. None stands for the default."""
    chosen: dict[str, Any] = {}
    others: dict[str, Any] = {}
    for name, value in given.items():
        if name not in _RULES:
            others[name] = value
        elif value is not None:
            (is_valid, expected), value = _RULES[name], unwrapped(value)
            if not is_valid(value):
                raise OptionError(f"{name} must be {expected}, not {value!r:.60}.")
            chosen[name] = int(value) if _RULES[name] is _COUNT else value
    if chosen.pop("requires_grad", False):
        raise OptionError(
            "requires_grad=True cannot be honoured: the method does not differentiate its "
            "solution. Drop it, or drop method if the model is convex."
        )
    if chosen.get("qcp"):
        others = {name: value for name, value in others.items() if name not in _BISECTION}
    if "solver" in chosen:
        chosen["solver"] = _checked_solver(chosen["solver"])
    for name, value in others.items():
        _require_solver_option(chosen.get("solver"), name, value)
    loud = {"verbose": True} if chosen.pop("solver_verbose", False) else {}
    chosen["solver_opts"] = loud | others | dict(chosen.get("solver_opts", {}))

    options = Options(**{name: value for name, value in chosen.items() if name not in _HARMLESS})
    if (options.beta_min or 0) > (options.beta_max or math.inf):
        raise OptionError("beta_min must not exceed beta_max.")
    if options.restarts > MOST_RESTARTS:
        raise OptionError(f"restarts must be at most {MOST_RESTARTS}. Use time_limit to end them.")
    if options.gp and options.qcp:
        raise OptionError("At most one of gp and qcp can be True.")
    if options.solver == "CLARABEL" and options.solver_opts:
        internals.check_clarabel_options(options.solver_opts)
    return replace(options, accelerate=False) if method == ESQM else options


def by_name(given: Mapping[str, Any], positional: Sequence[Any]) -> dict[str, Any]:
    """Return all the options of a call by name. Positional ones follow CVXPY's order."""
    named = dict(zip(_POSITIONAL, positional, strict=False))
    if len(named) < len(positional) or named.keys() & given.keys():
        raise OptionError("Pass each option once and by name, such as solver=cp.SCS.")
    return named | dict(given)


@cache
def _installed_solvers() -> list[str]:
    return cp.installed_solvers()


def _checked_solver(solver: Any) -> str:
    name = (solver.name() if is_solver(solver) else solver).upper()
    if name == "CLARABEL" or name in _installed_solvers():
        return name
    if not is_solver(solver):
        raise UnfitSolverError(
            f"The solver {solver!r} is unknown or not installed. Choose from "
            f"{', '.join(_installed_solvers())}."
        )
    custom = CustomSolver(name)
    custom.interface = solver
    return custom


def _require_solver_option(solver: str | None, name: str, value: Any) -> None:
    """Raise unless a keyword that is not ours is an option of the solver that the user named."""
    if solver is None or name in _DCCP_OPTIONS or name.lower() in _START_NAMES:
        raise OptionError(_unknown(name))
    interface = solver_interface(solver)
    if refusal := refusal_of(interface, {name: value}):
        raise OptionError(f"{_unknown(name)} {solver} refuses it too ({refusal!s:.120}).")
    # A solver that takes any name at all would swallow a typing mistake.
    if _nearest(name) and not refusal_of(interface, {f"not_{name}": value}):
        raise OptionError(_unknown(name))


def _nearest(name: str) -> list[str]:
    names = [option.name for option in fields(Options)]
    stems = [known for known in names if len(known) > 2 and name.lower().startswith(known)]
    return difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.6) or stems


def _unknown(name: str) -> str:
    if name in _DCCP_OPTIONS:
        return f"{name} is an option of dccp. {_DCCP_OPTIONS[name]}"
    if name.lower() in _START_NAMES:
        return f"Unknown option {name!r}. To give a start, set variable.value."
    if name == "solver_path":
        return "Only problem.solve takes solver_path. Pass one solver, such as solver=cp.SCS."
    if nearest := _nearest(name):
        return f"Unknown option {name!r}. Did you mean {nearest[0]!r}?"
    names = ", ".join(option.name for option in fields(Options))
    return (
        f"Unknown option {name!r}. The options are {names}. Options of the conic solver go in "
        "solver_opts, or next to a named solver."
    )
