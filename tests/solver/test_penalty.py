"""The default start may cross the holes that concave constraints cut."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_fpa  # noqa: F401


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_a_path_passes_all_discs_on_one_side(scale):
    # The straight line runs below the first centre and above the others, but weaving is longer.
    centres = scale * np.array([[2, 0.05], [4, -0.3], [6, -0.3], [8, -0.3]])
    points = cp.Variable((39, 2))
    steps = cp.diff(cp.vstack([np.zeros((1, 2)), points, np.array([[10 * scale, 0]])]), axis=0)
    rules = [cp.norm(points - centre[None], 2, axis=1) >= 0.8 * scale for centre in centres]
    rules.append(cp.norm(steps, 2, axis=1) <= 0.4 * scale)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(steps)), rules)
    crossed = problem.solve(method="fpa_retract")
    assert problem.status == "optimal" and (points.value[:, 1] > 0).all()

    # A start that the user gives keeps its side.
    along = np.linspace(0, 10, 41)[1:-1]
    points.value = scale * np.c_[along, np.interp(along, [0, 2, 4, 8, 10], [0, -1, 0.7, 0.7, 0])]
    assert problem.solve(method="fpa_retract") > 1.02 * crossed and points.value[7, 1] < 0


@pytest.mark.parametrize("seed", range(4))
def test_nine_circles_form_a_grid(seed):
    centres, radius = cp.Variable((9, 2)), cp.Variable()
    first, second = np.triu_indices(9, 1)
    apart = cp.norm(centres[first] - centres[second], 2, axis=1) >= 2 * radius
    problem = cp.Problem(cp.Maximize(radius), [apart, centres >= radius, centres <= 1 - radius])
    assert problem.solve(method="fpa_retract", seed=seed) == pytest.approx(1 / 6)
