"""Difference-of-convex programs in CVXPY, solved with feasible iterates."""

from cvxpy_fpa import method
from cvxpy_fpa.atoms import *
