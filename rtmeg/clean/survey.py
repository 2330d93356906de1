"""Measurements on some seconds of samples, by which cleaning is chosen and watched."""

import numpy as np

from rtmeg.types import Matrix, Vector

MAINS = (50.0, 60.0)
_HARMONICS = 8  # are always notched; higher ones only where they show
_HIGHEST = 32
_SEGMENT = 2.0  # seconds
_LINE = 3.0  # power over that of the surroundings, from which a line stands out
_LINE_WIDTH, _SURROUNDINGS = 0.6, (2.0, 6.0)  # Hz from the line


def power_spectrum(data: Matrix, sfreq: float, length: int) -> tuple[Vector, Matrix]:
    """Frequencies and each channel's power density, by Welch's method in segments of `length`."""
    length = min(length, data.shape[1])
    taper = np.hanning(length + 2)[1:-1] ** 2  # whose side lobes fall fast enough for drift
    starts = range(0, data.shape[1] - length + 1, max(1, length // 3))
    power = np.zeros((len(data), length // 2 + 1))
    for start in starts:
        segment = data[:, start : start + length]
        power += np.abs(np.fft.rfft((segment - segment.mean(axis=1, keepdims=True)) * taper)) ** 2
    return np.fft.rfftfreq(length, 1 / sfreq), 2 * power / (len(starts) * sfreq * taper @ taper)


def noise_floor(data: Matrix, sfreq: float, lowpass: float | None = None) -> float:
    """The amplitude density that the channels' mean power exceeds at half the frequencies."""
    freqs, power = power_spectrum(data, sfreq, 64)
    passed = freqs <= max(lowpass or sfreq, freqs[min(3, len(freqs) - 1)])
    return float(np.sqrt(np.median(power.mean(axis=0)[passed])))


class Lines:
    """The narrow lines in the spectrum of (channels, n) samples."""

    def __init__(self, data: Matrix, sfreq: float) -> None:
        self._sfreq = sfreq
        self._freqs, power = power_spectrum(data, sfreq, round(_SEGMENT * sfreq))
        usual = np.median(power, axis=1, keepdims=True)
        self._power = (power / np.where(usual > 0, usual, np.inf)).sum(axis=0)
        # Of few channels or a short stretch, the spectrum is too rough for small lines.
        averaged = min(len(data), 16) * max(1.0, data.shape[1] / (_SEGMENT * sfreq))
        self._threshold = _LINE + 12 / averaged

    def height(self, frequency: float) -> float:
        """The power at a frequency, or at its alias, over that of its surroundings."""
        coarse = max(1.0, 2 * self._freqs[1]) if len(self._freqs) > 1 else 1.0
        away = np.abs(self._freqs - self._alias(frequency)) / coarse
        on, beside = away <= _LINE_WIDTH, (away >= _SURROUNDINGS[0]) & (away <= _SURROUNDINGS[1])
        level = np.median(self._power[beside]) if beside.any() and on.any() else 0.0
        return float(self._power[on].max() / level) if level else 0.0

    def shows(self, frequency: float) -> bool:
        return self.height(frequency) > self._threshold

    def _alias(self, frequency: float) -> float:
        return abs(frequency - self._sfreq * round(frequency / self._sfreq))

    def mains(self, stated: float | None = None) -> float | None:
        """The mains frequency: the `stated` one, unless only the other shows."""

        def evidence(mains: float) -> float:
            # The fundamental and low harmonics, none of which the two systems share.
            lines = [k * mains for k in (1, 2, 3) if k == 1 or k * mains < self._sfreq / 2]
            lines = [
                line
                for line in lines
                if self._alias(line) > self._sfreq / 4 or line < self._sfreq / 2
            ]
            return sum(np.log(self.height(line)) for line in lines if self.shows(line))

        if stated and evidence(stated):
            return stated
        best = max(MAINS, key=evidence)
        return best if evidence(best) else stated

    def further_harmonics(self, mains: float) -> list[float]:
        """The lines that show beyond `harmonics`: higher ones, and the aliases of low ones."""
        usual = harmonics(mains, self._sfreq)
        found: list[float] = []
        for k in range(1, _HIGHEST + 1):
            line = self._alias(k * mains)
            real = line == k * mains or (k <= _HARMONICS and line > 0.6 * mains)
            new = all(abs(line - other) > 1 for other in (*usual, *found))
            if real and new and line < 0.49 * self._sfreq and self.shows(line):
                found.append(round(line, 3))
        return sorted(found)


def harmonics(mains: float, sfreq: float) -> list[float]:
    """The mains frequency and its low multiples, as far as the sampling rate holds them."""
    return [k * mains for k in range(1, _HARMONICS + 1) if k * mains < 0.49 * sfreq]


def own_drift(data: Matrix, sfreq: float) -> float:
    """How far the median channel moves in half a second, in units of the channels' fast noise.

    Give it samples from which the room's field has been taken out.
    """
    half = max(1, round(sfreq / 2))
    count = data.shape[1] // half
    if count < 2:
        return 0.0
    means = data[:, : count * half].reshape(len(data), count, half).mean(axis=2)
    fast = np.diff(data).std(axis=1) / np.sqrt(2)
    moved = np.sqrt((np.diff(means) ** 2).mean(axis=1))
    return float(np.median(moved / np.where(fast > 0, fast, np.inf)))
