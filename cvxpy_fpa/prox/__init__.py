"""Proximable functions, the reader that finds them in CVXPY expressions, and joint proxes."""

from cvxpy_fpa.prox.check import check_prox
from cvxpy_fpa.prox.custom import register_prox, unregister_prox
from cvxpy_fpa.prox.pieces import NoProx, SetConstraint
from cvxpy_fpa.prox.plan import ProxPlan, match_prox

__all__ = [
    "NoProx",
    "ProxPlan",
    "SetConstraint",
    "check_prox",
    "match_prox",
    "register_prox",
    "unregister_prox",
]
