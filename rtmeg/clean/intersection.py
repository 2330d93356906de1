"""The algebra of the temporal extension, in slices that each fit into the pause after a block."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, eigh, lapack

from rtmeg.sensors.operator import Factor
from rtmeg.stream.sliced import Sliced
from rtmeg.types import Indices, Matrix, Vector

# A slice of a product has about this many multiplications, but enough samples to be efficient.
_SLICE, _FEWEST_SAMPLES = 25_000_000, 200
# Covariances are made definite at the level of rounding, since earlier steps may lower the rank.
_LOAD = 1e-15


class Product:
    """The sum of the outer products of some samples' `rows`, as they come.

    The samples are summed in sets of a fixed size, so it does not matter when `fold` is called.
    """

    def __init__(self, rows: slice | Indices, channels: int) -> None:
        self._rows, self._channels = rows, channels
        self._size = max(_FEWEST_SAMPLES, 2 * _SLICE // channels**2)
        self._pieces: deque[Matrix] = deque()
        self._sum: Matrix | None = None
        self.count = self._folded = 0

    def add(self, data: Matrix) -> None:
        self._pieces.append(data)
        self.count += data.shape[1]

    @property
    def has_set(self) -> bool:
        return self.count - self._folded >= self._size

    def fold(self) -> None:
        """Sum the next set, or what there is of it."""
        parts, wanted = [], min(self._size, self.count - self._folded)
        self._folded += wanted
        while wanted:
            piece = self._pieces.popleft()
            if piece.shape[1] > wanted:
                self._pieces.appendleft(piece[:, wanted:])
                piece = piece[:, :wanted]
            parts.append(piece)
            wanted -= piece.shape[1]
        if self._sum is None:
            self._sum = np.zeros((self._channels, self._channels), order="F")
        data = np.concatenate(parts, axis=1)[self._rows]
        self._sum = blas.dsyrk(1.0, data.T, 1.0, self._sum, trans=1, overwrite_c=1)

    def triangle(self) -> Sliced[Matrix]:
        """The lower triangle of the whole sum, with zeros above it."""
        while self._folded < self.count:
            self.fold()
            yield
        assert self._sum is not None
        return self._sum.T


@dataclass(frozen=True, eq=False)
class Split:
    """How the good channels, `factor.cols`, divide into an internal part and a residual.

    `factor.right` gives the internal coordinates, and the residual is all that is blind to the
    `model` fields (channels, terms). Both should be well conditioned once the channels are
    multiplied by their `weights`.
    """

    factor: Factor
    model: Matrix
    weights: Vector

    @property
    def has_residual(self) -> bool:
        return len(self.model) > self.model.shape[1]

    @cached_property
    def _cancelling(self) -> tuple[Indices, Indices, Matrix]:
        """The residual as most channels, each less a mix of the few that determine the model best.

        That takes far fewer multiplications than an orthonormal basis of it does.
        """
        order = lapack.dgeqp3((self.model * self.weights[:, None]).T)[1] - 1
        few, most = (np.sort(part) for part in np.split(order, [self.model.shape[1]]))
        return most, few, np.linalg.solve(self.model[few].T, self.model[most].T).T

    @cached_property
    def _metric(self) -> tuple[Matrix, Matrix]:
        """The residual's covariance for weighted channels of unit white noise, and its inverse."""
        most, few, mix = self._cancelling
        mix, units = mix / self.weights[few], self.weights[most] ** 2
        scaled = mix * units[:, None]
        inverse = scaled @ np.linalg.inv(np.eye(len(few)) + mix.T @ scaled) @ scaled.T
        return np.diag(1 / units) + mix @ mix.T, np.diag(units) - inverse

    def residual(self, fields: Matrix) -> Matrix:
        """The residual's coordinates of `fields` (channels, n)."""
        most, few, mix = self._cancelling
        out = fields[most]
        out -= mix @ fields[few]
        return out

    def shared_waveforms(self, covariance: Matrix, correlation: float) -> Sliced[Matrix]:
        """Weights on the channels, (waveforms, channels), for what the two parts have in common.

        They combine the residual only, and the waveforms are uncorrelated and of unit power.
        """
        internal, (most, few, mix) = self.factor.right, self._cancelling
        towards_internal = covariance @ internal.T
        own, shared = internal @ towards_internal, self.residual(towards_internal)
        yield
        among, (white, inverse) = self.residual(self.residual(covariance).T), self._metric
        among += _LOAD * np.vdot(among, inverse) * white
        own += _LOAD * np.trace(own) * np.eye(len(own))
        yield
        predicted, weights_for = _regression(among, shared)
        squared, directions = eigh(
            predicted, own, subset_by_value=(correlation**2, np.inf), check_finite=False
        )
        mixes = (weights_for(directions) / np.sqrt(squared)).T
        waveforms = np.empty((len(mixes), len(covariance)))
        waveforms[:, most], waveforms[:, few] = mixes, -mixes @ mix
        return waveforms


def _regression(among: Matrix, shared: Matrix) -> tuple[Matrix, Callable[[Matrix], Matrix]]:
    """Predict some signals from others, which have the covariance `among` and `shared` with them.

    Returns the prediction's covariance, and what gives the weights that predict a mix of the signals.
    """
    root, failed = lapack.dpotrf(among.T, lower=1, clean=0)
    if failed:  # the rounding of a strong field can leave a covariance indefinite
        weights = np.linalg.solve(among, shared)
        return shared.T @ weights, lambda mixes: weights @ mixes
    white = blas.dtrsm(1.0, root, shared.T, side=1, lower=1, trans_a=1)
    return white @ white.T, lambda mixes: blas.dtrsm(1.0, root, white.T @ mixes, lower=1, trans_a=1)
