"""Rules for the affine atoms: each maps the forms of its arguments to a form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap

from cvxpy_fpa.atoms.operator import OperatorProduct
from cvxpy_fpa.derivatives.forms import AffineForm, add, concatenate, numbered
from cvxpy_fpa.derivatives.graph import Graph
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import Array

AffineRule: TypeAlias = Callable[[Graph, Any, list[AffineForm]], AffineForm]


def _select(graph: Graph, atom: Any, forms: list[AffineForm]) -> AffineForm:
    """Compile an atom that only moves entries, by applying it to their positions."""
    if len(forms) == 1:
        source, positions = forms[0], [forms[0].positions]
    else:
        starts = np.cumsum([0] + [form.size for form in forms[:-1]])
        source = concatenate(forms)
        positions = [form.positions + start for form, start in zip(forms, starts, strict=True)]
    moved = np.asarray(atom.numeric(positions), dtype=np.int64)
    return graph.take(source, moved.reshape(atom.shape))


def _accumulate(form: AffineForm, rows: Array, entries: Array, atom: Any) -> AffineForm:
    return form.mix(rows.ravel(), entries.ravel(), np.ones(entries.size), atom.shape)


def _sum(graph: Graph, atom: Any, forms: list[AffineForm]) -> AffineForm:
    (form,) = forms
    offset = form.offset.sum(axis=atom.axis, keepdims=True)
    rows = np.broadcast_to(numbered(np.shape(offset)), form.shape).ravel()[form.rows]
    return AffineForm.merged(rows, form.columns, form.weights, np.reshape(offset, atom.shape))


def _trace(graph: Graph, atom: Any, forms: list[AffineForm]) -> AffineForm:
    entries = np.diagonal(forms[0].positions, axis1=-2, axis2=-1)
    return _accumulate(forms[0], np.arange(atom.size).repeat(entries.shape[-1]), entries, atom)


def _diagonal_matrix(graph: Graph, atom: Any, forms: list[AffineForm]) -> AffineForm:
    return _accumulate(forms[0], np.diag(numbered(atom.shape), atom.k), forms[0].positions, atom)


def _cumsum(graph: Graph, atom: Any, forms: list[AffineForm]) -> AffineForm:
    """Compile a running sum as a few sparse factors, since its own matrix is half full."""
    axis, radix = atom.axis or 0, 16
    form = forms[0].reshape(atom.shape or (1,))
    moved = np.moveaxis(form.positions, axis, 0)
    length, stride = len(moved), 1
    form = form.take(moved.reshape(length, -1))
    while stride < length:
        lags = np.arange(0, min(length, radix * stride), stride)
        bands = sp.diags_array([1.0] * lags.size, offsets=-lags, shape=(length, length))
        form, stride = graph.matmul(bands.tocsr(), form, atom), radix * stride
    return form.take(np.moveaxis(numbered(moved.shape), 0, axis)).reshape(atom.shape)


def _entrywise(part: Callable[[Array], Array]) -> AffineRule:
    return lambda graph, atom, forms: forms[0].entrywise(part)


def _broadcast(graph: Graph, atom: Any, forms: list[AffineForm]) -> AffineForm:
    return graph.broadcast(forms[0], atom.shape)


RULES: dict[type, AffineRule] = {
    cp.AddExpression: lambda graph, atom, forms: add(
        [graph.broadcast(form, atom.shape) for form in forms]
    ),
    kinds.broadcast_to: _broadcast,
    kinds.conj: _entrywise(np.conj),
    kinds.cumsum: _cumsum,
    kinds.imag: _entrywise(np.imag),
    kinds.real: _entrywise(np.real),
    kinds.reshape: _select,
    cp.Sum: _sum,
    cp.Trace: _trace,
    kinds.transpose: _select,
    kinds.upper_tri: _select,
    Concatenate: _select,
    diag_mat: _select,
    diag_vec: _diagonal_matrix,
    Hstack: _select,
    index: _select,
    NegExpression: _entrywise(np.negative),
    OperatorProduct: lambda graph, atom, forms: graph.product(atom.linear_map, forms[0]),
    Promote: _broadcast,
    special_index: _select,
    Vstack: _select,
    Wrap: lambda graph, atom, forms: forms[0],
}
