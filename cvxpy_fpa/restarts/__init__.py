"""All the starts of one solve, in series or on an executor."""
