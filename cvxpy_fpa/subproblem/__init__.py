"""The convex subproblem: by a prox, a QP library, ADMM or a conic solver."""
