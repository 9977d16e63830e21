"""The second derivatives of each atom in its own arguments."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise import hyperbolic, trig
from cvxpy.atoms.elementwise.normcdf import normcdf
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.norm1 import norm1
from cvxpy.atoms.norm_inf import norm_inf
from cvxpy.atoms.one_minus_pos import one_minus_pos
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.prod import Prod
from scipy import special

from cvxpy_fpa.atoms.base import SeparableAtom
from cvxpy_fpa.derivatives import elementwise, matrices, reductions
from cvxpy_fpa.derivatives.forms import flatten, numbered, unflatten
from cvxpy_fpa.derivatives.rules import Rowwise, Rule, align, weigh
from cvxpy_fpa.expressions import kinds
from cvxpy_fpa.numerics.arrays import EPSILON, Array

RESULT = -1  # the slot of an atom's own result
_DIFFERENCE_STEP = EPSILON ** (1 / 3)  # balances truncation and rounding in central differences
_SMALLEST_SCALE = 1e-2


class Coupling(enum.Enum):
    """Which entries of an atom's arguments share a second derivative."""

    NONE = enum.auto()
    ENTRIES = enum.auto()  # those at the same position
    ROWS = enum.auto()  # those behind the same entry of the result
    FACTORS = enum.auto()  # those that a matrix product multiplies
    ALL = enum.auto()


class HessianBlock(NamedTuple):
    """Second derivatives in the flat real entries ``rows`` and ``columns`` of two slots.

    The three arrays broadcast together. If the positions are None, ``values`` is the whole dense
    block. A block of two different slots stands for its mirror image too.
    """

    first: int
    second: int
    rows: Any
    columns: Any
    values: Array


class SecondOrder(NamedTuple):
    """An atom's second-order rule.

    ``blocks(rule, values, result, cotangent)`` is the Hessian of ``cotangent @ result``.
    """

    blocks: Callable[[Rule, list[Array], Array, Array], list[HessianBlock]]
    coupling: Coupling


def _is_complex(array: Array) -> bool:
    return array.dtype.kind == "c"


def _holomorphic(
    values: list[Array], first: int, second: int, rows: Array, columns: Array, factor: Array
) -> list[HessianBlock]:
    """Return the blocks of ``real(factor * a * b)`` for real or complex changes ``a`` and ``b``."""

    def parts(slot: int, positions: Array) -> list[tuple[Array, complex]]:
        if _is_complex(values[slot]):
            return [(2 * positions, 1), (2 * positions + 1, 1j)]
        return [(positions, 1)]

    return [
        HessianBlock(first, second, i, j, (factor * (a * b)).real)
        for i, a in parts(first, rows)
        for j, b in parts(second, columns)
    ]


def _radial(x: Array, along: Array, across: Array) -> list[HessianBlock]:
    """Return the blocks of curvatures along each complex entry and at right angles to it."""
    unit = np.where(x == 0, 1.0, np.sign(x))
    cosine, sine, real = unit.real, unit.imag, 2 * numbered(x.shape)
    mixed = weigh(along - across, cosine * sine)
    return [
        HessianBlock(0, 0, real, real, weigh(along, cosine**2) + weigh(across, sine**2)),
        HessianBlock(0, 0, real + 1, real + 1, weigh(along, sine**2) + weigh(across, cosine**2)),
        HessianBlock(0, 0, real, real + 1, mixed),
        HessianBlock(0, 0, real + 1, real, mixed),
    ]


def _of_moduli(x: Array, along: Array, slope: Callable[[], Array]) -> list[HessianBlock]:
    """Return the blocks of a function of the moduli, given its curvature in each of them."""
    if not _is_complex(x):
        positions = numbered(x.shape)
        return [HessianBlock(0, 0, positions, positions, along)]
    return _radial(x, along, np.where(x == 0, along, (slope() / x).real))


