"""What is learnt of the rhythm: its spectrum, its orientation, and how well it is being followed."""

from collections import deque
from collections.abc import Sequence
from math import inf, pi
from typing import NamedTuple

import numpy as np

from rtmeg.analyses.phase.wiener import Design, Wiener, expected_error
from rtmeg.types import Matrix, Vector

_FEWEST, _MEMORY = 8, 100  # segments, which overlap by three quarters
_SMOOTHING = 2.0  # the smoothed spectrum counts as this many segments
# The memories of the calibration, in checks, and of the power, in windows.
_CHECKS, _LASTING = 100, 5


class Estimate(NamedTuple):
    """The analytic signal now and a little ahead, each with its expected error in radians."""

    now: complex
    ahead: complex
    uncertainty: float
    uncertainty_ahead: float
    strength: float  # the amplitude over that of the background
    lasting: float  # the same, as the RMS of the last few windows


class Rhythm:
    """Learns from segments of `count` signals, of which it follows one mix, the `direction`."""

    def __init__(self, wiener: Wiener, count: int, direction: Sequence[float] | None) -> None:
        self.wiener, self.design = wiener, wiener.design(wiener.prior())
        self.oriented = count == 1 or direction is not None
        self.direction = np.array(direction or [1.0] * count)
        self.direction /= np.linalg.norm(self.direction)
        self.known = False  # whether the design rests on the signal, and not on the prior
        self._spectra = np.zeros((count, count, len(wiener.freqs)))
        self._segments, self._start, self._stop, self._next = 0, 0, inf, 0
        taper = np.hanning(wiener.segment + 2)[1:-1]
        self._taper = taper / np.linalg.norm(taper)
        self._taken: Matrix | None = None  # the steps of a segment that has yet to take effect
        self._lesson: tuple[Matrix, Vector, Design] | None = None
        self._calibration, self._power = 1.0, 0.0
        self._unchecked: deque[tuple[int, complex, float]] = deque()

    def learn_between(self, start: int, stop: float) -> None:
        """Learn afresh from these samples alone, or from as many more as are needed."""
        self._segments, self._start, self._stop = 0, start, stop
        self._taken = self._lesson = None

    def learn(self, signals: Matrix, sample: int) -> None:
        """See the sound samples up to `sample`, (count, n), and take a segment if one is due.

        A segment takes effect a little later, which leaves time to `prepare` in a pause.
        """
        n = self.wiener.segment
        if self._taken is not None and sample >= self._next - n // 5:
            self.prepare()
            if self._lesson:
                self._spectra, self.direction, self.design = self._lesson
                self._segments, self.known = self._segments + 1, True
                self.oriented |= self._segments >= _FEWEST
            self._taken = self._lesson = None
        over = sample >= self._stop and self._segments >= _FEWEST
        if not over and sample >= max(self._next, self._start + n) and signals.shape[1] > n:
            self._taken, self._next = np.diff(signals[:, -n - 1 :]), sample + n // 4

    def prepare(self) -> None:
        if self._taken is None or self._lesson:
            return
        waves = np.fft.rfft((self._taken - self._taken.mean(axis=1, keepdims=True)) * self._taper)
        new = (waves[:, None] * waves.conj()).real
        direction, segments = self.direction, self._segments + 1
        if not 0 < direction @ new.sum(axis=2) @ direction < inf:
            return
        spectra = self._spectra + (new - self._spectra) / min(segments, _MEMORY)
        if not self.oriented:
            strongest = np.linalg.eigh(spectra[:, :, self.wiener.inside].sum(axis=2))[1][:, -1]
            direction = strongest * np.sign(strongest[np.abs(strongest).argmax()])
        self._lesson = spectra, direction, self._design(spectra, direction, segments)

    def _design(self, spectra: Matrix, direction: Vector, segments: int) -> Design:
        spectrum = np.einsum("i,ijf,j->f", direction, spectra, direction)
        spectrum = np.maximum(spectrum, 1e-12 * spectrum.max())
        smooth = np.convolve(np.pad(spectrum, 3, "reflect"), np.full(7, 1 / 7), "valid")
        share = _SMOOTHING / (_SMOOTHING + min(segments, _MEMORY))
        return self.wiener.design(spectrum + share * (smooth - spectrum))

    def estimate(self, window: Vector, share: float) -> Estimate:
        """From the window's last samples, of which `share` are new and sound."""
        design, bins = self.design, self.wiener.bins(window)
        now, ahead = complex(design.now @ bins), complex(design.ahead @ bins)
        if not self.known:
            return Estimate(now, ahead, pi / 2, pi / 2, 0.0, 0.0)
        errors, power = self._calibration * design.errors, abs(now) ** 2 / design.background
        if share:
            self._power += share / _LASTING * (power - self._power)
        doubts = expected_error(now, errors[0]), expected_error(ahead, errors[1])
        return Estimate(now, ahead, *doubts, power**0.5, self._power**0.5)

    def check(self, signal: Vector, sample: int, estimate: complex) -> None:
        """Scale the uncertainty by how wrong earlier estimates were. `signal` is what is sound."""
        reach, waiting = self.wiener.reach, self._unchecked
        if self.known and (not waiting or sample >= waiting[-1][0] + self.wiener.window // 4):
            waiting.append((sample, estimate, self.design.errors[0]))
        while waiting and waiting[0][0] + reach <= sample:
            then, estimated, expected = waiting.popleft()
            stop = len(signal) - (sample - then - reach)
            if stop > 2 * reach:
                true = self.wiener.hindsight(signal[stop - 2 * reach - 1 : stop])
                ratio = min(abs(true - estimated) ** 2 / expected, 10 * self._calibration)
                self._calibration += (max(ratio, 1e-3) - self._calibration) / _CHECKS

    def save(self) -> dict[str, Matrix]:
        counts = self._segments, self._start, self._stop, self._next, self.oriented, self.known
        return {
            "spectra": self._spectra,
            "direction": self.direction,
            "learning": np.array([*counts, self._calibration], dtype=float),
        }

    def load(self, saved: dict[str, Matrix]) -> None:
        segments, start, self._stop, following, oriented, known, self._calibration = saved[
            "learning"
        ]
        self._segments, self._start, self._next = int(segments), int(start), int(following)
        self._spectra, self.direction = saved["spectra"], saved["direction"]
        self.oriented = bool(oriented)
        self.known = bool(known)
        if known:
            self.design = self._design(self._spectra, self.direction, self._segments)
