"""A running Welch estimate of amplitude density."""

from collections import deque

import numpy as np

from rtmeg.display.history import SampleHistory, finite_mean
from rtmeg.types import Indices, Matrix, Vector

_SEGMENTS = 8
_MOST_SAMPLES = 400_000  # in one segment of all channels, so that an update fits in a frame


class RunningSpectrum:
    """Averages the last eight detrended Hann segments of a second, half overlapped at most.

    Of a large and fast array, `picks` keeps evenly spread channels. Segments with a missing
    sample are left out.
    """

    def __init__(self, history: SampleHistory, picks: Indices, sfreq: float) -> None:
        self._history = history
        self._n = n = max(4, min(round(sfreq), history.capacity // 2))
        most = max(1, _MOST_SAMPLES // n)
        spread = np.linspace(0, len(picks) - 1, min(most, len(picks))).round().astype(int)
        self.picks = picks[spread]
        self.freqs = np.fft.rfftfreq(n, 1 / sfreq)[1 : (n + 1) // 2]
        window = np.hanning(n + 1)[:-1]
        self._taper = window * np.sqrt(2 / (sfreq * (window @ window)))
        ramp = np.arange(n) - (n - 1) / 2
        self._ramp = ramp / np.linalg.norm(ramp)
        self._powers: deque[Matrix] = deque(maxlen=_SEGMENTS)
        self._done = history.stop - _SEGMENTS * (n // 2)

    def update(self) -> bool:
        """Take in the segments that are due, and say whether there were any."""
        hop, stop = self._n // 2, self._history.stop
        due = min((stop - self._done) // hop, _SEGMENTS)
        if due:
            self._done = stop - (stop - self._done) % hop
        for end in range(self._done - (due - 1) * hop, self._done + 1, hop):
            segment = self._history.read(self.picks, end - self._n, end)
            segment -= segment.mean(axis=1, keepdims=True)
            segment -= np.outer(segment @ self._ramp, self._ramp)
            lines = np.fft.rfft(segment * self._taper)[:, 1 : len(self.freqs) + 1]
            self._powers.append(lines.real**2 + lines.imag**2)
        return due > 0

    def densities(self) -> Matrix:
        """Amplitude density in unit/√Hz, (picks, freqs); NaN for a channel with no segment."""
        if not self._powers:
            return np.full((len(self.picks), len(self.freqs)), np.nan)
        return np.sqrt(finite_mean(np.array(self._powers), axis=0))

    def median(self) -> tuple[Vector, int]:
        """The median density over channels that are neither missing nor flat, and their count."""
        densities = self.densities()
        live = densities[(densities > 0).any(axis=1)]
        return np.median(live, axis=0) if len(live) else self.freqs * np.nan, len(live)
