"""Losses, penalties, the group norm and matrix-free products, as CVXPY expressions."""

from cvxpy_fpa.atoms.base import OwnAtom
from cvxpy_fpa.atoms.operator import LinearMap, OperatorProduct, operator

__all__ = ["LinearMap", "OperatorProduct", "OwnAtom", "operator"]
