"""The pseudo Wigner–Ville distribution of many channels, and its regions.

A plane is (samples, bins), with bin `j` at `j / (2 bins)` cycles per sample.
"""

import numpy as np
from scipy import fft, ndimage

from rtmeg.types import Matrix

_CORE, _SKIRT = 0.5, 0.15  # of a region's peak
_RHYTHMS, _WIDEST_RHYTHM = 5, 12  # how many, and in bins
_WEAKEST = 0.02  # of the first region's


def analytic(data: Matrix) -> Matrix:
    """The analytic signal of each row, without its mean."""
    n = data.shape[1]
    spectrum = fft.rfft(data - data.mean(axis=1, keepdims=True), 2 * n)
    return fft.ifft(2 * spectrum, 2 * n)[:, :n].astype(np.complex64)


class Plane:
    """For windows of `n` samples. The lag window is a Hann window of half their length."""

    def __init__(self, n: int) -> None:
        self.n, most = n, max(2, n // 8)
        self.bins = 4 * most
        times, lags = np.meshgrid(np.arange(n), np.arange(-most, most + 1), indexing="ij")
        inside = (np.abs(lags) <= times) & (np.abs(lags) < n - times)
        times, lags = times[inside], lags[inside]
        self._cells = times * self.bins + lags % self.bins
        self._pairs = times + lags, times - lags
        self._taper = np.cos(0.5 * np.pi * lags / (most + 1)) ** 2

    def power(self, signal: Matrix) -> Matrix:
        """The distribution summed over channels."""
        products = np.zeros((self.n, self.bins), np.complex64)
        products.ravel()[self._cells] = self._taper * (signal.T @ signal.conj())[self._pairs]
        return fft.fft(products).real

    def covariances(self, signal: Matrix, regions: list[Matrix]) -> list[Matrix]:
        """The real part of the spatial distribution, summed over each region, as a covariance."""
        # Lags pair even samples with even ones, and odd with odd, so the even ones are put first.
        halves = slice((self.n + 1) // 2), slice((self.n + 1) // 2, None)
        place = np.arange(self.n) // 2 + np.arange(self.n) % 2 * halves[1].start
        ordered = signal.take(place.argsort(), 1)
        cells = self.n * place[self._pairs[0]] + place[self._pairs[1]]
        weights, weighted = np.zeros((self.n, self.n), np.complex64), np.empty_like(ordered)
        found, taper = [], (self._taper / (2 * self.n * self.bins)).astype(np.float32)
        for region in regions:
            weights.ravel()[cells] = taper * fft.fft(region.astype(np.float32)).take(self._cells)
            for half in halves:
                np.matmul(ordered[:, half], weights[half, half], out=weighted[:, half])
            # Read as real numbers, two rows multiply to the real part of their Hermitian product.
            found.append(weighted.view(np.float32) @ ordered.view(np.float32).T)
        return found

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
