"""From a problem's expression trees to P1, P2, the constraints' roles and the plan."""

from cvxpy_fpa.analysis.model import Analysis, analyse
from cvxpy_fpa.analysis.parts import Parts
from cvxpy_fpa.analysis.path import Path, choose_path
from cvxpy_fpa.analysis.roles import Item, Role

__all__ = ["Analysis", "Item", "Parts", "Path", "Role", "analyse", "choose_path"]
