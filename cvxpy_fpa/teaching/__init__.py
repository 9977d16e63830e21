"""Plots and comparisons, which run solves of their own."""
