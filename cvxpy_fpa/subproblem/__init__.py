"""The convex subproblem: multiplier Newton over a prox, or a conic solver."""
