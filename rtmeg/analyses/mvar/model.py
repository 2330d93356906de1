"""A fitted MVAR model, and what derives from it."""

from dataclasses import dataclass
from functools import cached_property
from math import log
from typing import Literal

import numpy as np
from scipy.linalg import solve_triangular

from rtmeg.kernels import kernel
from rtmeg.types import Matrix, Vector

_SQUARINGS = 14


@dataclass(frozen=True, eq=False)
class MvarModel:
    """A model with an intercept, held as the factor of the covariance of [x(n-M) ... x(n)]."""

    factor: Matrix
    n_signals: int
    n_equations: int
    power: Vector  # each signal's sum of squares about its mean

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
        stacked = solve_triangular(past, present.T, lower=True, trans="T", check_finite=False)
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
        d, scale = self.n_signals, np.sqrt(self.noise.diagonal())
        top = np.hstack(list(self.coefficients * scale / scale[:, None]))
        if _powers_shrink(np.ascontiguousarray(top)):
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


@kernel
def _powers_shrink(top: Matrix) -> bool:
    """Whether a power of the companion matrix with this top block row has a norm below one.

    That proves stability at a fraction of the eigenvalues' cost. Each block row of a power is the
    one below it times the companion, so a square takes a whole product for its last row only.
    """
    d, size = top.shape
    power, square, head = np.empty((size, size)), np.empty((size, size)), np.empty((d, d))
    for step in range(_SQUARINGS):
        if step:
            np.dot(power[size - d :], power, square[size - d :])
        else:
            for i in range(d):
                for c in range(size):
                    square[size - d + i, c] = top[i, c]
        for at in range(size - d, 0, -d):
            for i in range(d):
                for c in range(d):
                    head[i, c] = square[at + i, c]
            np.dot(head, top, square[at - d : at])
            for i in range(d):
                above, below = square[at - d + i], square[at + i, d:]
                for c in range(len(below)):
                    above[c] += below[c]
        power, square = square, power
        norm = np.dot(power.reshape(-1), power.reshape(-1))
        if not 1 <= norm < 1e12:
            return norm < 1
    return False
