"""Least-squares MVAR models by the orthogonal recursion of Bagarinao et al.

The recursion orthogonalises x(n-1) ... x(n-M) in turn, which is a block Cholesky factorisation of
their covariance. Its N and α are the factor's diagonal and lower blocks (α negated), its B are
the last block row, and the last diagonal block factors the error covariance.
"""

from math import isfinite
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtmeg.analyses.mvar.model import MvarModel
from rtmeg.errors import InputError
from rtmeg.types import Matrix, Vector

if TYPE_CHECKING:
    from rtmeg.analyses.mvar.pieces import Pieces

# Least share of a variable's power that others may leave unexplained. Below the first, the
# covariance has lost too many digits and the samples are factored instead; below the second,
# the signals are dependent.
_COVARIANCE_LIMIT = 1e-6
_DEPENDENT = 1e-22
# Up to this many products per new sample and numbers per window, each window is fitted afresh.
# That takes under 1 % of a core at 1 kHz, and spares the process the compiler's memory.
_LIGHT_WORK, _LIGHT_SIZE = 100_000, 200_000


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
    """Fits windows that are `hop` samples apart. Large ones share the work of their overlap."""

    def __init__(self, order: int, hop: int) -> None:
        self.order, self.hop = order, hop
        self._pieces: Pieces | None = None

    def restart(self) -> None:
        if self._pieces:
            self._pieces.restart()

    def prepare(self, n_signals: int, n: int) -> "Pieces | None":
        """Compile what windows of this shape need, if they need anything."""
        size = n_signals * (self.order + 1)
        if n * size <= _LIGHT_SIZE and n * size**2 <= _LIGHT_WORK * min(self.hop, n):
            return None
        if self._pieces is None:
            from rtmeg.analyses.mvar.pieces import Pieces

            self._pieces = Pieces(self.order, self.hop)
        return self._pieces

    def fit(self, window: Matrix, stop: int) -> MvarModel | None:
        """The model of (signals, n) samples that end before index `stop`; None if there is none."""
        (d, n), m, rows = window.shape, self.order, window.T
        if n < fewest_samples(d, m):
            return None
        pieces = self.prepare(d, n)
        factor, power, state, share = pieces.factor(rows, stop) if pieces else _afresh(rows, m)
        if not share > _COVARIANCE_LIMIT:
            with np.errstate(all="ignore"):
                lagged = _centred(rows, m)[0]
                power = np.vecdot(lagged.T, lagged.T)
                if not isfinite(power.sum()):
                    self.restart()
                    return None
                factor = np.transpose(np.linalg.qr(lagged, mode="r"))
                if not (factor.diagonal() ** 2 > _DEPENDENT * power).all():
                    return None
        return MvarModel(factor, d, n - m, power[-d:], state)


def _centred(rows: Matrix, m: int) -> tuple[Matrix, Vector]:
    """[x(n-M) ... x(n)] for each equation less their means, and those means."""
    d = rows.shape[1]
    lagged = sliding_window_view(rows.ravel(), (m + 1) * d)[::d]
    means = lagged.mean(axis=0)
    return lagged - means, means


def _afresh(rows: Matrix, m: int) -> tuple[Matrix, Vector, Matrix, float]:
    """What `Pieces.factor` gives, from the samples alone."""
    with np.errstate(all="ignore"):
        lagged, means = _centred(rows, m)
        scatter, state = lagged.T @ lagged, rows[-m:] - means.reshape(m + 1, -1)[:m]
        try:
            factor = np.linalg.cholesky(scatter)
        except np.linalg.LinAlgError:
            factor = np.zeros_like(scatter)
        power = scatter.diagonal()
        return factor, power, state, (factor.diagonal() ** 2 / power).min()
