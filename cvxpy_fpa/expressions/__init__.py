"""The classes of CVXPY's expressions, and their text."""
