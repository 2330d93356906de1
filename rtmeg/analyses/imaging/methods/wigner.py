"""The pseudo Wigner–Ville distribution of many channels, and its regions.

A plane is (samples, bins), with bin `j` at `j / (2 bins)` cycles per sample.
"""

import numpy as np
from scipy import ndimage

from rtmeg.types import Matrix

_CORE, _SKIRT = 0.5, 0.15  # of a region's peak
_RHYTHMS, _WIDEST_RHYTHM = 5, 12  # how many, and in bins
_WEAKEST = 0.02  # of the first region's


def analytic(data: Matrix) -> Matrix:
    """The analytic signal of each row, without its mean."""
    n = data.shape[1]
    spectrum = np.fft.rfft(data - data.mean(axis=1, keepdims=True), 2 * n)
    return np.fft.ifft(2 * spectrum, 2 * n)[:, :n].astype(np.complex64)


class Plane:
    """For windows of `n` samples. The lag window is a Hann window of half their length."""

    def __init__(self, n: int) -> None:
        self.n, most = n, max(2, n // 8)
        self.bins = 4 * most
        times, lags = np.meshgrid(np.arange(n), np.arange(-most, most + 1), indexing="ij")
        inside = (np.abs(lags) <= times) & (np.abs(lags) < n - times)
        self._times, self._lags = times[inside], lags[inside]
        self._pairs = self._times + self._lags, self._times - self._lags
        self._taper = np.cos(0.5 * np.pi * self._lags / (most + 1)) ** 2

    def power(self, signal: Matrix) -> Matrix:
        """The distribution summed over channels."""
        products = np.zeros((self.n, self.bins), np.complex64)
        products[self._times, self._lags] = self._taper * (signal.T @ signal.conj())[self._pairs]
        return np.fft.fft(products).real

    def covariance(self, signal: Matrix, region: Matrix) -> Matrix:
        """The real part of the spatial distribution, summed over a region and scaled as a covariance."""
        weights = np.zeros((self.n, self.n), np.complex64)
        weights[self._pairs] = self._taper * np.fft.fft(region)[self._times, self._lags]
        # Lags pair even samples with even ones, and odd with odd.
        halves = [np.ascontiguousarray(signal[:, first::2]) for first in (0, 1)]
        weighted = [half @ weights[i::2, i::2].copy() for i, half in enumerate(halves)]
        # Read as real numbers, two rows multiply to the real part of their Hermitian product.
        left, right = (np.hstack(parts).view(np.float32) for parts in (weighted, halves))
        return left @ right.T / (2 * self.n * self.bins)

    def box(self, start: float, stop: float, low: float, high: float) -> Matrix:
        """A region given in samples and cycles per sample, at least one cell in size."""
        region = np.zeros((self.n, self.bins), dtype=bool)
        first, lowest = (
            min(round(start), self.n - 1),
            min(round(2 * self.bins * low), self.bins - 1),
        )
        region[first : round(stop) + 1, lowest : round(2 * self.bins * high) + 1] = True
        return region

    def regions(self, signal: Matrix, count: int) -> list[Matrix]:
        """The cores of the strongest components, and the bands of the strongest lasting rhythms.

        Smoothing cancels cross-terms. A weak rhythm shows only in the mean over time.
        """
        power = self.power(signal)
        smooth = ndimage.gaussian_filter(power, (self.n / 80, 3.0), truncate=2.5)
        bands = [
            band for band in _cores(power.mean(axis=0), _RHYTHMS) if band.sum() <= _WIDEST_RHYTHM
        ]
        return _cores(smooth, count) + [np.broadcast_to(band, power.shape) for band in bands]


def _cores(power: Matrix, count: int) -> list[Matrix]:
    """Masks around the highest peaks."""
    power = power - np.median(power)
    found: list[Matrix] = []
    weakest = _WEAKEST * power.max()
    while len(found) < count and power.max() > weakest:
        peak = np.unravel_index(power.argmax(), power.shape)
        core, skirt = (ndimage.label(power > share * power[peak])[0] for share in (_CORE, _SKIRT))
        found.append(core == core[peak])
        # Other components' cores may share this one's skirt, and stay to be found.
        power[(skirt == skirt[peak]) & ((core == 0) | found[-1])] = 0
    return found
