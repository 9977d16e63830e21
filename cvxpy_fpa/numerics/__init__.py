"""Arrays, factorisations and the time limit."""
