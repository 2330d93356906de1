"""The power of a short window above the brain's rhythms, without the mains and the trained bands."""

from collections.abc import Sequence
from math import sqrt

import numpy as np
from scipy.linalg import eigh, toeplitz

from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix, Vector

_RHYTHMS, _TOP, _LOWEST_LOWPASS = 45.0, 200.0, 35.0  # Hz
_STOP = 1e6  # power by which rhythms, the mains and the trained bands are kept out
_FAINTEST = 1e-4  # the share of power that a low-pass must leave for a frequency to be used
_FEWEST_SHAPES = 4
_RAISED, _CHANCE = 2.5, 5.0  # times the usual power; standard deviations that noise does not reach


class FastBand:
    """Measures with `count` waveforms of `n` samples, which form a lower and an upper half.

    Noise alone does not reach `limit` times its usual power. Rhythms add at most `leak` times theirs.
    """

    def __init__(
        self, array: SensorArray, n: int, mains: float, spared: Sequence[Sequence[float]]
    ) -> None:
        sfreq, lowpass = array.sfreq, array.lowpass or np.inf
        freqs = np.linspace(0, sfreq / 2, round(25 * sfreq) + 1)
        top = max([_TOP, *(band[1] + 100 for band in spared)])
        # A low-pass weakens muscle and noise alike, so both can be seen some way beyond it.
        passed = np.ones(len(freqs))
        if lowpass < sfreq / 2:
            passed /= 1 + (np.tan(np.pi * freqs / sfreq) / np.tan(np.pi * lowpass / sfreq)) ** 8

        def covariance(spectrum: Vector) -> Matrix:
            return toeplitz(np.fft.irfft(passed * spectrum)[:n])

        stopped = (freqs < _RHYTHMS) | (
            np.abs(freqs - mains * (freqs / mains).round()) < freqs / 500
        )
        for low, high in spared:
            stopped |= (low <= freqs) & (freqs <= high)
        unwanted = _STOP * stopped * np.where(freqs < 2, 100, 1) + 100 * (freqs > top + 20)
        gains, shapes = eigh(covariance(np.ones(1)), covariance(unwanted) + _FAINTEST * np.eye(n))
        shapes = shapes[:, gains > 1] / np.sqrt(gains[gains > 1])
        self.count = shapes.shape[1]
        self.sees_muscle = self.count >= _FEWEST_SHAPES and lowpass >= _LOWEST_LOWPASS
        if self.sees_muscle:
            # Turned so that the upper half hears least of the lowest third of the band.
            heard = np.cumsum(
                passed * (np.abs(np.fft.rfft(shapes.T, 2 * len(freqs) - 2)) ** 2).sum(0)
            )
            shapes = shapes @ eigh(-shapes.T @ covariance(heard < heard[-1] / 3) @ shapes)[1]
        elif self.count < _FEWEST_SHAPES:  # any roughness is at least a sign of life
            shapes = np.diff(np.eye(n), 4)
        self._shapes = shapes - shapes.mean(axis=0)
        upper = np.arange(shapes.shape[1]) >= shapes.shape[1] / 2
        self._halves = np.column_stack([~upper / (~upper).sum(), upper / upper.sum()])
        tones = np.exp(2j * np.pi * np.outer(np.arange(1, 31), np.arange(n) / sfreq))
        self.leak = (np.abs(tones @ self._shapes) ** 2 @ self._halves).max(axis=0)
        # The chi-squared quantile in the cube-root approximation, over the halves' geometric mean.
        count = max(self.count, _FEWEST_SHAPES)
        chance = (1 - 2 / (9 * count) + _CHANCE * sqrt(2 / (9 * count))) ** 3 / (1 - 2 / count)
        self.limit = max(_RAISED, chance)

    def power(self, samples: Matrix) -> Matrix:
        """(signals, 2): for each half, the variance of the white noise that would fill it as much."""
        return (samples @ self._shapes) ** 2 @ self._halves
