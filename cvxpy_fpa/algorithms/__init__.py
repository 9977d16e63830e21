"""The methods themselves, on arrays alone: nothing here knows a CVXPY expression."""
