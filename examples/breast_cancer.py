"""A sparse classifier: the least l1 norm whose mean logistic loss stays within a budget."""

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import cvxpy_fpa  # noqa: F401  (registers method="fpa_retract")

data = load_breast_cancer()
X = scale(data.data)  # so that the l1 norm weighs all features alike
labels = 2 * data.target - 1

weights, intercept = cp.Variable(X.shape[1]), cp.Variable()
margins = cp.multiply(labels, X @ weights + intercept)
budget = cp.mean(cp.logistic(-margins)) <= 0.12
problem = cp.Problem(cp.Minimize(cp.norm1(weights)), [budget])
value = problem.solve(method="fpa_retract")

print(f"{problem.status} after {problem.solver_stats.num_iters} iterations")
for feature in np.flatnonzero(weights.value):
    print(f"{data.feature_names[feature]:>24} {weights.value[feature]:8.4f}")
print(f"training accuracy {np.mean(margins.value > 0):.1%}")
assert problem.status == cp.OPTIMAL and budget.violation() <= 1e-9

# The model is convex, so a conic solver must agree on the value and on the budget's price.
price = budget.dual_value
reference = problem.solve(solver=cp.CLARABEL)
print(f"l1 norm {value:.5f}, Clarabel {reference:.5f}")
print(f"dual value {price:.4f}, Clarabel {budget.dual_value:.4f}")
assert np.isclose(value, reference, rtol=1e-4)
assert np.isclose(price, budget.dual_value, rtol=1e-2)
