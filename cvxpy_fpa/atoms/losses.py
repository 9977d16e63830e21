"""Robust losses: sums of a concave function of the squared residuals."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from cvxpy_fpa.atoms.base import SeparableAtom, as_expression, current_value, setting
from cvxpy_fpa.errors import DataError
from cvxpy_fpa.numerics.arrays import EPSILON, Array, doubles

ShapeFunction: TypeAlias = Callable[[Array], Array]


def lorentzian(r: Any, gamma: Any) -> cp.Expression:
    """Return the Lorentzian (Cauchy) loss ``sum(log(1 + r**2 / gamma**2))``.

    Parameters
    ----------
    r : Expression
        The residual. A complex entry counts as two: its real and its imaginary part.
    gamma : float or Parameter
        Positive. Residuals much larger than ``gamma`` count as outliers.

    Returns
    -------
    Expression
        A smooth nonnegative scalar that is neither convex nor concave.
    """
    return Lorentzian(as_expression(r), setting(gamma, "gamma"))


def rational_loss(r: Any, a: Any) -> cp.Expression:
    """Return the bounded loss ``sum((a + 1) * r**2 / (a + r**2))``.

    Parameters
    ----------
    r : Expression
        The residual. A complex entry counts as two: its real and its imaginary part.
    a : float or Parameter
        Positive. No entry adds more than ``a + 1``.

    Returns
    -------
    Expression
        A smooth nonnegative scalar that is neither convex nor concave.
    """
    return RationalLoss(as_expression(r), setting(a, "a"))


def concave_loss(r: Any, phi: ShapeFunction, dphi: ShapeFunction) -> cp.Expression:
    """Return ``sum(phi(r**2))`` for a concave function of your own.

    Parameters
    ----------
    r : Expression
        The residual. A complex entry counts as two: its real and its imaginary part.
    phi : callable
        Acts on each entry of an array ``u >= 0``. Concave and nondecreasing, with ``phi(0) = 0``.
    dphi : callable
        The derivative of ``phi`` in ``u``, finite at 0.

    Returns
    -------
    Expression
        A smooth nonnegative scalar that is neither convex nor concave.

    Raises
    ------
    DataError
        If the two functions break these rules on a grid from 0 to 1e12.
    """
    _check_shape_functions(phi, dphi)
    return CustomLoss(as_expression(r), phi, dphi)


class ConcaveLoss(SeparableAtom):
    """The sum of ``phi(r_i**2)`` over the real and imaginary parts of ``r = args[0]``."""

    @abc.abstractmethod
    def _functions_at(self, *settings: float) -> tuple[ShapeFunction, ShapeFunction]:
        """Return ``phi`` and its derivative, given the values of ``args[1:]``."""

    def shape_functions(self) -> tuple[ShapeFunction, ShapeFunction]:
        """Return ``phi`` and its derivative in ``u = r**2``, at the current Parameter values."""
        return self._functions_at(*map(current_value, self.args[1:]))

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def numeric(self, values: Sequence[Any]) -> Any:
        phi, _ = self._functions_at(*map(float, values[1:]))
        return np.sum(phi(_real_parts(doubles(values[0])) ** 2))

    def pullback(self, values: Sequence[Any], cotangent: Any) -> list[Array | None]:
        _, dphi = self._functions_at(*map(float, values[1:]))
        residual = doubles(values[0])
        parts = _real_parts(residual)
        gradient = (2.0 * cotangent * dphi(parts**2) * parts).view(residual.dtype)
        return [gradient.reshape(residual.shape), *(None for _ in values[1:])]

    def second_derivatives(self, values: Sequence[Any]) -> Array:
        return self._curvature(_real_parts(doubles(values[0])) ** 2, *map(float, values[1:]))

    @abc.abstractmethod
    def _curvature(self, u: Array, *settings: float) -> Array:
        """Return the second derivative of ``phi(r**2)`` in ``r``, at ``u = r**2``."""


class Lorentzian(ConcaveLoss):
    """The atom of `lorentzian`."""

    function_name = "lorentzian"

    def _functions_at(self, *settings: float) -> tuple[ShapeFunction, ShapeFunction]:
        squared = settings[0] ** 2
        return lambda u: np.log1p(u / squared), lambda u: 1 / (squared + u)

    def _curvature(self, u: Array, *settings: float) -> Array:
        squared = settings[0] ** 2
        return 2 * (squared - u) / (squared + u) ** 2


class RationalLoss(ConcaveLoss):
    """The atom of `rational_loss`."""

    function_name = "rational_loss"

    def _functions_at(self, *settings: float) -> tuple[ShapeFunction, ShapeFunction]:
        (a,) = settings
        return lambda u: (a + 1) * u / (a + u), lambda u: (a + 1) * a / (a + u) ** 2

    def _curvature(self, u: Array, *settings: float) -> Array:
        (a,) = settings
        return 2 * (a + 1) * a * (a - 3 * u) / (a + u) ** 3


class CustomLoss(ConcaveLoss):
    """The atom of `concave_loss`."""

    function_name = "concave_loss"

    def __init__(self, r: cp.Expression, phi: ShapeFunction, dphi: ShapeFunction) -> None:
        self.phi, self.dphi = phi, dphi
        super().__init__(r)

    def get_data(self) -> list[Any]:
        return [self.phi, self.dphi]

    def _functions_at(self, *settings: float) -> tuple[ShapeFunction, ShapeFunction]:
        # The user's functions get copies, since they may work in place.
        return lambda u: doubles(self.phi(np.array(u))), lambda u: doubles(self.dphi(np.array(u)))

    def _curvature(self, u: Array, *settings: float) -> Array:
        _, dphi = self._functions_at()
        # Relative steps give u times the derivative of dphi, and never leave u >= 0.
        step = EPSILON ** (1 / 3)
        return 2 * dphi(u) + 2 * (dphi(u * (1 + step)) - dphi(u * (1 - step))) / step


def _real_parts(residual: Array) -> Array:
    """Return a flat real array; complex entries become adjacent pairs."""
    return residual.ravel().view(float)


def _sample(function: ShapeFunction, argument: str, grid: Array) -> Array:
    rule = f"{argument} must be vectorised: a function from an array to a real array of its shape"
    try:
        with np.errstate(all="ignore"):
            samples = doubles(function(grid.copy()))
    except (TypeError, ValueError) as error:
        raise DataError(f"{rule}. It failed ({error}). Write it with NumPy functions.") from error
    if samples.shape != grid.shape or np.iscomplexobj(samples):
        raise DataError(f"{rule}. It gave {samples.dtype} {samples.shape} for shape {grid.shape}.")
    _require(np.isfinite(samples), grid, f"{argument} must be finite for every u >= 0")
    return samples


def _require(holds: Array, grid: Array, rule: str) -> None:
    if not holds.all():
        raise DataError(f"{rule}, where u = r**2. That fails at u = {grid[holds.argmin()]:.3g}.")


def _check_shape_functions(phi: ShapeFunction, dphi: ShapeFunction) -> None:
    grid = np.append(0.0, np.geomspace(1e-12, 1e12, 6001))
    values, slopes = _sample(phi, "phi", grid), _sample(dphi, "dphi", grid)
    if abs(values[0]) > 1e-9 * abs(np.interp(1.0, grid, values)):
        raise DataError(f"phi(0) must be 0, not {values[0]:.6g}. Subtract that from phi.")
    widths, rises = np.diff(grid), np.diff(values)
    # Formulas such as log(1 + u) round to a share of their largest values even near u = 0.
    rounding = 1e-11 * np.abs(values).max()
    _require((rises >= -rounding) & (values[-1] > 0), grid, "phi must be increasing")
    secants, blur = rises / widths, rounding / widths
    _require(np.diff(secants) <= blur[:-1] + blur[1:], grid[1:], "phi must be concave")
    # Each secant of a concave function lies between the slopes at its ends, at any scale.
    blur = blur + 1e-6 * np.abs(secants)
    matches = (slopes[1:] - blur <= secants) & (secants <= slopes[:-1] + blur)
    _require(matches, grid, "dphi must be the derivative of phi")
