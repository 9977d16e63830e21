"""Faster proposals between the loop's steps.

A proposal is a feasible point, and it is made only if it beats the loop's iterate. So it can speed
the loop up, but not mislead it.
"""
