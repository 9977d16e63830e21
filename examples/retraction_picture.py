"""Algorithm 1 in two variables: linearise, step, and retract. Saves retraction.png."""

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import cvxpy_fpa as fpa


def main() -> None:
    centre, shape = np.array([3.2, 2.6]), np.array([[0.45, -0.1], [0.1, 0.6]])
    x = cp.Variable(2, name="x")
    objective = cp.Minimize(cp.norm1(x) - 0.5 * cp.norm2(x))
    problem = cp.Problem(objective, [cp.norm2(shape @ (x - centre)) <= 1])

    x.value = np.array([1.73, 3.85])
    figure = Figure(figsize=(7.5, 4.2), layout="compressed")
    axes = fpa.plot_path(problem, figure.subplots(), slater={x: centre})
    axes.set_title("Minimise norm1(x) - 0.5 norm2(x) over an ellipse")
    figure.savefig("retraction.png", dpi=110)

    # The minimum lies on the boundary, which is easy to search.
    value = problem.solve(method="fpa_retract")
    angles = np.linspace(0, 2 * np.pi, 100_000)
    boundary = centre + np.linalg.solve(shape, [np.cos(angles), np.sin(angles)]).T
    best = np.min(np.abs(boundary).sum(axis=1) - 0.5 * np.hypot(*boundary.T))
    print(f"{problem.status}: {value:.6f}, best on the boundary {best:.6f}")
    assert np.isclose(value, best, rtol=1e-6)


if __name__ == "__main__":
    main()
