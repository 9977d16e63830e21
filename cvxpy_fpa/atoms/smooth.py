"""A smooth function that the user defines by its value and gradient."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.atoms.base import OwnAtom, as_expression
from cvxpy_fpa.errors import DataError, quote
from cvxpy_fpa.numerics.arrays import Array, doubles


def smooth_function(
    x: Any,
    value: Callable[[Array], Any],
    gradient: Callable[[Array], Any],
    convex: bool = False,
    name: str | None = None,
) -> SmoothFunction:
    """Return your own smooth scalar function of an expression.

    Parameters
    ----------
    x : Expression
        The argument.
    value : callable
        Takes an array of the shape of ``x`` and returns a real number.
    gradient : callable
        Takes the same array and returns an array of its shape. For a complex ``x`` that is
        ``d/dre + 1j * d/dim``.
    convex : bool
        Your promise that the function is convex. It is not checked.
    name : str, optional
        The name under which the function prints.

    Returns
    -------
    SmoothFunction
        A scalar expression.

    Examples
    --------
    >>> x = cp.Variable(2, name="x")
    >>> print(smooth_function(x, lambda v: np.cosh(v).sum(), np.sinh, convex=True, name="f"))
    f(x)
    """
    for argument, function in (("value", value), ("gradient", gradient)):
        if not callable(function):
            raise DataError(f"{argument} must be a function of an array, not {quote(function)}.")
    return SmoothFunction(as_expression(x), value, gradient, convex, name or "smooth_function")


class SmoothFunction(OwnAtom):
    """The atom of `smooth_function`."""

    def __init__(
        self,
        x: cp.Expression,
        value: Callable[[Array], Any],
        gradient: Callable[[Array], Any],
        convex: bool,
        name: str,
    ) -> None:
        self.callables = {"value": value, "gradient": gradient}
        self.convex, self.function_name = bool(convex), name
        super().__init__(x)

    def get_data(self) -> list[Any]:
        return [*self.callables.values(), self.convex, self.function_name]

    def is_atom_convex(self) -> bool:
        return self.convex

    def numeric(self, values: Sequence[Any]) -> Any:
        result = self._call("value", values[0])
        if result.size != 1 or np.iscomplexobj(result):
            raise self._bad_result("value", result, "one real number")
        return np.float64(result.item())

    def pullback(self, values: Sequence[Any], cotangent: Any) -> list[Array | None]:
        x = self.args[0]
        result = self._call("gradient", values[0])
        if np.iscomplexobj(result) and not x.is_complex():
            raise self._bad_result("gradient", result, "a real array, as x is real")
        if result.shape != x.shape and not result.size == x.size == 1:
            raise self._bad_result("gradient", result, f"an array of shape {x.shape}")
        return [cotangent * result.reshape(x.shape)]

    def check_gradient(self, point: Any) -> None:
        """Compare the gradient with central differences along one seeded direction.

        Only a clear disagreement counts: the differences must settle, and on another number.

        Parameters
        ----------
        point : array_like
            A value of the function's argument.

        Raises
        ------
        DataError
            If the gradient disagrees with the value.
        """
        point = doubles(point)
        if point.shape != self.args[0].shape:
            raise DataError(f"point must have shape {self.args[0].shape}, not {point.shape}.")
        direction = self._direction(point)
        steps = np.logspace(-1, -12, 12)
        with np.errstate(all="ignore"):
            slope = np.vdot(doubles(self.pullback([point], 1.0)[0]), direction).real
            ahead, behind = (
                np.array([self._probe(point + sign * step * direction) for step in steps])
                for sign in (1, -1)
            )
            estimates = (ahead - behind) / (2 * steps)
            rounding = np.finfo(float).eps * (abs(ahead) + abs(behind)) / steps
            misses, sizes = abs(estimates - slope), np.maximum(abs(estimates), abs(slope))
            # An estimate is as uncertain as it differs from those at the next two steps.
            drift = abs(estimates[:-2] - estimates[1:-1]) + abs(estimates[:-2] - estimates[2:])
            wrong = misses[:-2] > 10 * (drift + rounding[:-2]) + 1e-2 * sizes[:-2]
            # A function in single precision does not move at all under the smallest steps.
            wrong &= (ahead != behind)[:-2] | (ahead != self._probe(point))[:-2]
            confirmed = np.isfinite(misses) & (misses <= 1e-3 * sizes)
        if wrong.any() and not confirmed.any():
            raise DataError(
                f"The gradient of {self.function_name} disagrees with its value: along a test "
                f"direction it gives the slope {slope:.6g}, and finite differences give "
                f"{estimates[:-2][wrong][-1]:.6g}. Check its signs and factors."
            )

    def _direction(self, point: Array) -> Array:
        """Return a seeded direction in the units of each entry, with the argument's symmetry."""
        x = self.args[0]
        real, imaginary = np.random.default_rng(0).standard_normal((2, *x.shape))
        units = np.where(point != 0, np.abs(point), np.abs(point).max() or 1.0)
        direction = units * (real + 1j * imaginary if x.is_complex() else real)
        hermitian = x.ndim == 2 and x.shape[0] == x.shape[1] and x.is_hermitian()
        return (direction + direction.conj().T) / 2 if hermitian else direction

    def _probe(self, point: Array) -> float:
        """Return the value, or NaN where a trial step has left the function's domain."""
        try:
            return self.numeric([point])
        except DataError:
            raise
        except (ValueError, ArithmeticError):
            return np.nan

    def _call(self, role: str, point: Any) -> Array:
        # The callable gets a copy, since it may work in place or keep its argument.
        dtype = complex if self.args[0].is_complex() else float
        result = np.asarray(self.callables[role](np.array(doubles(point), dtype)))
        if result.dtype.kind not in "iufc":
            raise self._bad_result(role, result, "numbers")
        return doubles(result)

    def _bad_result(self, role: str, result: Array, expected: str) -> DataError:
        return DataError(
            f"The {role} callable of {self.function_name} returned {quote(result, 40)} "
            f"({result.dtype}, shape {result.shape}). It must return {expected}."
        )
