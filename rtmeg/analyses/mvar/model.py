"""A fitted MVAR model, and what derives from it."""

from dataclasses import dataclass
from functools import cached_property
from math import log
from typing import Literal

import numpy as np
from scipy.linalg import blas, lapack

from rtmeg.types import Matrix, Vector

_SQUARINGS, _STEPS = 11, 8  # how often a forecast's stride doubles, and its steps between checks


@dataclass(frozen=True, eq=False)
class MvarModel:
    """A model with an intercept, held as the factor of the covariance of [x(n-M) ... x(n)]."""

    factor: Matrix
    n_signals: int
    n_equations: int
    power: Vector  # each signal's sum of squares about its mean
    state: Matrix | None = None  # the window's last M samples, less the means of those lags

    @property
    def order(self) -> int:
        return len(self.factor) // self.n_signals - 1

    @property
    def s(self) -> float:
        """Natural log determinant of the maximum-likelihood prediction-error covariance."""
        pivots = self.factor.diagonal()[-self.n_signals :].tolist()
        return 2 * sum(map(log, map(abs, pivots))) - self.n_signals * log(self.n_equations)

    @property
    def s_norm(self) -> float:
        """`s` with every signal scaled to unit variance: 0 for white, independent signals."""
        return self.s - sum(map(log, self.power.tolist())) + self.n_signals * log(self.n_equations)

    @cached_property
    def noise(self) -> Matrix:
        """The prediction-error covariance."""
        root = self.factor[-self.n_signals :, -self.n_signals :]
        return root @ root.T / self.n_equations

    @cached_property
    def coefficients(self) -> Matrix:
        """(order, signals, signals): `x(n) = Σ coefficients[m - 1] @ x(n - m) + error`."""
        d = self.n_signals
        past, present = self.factor[:-d, :-d], self.factor[-d:, :-d]
        stacked = blas.dtrsm(1.0, past, present, side=1, lower=1).T
        return stacked.reshape(self.order, d, d)[::-1].transpose(0, 2, 1)

    def polynomial(self, freqs: Vector, sfreq: float) -> Matrix:
        """`I − Σ A_m exp(−2πi f m / sfreq)`, (freqs, signals, signals): the inverse transfer matrix."""
        delays = np.exp(-2j * np.pi * np.outer(freqs, np.arange(1, self.order + 1)) / sfreq)
        return np.eye(self.n_signals) - np.tensordot(delays, self.coefficients, 1)

    def spectra(self, freqs: Vector, sfreq: float) -> Matrix:
        """One-sided power densities, (signals, freqs)."""
        root = self.factor[-self.n_signals :, -self.n_signals :]
        shaped = np.linalg.solve(self.polynomial(freqs, sfreq), root[None].astype(complex))
        return (np.abs(shaped) ** 2).sum(axis=2).T * 2 / (sfreq * self.n_equations)

    def pdc(self, freqs: Vector, sfreq: float) -> Matrix:
        """Partial directed coherence, (freqs, to, from): each source's squares sum to one."""
        sizes = np.abs(self.polynomial(freqs, sfreq))
        return sizes / np.linalg.norm(sizes, axis=1, keepdims=True)

    def dtf(self, freqs: Vector, sfreq: float) -> Matrix:
        """The directed transfer function, (freqs, to, from): each target's squares sum to one."""
        sizes = np.abs(np.linalg.inv(self.polynomial(freqs, sfreq)))
        return sizes / np.linalg.norm(sizes, axis=2, keepdims=True)

    def coherence(self, freqs: Vector, sfreq: float) -> Matrix:
        """Magnitude-squared coherence, (freqs, signals, signals)."""
        transfer = np.linalg.inv(self.polynomial(freqs, sfreq))
        cross = np.abs(transfer @ self.noise @ transfer.conj().transpose(0, 2, 1))
        power = np.diagonal(cross, axis1=1, axis2=2)
        return cross / power[:, :, None] * cross / power[:, None]

    @cached_property
    def stable(self) -> bool:
        """Whether every pole lies inside the unit circle."""
        d, root = self.n_signals, self.factor[-self.n_signals :, -self.n_signals :]
        scale = np.linalg.norm(root, axis=1)
        top = np.ascontiguousarray(self.coefficients.transpose(1, 0, 2)).reshape(d, -1)
        top, root = top * np.tile(scale, self.order) / scale[:, None], root / scale[:, None]
        with np.errstate(all="ignore"):
            if self.state is not None and _forecast_fades(top, root, self.state[::-1] / scale):
                return True
        companion = np.eye(d * self.order, k=-d)
        companion[:d] = top
        return bool(np.abs(np.linalg.eigvals(companion)).max() < 1)

    def criteria(self, name: Literal["aic", "bic"]) -> Vector:
        """The information criterion of each order from 1 to this model's, on the same equations."""
        d, m, n = self.n_signals, self.order, self.n_equations
        lags = self.factor.reshape(m + 1, d, -1)
        recent_first = np.concatenate([*lags[m - 1 :: -1], lags[m]])
        errors = np.asarray(np.linalg.qr(recent_first.T, mode="r"))[:, -d:]
        fits = [
            np.linalg.slogdet(errors[k * d :].T @ errors[k * d :] / n)[1] for k in range(1, m + 1)
        ]
        free = d * d * np.arange(1, m + 1) + d
        return np.array(fits) + free * (2 if name == "aic" else np.log(n)) / n


def _forecast_fades(top: Matrix, root: Matrix, state: Matrix) -> bool:
    """Whether the forecast from the window's end fades. That proves stability, and costs little.

    Let C be the companion matrix with this `top` block row, S the scatter of the window's states,
    and Q = root·rootᵀ that of the errors. Least squares leave S − CSCᵀ ≥ Q − uuᵀ, with u the last
    `state`. So a left eigenvector v with |λ| ≥ 1 has v*Qv ≤ |v*u|² ≤ |v*x|² for each forecast
    x = Cᵏu. But v follows from its first block, so |v*x| / √(v*Qv) is at most the sum of the norms
    of root⁻¹·top·x over the M shifts of x by a lag. If that sum falls below 1, there is no such v.
    """
    d, size = top.shape
    whitened, padded = lapack.dtrtri(root, lower=1)[0] @ top, np.zeros(2 * size)
    shifts = np.ndarray((len(state), size), float, padded, 0, (8 * d, 8))
    forecast, power = state.ravel(), _power(top, top)
    for squarings in range(_SQUARINGS + 1):
        if squarings:
            power = _power(top, power[-d:] @ power)
        if not np.vdot(power, power) < 1e12:  # rounding would decide
            break
        # The larger the model, the more steps cost as much as one squaring.
        for _ in range(1 if squarings else 1 + size // 24):
            for _ in range(_STEPS):
                forecast = power.dot(forecast)
            padded[size - d : -d] = forecast
            terms = shifts.copy() @ whitened.T
            if np.sqrt(np.vecdot(terms, terms)).sum() < 0.9:
                return True
    return False


def _power(top: Matrix, last: Matrix) -> Matrix:
    """The power of the companion matrix that has this `last` block row.

    Each block row is the one below it times the companion.
    """
    d, size = top.shape
    power = np.zeros((size, size))
    power[-d:] = last
    for at in range(size - d, 0, -d):
        above, below = power[at - d : at], power[at : at + d]
        above[:, :-d] = below[:, d:]
        blas.dgemm(1.0, top.T, below[:, :d].T, 1.0, above.T, overwrite_c=1)
    return power