def _entrywise(derivatives: Callable[..., dict[tuple[int, int], Any]]) -> SecondOrder:
    """Return the rule for ``derivatives(result, *arguments, *data)``, keyed by pairs of slots."""

    def blocks(rule: Rule, values: list[Array], result: Array, seed: Array) -> list[HessianBlock]:
        found, seed = [], align(seed, values[0])
        positions = numbered(values[0].shape)
        for (i, j), second in derivatives(result, *values, *rule.data).items():
            if _is_complex(result):
                factor = weigh(second, seed.conj())
                found += _holomorphic(values, i, j, positions, positions, factor)
            else:
                found.append(HessianBlock(i, j, positions, positions, weigh(second, seed)))
        return found

    return SecondOrder(blocks, Coupling.ENTRIES)


def _unary(second: Callable[..., Any]) -> SecondOrder:
    return _entrywise(lambda *arguments: {(0, 0): second(*arguments)})


def _reduction(diagonal: Callable[..., Any], outer: Callable[..., Any] | None) -> SecondOrder:
    """Return the rule for the Hessian ``diag(diagonal) + outer * slope @ slope.T`` of each row.

    Both take ``(result, argument, *data)``. A complex argument counts by its moduli.
    """

    def blocks(rule: Rule, values: list[Array], result: Array, seed: Array) -> list[HessianBlock]:
        x = values[0]
        along = weigh(diagonal(result, x, *rule.data), align(seed, x))
        found = _of_moduli(x, along, lambda: rule.pullback(values, result, seed)[0])
        if outer is not None:
            rows = numbered(result.shape)
            factor = weigh(outer(result, x, *rule.data), seed)
            found.append(HessianBlock(RESULT, RESULT, rows, rows, factor))
        return found

    return SecondOrder(blocks, Coupling.ENTRIES if outer is None else Coupling.ROWS)


def _power(y: Array, x: Array, p: float) -> Any:
    return p * (p - 1) * (x + 0.0) ** (p - 2) if p * (p - 1) else 0.0


def _relative_entropy(result: Array, x: Array, y: Array) -> dict[tuple[int, int], Any]:
    return {(0, 0): 1 / (x + 0.0), (0, 1): -1 / (y + 0.0), (1, 1): weigh(1 / y**2, x)}


def _norm_outer(result: Array, x: Array, p: float) -> Array:
    return np.where(result == 0, 0.0, (1 - p) / result)


def _norm_diagonal(result: Array, x: Array, p: float) -> Array:
    scale = -_norm_outer(result, x, p)[:, None]
    return scale if p == 2 else weigh((np.abs(x) / result[:, None]) ** (p - 2), scale)


def _geo_mean_diagonal(result: Array, x: Array, weights: Any) -> Array:
    return weigh(-result[:, None] / x**2, np.array(weights))


def _quad_over_lin(
    rule: Rule, values: list[Array], result: Array, seed: Array
) -> list[HessianBlock]:
    x, y = values
    x = flatten(x, _is_complex(x)).reshape(len(x), -1)
    above, below, scale = numbered(x.shape), numbered(y.shape), weigh(2 / y, seed)
    return [
        HessianBlock(0, 0, above, above, scale[:, None]),
        HessianBlock(0, 1, above, below[:, None], weigh(-x / y[:, None], scale[:, None])),
        HessianBlock(1, 1, below, below, weigh(result / y, scale)),
    ]


def _quadratic(rule: Rule, values: list[Array], result: Array, seed: Array) -> list[HessianBlock]:
    """Pair ``x`` with its image, whose Jacobian holds the matrix."""
    x, image = values[:2]
    positions, seed = numbered(x.shape), seed[:, None]
    rows, columns = (positions * (2 if _is_complex(v) else 1) for v in (x, image))
    parts = 2 if _is_complex(x) and _is_complex(image) else 1
    return [HessianBlock(0, 1, rows + part, columns + part, seed) for part in range(parts)]


