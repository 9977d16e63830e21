"""Where P2's subgradient is tied, and where it only seems to be."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_fpa  # noqa: F401
from cvxpy_fpa.solver.escapes import probes


@pytest.mark.parametrize("second", [57, 131, 288])
def test_a_tie_among_zeros_goes_to_the_entry_that_gains(second):
    # Two entries are free of charge. Of the 299 zeros at the start, only one is worth raising.
    target, start = np.full(300, -1.0), np.zeros(300)
    target[[0, second]], start[0] = (2, 0.2), 2
    x = cp.Variable(300, nonneg=True, value=start)
    cost = cp.sum_squares(x - target) + cp.sum(x) - cp.sum_largest(x, 2)
    cp.Problem(cp.Minimize(cost)).solve(method="fpa_retract")
    assert x.value == pytest.approx(np.maximum(target, 0), abs=1e-4)


def test_a_vanishing_gradient_is_no_kink(monkeypatch):
    verdicts, crosses = [], probes.crosses_a_kink

    def recorded(*arguments):
        verdicts.append(crosses(*arguments))
        return verdicts[-1]

    monkeypatch.setattr(probes, "crosses_a_kink", recorded)
    points, centres = np.array([0.0, 1, 10, 11]), cp.Variable(2, value=[2, 8])
    distances = cp.vstack([cp.square(points - centres[j]) for j in range(2)])
    cp.Problem(cp.Minimize(cp.sum(cp.min(distances, axis=0)))).solve(method="fpa_retract")
    assert centres.value == pytest.approx([0.5, 10.5])
    assert verdicts and not any(verdicts)
