"""The subproblem by splitting: ADMM over the prox catalogue, with polishing."""
