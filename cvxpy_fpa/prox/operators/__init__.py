"""Exact proximal operators on arrays. Nothing here knows about CVXPY."""
