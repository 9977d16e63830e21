"""The analysis and the iteration log, as people read them."""
