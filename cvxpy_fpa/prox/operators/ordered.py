"""Functions whose subgradients depend only on how the entries are ordered."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy.optimize import isotonic_regression

from cvxpy_fpa.arrays import Array, ProxJacobian
from cvxpy_fpa.prox.operators.base import Operator


def denoise(signal: list[float], penalties: list[float]) -> list[float]:
    """Minimise ``sum((u - signal)^2) / 2 + penalties @ abs(diff(u))`` in linear time.

    This is dynamic programming along the chain. The derivative of the cost so far is piecewise
    linear, and ``knots`` holds its break points with the change of slope at each.
    """
    knots: deque[tuple[float, float]] = deque()
    windows = []
    previous = 0.0
    for target, penalty in zip(signal, [*penalties, 0.0], strict=True):
        slope, intercept = 1.0, -target - previous
        while knots and slope * knots[0][0] + intercept < -penalty:
            at, change = knots.popleft()
            slope, intercept = slope + change, intercept - change * at
        low = (-penalty - intercept) / slope
        first = (low, slope)
        slope, intercept = 1.0, previous - target
        while knots and slope * knots[-1][0] + intercept > penalty:
            at, change = knots.pop()
            slope, intercept = slope - change, intercept + change * at
        high = (penalty - intercept) / slope
        knots.appendleft(first)
        knots.append((high, -slope))
        windows.append((low, high))
        previous = penalty
    result = []
    value = windows[-1][0]
    for low, high in reversed(windows):
        value = low if value < low else high if value > high else value
        result.append(value)
    return result[::-1]


def pools(values: Array) -> tuple[Array, Array]:
    """Label the runs of equal neighbours in each row, and give each entry its run's length."""
    starts = np.ones(values.shape, dtype=bool)
    starts[:, 1:] = values[:, 1:] != values[:, :-1]
    labels = np.cumsum(starts) - 1
    return labels.reshape(values.shape), np.bincount(labels)[labels].reshape(values.shape)


class TotalVariation(Operator):
    """``weight @ abs(diff(y))`` in each block."""

    name = "total variation"
    rank = 0
    homogeneous = True

    def __init__(self, index: Array, centre: Array, weight: Array, source: object) -> None:
        super().__init__(index, centre, source)
        self.weight = weight

    def prox(self, y: Array, step: Array) -> Array:
        # No dual variable exceeds this; a larger penalty would only cost digits.
        enough = np.abs(y - y.mean(axis=1, keepdims=True)).sum(axis=1, keepdims=True)
        penalties = np.minimum(step[:, :1] * self.weight, enough)
        return np.array(list(map(denoise, y.tolist(), penalties.tolist())))

    def value(self, y: Array) -> float:
        return float(np.vdot(self.weight, np.abs(np.diff(y))))

    def jacobian(self, y: Array, step: Array) -> ProxJacobian:
        labels, lengths = pools(self.prox(y, step))
        return ProxJacobian(np.zeros(y.shape), labels, 1 / lengths, np.ones(y.shape))


class SortedNorm(Operator):
    """The magnitudes of each block, in descending order, times descending weights."""

    rank = 3
    homogeneous = True
    keeps_signs = True

    def __init__(self, index: Array, centre: Array, weight: Array, source: object) -> None:
        super().__init__(index, centre, source)
        self.weight = weight
        self.name = "sum of largest magnitudes" if weight[:, 1:].any() else "infinity norm"

    def _sorted_prox(self, y: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
        """Return the magnitudes of the prox in descending order, and the index that sorts."""
        order = np.arange(len(y))[:, None], np.argsort(-np.abs(y), axis=1)
        shrunk = np.abs(y)[order] - step * self.weight
        fitted = [isotonic_regression(row, increasing=False).x for row in shrunk]
        return np.maximum(fitted, 0), order

    def prox(self, y: Array, step: Array) -> Array:
        magnitudes, order = self._sorted_prox(y, step)
        y[order] = np.sign(y[order]) * magnitudes
        return y

    def value(self, y: Array) -> float:
        return float(np.vdot(self.weight[:, ::-1], np.sort(np.abs(y), axis=1)))

    def jacobian(self, y: Array, step: Array) -> ProxJacobian:
        magnitudes, order = self._sorted_prox(y, step)
        labels, share = np.empty(y.shape, dtype=int), np.empty(y.shape)
        labels[order], lengths = pools(magnitudes)
        share[order] = (magnitudes > 0) / lengths
        return ProxJacobian(np.zeros(y.shape), labels, np.sign(y) * share, np.sign(y))