def _prod(rule: Rule, values: list[Array], result: Array, seed: Array) -> list[HessianBlock]:
    """Leave out two factors at a time, with no division, so that zero entries are exact."""
    (x,) = values
    same = np.eye(x.shape[1], dtype=bool)
    without_one = np.where(same, 1.0, x[:, None, :])
    (slopes,) = rule.slopes([without_one.reshape(x.size, -1)], result)
    second = weigh(np.where(same, 0.0, slopes.reshape(without_one.shape)), seed[:, None, None])
    positions = numbered(x.shape)
    return [HessianBlock(0, 0, positions[:, :, None], positions[:, None, :], second)]


def _matmul(rule: Rule, values: list[Array], result: Array, seed: Array) -> list[HessianBlock]:
    left, right, product = matrices.factor_positions(*values)
    return _holomorphic(values, 0, 1, left, right, seed.conj().ravel()[product])


def _log_det(rule: Rule, values: list[Array], result: Array, seed: Array) -> list[HessianBlock]:
    (x,) = values
    (inverse,) = rule.slopes(values, result)
    size = flatten(x, _is_complex(x)).size
    changes = unflatten(np.eye(size), (size, *x.shape), _is_complex(x))
    images = weigh(inverse @ (changes + changes.conj().mT) @ inverse, align(-seed / 2, x))
    return [HessianBlock(0, 0, None, None, flatten(images, _is_complex(x)).reshape(size, size))]


def _differences(rule: Rule, values: list[Array], result: Array, seed: Array) -> list[HessianBlock]:
    """Take central differences of the atom's own pullback, of all its rows at once."""
    count = result.size if isinstance(rule, Rowwise) else 1
    flat = [flatten(v, _is_complex(v)).reshape(count, -1) for v in values[: rule.differentiated]]
    positions = [numbered(entries.shape) for entries in flat]

    def pulled(slot: int, column: int, step: Array) -> list[Array]:
        entries, moved = flat[slot].copy(), list(values)
        entries[:, column] += step
        moved[slot] = unflatten(entries, values[slot].shape, _is_complex(values[slot]))
        parts = rule.pullback(moved, rule.evaluate(moved), seed)
        return [
            np.zeros(like.shape)
            if part is None
            else flatten(part, _is_complex(value)).reshape(like.shape)
            for part, value, like in zip(parts, values, flat, strict=False)
        ]

    found = []
    for slot, entries in enumerate(flat):
        seconds = [np.empty((count, entries.shape[1], other.shape[1])) for other in flat]
        steps = _DIFFERENCE_STEP * np.maximum(np.abs(entries), _SMALLEST_SCALE)
        for column, step in enumerate(steps.T):
            pairs = zip(pulled(slot, column, step), pulled(slot, column, -step), strict=True)
            for second, (ahead, behind) in zip(seconds, pairs, strict=True):
                second[:, column] = (ahead - behind) / (2 * step[:, None])
        for other, second in enumerate(seconds[slot:], slot):
            if isinstance(rule, Rowwise):
                rows, columns = positions[slot][:, :, None], positions[other][:, None, :]
                found.append(HessianBlock(slot, other, rows, columns, second))
            else:
                found.append(HessianBlock(slot, other, None, None, second[0]))
    return found


def _separable(atom: SeparableAtom) -> SecondOrder:
    def blocks(rule: Rule, values: list[Array], result: Array, seed: Array) -> list[HessianBlock]:
        along = weigh(atom.second_derivatives(values), seed)
        if atom.radial:
            return _of_moduli(values[0], along, lambda: rule.pullback(values, result, seed)[0])
        positions = numbered(along.shape)
        return [HessianBlock(0, 0, positions, positions, along)]

    return SecondOrder(blocks, Coupling.ENTRIES)


_FLAT = SecondOrder(lambda *_: [], Coupling.NONE)
_BILINEAR = _entrywise(lambda *_: {(0, 1): 1.0})
_POLYHEDRAL_IN_MODULI = _reduction(lambda *_: 0.0, None)

