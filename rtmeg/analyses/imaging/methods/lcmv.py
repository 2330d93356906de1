"""The linearly constrained minimum-variance beamformer."""

import numpy as np
from scipy.linalg import lapack

from rtmeg.analyses.imaging.methods.common import (
    Estimate,
    Method,
    Model,
    audible_axes,
    orthonormal,
    peaks,
)
from rtmeg.analyses.imaging.methods.ratios import solve_ratios
from rtmeg.kernels import kernel
from rtmeg.stream.tiles import HIGH, WIDE, add_tile
from rtmeg.types import Matrix, Vector

# The loading bounds the covariance's condition. From here up, single precision carries the filters.
_SINGLE_FROM = 0.05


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
        dtype = np.dtype(np.float32 if self.loading >= _SINGLE_FROM else float)
        (n, k, rank), wide = bases.shape, WIDE * 8 // dtype.itemsize
        bases = np.pad(bases.astype(dtype), ((0, -n % wide), (0, 0), (0, -rank % HIGH)))
        self._strips = bases.reshape(-1, wide, *bases.shape[1:]).transpose(0, 2, 3, 1).copy()
        self._axes, spare = tuple(range(k)), self._panels(np.eye(rank))
        _powers(self._strips[:0], spare, spare, spare, self._axes)  # compiles it before any sample

    def _panels(self, matrix: Matrix) -> Matrix:
        """The rows in groups as high as a tile, each transposed."""
        padded = np.pad(matrix.astype(self._strips.dtype), [(0, -n % HIGH) for n in matrix.shape])
        return padded.reshape(-1, HIGH, padded.shape[1]).transpose(0, 2, 1).copy()

    def __call__(self, data: Matrix, sample: int = 0) -> Estimate:
        assert 0 <= self._strips.shape[2] - len(data) < HIGH  # the tiles check no index
        centred = data - data.mean(axis=1, keepdims=True)
        covariance = centred @ centred.T
        covariance /= covariance.trace()
        covariance[np.diag_indices(len(data))] += self.loading / self._n_channels
        # With `whiten` the inverse of its Cholesky factor, a filter is whitenᵀ · whiten · pattern.
        whiten = lapack.dtrtri(np.linalg.cholesky(covariance), lower=1)[0]
        recent = data[:, -self.recent :]
        size = np.linalg.norm(recent) or 1.0
        root = np.asarray(np.linalg.qr((whiten @ recent).T / size, mode="r"))
        powers = _powers(self._strips, *map(self._panels, (whiten, whiten.T, root)), self._axes)
        values = np.sqrt(powers[: len(self._space)] / recent.shape[1]) * size
        return Estimate(values, peaks(self._space, values, self.count))


@kernel
def _powers(
    strips: Matrix, whiten: Matrix, back: Matrix, root: Matrix, axes: tuple[int, ...]
) -> Vector:
    """Each filter's output power. A strip, (axes, rank, sources), stays in the cache throughout."""
    k, (n, _, rank, wide) = len(axes), strips.shape
    half, filters = np.empty((k, rank, wide), strips.dtype), np.empty((k, rank, wide), strips.dtype)
    chosen, output = np.empty_like(half[0]), np.empty((1, len(root) * HIGH, wide), strips.dtype)
    values, mix, weights = np.empty(wide), np.empty((wide, k)), np.empty(wide, strips.dtype)
    powers = np.empty(n * wide)
    for strip in range(n):
        for a in range(k):
            _triangular(whiten, strips[strip, a], half[a], True)
            _triangular(back, half[a], filters[a], False)
        solve_ratios(_products(half), _products(filters), values, mix, axes)
        for a in range(k):
            for s in range(wide):
                weights[s] = mix[s, a]
            for r in range(rank):
                for s in range(wide):
                    part = weights[s] * half[a, r, s]
                    chosen[r, s] = chosen[r, s] + part if a else part
        _triangular(root, chosen, output[0], False)
        squares = _products(output)
        for s in range(wide):
            powers[strip * wide + s] = squares[s, 0, 0]
    return powers


@kernel
def _triangular(panels: Matrix, columns: Matrix, out: Matrix, lower: bool) -> None:
    """Make `out` the product of a lower or upper triangular matrix with `columns`."""
    flat = out.reshape(-1)
    for i in range(len(flat)):
        flat[i] = 0
    for group in range(len(panels)):
        row = group * HIGH
        first, count = (0, row + HIGH) if lower else (row, len(columns) - row)
        add_tile(out, panels[group, first:], columns[first:], row, 0, 0, count)


@kernel
def _products(patterns: Matrix) -> Matrix:
    """The products of each source's patterns with one another, (sources, axes, axes).

    Always in double precision, since a filter's gain can differ 10⁴-fold between two axes.
    """
    k, rank, wide = patterns.shape
    out, totals = np.empty((wide, k, k)), np.empty(HIGH * wide)
    for i in range(k):
        for j in range(i + 1):
            left, right = patterns[i].reshape(-1, len(totals)), patterns[j].reshape(-1, len(totals))
            totals[:] = 0.0
            for r in range(rank // HIGH):  # several rows at a time make a loop worth vectorising
                for c in range(len(totals)):
                    totals[c] += np.float64(left[r, c]) * np.float64(right[r, c])
            for s in range(wide):
                total = 0.0
                for c in range(s, len(totals), wide):
                    total += totals[c]
                out[s, i, j] = out[s, j, i] = total
    return out
