"""The isometry between a problem's variables and one real vector."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps

from cvxpy_fpa.derivatives.constants import Constants, require_moderate
from cvxpy_fpa.derivatives.forms import AffineForm, numbered
from cvxpy_fpa.errors import DataError
from cvxpy_fpa.numerics.arrays import Array, doubles
from cvxpy_fpa.numerics.clock import checkpoint


class Layout:
    """All variables as one real vector ``z``, with their structure built in.

    Only free entries get a coordinate, and the norm of ``z`` is that of the variables.

    Parameters
    ----------
    variables : iterable of cvxpy.Variable

    Attributes
    ----------
    variables : list of cvxpy.Variable
    size : int
        The length of ``z``.
    slices : dict
        The coordinates of each variable, by its ``id``.
    forms : dict
        Each variable as a linear form in ``z``, by its ``id``.
    """

    def __init__(self, variables: Iterable[cp.Variable]) -> None:
        self.variables = list(variables)
        self.slices: dict[int, slice] = {}
        self.forms: dict[int, AffineForm] = {}
        self.size = 0
        for variable in self.variables:
            checkpoint()
            rows, coordinates, weights = _embedding(variable)
            zero = np.zeros(variable.shape, complex if variable.is_complex() else float)
            self.forms[variable.id] = AffineForm.merged(
                rows, coordinates + self.size, weights, zero
            )
            stop = self.size + int(coordinates.max(initial=-1)) + 1
            self.slices[variable.id] = slice(self.size, stop)
            self.size = stop

    def pack(self, values: Mapping[cp.Variable, Any]) -> Array:
        """Return the ``z`` nearest to the given values. A missing variable counts as zero."""
        z = np.zeros(self.size)
        for variable, value in values.items():
            if variable.id not in self.forms:
                raise DataError(f"{variable} is not a variable of the problem. Leave it out.")
            form, array = self.forms[variable.id], doubles(value)
            if array.squeeze().shape != form.offset.squeeze().shape:
                raise DataError(
                    f"The value for {variable} has shape {array.shape}. Give it shape {form.shape}."
                )
            np.add.at(z, form.columns, (form.weights.conj() * array.ravel()[form.rows]).real)
        return z

    def unpack(self, z: Array) -> dict[cp.Variable, Array]:
        """Return each variable's value at ``z``, as a fresh dense array."""
        values = {}
        for variable in self.variables:
            form = self.forms[variable.id]
            flat = np.zeros(form.size, form.offset.dtype)
            np.add.at(flat, form.rows, form.weights * z[form.columns])
            values[variable] = flat.reshape(form.shape)
        return values

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and upper bounds on ``z`` that the variables' attributes set now."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        constants = Constants()
        for variable in self.variables:
            form, attributes = self.forms[variable.id], variable.attributes
            limits = zip(
                (lower, upper), (np.maximum, np.minimum), variable.bounds or (), strict=False
            )
            for side, tighten, bound in limits:
                value = constants.value(bound) if isinstance(bound, cp.Expression) else bound
                entries = np.broadcast_to(doubles(value), form.shape).ravel()[form.rows]
                tighten.at(side, form.columns, entries / form.weights.real)
            own = self.slices[variable.id]
            if attributes["nonneg"] or attributes["pos"]:
                lower[own] = np.maximum(lower[own], 0.0)
            if attributes["nonpos"] or attributes["neg"]:
                upper[own] = np.minimum(upper[own], 0.0)
        least = np.maximum(np.maximum(lower, -upper), 0)
        require_moderate(least[least < np.inf], "the variables' bounds")
        return lower, upper

    def expression(self, variable: cp.Variable, z: cp.Expression) -> cp.Expression:
        """Return a variable as an affine expression of ``z``, of known sign and symmetry."""
        form, own = self.forms[variable.id], self.slices[variable.id]
        flat = z[own]
        if form.is_complex or own.stop - own.start != form.size:
            entries = (form.rows, form.columns - own.start)
            matrix = sp.csc_array((form.weights, entries), shape=(form.size, flat.size))
            flat = (
                matrix.real @ flat + 1j * (matrix.imag @ flat) if form.is_complex else matrix @ flat
            )
        result = flat if variable.ndim == 1 else cp.reshape(flat, variable.shape, order="C")
        if variable.is_nonneg():
            result = wraps.nonneg_wrap(result)
        elif variable.is_nonpos():
            result = wraps.nonpos_wrap(result)
        if variable.ndim == 2 and variable.is_hermitian():
            result = (wraps.hermitian_wrap if form.is_complex else wraps.symmetric_wrap)(result)
        return result


def _embedding(variable: cp.Variable) -> tuple[Array, Array, Array]:
    """Return triplets of flat entry, coordinate and weight."""
    attributes, positions = variable.attributes, numbered(variable.shape)
    hermitian = attributes["hermitian"] or attributes["PSD"] or attributes["NSD"]
    if hermitian or attributes["symmetric"]:
        row, column = np.triu_indices(variable.shape[-1])
        free, mirror = positions[..., row, column].ravel(), positions[..., column, row].ravel()
    elif attributes["diag"]:
        free = mirror = np.diagonal(positions, axis1=-2, axis2=-1).ravel()
    elif variable.sparse_idx is not None:
        free = mirror = positions[tuple(variable.sparse_idx)]
    else:
        free = mirror = positions.ravel()
        if not variable.is_complex():
            return free, free, np.ones(free.size)
    units = [1j] if attributes["imag"] else [1, 1j] if variable.is_complex() else [1.0]
    weights = np.tile(units, free.size)
    free, mirror = free.repeat(len(units)), mirror.repeat(len(units))
    if hermitian:
        kept = (free != mirror) | (weights.imag == 0)
        free, mirror, weights = free[kept], mirror[kept], weights[kept]
    paired = np.flatnonzero(free != mirror)
    weights[paired] *= np.sqrt(0.5)
    return (
        np.concatenate([free, mirror[paired]]),
        np.concatenate([np.arange(free.size), paired]),
        np.concatenate([weights, weights[paired].conj() if hermitian else weights[paired]]),
    )
