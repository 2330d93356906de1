"""The linearly constrained minimum-variance beamformer."""

import numpy as np
from scipy.linalg import get_blas_funcs, lapack

from rtmeg.analyses.imaging.methods.common import (
    Estimate,
    Method,
    Model,
    audible_axes,
    orthonormal,
    peaks,
)
from rtmeg.analyses.imaging.methods.ratios import largest_ratio, row_products
from rtmeg.types import Matrix

# The loading bounds the covariance's condition. From here up, single precision carries the filters.
_SINGLE_FROM = 0.05
_BATCH = 512  # sources whose filters stay in the cache from one product to the next


class Lcmv(Method):
    """Filters of unit noise gain along each source's most powerful direction.

    The covariance is that of all samples given; the map is the output's RMS over the last `recent`.
    """

    def __init__(self, loading: float, recent: int, count: int) -> None:
        self.loading, self.recent, self.count = loading, recent, count

    def prepare(self, model: Model) -> None:
        self._space, self._n_channels = model.space, len(model.good)
        # MEG is all but blind to one direction, along which the filter would amplify noise.
        bases = orthonormal(model.lead, audible_axes(model.kinds[model.good]))[0]
        self._bases = bases.astype(np.float32 if self.loading >= _SINGLE_FROM else float, order="C")
        products = row_products(self._bases[:1])
        largest_ratio(products, products)  # compiles the kernels before the first sample

    def __call__(self, data: Matrix, sample: int = 0) -> Estimate:
        (n, k, rank), dtype = self._bases.shape, self._bases.dtype
        centred = data - data.mean(axis=1, keepdims=True)
        covariance = centred @ centred.T
        covariance /= covariance.trace()
        covariance[np.diag_indices(rank)] += self.loading / self._n_channels
        # With `whiten` the inverse of its Cholesky factor, a filter is whitenᵀ · whiten · pattern.
        whiten = lapack.dtrtri(np.linalg.cholesky(covariance), lower=1)[0]
        recent = data[:, -self.recent :]
        size = np.linalg.norm(recent) or 1.0
        root = np.asarray(np.linalg.qr((whiten @ recent).T / size, mode="r"), dtype)
        whiten, values = whiten.astype(dtype, order="F"), np.empty(n)
        triangular = get_blas_funcs("trmm", dtype=dtype)
        for first in range(0, n, _BATCH):
            batch = slice(first, first + _BATCH)
            half = triangular(1.0, whiten, self._bases[batch].reshape(-1, rank).T, lower=1)
            filters = triangular(1.0, whiten, half, lower=1, trans_a=1).T.reshape(-1, k, rank)
            half = half.T.reshape(-1, k, rank)
            mix = largest_ratio(row_products(half), row_products(filters))[1]
            output = np.einsum("nk,nkr->nr", mix.astype(dtype), half) @ root.T
            values[batch] = np.einsum("nt,nt->n", output, output)
        values = np.sqrt(values / recent.shape[1]) * size
        return Estimate(values, peaks(self._space, values, self.count))
