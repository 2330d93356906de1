"""The linearly constrained minimum-variance beamformer."""

import numpy as np

from rtmeg.analyses.imaging.methods.common import (
    Estimate,
    Method,
    Model,
    audible_axes,
    gram,
    largest_ratio,
    orthonormal,
    peaks,
)
from rtmeg.types import Matrix


class Lcmv(Method):
    """Filters of unit noise gain along each source's most powerful direction.

    The covariance is that of all samples given; the map is the output's RMS over the last `recent`.
    """

    def __init__(self, loading: float, recent: int, count: int) -> None:
        self.loading, self.recent, self.count = loading, recent, count

    def prepare(self, model: Model) -> None:
        self._space, self._n_channels = model.space, len(model.good)
        # MEG is all but blind to one direction, along which the filter would amplify noise.
        self._bases = orthonormal(model.lead, audible_axes(model.kinds[model.good]))[0]

    def __call__(self, data: Matrix, sample: int = 0) -> Estimate:
        power, directions = np.linalg.eigh(np.cov(data))
        inverse = 1 / (np.maximum(power, 0) + self.loading * power.sum() / self._n_channels)
        shape = self._bases.shape
        filters = (self._bases.reshape(-1, shape[2]) @ (directions * inverse)).reshape(shape)
        mix = largest_ratio((filters / inverse) @ filters.transpose(0, 2, 1), gram(filters))[1]
        recent = data[:, -self.recent :]
        root = np.linalg.qr(recent.T @ directions, mode="r") / np.sqrt(recent.shape[1])
        values = np.linalg.norm(np.einsum("nk,nkr->nr", mix, filters) @ root.T, axis=1)
        return Estimate(values, peaks(self._space, values, self.count))
