"""The package's errors. Each message names the cause and the way out."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
from cvxpy.error import DCPError, ParameterError, SolverError

from cvxpy_fpa.expressions.formulas import formula

_LIBRARIES = {"contextlib", "cvxpy", "cvxpy_fpa", "dccp", "functools", "numpy", "scipy"}


class FPAError(Exception):
    """Base of every error that the package raises."""


class ModelError(FPAError, DCPError):
    """The model is outside the modelling rules."""


class DataError(FPAError, ValueError):
    """A constant, a start or an argument has a value that cannot be used."""


class UnsetParameterError(DataError, ParameterError):
    """A ``Parameter`` has no value."""


class OptionError(FPAError, ValueError, TypeError):
    """An option is unknown, has a bad value, or does not fit the model."""


class SolveError(FPAError, SolverError):
    """A routine that the method relies on failed."""


class MissingExtraError(FPAError, ImportError):
    """An optional dependency is not installed."""


@contextmanager
def breakdowns_explained() -> Iterator[None]:
    """Raise `SolveError` where the method's own arithmetic fails. The user's errors pass."""
    try:
        yield
    except (ArithmeticError, ValueError) as error:  # LinAlgError is a ValueError
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames}
        if isinstance(error, FPAError) or not packages <= _LIBRARIES:
            raise
        raise SolveError(
            f"The method's arithmetic broke down ({type(error).__name__}: {quote(error)}). The "
            "usual cause is a value beyond the range of doubles, such as a power of large data. "
            "Restate the model in units that bring its numbers nearer to one."
        ) from error


def require_problem(problem: object) -> None:
    if not isinstance(problem, cp.Problem):
        raise DataError(f"Expected a cvxpy.Problem, not {type(problem).__name__}.")


def too_deep() -> ModelError:
    return ModelError(
        "An expression is nested too deeply for CVXPY, as a long recurrence is. Give each step a "
        "variable of its own, tied to the last by a constraint, or raise sys.setrecursionlimit."
    )


def quote(expression: object, width: int = 90) -> str:
    """Return the text of an expression on one line, shortened for a message."""
    if isinstance(expression, cp.Expression | cp.Constraint):
        return formula(expression, width)
    try:
        text = " ".join(str(expression).split())
    except RecursionError:
        text = f"{type(expression).__name__}(...)"
    half = width // 2 - 2
    return text if len(text) <= width else f"{text[:half]} ... {text[-half:]}"
