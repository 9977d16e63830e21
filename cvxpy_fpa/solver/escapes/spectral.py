"""The direction in which the subtracted terms grow fastest, as in a spectral initialisation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, Point, norm
from cvxpy_fpa.solver.functions import ONE
from cvxpy_fpa.solver.model import Model

_LARGEST_BASIS = 1e7  # entries of the Lanczos vectors: 80 MB
_RITZ_RESIDUAL = 1e-3  # relative residual at which an eigenvector is good enough to pick a basin
SADDLE_RADIUS = 1e-2  # how far a probe moves off a saddle, in the data's lengths
_LANCZOS_STEPS = 60  # a rough eigenvector picks the basin; a path graph needs this many


def leading_direction(model: Model, x: Point) -> Array | None:
    """Return the direction of most negative curvature at ``x``, if there is one.

    A subtracted kink ``f(K z)``, once smoothed, bends down by a multiple of ``K.T @ K``.
    """
    scaling = model.scaling
    own = set(model.linearised.inner())
    maps = [inner for kink in model.kinked for inner in kink.inner() if inner in own]
    roots, slope = np.sqrt(scaling.metric), model.linearised.pullback(x, ONE)

    def of_kinks(v: Array) -> Array:
        ahead, total = Point(v / roots), np.zeros(v.size)
        for inner in maps:
            total += inner.pullback(x, inner.value(ahead) - inner.offset)
        return total / roots

    def of_smooth_terms(v: Array) -> Array:
        step = SADDLE_RADIUS * scaling.length
        return (slope - model.linearised.pullback(Point(x.z + step * v / roots), ONE)) / roots

    vector = _lanczos(of_kinks if maps else of_smooth_terms, scaling.pattern, model)
    return None if vector is None else vector / roots


def _lanczos(times: Callable[[Array], Array], start: Array, model: Model) -> Array | None:
    """Return roughly the eigenvector of the largest eigenvalue, if that is positive.

    ARPACK would do, but it draws from a generator of its own, which no seed of ours reaches.
    """
    steps = min(start.size, _LANCZOS_STEPS, int(_LARGEST_BASIS / start.size) + 2)
    basis, projected = np.zeros((steps + 1, start.size)), np.zeros((steps, steps))
    basis[0] = start / norm(start)
    for k in range(1, steps + 1):
        model.clock.check()
        image = times(basis[k - 1])
        if not np.isfinite(image).all():
            return None
        projected[k - 1, :k] = basis[:k] @ image
        image -= projected[k - 1, :k] @ basis[:k]
        values, vectors = np.linalg.eigh(projected[:k, :k])
        if norm(image) * abs(vectors[-1, -1]) <= _RITZ_RESIDUAL * np.abs(values).max():
            break
        basis[k] = image / norm(image)
    return vectors[:, -1] @ basis[:k] if values[-1] > 0 else None
