"""Least-squares MVAR models by the orthogonal recursion of Bagarinao et al.

The recursion orthogonalises x(n-1) ... x(n-M) in turn, which is a block Cholesky factorisation of
their covariance. Its N and α are the factor's diagonal and lower blocks (α negated), its B are
the last block row, and the last diagonal block factors the error covariance.
"""

from math import isfinite

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from rtmeg.analyses.mvar.model import MvarModel
from rtmeg.errors import InputError
from rtmeg.kernels import kernel
from rtmeg.types import Matrix, Vector

# Least share of a variable's power that others may leave unexplained. Below the first, the
# covariance has lost too many digits and the samples are factored instead; below the second,
# the signals are dependent.
_COVARIANCE_LIMIT = 1e-6
_DEPENDENT = 1e-22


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
        self._pieces: dict[int, tuple[Matrix, Matrix]] = {}
        self._offset: Vector | None = None

    def restart(self) -> None:
        self._pieces, self._offset = {}, None

    def fit(self, window: Matrix, stop: int) -> MvarModel | None:
        """The model of (signals, n) samples that end before index `stop`; None if there is none."""
        window = np.asfortranarray(window)  # so that one compiled version serves every caller
        d, n = window.shape
        if n < fewest_samples(d, self.order):
            return None
        with np.errstate(all="ignore"):
            scatter, drifted = self._scatter(window, stop)
            if drifted:
                self.restart()
                scatter, _ = self._scatter(window, stop)
            power = scatter.diagonal().copy()
            if not isfinite(power.sum()):
                self.restart()
                return None
            factor, failed = lapack.dpotrf(scatter, lower=1, clean=0, overwrite_a=1)
            if failed or not _pivots_exceed(factor, power, _COVARIANCE_LIMIT):
                factor = self._factor_samples(window)
                if not _pivots_exceed(np.asfortranarray(factor), power, _DEPENDENT):
                    return None
        return MvarModel(factor, d, n - self.order, power[-d:])

    def _scatter(self, window: Matrix, stop: int) -> tuple[Matrix, bool]:
        """Lower triangle of the centred scatter matrix, and whether the offset is outdated."""
        (d, n), m, hop = window.shape, self.order, self.hop
        if self._offset is None:
            self._offset = window.mean(axis=1)
        offset = self._offset
        # The oldest equations are the end of an earlier hop, so each hop's end is kept too.
        count, odd = divmod(n - m, hop)
        pieces = {}
        for end in range(n, n - count * hop, -hop):
            piece = self._pieces.get(stop - n + end)
            if piece is None:
                last = _products(window.T, offset, m, end - odd, end)
                piece = last + _products(window.T, offset, m, end - hop, end - odd), last
            pieces[stop - n + end] = piece
        oldest = self._pieces.get(stop - count * hop)
        sums = oldest[1].copy() if oldest else _products(window.T, offset, m, m, m + odd)
        wholes = [whole for whole, _ in pieces.values()]
        while len(wholes) >= 3:
            _add_three(sums, wholes.pop(), wholes.pop(), wholes.pop())
        for whole in wholes:
            sums += whole
        self._pieces = pieces
        scatter = np.empty((d * (m + 1), d * (m + 1)))
        return scatter.T, _fill_scatter(sums, window.T, offset, scatter)

    def _factor_samples(self, window: Matrix) -> Matrix:
        rows = sliding_window_view(window.T, self.order + 1, axis=0).transpose(0, 2, 1)
        rows = rows.reshape(len(rows), -1)
        return np.transpose(np.linalg.qr(rows - rows.mean(axis=0), mode="r"))


@kernel
def _products(rows: Matrix, offset: Vector, m: int, first: int, last: int) -> Matrix:
    """Sums over these rows of x(t-M) ... x(t), (M + 1, signals + 1, signals).

    For each lag come its products with x(t), and then its own sum.
    """
    d, n = rows.shape[1], last - first
    samples, sums = np.empty((n + m, d)), np.zeros((m + 1, d + 1, d))
    ones = np.ones(n)
    for t in range(n + m):
        for c in range(d):
            samples[t, c] = rows[first - m + t, c] - offset[c]
    for lag in range(m + 1 if n else 0):
        np.dot(samples[lag : lag + n].T, samples[m:], sums[lag, :d])
        np.dot(ones, samples[lag : lag + n], sums[lag, d])
    return sums


@kernel
def _fill_scatter(sums: Matrix, rows: Matrix, offset: Vector, out: Matrix) -> bool:
    """Make `out` the scatter matrix's upper triangle; return whether the means outweigh the spread.

    `sums` give its last block column. One lag further back, the same products run over samples that
    begin one earlier and end one earlier: they gain the window's first M and lose its last.
    """
    lags, _, d = sums.shape
    size, past, drifted = lags * d, (lags - 1) * d, False
    count, means, first, final = (
        len(rows) - lags + 1,
        np.empty(size),
        np.empty(past),
        np.empty(past),
    )
    for a in range(past):
        first[a] = rows[a // d, a % d] - offset[a % d]
        final[a] = rows[count + a // d, a % d] - offset[a % d]
    for a in range(size):
        means[a] = sums[a // d, d, a % d] / count
    for a in range(size - 1, -1, -1):
        row, total = out[a], count * means[a]
        present, products, mean = row[past:], sums[a // d, a % d], means[past:]
        for c in range(d):
            present[c] = products[c] - total * mean[c]
        if a < past:
            own, later, later_total = row[a:past], out[a + d, a + d :], count * means[a + d]
            gained, lost, mean, later_mean = first[a:], final[a:], means[a:], means[a + d :]
            gain, loss = first[a], final[a]
            for c in range(len(own)):
                change = gain * gained[c] - loss * lost[c]
                own[c] = later[c] + change + later_total * later_mean[c] - total * mean[c]
        for c in range(a):
            row[c] = 0.0
        drifted |= total * means[a] > 10 * row[a]
    return drifted


@kernel
def _add_three(total: Matrix, first: Matrix, second: Matrix, third: Matrix) -> None:
    """In one pass over `total`, since these sums are bound by memory."""
    out, a, b, c = total.reshape(-1), first.reshape(-1), second.reshape(-1), third.reshape(-1)
    for i in range(len(out)):
        out[i] += a[i] + b[i] + c[i]


@kernel
def _pivots_exceed(factor: Matrix, power: Vector, share: float) -> bool:
    fine = True
    for i in range(len(power)):
        fine &= factor[i, i] ** 2 > share * abs(power[i])
    return fine
