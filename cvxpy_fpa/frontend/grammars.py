"""What ``gp=True`` and ``qcp=True`` do to the model that is solved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxpy_fpa.compat import internals
from cvxpy_fpa.compat.reductions import to_log_space
from cvxpy_fpa.errors import DataError, ModelError, require_problem, too_deep
from cvxpy_fpa.frontend.model import Analysis, analyse
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.options import Options


class LogSpace:
    """A geometric program as a convex ``problem`` in the logarithms of its variables.

    Attributes
    ----------
    variables, parameters, constraints : dict
        From the user's objects to those that stand for them in ``problem``.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self.problem, self.variables, self.parameters, self.constraints = to_log_space(problem)

    def refresh(self) -> None:
        """Read the Parameters and the start. A start that is not positive counts as none."""
        for parameter, logarithm in self.parameters.items():
            value = parameter.value
            if value is not None and not np.all(value > 0):
                raise DataError(
                    f"The Parameter {parameter.name()} must be positive for gp=True. Change its "
                    "value, or drop gp."
                )
            logarithm.save_value(None if value is None else np.log(value))
        for variable in self.problem.variables():
            variable.save_value(None)
        for variable, logarithm in self.variables.items():
            value = internals.stored_value(variable)
            if value is not None and not (value <= 0).any():
                logarithm.save_value(np.log(value))

    def translate(self, options: Options) -> Options:
        """Return the options, with the points and constraints that they name in log space."""
        keep = [self.constraints.get(constraint, constraint) for constraint in options.keep]
        slater = None if options.slater is None else self.logarithms(options.slater)
        return replace(options, keep=keep, slater=slater)

    def logarithms(self, values: Mapping[cp.Variable, Any]) -> dict[cp.Variable, Array]:
        """Return a point of the user's in log space."""
        try:
            with np.errstate(divide="raise", invalid="raise"):
                return {self.variables.get(v, v): np.log(value) for v, value in values.items()}
        except (FloatingPointError, TypeError, ValueError):
            raise DataError(
                "With gp=True a point, such as slater, must hold positive numbers."
            ) from None

    def exponentials(self, values: Mapping[cp.Variable, Array]) -> dict[cp.Variable, Array]:
        """Return a point of ``problem`` in the user's variables."""
        with np.errstate(over="ignore"):
            return {v: np.asarray(np.exp(values[log])) for v, log in self.variables.items()}


_SPACES: WeakKeyDictionary[cp.Problem, LogSpace] = WeakKeyDictionary()


def log_space(problem: cp.Problem, options: Options) -> LogSpace | None:
    """Return the problem in log space, or None if it is to be solved as written."""
    require_problem(problem)
    if not options.gp:
        return None
    if problem not in _SPACES:
        try:
            if not problem.is_dgp():
                return None
            with np.errstate(all="ignore"):
                _SPACES[problem] = LogSpace(problem)
        except RecursionError:
            raise too_deep() from None
        except ValueError as error:
            raise ModelError(f"{error} Drop gp, and the model is solved as written.") from error
    _SPACES[problem].refresh()
    return _SPACES[problem]


def read_problem(
    problem: cp.Problem, options: Options, clock: Clock | None = None
) -> tuple[Analysis, Options, LogSpace | None]:
    """Return the analysis of the model to solve, the options for it, and any change of space."""
    space = log_space(problem, options)
    if space is not None:
        return analyse(space.problem, clock=clock), space.translate(options), space
    try:
        return analyse(problem, clock=clock), options, None
    except ModelError as error:
        if not (options.qcp and problem.is_dqcp()):
            raise
        raise ModelError(
            f"{error} With qcp=True this method takes the model as written. As it is "
            "quasiconvex, CVXPY can solve it by bisection: drop method, and call solve(qcp=True)."
        ) from error
