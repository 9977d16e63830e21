"""Short readable text for expressions and constraints of any size, without recursion."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import constraints
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap

from cvxpy_fpa.expressions import kinds

# Text, or a node with the binding strength that its place asks for.
Piece: TypeAlias = "str | tuple[cp.Expression, int]"

SUM, PRODUCT, ATOM = range(3)
MOST_LISTED = 4  # more entries or arguments than this are summarised

_NAMES = {"norm_nuc": "normNuc", "diag_mat": "diag", "diag_vec": "diag"}
_POWERS = {2.0: "square", 0.5: "sqrt", -1.0: "inv_pos"}


def formula(subject: cp.Expression | cp.Constraint, width: int = 90) -> str:
    """Return an expression or a constraint as one line of about ``width`` characters at most."""
    if not isinstance(subject, cp.Constraint):
        return _spell([(subject, SUM)], width)
    if isinstance(subject, constraints.Inequality | constraints.Equality):
        left, right = subject.args
        relation = "==" if isinstance(subject, constraints.Equality) else "<="
        if _is_data(left) and not _is_data(right):
            left, right, relation = right, left, relation.replace("<", ">")
        ending = f" {relation} {formula(right, width // 2)}"
        return formula(left, width - len(ending)) + ending
    relations = {
        constraints.NonPos: "<=",
        constraints.NonNeg: ">=",
        constraints.Zero: "==",
        constraints.PSD: ">>",
    }
    if type(subject) in relations:
        return f"{formula(subject.args[0], width - 5)} {relations[type(subject)]} 0"
    return _spell(_call(type(subject).__name__, subject.args), width)


def constant_text(value: Any) -> str:
    """Return a number, a short vector, or else only the shape, as in ``[360x1280]``."""
    shape = value.shape if hasattr(value, "shape") else ()
    if sp.issparse(value) or len(shape) > 1 or (shape and shape[0] > MOST_LISTED):
        return f"[{'x'.join(map(str, shape))}]"
    texts = [
        f"({entry:.4g})" if isinstance(entry, complex) else f"{entry + 0.0:.4g}"
        for entry in np.ravel(value).tolist()
    ]
    return f"[{', '.join(texts)}]" if len(texts) != 1 else texts[0]


def _spell(pieces: list[Piece], width: int) -> str:
    """Expand the pieces from the left, and stop when the line is full."""
    text, pending = "", pieces[::-1]
    while pending and len(text) <= width:
        piece = pending.pop()
        if isinstance(piece, str):
            text += piece
            continue
        inner, strength = _expand(_bare(piece[0]))
        pending += reversed(["(", *inner, ")"] if strength < piece[1] else inner)
    return text if len(text) <= width else text[: max(width - 4, 1)].rstrip() + " ..."


def _bare(node: cp.Expression) -> cp.Expression:
    """Skip the atoms that the user did not write."""
    while (
        isinstance(node, Promote | Wrap)
        or type(node).__name__ in ("broadcast_to", "Setting")
        or (
            isinstance(node, kinds.reshape) and (node.ndim < 2 or node.size == 1) and _is_flat(node)
        )
    ):
        node = node.args[0]
    return node


def _is_flat(node: cp.Expression) -> bool:
    return max(node.args[0].shape, default=1) == node.size


def _is_data(node: cp.Expression) -> bool:
    return isinstance(_unsigned(node)[1], cp.Constant | cp.Parameter)


def _number(node: cp.Expression) -> float | None:
    node = _bare(node)
    if isinstance(node, cp.Constant) and node.ndim == 0 and not node.is_complex():
        return float(node.value)
    return None


def _unsigned(node: cp.Expression) -> tuple[bool, cp.Expression]:
    """Return whether a summand is subtracted, and what is."""
    negative, node = False, _bare(node)
    while isinstance(node, NegExpression):
        negative, node = not negative, _bare(node.args[0])
    number = _number(node)
    if number is not None and number < 0:
        return not negative, cp.Constant(-number)
    return negative, node


def _expand(node: cp.Expression) -> tuple[list[Piece], int]:
    """Return one level of a node's text, and how tightly it binds."""
    args = node.args
    if isinstance(node, cp.Constant):
        return [constant_text(node.value)], ATOM
    if isinstance(node, cp.Variable | cp.Parameter):
        return [" ".join(node.name().split())], ATOM
    if not all(isinstance(arg, cp.Expression) for arg in args):
        return [f"{type(node).__name__}(...)"], ATOM
    if isinstance(node, AddExpression):
        return _sum(args), SUM
    if isinstance(node, NegExpression):
        return ["-", (args[0], PRODUCT)], PRODUCT
    if isinstance(node, DivExpression):
        return [(args[0], PRODUCT), " / ", (args[1], ATOM)], PRODUCT
    if isinstance(node, MulExpression):
        entrywise = isinstance(node, kinds.multiply) or any(arg.ndim == 0 for arg in args)
        return [(args[0], PRODUCT), " * " if entrywise else " @ ", (args[1], ATOM)], PRODUCT
    if hasattr(node, "linear_map"):
        return [f"{node.linear_map} @ ", (args[0], ATOM)], PRODUCT
    if isinstance(node, index | special_index):
        return [(args[0], ATOM), f"[{_key(node)}]"], ATOM
    if isinstance(node, kinds.transpose):
        return [(args[0], ATOM), ".T"], ATOM
    if isinstance(node, kinds.power) and _number(node.p) not in _POWERS:
        return ["power(", (args[0], SUM), ", ", (node.p, SUM), ")"], ATOM
    return _call(*_signature(node)), ATOM


