"""The paper's preparation: a Slater point from a QR factorisation, and a start from SPGL1."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize
import spgl1
from instances import Instance, misfit
from scipy.sparse.linalg import aslinearoperator


def slater_point(instance: Instance) -> np.ndarray:
    """Return the solution of ``A x = b`` with the least norm."""
    Q, R = scipy.linalg.qr(instance.A.T, mode="economic", check_finite=False)
    return Q @ scipy.linalg.solve_triangular(R.T, instance.b, lower=True)


def spgl1_point(instance: Instance) -> np.ndarray:
    """Return SPGL1's answer, at its default settings, to the problem with ``mu = 0``.

    A Lorentzian budget is replaced by its quadratic majorant at the point where the segment from
    the origin to the Slater point enters the feasible set.
    """
    A, b, sigma = instance.A, instance.b, instance.sigma
    if instance.gamma is not None:
        r = _feasible_fraction(instance, b) * b
        scale = 1 / np.hypot(instance.gamma, r)
        A, b, sigma = scale[:, None] * A, scale * b, np.linalg.norm(scale * r)
    norms = {} if instance.group == 1 else _group_routines(instance)
    operator = aslinearoperator(A)
    operator.imag = np.zeros(1)  # spgl1 calls np.isreal on it, which needs this with NumPy 2.5
    limit = min(10 * len(b), 9999)  # spgl1 overruns its own arrays when it meets a higher limit
    return spgl1.spgl1(operator, b, sigma=sigma, iter_lim=limit, **norms)[0]


def retract(instance: Instance, x: np.ndarray, slater: np.ndarray) -> np.ndarray:
    """Return the first feasible point on the segment from ``x`` to the Slater point."""
    return slater + _feasible_fraction(instance, instance.A @ x - instance.b) * (x - slater)


def paper_options(x: cp.Variable, start: np.ndarray, slater: np.ndarray) -> dict[str, Any]:
    """Set the start, and return the options under which ``solve`` takes the paper's steps."""
    x.value = start
    return {"accelerate": False, "slater": {x: slater}}


def _feasible_fraction(instance: Instance, r: np.ndarray) -> float:
    """Return the largest ``s <= 1`` for which the residual ``s * r`` is within the budget."""

    def excess(s: float) -> float:
        # The margin keeps the point feasible after rounding, so that it is not repaired.
        return misfit(s * r, instance.gamma) - (1 - 1e-12) * instance.sigma

    return 1.0 if excess(1.0) <= 0 else scipy.optimize.brentq(excess, 0, 1, xtol=1e-16)


def _group_routines(instance: Instance) -> dict[str, Any]:
    """Return what SPGL1 needs to know of the group norm."""

    def project(x: np.ndarray, weights: Any, radius: float) -> np.ndarray:
        before = instance.group_norms(x)
        after = spgl1.oneprojector(before, weights, radius)
        factors = np.divide(after, before, out=np.zeros_like(before), where=before > 0)
        return x * factors.repeat(instance.group)

    return {
        "project": project,
        "primal_norm": lambda x, weights: instance.group_norms(x).sum(),
        "dual_norm": lambda x, weights: instance.group_norms(x).max(),
    }
