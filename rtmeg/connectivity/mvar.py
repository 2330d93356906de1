"""Least-squares MVAR models by the orthogonal recursion of Bagarinao et al.

The recursion orthogonalises x(n-1) ... x(n-M) in turn, which is a block Cholesky factorisation of
their covariance. Its N and α are the factor's diagonal and lower blocks (α negated), its B are
the last block row, and the last diagonal block factors the error covariance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import blas, lapack, solve_triangular

from rtmeg.errors import InputError
from rtmeg.types import Matrix, Vector

# Least share of a variable's power that others may leave unexplained. Below the first, the
# covariance has lost too many digits and the samples are factored instead; below the second,
# the signals are dependent.
_COVARIANCE_LIMIT = 1e-6
_DEPENDENT = 1e-22
_SQUARINGS = 14


@dataclass(frozen=True, eq=False)
class MvarModel:
    """A model with an intercept, held as the factor of the covariance of [x(n-M) ... x(n)]."""

    factor: Matrix
    n_signals: int
    n_equations: int

    @property
    def order(self) -> int:
        return len(self.factor) // self.n_signals - 1

    @cached_property
    def s(self) -> float:
        """Natural log determinant of the maximum-likelihood prediction-error covariance."""
        pivots = np.abs(self.factor.diagonal()[-self.n_signals :])
        return float(2 * np.log(pivots).sum() - self.n_signals * np.log(self.n_equations))

    @property
    def s_norm(self) -> float:
        """`s` with every signal scaled to unit variance: 0 for white, independent signals."""
        present = self.factor[-self.n_signals :]
        return self.s - float(np.log((present * present).sum(axis=1) / self.n_equations).sum())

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
        companion = np.eye(d * self.order, k=-d)
        companion[:d] = np.hstack(list(self.coefficients * scale / scale[:, None]))
        # A power with a norm below one proves it, at a fraction of the eigenvalues' cost.
        power = companion
        for _ in range(_SQUARINGS):
            power = power @ power
            if not 1 <= (size := np.vdot(power, power)) < 1e12:
                break
        return bool(size < 1 or np.abs(np.linalg.eigvals(companion)).max() < 1)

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


def fewest_samples(n_signals: int, order: int) -> int:
    """Below this the error covariance is singular."""
    return n_signals * (order + 1) + order + 1


def fit_mvar(data: Matrix, order: int) -> MvarModel:
    """The model of one window, (signals, n)."""
    data = np.asarray(data, dtype=float)
    if data.shape[1] < fewest_samples(len(data), order):
        raise InputError(
            f"An MVAR of {len(data)} signals at order {order} needs "
            f"{fewest_samples(len(data), order)} samples, not {data.shape[1]}."
        )
    model = SlidingMvar(order, data.shape[1]).fit(data, data.shape[1])
    if model is None:
        raise InputError("The signals are flat, dependent or not finite: no MVAR model fits them.")
    return model


class SlidingMvar:
    """Fits overlapping windows, computing the lagged products of each `hop` only once.

    Sums are rebuilt from those pieces for every window and never subtracted from, so that
    neither rounding nor a wild sample outlives the window it is in.
    """

    def __init__(self, order: int, hop: int) -> None:
        self.order, self.hop = order, hop
        self._pieces: dict[int, Matrix] = {}
        self._offset: Matrix | None = None

    def restart(self) -> None:
        self._pieces, self._offset = {}, None

    def fit(self, window: Matrix, stop: int) -> MvarModel | None:
        """The model of (signals, n) samples that end before index `stop`; None if there is none."""
        d, n = window.shape
        if n < fewest_samples(d, self.order):
            return None
        with np.errstate(all="ignore"):
            scatter, drifted = self._scatter(window, stop)
            if drifted:
                self.restart()
                scatter, _ = self._scatter(window, stop)
            power = scatter.diagonal().copy()
            if not np.isfinite(power).all():
                self.restart()
                return None
            factor, failed = lapack.dpotrf(scatter, lower=1, overwrite_a=1)
            if failed or not (factor.diagonal() ** 2 > _COVARIANCE_LIMIT * power).all():
                factor = self._factor_samples(window)
                if not (factor.diagonal() ** 2 > _DEPENDENT * np.abs(power)).all():
                    return None
        return MvarModel(factor, d, n - self.order)

    def _scatter(self, window: Matrix, stop: int) -> tuple[Matrix, bool]:
        """Lower triangle of the centred scatter matrix, and whether the offset is outdated.

        The window padded with zeros has a block-Toeplitz scatter matrix. The 2M rows that reach
        into the padding and the mean are then taken out, as one low-rank update.
        """
        (d, n), m = window.shape, self.order
        if self._offset is None:
            self._offset = window.mean(axis=1, keepdims=True)
        sums = self._lagged_sums(window, stop, self._offset)
        products, total = sums[:d].reshape(d, m + 1, d), sums[d].reshape(m + 1, d)[-1]
        scatter = np.empty((d * (m + 1), d * (m + 1)), order="F")
        strip = products[:, ::-1].transpose(1, 0, 2).reshape(-1, d)
        for block in range(m + 1):
            scatter[block * d :, block * d : (block + 1) * d] = strip[: (m + 1 - block) * d]
        padding = np.zeros((m, d))
        ends = [window[:, :m] - self._offset, window[:, n - m :] - self._offset]
        edges = np.vstack(
            [
                _lagged(np.vstack([padding, ends[0].T]), m),
                _lagged(np.vstack([ends[1].T, padding]), m),
            ]
        )
        mean = (np.tile(total, m + 1) - edges.sum(axis=0)) / np.sqrt(n - m)
        removed = np.vstack([edges, mean]).T
        scatter = blas.dsyrk(-1.0, removed, beta=1.0, c=scatter, lower=1, overwrite_c=1)
        return scatter, bool((mean * mean > 10 * scatter.diagonal()).any())

    def _lagged_sums(self, window: Matrix, stop: int, offset: Matrix) -> Matrix:
        """Sums over the window of [x(t), 1] times [x(t-M) ... x(t)], with zeros before it."""
        (d, n), m, hop = window.shape, self.order, self.hop

        def piece(first: int, last: int) -> Matrix:
            samples = np.zeros((last - first + m, d))
            known = window[:, max(0, first - m) : last] - offset
            samples[len(samples) - known.shape[1] :] = known.T
            present = np.ones((last - first, d + 1))
            present[:, :d] = samples[m:]
            return present.T @ np.ascontiguousarray(_lagged(samples, m))

        count = (n - m) // hop
        sums = piece(0, n - count * hop)
        pieces = {}
        for back in range(0, count * hop, hop):
            known = self._pieces.get(stop - back)
            pieces[stop - back] = piece(n - back - hop, n - back) if known is None else known
            sums += pieces[stop - back]
        self._pieces = pieces
        return sums

    def _factor_samples(self, window: Matrix) -> Matrix:
        rows = _lagged(np.ascontiguousarray(window.T), self.order)
        return np.transpose(np.linalg.qr(rows - rows.mean(axis=0), mode="r"))


def _lagged(samples: Matrix, order: int) -> Matrix:
    """Rows [x(t-M) ... x(t)] as a view of C-ordered (n, signals) samples."""
    samples = np.ascontiguousarray(samples)
    n, d = samples.shape
    return as_strided(samples, (n - order, d * (order + 1)), (8 * d, 8), writeable=False)
