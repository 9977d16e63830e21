"""What stands in for CVXPY's private names, and for its recursive walks."""
