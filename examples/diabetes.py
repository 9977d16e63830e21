"""Sparse regression on raw data: the least l1 norm that fits within 3% of least squares.

The columns of scikit-learn's diabetes data are neither centred nor scaled here.
"""

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_diabetes

import cvxpy_fpa  # noqa: F401  (registers method="fpa_retract")

data = load_diabetes(scaled=False)
X, y = data.data, data.target
with_ones = np.column_stack([X, np.ones(len(y))])
least_residual = np.linalg.norm(with_ones @ np.linalg.lstsq(with_ones, y)[0] - y)

weights, intercept = cp.Variable(X.shape[1]), cp.Variable()
budget = cp.norm2(X @ weights + intercept - y) <= 1.03 * least_residual
problem = cp.Problem(cp.Minimize(cp.norm1(weights)), [budget])
value = problem.solve(method="fpa_retract")

print(f"{problem.status} after {problem.solver_stats.num_iters} iterations")
for name, weight in zip(data.feature_names, weights.value, strict=True):
    print(f"{name:>10} {weight:10.5g}")
print(f"{'intercept':>10} {intercept.value:10.5g}")
assert problem.status == cp.OPTIMAL and budget.violation() <= 1e-9 * least_residual

# The model is convex, so a conic solver must agree.
reference = problem.solve(solver=cp.CLARABEL)
print(f"l1 norm {value:.5f}, Clarabel {reference:.5f}")
assert np.isclose(value, reference, rtol=1e-4)