_BY_ATOM: dict[type, SecondOrder] = {
    **dict.fromkeys((kinds.maximum, kinds.minimum, kinds.max, kinds.min, kinds.sum_largest), _FLAT),
    **dict.fromkeys((kinds.cummax, kinds.dotsort, one_minus_pos), _FLAT),
    **dict.fromkeys((kinds.abs, norm1, norm_inf), _POLYHEDRAL_IN_MODULI),
    kinds.entr: _unary(lambda _, x: -1 / (x + 0.0)),
    kinds.exp: _unary(lambda y, _: y),
    kinds.huber: _unary(lambda _, x, m: 2.0 * (np.abs(x) <= m)),
    kinds.kl_div: _entrywise(_relative_entropy),
    kinds.log: _unary(lambda _, x: -1 / x**2),
    kinds.log1p: _unary(lambda _, x: -1 / (1 + x) ** 2),
    kinds.logistic: _unary(lambda _, x: special.expit(x) * special.expit(-x)),
    kinds.rel_entr: _entrywise(_relative_entropy),
    kinds.xexp: _unary(lambda y, x: y + 2 * np.exp(x)),
    DivExpression: _entrywise(lambda y, _, b: {(0, 1): -1 / b**2, (1, 1): 2 * y / b**2}),
    Power: _unary(_power),
    normcdf: _unary(lambda _, x: -x * np.exp(-x * x / 2) / np.sqrt(2 * np.pi)),
    hyperbolic.asinh: _unary(lambda _, x: -x / np.hypot(1, x) ** 3),
    hyperbolic.atanh: _unary(lambda _, x: 2 * x / (1 - x * x) ** 2),
    hyperbolic.sinh: _unary(lambda y, _: y),
    hyperbolic.tanh: _unary(lambda y, _: -2 * y * (1 - y * y)),
    trig.cos: _unary(lambda y, _: -y),
    trig.sin: _unary(lambda y, _: -y),
    trig.tan: _unary(lambda y, _: 2 * y * (1 + y * y)),
    kinds.log_sum_exp: _reduction(lambda y, x: np.exp(x - y[:, None]), lambda *_: -1.0),
    kinds.quad_over_lin: SecondOrder(_quad_over_lin, Coupling.ENTRIES),
    GeoMean: _reduction(_geo_mean_diagonal, lambda y, *_: 1 / y),
    Pnorm: _reduction(_norm_diagonal, _norm_outer),
    Prod: SecondOrder(_prod, Coupling.ROWS),
    kinds.log_det: SecondOrder(_log_det, Coupling.ALL),
    cp.MulExpression: SecondOrder(_matmul, Coupling.FACTORS),
}
_FIRST_ORDER = {**elementwise.RULES, **reductions.RULES, **matrices.RULES}
# A rule keeps its derivative when it is bound to an atom's data.
_BY_DERIVATIVE = {
    **{_FIRST_ORDER[atom].derivative: second for atom, second in _BY_ATOM.items()},
    elementwise.IDENTITY.derivative: _FLAT,
    elementwise.PRODUCT.derivative: _BILINEAR,
    reductions.DOT.derivative: _BILINEAR,
    reductions.QUADRATIC.derivative: SecondOrder(_quadratic, Coupling.ENTRIES),
    reductions.SUM_SQUARES.derivative: _reduction(lambda _, x, y: 2 / y, None),
}


def second_order(rule: Rule, atom: object, is_complex: bool) -> SecondOrder:
    """Return the second-order rule that goes with a first-order one.

    Parameters
    ----------
    rule : Rule
    atom : Expression or None
        The atom, which may bring its own second derivatives.
    is_complex : bool
        Whether any argument is complex.
    """
    known = _BY_DERIVATIVE.get(rule.derivative)
    if known is not None:
        return _FLAT if known is _POLYHEDRAL_IN_MODULI and not is_complex else known
    if isinstance(atom, SeparableAtom):
        return _separable(atom)
    coupling = Coupling.ROWS if isinstance(rule, Rowwise) else Coupling.ALL
    return SecondOrder(_differences, coupling)
