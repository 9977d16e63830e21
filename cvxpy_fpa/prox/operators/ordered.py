"""Functions whose subgradients depend only on how the entries are ordered."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy.optimize import isotonic_regression

from cvxpy_fpa.numerics.arrays import Array, ProxJacobian
from cvxpy_fpa.prox.operators.base import Proximable


def denoise(signal: list[float], penalties: list[float]) -> list[float]:
    """Minimise ``sum((u - signal)^2) / 2 + penalties @ abs(diff(u))`` in linear time.

    This is dynamic programming along the chain: Johnson, A dynamic programming algorithm for the
    fused lasso and L0-segmentation (2013). The derivative of the cost so far is piecewise linear,
    and ``knots`` holds its break points with the change of slope at each.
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


class TotalVariation(Proximable):
    """``weight @ abs(diff(z))`` in each row."""

    homogeneous = True

    def __init__(self, weight: Array) -> None:
        self.weight, self.width = weight, weight.shape[1] + 1

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        # No dual variable exceeds this; a larger penalty would only cost digits.
        enough = np.abs(v - v.mean(axis=1, keepdims=True)).sum(axis=1, keepdims=True)
        penalties = np.minimum(step[:, :1] * self.weight, enough)
        return np.array(list(map(denoise, v.tolist(), penalties.tolist())))

    def value(self, z: Array) -> float:
        return float(np.vdot(self.weight, np.abs(np.diff(z))))

    def jacobian(self, v: Array, step: Array) -> ProxJacobian:
        labels, lengths = pools(self.prox(v, step))
        return ProxJacobian(np.zeros(v.shape), labels, 1 / lengths, np.ones(v.shape))


class SortedSum(Proximable):
    """Each group's entries, or their ``magnitudes``, in descending order times descending weights.

    The prox is an isotonic regression: Bogdan, van den Berg, Sabatti, Su and Candès, SLOPE (2015).
    """

    homogeneous = True

    def __init__(self, weight: Array, magnitudes: bool) -> None:
        self.weight, self.width = weight, weight.shape[1]
        self.magnitudes = self.keeps_signs = magnitudes

    @classmethod
    def of_largest(cls, weights: Array, count: float, width: int, magnitudes: bool) -> SortedSum:
        """Return a weight times the sum of each group's ``count`` largest, maybe a fraction."""
        return cls(np.outer(weights, np.clip(count - np.arange(width), 0, 1)), magnitudes)

    def _ranked(self, v: Array) -> Array:
        return (np.abs(v) if self.magnitudes else v).reshape(self.weight.shape)

    def _sorted_prox(self, v: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
        """Return what the prox ranks in descending order, and the index that sorts."""
        ranked = self._ranked(v)
        order = np.arange(len(ranked))[:, None], np.argsort(-ranked, axis=1)
        shrunk = ranked[order] - step.reshape(ranked.shape) * self.weight
        fitted = np.array([isotonic_regression(row, increasing=False).x for row in shrunk])
        return np.maximum(fitted, 0) if self.magnitudes else fitted, order

    def prox(self, v: Array, step: Array, margin: float = 0.0) -> Array:
        fitted, order = self._sorted_prox(v, step)
        z = np.empty(fitted.shape)
        z[order] = fitted
        return np.sign(v) * z.reshape(v.shape) if self.magnitudes else z.reshape(v.shape)

    def value(self, z: Array) -> float:
        return float(np.vdot(self.weight[:, ::-1], np.sort(self._ranked(z), axis=1)))

    def jacobian(self, v: Array, step: Array) -> ProxJacobian | None:
        if not self.magnitudes:
            return None
        fitted, order = self._sorted_prox(v, step)
        labels, share = np.empty(fitted.shape, dtype=int), np.empty(fitted.shape)
        labels[order], lengths = pools(fitted)
        share[order] = (fitted > 0) / lengths
        labels, share, signs = labels.reshape(v.shape), share.reshape(v.shape), np.sign(v)
        return ProxJacobian(np.zeros(v.shape), labels, signs * share, signs)
