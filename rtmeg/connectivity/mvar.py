"""Least-squares MVAR models by the orthogonal recursion of Bagarinao et al.

The recursion orthogonalises x(n-1) ... x(n-M) in turn, which is a block Cholesky factorisation of
their covariance. Its N and α are the factor's diagonal and lower blocks (α negated), its B are
the last block row, and the last diagonal block factors the error covariance.
"""

import numpy as np
from numba import njit
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from rtmeg.connectivity.model import MvarModel
from rtmeg.errors import InputError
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
        """Lower triangle of the centred scatter matrix, and whether the offset is outdated."""
        (d, n), m, hop = window.shape, self.order, self.hop
        if self._offset is None:
            self._offset = window.mean(axis=1, keepdims=True)
        # The oldest equations are the end of an earlier hop, so each hop's end is kept too.
        count, odd = divmod(n - m, hop)
        pieces = {}
        for end in range(n, n - count * hop, -hop):
            piece = self._pieces.get(stop - n + end)
            if piece is None:
                last = self._products(window, end - odd, end)
                piece = last + self._products(window, end - hop, end - odd), last
            pieces[stop - n + end] = piece
        oldest = self._pieces.get(stop - count * hop)
        sums = oldest[1].copy() if oldest else self._products(window, m, m + odd)
        for whole, _ in pieces.values():
            sums += whole
        self._pieces = pieces
        scatter = np.empty((d * (m + 1), d * (m + 1)))
        first, final = ((window[:, at : at + m] - self._offset).T.ravel() for at in (0, n - m))
        return scatter.T, _fill_scatter(sums, first, final, n - m, scatter)

    def _products(self, window: Matrix, first: int, last: int) -> Matrix:
        """Sums over these columns of x(t-M) ... x(t) times [x(t), 1], as (M + 1, signals, signals + 1)."""
        d, m = len(window), self.order
        samples = np.ones((last - first + m, d + 1))
        np.subtract(window[:, first - m : last], self._offset, out=samples[:, :d].T)  # type: ignore[arg-type]
        row = samples.strides[0]
        lags = np.ndarray((m + 1, d, last - first), float, samples, 0, (row, 8, row))
        return lags @ samples[m:]

    def _factor_samples(self, window: Matrix) -> Matrix:
        rows = sliding_window_view(window.T, self.order + 1, axis=0).transpose(0, 2, 1)
        rows = rows.reshape(len(rows), -1)
        return np.transpose(np.linalg.qr(rows - rows.mean(axis=0), mode="r"))


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _fill_scatter(sums: Matrix, first: Vector, final: Vector, count: int, out: Matrix) -> bool:
    """Fill the upper triangle of `out`; return whether the means outweigh the spread.

    `sums` give its last block column. One lag further back, the same products run over samples that
    begin one earlier and end one earlier: `first` and `final` are the window's M at either end.
    """
    lags, d, _ = sums.shape
    size, past, drifted = lags * d, (lags - 1) * d, False
    means = np.empty(size)
    for a in range(size):
        means[a] = sums[a // d, a % d, d] / count
    for a in range(size - 1, -1, -1):
        row, total = out[a], count * means[a]
        for c in range(d):
            row[past + c] = sums[a // d, a % d, c] - total * means[past + c]
        if a < past:
            own, later, later_total = row[a:past], out[a + d, a + d :], count * means[a + d]
            gained, lost, mean, later_mean = first[a:], final[a:], means[a:], means[a + d :]
            for c in range(len(own)):
                change = gained[0] * gained[c] - lost[0] * lost[c]
                own[c] = later[c] + change + later_total * later_mean[c] - total * mean[c]
        drifted |= total * means[a] > 10 * row[a]
    return drifted
