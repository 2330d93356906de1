"""A running Welch estimate of amplitude density."""

from collections import deque

import numpy as np

from rtmeg.display.history import SampleHistory
from rtmeg.types import Indices, Matrix, Vector

_MOST_SAMPLES = 130_000  # in one segment of all channels, so that an update fits in a frame


class RunningSpectrum:
    """Averages the last few detrended Hann segments of a second, half overlapped at most.

    Of a large and fast array, `picks` keeps evenly spread channels, unless `whole`. Segments
    with a missing sample are left out.
    """

    def __init__(
        self,
        history: SampleHistory,
        picks: Indices,
        sfreq: float,
        segments: int = 8,
        whole: bool = False,
    ) -> None:
        self._history, self._segments = history, segments
        self._n = n = max(4, min(round(sfreq), history.capacity // 2))
        most = len(picks) if whole else max(8, _MOST_SAMPLES // n)
        spread = np.linspace(0, len(picks) - 1, min(most, len(picks))).round().astype(int)
        self.picks = picks[spread]
        self.freqs = np.fft.rfftfreq(n, 1 / sfreq)[1 : (n + 1) // 2]
        window = np.hanning(n + 1)[:-1]
        self._taper = window * np.sqrt(2 / (sfreq * (window @ window)))
        ramp = np.arange(n) - (n - 1) / 2
        self._ramp = ramp / np.linalg.norm(ramp)
        self._powers: deque[tuple[Matrix, Vector]] = deque(maxlen=segments)
        self._done = history.stop - segments * (n // 2)

    def update(self) -> bool:
        """Take in the segments that are due, and say whether there were any."""
        hop, stop = self._n // 2, self._history.stop
        due = min((stop - self._done) // hop, self._segments)
        if due:
            self._done = stop - (stop - self._done) % hop
        for end in range(self._done - (due - 1) * hop, self._done + 1, hop):
            segment = self._history.read(self.picks, end - self._n, end)
            segment -= segment.mean(axis=1, keepdims=True)
            segment -= np.outer(segment @ self._ramp, self._ramp)
            lines = np.fft.rfft(segment * self._taper)[:, 1 : len(self.freqs) + 1]
            power = lines.real**2 + lines.imag**2
            whole = np.isfinite(power[:, 0])
            power[~whole] = 0
            self._powers.append((power, whole))
        return due > 0

    def densities(self) -> Matrix:
        """Amplitude density in unit/√Hz, (picks, freqs); NaN for a channel with no segment."""
        total, count = np.zeros((len(self.picks), len(self.freqs))), np.zeros(len(self.picks))
        for power, whole in self._powers:
            total += power
            count += whole
        return np.sqrt(total / np.where(count, count, np.nan)[:, None])

    def median(self) -> tuple[Vector, int]:
        """The median density over channels that are neither missing nor flat, and their count."""
        densities = self.densities()
        live = densities[(densities > 0).any(axis=1)]
        return np.median(live, axis=0) if len(live) else self.freqs * np.nan, len(live)
