"""The base of the package's own atoms, and their settings."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NoReturn

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from cvxpy_fpa.compat.internals import refuse_complex_canonicalisation
from cvxpy_fpa.errors import DataError, ModelError, UnsetParameterError, quote
from cvxpy_fpa.numerics.arrays import Array, doubles


class OwnAtom(Atom):
    """A real-valued atom that brings its own derivative.

    A subclass gives `numeric` and `pullback`. Unless it says otherwise, it is a scalar with no
    known sign, curvature or monotonicity, and it takes complex arguments.

    Attributes
    ----------
    smooth : bool
        Whether the atom is continuously differentiable.
    elementwise : bool
        Whether each entry of the result depends only on the same entry of ``args[0]``.
    function_name : str
        The name under which the atom prints.
    """

    smooth: ClassVar[bool] = True
    elementwise: ClassVar[bool] = False
    function_name: str
    _allow_complex = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        refuse_complex_canonicalisation(cls)

    @abc.abstractmethod
    def numeric(self, values: Sequence[Any]) -> Any:
        """Return the atom's value, given one value per argument."""

    @abc.abstractmethod
    def pullback(self, values: Sequence[Any], cotangent: Any) -> list[Array | None]:
        """Return the gradient of ``sum(cotangent * atom)`` in each argument.

        Parameters
        ----------
        values : sequence of ndarray
            One value per argument.
        cotangent : ndarray or float
            Has the atom's shape.

        Returns
        -------
        list of ndarray or None
            None for a setting, and ``d/dre + 1j * d/dim`` for a complex argument.
        """

    def name(self) -> str:
        return f"{self.function_name}({', '.join(arg.name() for arg in self.args)})"

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape if self.elementwise else ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_atom_smooth(self) -> bool:
        return self.smooth

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def graph_implementation(self, arg_objs: Any, shape: Any, data: Any = None) -> NoReturn:
        raise ModelError(
            f"{quote(self)} has no conic form, so a conic solver cannot take it. "
            'Use problem.solve(method="fpa_retract").'
        )

    def _grad(self, values: Sequence[Any]) -> list[Any]:
        def jacobian(gradient: Array) -> Any:
            flat = np.ravel(gradient, order="F")
            return sp.csc_array(sp.diags_array(flat) if self.elementwise else flat[:, None])

        gradients = self.pullback([doubles(value) for value in values], np.ones(self.shape))
        return [
            sp.csc_array((arg.size, self.size)) if gradient is None else jacobian(gradient)
            for arg, gradient in zip(self.args, gradients, strict=True)
        ]


class SeparableAtom(OwnAtom):
    """A sum of one term for each entry of ``args[0]``, which brings its second derivatives.

    Attributes
    ----------
    radial : bool
        Whether a complex entry counts by its modulus, and not as two real entries.
    """

    radial: ClassVar[bool] = False

    @abc.abstractmethod
    def second_derivatives(self, values: Sequence[Any]) -> Array:
        """Return each term's second derivative: in the moduli if radial, and else flat."""


class Setting(OwnAtom):
    """A constant made of ``Parameter``s whose range is checked whenever it is evaluated.

    It is nonnegative to the DCP rules, whatever attributes the parameters have.
    """

    def __init__(self, value: cp.Expression, argument: str, lower: float, strict: bool) -> None:
        self.argument, self.lower, self.strict = argument, lower, strict
        super().__init__(value)

    def get_data(self) -> list[Any]:
        return [self.argument, self.lower, self.strict]

    def name(self) -> str:
        text = self.args[0].name()
        return f"({text})" if self.args[0].args else text

    def shape_from_args(self) -> tuple[int, ...]:
        return () if self.args[0].size == 1 else self.args[0].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def numeric(self, values: Sequence[Any]) -> Any:
        return np.float64(_in_range(values[0], self.argument, self.lower, self.strict, self.shape))

    def pullback(self, values: Sequence[Any], cotangent: Any) -> list[Array | None]:
        return [None]


def setting(
    value: Any, argument: str, lower: float = 0.0, strict: bool = True, shape: tuple[int, ...] = ()
) -> Any:
    """Return a setting as a checked float or array, or as a `Setting` if it holds parameters.

    Parameters
    ----------
    value : float, array_like or Expression
        What the user gave.
    argument : str
        Its name in messages.
    lower : float
        A nonnegative lower limit.
    strict : bool
        Whether the limit itself is refused.
    shape : tuple of int
        The shape that it may have, if it is not a scalar.
    """
    if isinstance(value, cp.Expression):
        if value.variables() or value.is_complex():
            raise DataError(f"{argument} must be real and hold no variable, not {quote(value)}.")
        if value.parameters():
            if value.size != 1 and value.shape != shape:
                _require_shape(value.shape, argument, shape)
                value = cp.reshape(value, shape, order="F")
            return Setting(value, argument, lower, strict)
        value = value.value
    return _in_range(value, argument, lower, strict, shape)


def current_value(scalar: cp.Expression) -> float:
    """Return the value of a setting, which must have one."""
    value = scalar.value
    if value is None:
        raise UnsetParameterError(f"The Parameter in {quote(scalar)} has no value. Set its .value.")
    return float(value)


def as_expression(value: Any) -> cp.Expression:
    """Return an expression as it is, and numbers as a constant."""
    if isinstance(value, cp.Expression):
        return value
    try:
        # CVXPY reads a nested list by columns; NumPy's reading is the one that users expect.
        return cp.Constant(value if sp.issparse(value) else np.asarray(value) * 1.0)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"Expected a CVXPY expression or an array of numbers, not {quote(value)}. "
            "Join a list of expressions with cp.hstack."
        ) from error


def _require_shape(given: tuple[int, ...], argument: str, shape: tuple[int, ...]) -> None:
    """Refuse any other shape, except that a vector, a row and a column stand for one another."""
    if [side for side in given if side != 1] != [side for side in shape if side != 1]:
        allowed = f"one number, or one for each entry in shape {shape}" if shape else "one number"
        raise DataError(f"{argument} must be {allowed}. It has shape {given}.")


def _in_range(value: Any, argument: str, lower: float, strict: bool, shape: tuple[int, ...]) -> Any:
    limit = f"greater than {lower:g}" if strict else f"at least {lower:g}"
    refusal = f"{argument} must be finite, real and {limit}, not "
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise DataError(f"{refusal}{quote(value)}.") from error
    if array.dtype.kind not in ("iuf" if array.size == 1 else "biuf"):
        raise DataError(f"{refusal}{quote(value)}.")
    if array.size != 1:
        _require_shape(array.shape, argument, shape)
    valid = np.isfinite(array) & (array > lower if strict else array >= lower)
    if not valid.all():
        raise DataError(f"{refusal}{array[~valid][0]:g}.")
    return float(array.item()) if array.size == 1 else array.astype(float).reshape(shape)