def _sum(args: Sequence[cp.Expression]) -> list[Piece]:
    pieces: list[Piece] = []
    many = len(args) > 2 * MOST_LISTED
    for arg in args[:2] if many else args:
        negative, term = _unsigned(arg)
        if _number(term) != 0:
            sign = (" - " if negative else " + ") if pieces else "-" * negative
            pieces += [sign, (term, PRODUCT if negative else SUM)]
    return [*pieces, f" + ... ({len(args)} terms)"] if many else pieces or ["0"]


def _signature(node: cp.Expression) -> tuple[str, Sequence[cp.Expression], list[str]]:
    """Return the name, the arguments and the settings of the call that builds an atom."""
    name = re.sub("(?<=.)(?=[A-Z])", "_", type(node).__name__.removesuffix("Approx")).lower()
    name, args = getattr(node, "function_name", _NAMES.get(name, name)), node.args
    settings: list[str] = []
    if isinstance(node, kinds.power):
        name = _POWERS[float(node.p.value)]
    elif isinstance(node, kinds.pnorm):
        name, settings = ("norm2", []) if node.p == 2 else ("pnorm", [f"{float(node.p):g}"])
    elif isinstance(node, kinds.quad_over_lin) and _number(args[1]) == 1:
        name, args = "sum_squares", args[:1]
    elif isinstance(node, kinds.maximum) and len(args) == 2 and _number(args[1]) == 0:
        name, args = "pos", args[:1]
    elif isinstance(node, kinds.huber):
        args = [args[0], node.M]
    elif isinstance(node, kinds.reshape):
        name, settings = ("vec", []) if node.ndim == 1 else (name, [str(node.shape)])
    elif hasattr(node, "k") and node.k:
        settings = [str(node.k)]
    if getattr(node, "axis", None) is not None:
        settings.append(f"axis={node.axis}")
    return name, args, settings


def _call(name: str, args: Sequence[cp.Expression], settings: Iterable[str] = ()) -> list[Piece]:
    many = len(args) > MOST_LISTED
    listed: list[Piece] = [(arg, SUM) for arg in (args[:2] if many else args)]
    listed += [f"... ({len(args)} in all)"] if many else []
    separated = [piece for each in (*listed, *settings) for piece in (", ", each)]
    return [f"{name}(", *separated[1:], ")"]


def _key(node: cp.Expression) -> str:
    key = node.get_data()[-1]  # as the user wrote it
    return ", ".join(map(_subscript, key if isinstance(key, tuple) else (key,)))


def _subscript(part: Any) -> str:
    if isinstance(part, slice):
        ends = [part.start, part.stop] + [part.step] * (part.step is not None)
        return ":".join("" if end is None else str(end) for end in ends)
    if part is None or part is Ellipsis:
        return "None" if part is None else "..."
    array = np.asarray(part)
    return str(array.tolist()) if array.size <= MOST_LISTED else "..."
