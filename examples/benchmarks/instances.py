"""Seeded recovery problems: the two models of the paper, and several kinds of l1 recovery."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.fft
import scipy.signal
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import cvxpy_fpa as fpa

MU = 0.95  # the weight of the subtracted norm in the paper's experiments
NOISE = 0.005
MARGIN = 1.2  # the budget, as a multiple of the misfit of the true signal
GAMMA = 0.05


@dataclass(frozen=True)
class Instance:
    """Minimise ``sum of group norms - mu * |x|`` subject to ``misfit(A x - b) <= sigma``.

    Groups are ``group`` adjacent entries. The misfit is the Euclidean norm, or the Lorentzian if
    ``gamma`` is set. The NumPy methods judge every solver's answer in the same way.
    """

    A: Any
    b: np.ndarray
    sigma: float
    signal: np.ndarray
    group: int = 1
    mu: float = 0.0
    gamma: float | None = None

    def group_norms(self, x: np.ndarray) -> np.ndarray:
        groups = x.reshape(-1, self.group)
        return np.sqrt(np.einsum("ij,ij->i", groups, groups))

    def objective(self, x: np.ndarray) -> float:
        return float(self.group_norms(x).sum() - self.mu * np.linalg.norm(x))

    def residual(self, x: np.ndarray) -> float:
        """Return the paper's residual: the excess over the budget, negative inside it."""
        return misfit(self.A @ x - self.b, self.gamma) / self.sigma - 1

    def recovery_error(self, x: np.ndarray) -> float:
        return float(np.linalg.norm(x - self.signal) / max(1.0, np.linalg.norm(self.signal)))

    def penalty(self, x: cp.Variable) -> cp.Expression:
        return cp.norm1(x) if self.group == 1 else fpa.group_norm(x, self.group)

    def model(self, sigma: cp.Parameter | None = None) -> tuple[cp.Problem, cp.Variable]:
        """Return a fresh problem and its variable, optionally with the budget as a parameter."""
        x = cp.Variable(self.A.shape[1])
        A = fpa.operator(self.A) if isinstance(self.A, LinearOperator) else self.A
        r = A @ x - self.b
        loss = cp.norm2(r) if self.gamma is None else fpa.lorentzian(r, self.gamma)
        cost = self.penalty(x) - self.mu * cp.norm2(x) if self.mu else self.penalty(x)
        return cp.Problem(cp.Minimize(cost), [loss <= (self.sigma if sigma is None else sigma)]), x


def misfit(r: np.ndarray, gamma: float | None) -> float:
    """Return the Euclidean norm of ``r``, or its Lorentzian norm with scale ``gamma``."""
    return float(np.linalg.norm(r) if gamma is None else np.log1p(np.square(r / gamma)).sum())


def gaussian(size: float, seed: int = 0, mu: float = MU) -> Instance:
    """Return the model of Table 1: ``720 size`` rows, ``2560 size`` columns, groups of two."""
    rng = np.random.default_rng(seed)
    A = _unit_columns(rng.normal(size=(round(720 * size), 2 * round(1280 * size))))
    return _measure(rng, A, round(120 * size), group=2, mu=mu)


def cauchy(size: float, seed: int = 0) -> Instance:
    """Return the model of Table 2 in real form; a group is one complex entry of the signal."""
    rng = np.random.default_rng(seed)
    rows, columns = round(360 * size), round(1280 * size)
    # Viewed as pairs of reals, conj(M) gives Re(M z), and 1j * conj(M) gives Im(M z).
    conjugate = rng.normal(size=(rows, 2 * columns)).view(complex)
    A = _unit_columns(np.vstack([conjugate, 1j * conjugate]).view(float))
    return _measure(rng, A, round(60 * size), group=2, mu=MU, gamma=GAMMA)


def l1_plain(rows: int, columns: int, seed: int = 0) -> Instance:
    """Return l1 recovery with independent Gaussian columns of unit norm."""
    rng = np.random.default_rng(seed)
    return _measure(rng, _unit_columns(rng.normal(size=(rows, columns))), rows // 6)


def l1_correlated(rows: int, columns: int, seed: int = 0, correlation: float = 0.95) -> Instance:
    """Return l1 recovery where columns i and j have correlation ``correlation ** |i - j|``."""
    rng = np.random.default_rng(seed)
    A = scipy.signal.lfilter([1], [1, -correlation], rng.normal(size=(rows, columns)))
    return _measure(rng, _unit_columns(A), rows // 10)


def l1_spread(rows: int, columns: int, seed: int = 0) -> Instance:
    """Return l1 recovery with column norms spread from 0.1 to 10."""
    rng = np.random.default_rng(seed)
    A = _unit_columns(rng.normal(size=(rows, columns))) * 10 ** rng.uniform(-1, 1, columns)
    return _measure(rng, A, rows // 10)


def l1_sparse(rows: int, columns: int, seed: int = 0, per_column: int = 15) -> Instance:
    """Return l1 recovery with a sparse matrix that has about ``per_column`` entries a column."""
    rng = np.random.default_rng(seed)
    count = per_column * columns
    where = rng.integers(rows, size=count), np.repeat(np.arange(columns), per_column)
    A = sp.csr_array((rng.normal(0, per_column**-0.5, count), where), shape=(rows, columns))
    return _measure(rng, A, rows // 10)


def partial_dct(columns: int, seed: int = 0) -> Instance:
    """Return l1 recovery from a random quarter of the cosine transform, matrix-free."""
    rng = np.random.default_rng(seed)
    kept = np.sort(rng.choice(columns, columns // 4, replace=False))

    def forward(x: np.ndarray) -> np.ndarray:
        return scipy.fft.dct(x.ravel(), norm="ortho")[kept]

    def adjoint(y: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(columns)
        spectrum[kept] = y.ravel()
        return scipy.fft.idct(spectrum, norm="ortho")

    A = LinearOperator((len(kept), columns), forward, adjoint, dtype=float)
    return _measure(rng, A, len(kept) // 8)


def _unit_columns(A: np.ndarray) -> np.ndarray:
    A /= np.sqrt(np.einsum("ij,ij->j", A, A))  # no temporary of the size of A
    return A


def _measure(
    rng: np.random.Generator,
    A: Any,
    active: int,
    group: int = 1,
    mu: float = 0.0,
    gamma: float | None = None,
) -> Instance:
    """Draw a signal with ``active`` nonzero groups, and measure it with noise."""
    rows, columns = A.shape
    signal = rng.normal(size=columns)
    signal[np.repeat(rng.permutation(columns // group) >= active, group)] = 0
    noise = NOISE * (rng.normal(size=rows) if gamma is None else rng.standard_cauchy(rows))
    return Instance(A, A @ signal + noise, MARGIN * misfit(noise, gamma), signal, group, mu, gamma)
