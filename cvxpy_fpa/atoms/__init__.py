"""Losses, penalties, the group norm and matrix-free products, as CVXPY expressions."""

from cvxpy_fpa.atoms.base import OwnAtom
from cvxpy_fpa.atoms.groups import group_norm
from cvxpy_fpa.atoms.losses import ConcaveLoss, concave_loss, lorentzian, rational_loss
from cvxpy_fpa.atoms.operator import LinearMap, OperatorProduct, operator
from cvxpy_fpa.atoms.penalties import capped_l1, l1_minus_l2, log_sum, mcp, scad, truncated_l1
from cvxpy_fpa.atoms.smooth import SmoothFunction, smooth_function

__all__ = [
    "ConcaveLoss",
    "LinearMap",
    "OperatorProduct",
    "OwnAtom",
    "SmoothFunction",
    "capped_l1",
    "concave_loss",
    "group_norm",
    "l1_minus_l2",
    "log_sum",
    "lorentzian",
    "mcp",
    "operator",
    "rational_loss",
    "scad",
    "smooth_function",
    "truncated_l1",
]
