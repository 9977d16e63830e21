"""From a problem's expression trees to P1, P2, the constraints' roles and the plan."""

from cvxpy_fpa.frontend.model import Analysis, analyse
from cvxpy_fpa.frontend.parts import CurvatureParts
from cvxpy_fpa.frontend.path import Path, choose_path
from cvxpy_fpa.frontend.roles import Item, Role

__all__ = ["Analysis", "Item", "CurvatureParts", "Path", "Role", "analyse", "choose_path"]
