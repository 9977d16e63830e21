"""Difference-of-convex programs in CVXPY, solved with feasible iterates."""
