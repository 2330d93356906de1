"""The numbers that can be fed back."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from math import dist, hypot, nan, sqrt
from statistics import median

import numpy as np

from rtmeg.analyses.feedback.bands import check_band, check_cycle
from rtmeg.analyses.feedback.envelope import envelope_filter
from rtmeg.analyses.feedback.signals import Signals, VirtualSensor
from rtmeg.analyses.feedback.watch import Watch
from rtmeg.analyses.mvar.synchrony import Mvar
from rtmeg.errors import InputError
from rtmeg.stream.analysis import WindowedAnalysis
from rtmeg.stream.block import Flag, Result
from rtmeg.types import Matrix, Vector

Measure = Callable[..., float]  # of each of a feature's groups of signals, (signals, n)
_SWING_SECONDS, _SWINGS, _FEWEST_SWINGS, _WILD = 0.25, 120, 8, 10.0
_MOST_WEIGHTS = 250_000  # samples times frequencies; beyond, a transform replaces the matrix
# These judge a fit as a finding. A resting brain raises them, and its feedback must go on.
_VERDICTS = (Flag.NO_SOURCE | Flag.TWO_SOURCES | Flag.MISFIT | Flag.UNCERTAIN).value


class Feature(ABC):
    """A value for the last `window` samples. `helpers` are analyses that must see the stream too.

    The value lags by `delay` seconds, at about `frequency` Hz if it has one.
    """

    window = 1
    delay = 0.0
    frequency: float | None = None
    band: tuple[float, float] | None = None
    unit = ""
    helpers: Sequence[WindowedAnalysis] = ()
    watch: Watch | None = None

    @abstractmethod
    def __call__(self, window: Matrix, sample: int, bads: tuple[str, ...]) -> tuple[float, int]:
        """The value and its flags, from all channels' samples."""

    def hear(self, result: Result) -> None:  # noqa: B027
        """Take note of a helper's result."""


class SignalFeature(Feature):
    """A `measure` of signals. A swing beyond `reject`, or ten times the usual, is an artefact."""

    def __init__(
        self, measure: Measure, groups: Sequence[Signals], window: int, reject: float | None = None
    ) -> None:
        self.measure, self.groups, self.window, self.reject = measure, groups, window, reject
        array = groups[0].array
        self.delay = (window - 1) / 2 / array.sfreq
        self.helpers = [group for group in groups if isinstance(group, VirtualSensor)]
        self._swings: deque[float] = deque(maxlen=_SWINGS)
        self._every, self._noted, self._limit = array.samples(_SWING_SECONDS), -1, np.inf

    def __call__(self, window: Matrix, sample: int, bads: tuple[str, ...]) -> tuple[float, int]:
        parts = [group.signals(window[:, -self.window :], bads) for group in self.groups]
        if not all(map(len, parts)):
            return nan, Flag.ARTEFACT.value
        if window.shape[1] < self.window:
            return nan, Flag.GAP.value
        swing = max(float(np.ptp(part, axis=1).max()) for part in parts)
        # A flat signal is as untrustworthy as a wild one.
        plausible = swing <= (self.reject or self._limit) and (swing > 0 or self.window == 1)
        if sample // self._every != self._noted and 0 < swing < np.inf:
            self._noted = sample // self._every
            self._swings.append(swing)
            self._limit = (
                _WILD * median(self._swings) if len(self._swings) >= _FEWEST_SWINGS else np.inf
            )
        return self.measure(*parts), 0 if plausible else Flag.ARTEFACT.value


def envelope(
    signals: Signals, band: Sequence[float], delay: float, reject: float | None
) -> Feature:
    """The RMS over signals of the band's amplitude."""
    check_band(band, signals.array.sfreq)
    taps = envelope_filter(band, delay, signals.array.sfreq)
    weights = np.column_stack([taps.real, taps.imag])

    def measure(samples: Matrix) -> float:
        return float(np.linalg.norm(samples @ weights)) / sqrt(len(samples))

    feature = SignalFeature(measure, [signals], len(taps), reject)
    feature.delay = delay
    return feature


def band_power(band: Sequence[float], n: int, sfreq: float) -> Measure:
    """The mean over signals of the power in the band, from a Hann periodogram of `n` samples."""
    check_band(band, sfreq)
    check_cycle(band, n, sfreq)
    count = int(2 * n * (band[1] - band[0]) / sfreq) + 2
    step, taper = (band[1] - band[0]) / count, np.hanning(n + 2)[1:-1]
    scale = sqrt(2 * step / (sfreq * taper @ taper))
    if n * count > _MOST_WEIGHTS:
        from scipy.signal import ZoomFFT

        zoom = ZoomFFT(n, [band[0] + step / 2, band[1] + step / 2], count, fs=sfreq)

        def measure(samples: Matrix) -> float:
            spectra = zoom((samples - samples.mean(axis=1, keepdims=True)) * taper)
            return float(scale * np.linalg.norm(spectra)) ** 2 / len(samples)

        return measure
    angles = 2 * np.pi * np.outer(np.arange(n) / sfreq, band[0] + step * (np.arange(count) + 0.5))
    weights = taper[:, None] * np.hstack([np.cos(angles), np.sin(angles)])
    weights = (weights - weights.mean(axis=0)) * scale
    return lambda samples: float(np.linalg.norm(samples @ weights)) ** 2 / len(samples)


def ratio(above: Measure, below: Measure) -> Measure:
    return lambda samples: above(samples) / (below(samples) or nan)


def laterality(power: Measure) -> Measure:
    def measure(own: Matrix, other: Matrix) -> float:
        first, second = power(own), power(other)
        return (first - second) / (first + second or nan)

    return measure


class ResultFeature(Feature):
    """Something `read` from the latest result of an analysis, which keeps its own window and hop."""

    def __init__(
        self, analysis: WindowedAnalysis, topic: str, read: Callable[[Result], float]
    ) -> None:
        self.helpers, self._topic, self._read = [analysis], topic, read
        self.window, self.delay = analysis.window, analysis.delay
        self._hop, self._latest = analysis.hop, (0, nan, Flag.WARMUP.value)

    def hear(self, result: Result) -> None:
        if result.topic == self._topic:
            value = nan if result.flags & Flag.FAILED else self._read(result)
            self._latest = result.sample, value, result.flags & ~_VERDICTS

    def __call__(self, window: Matrix, sample: int, bads: tuple[str, ...]) -> tuple[float, int]:
        at, value, flags = self._latest
        return value, flags | Flag.STALE.value * (sample - at >= self._hop)


def dipole_amplitude(fit: WindowedAnalysis, centre: Vector, radius: float) -> Feature:
    """The fitted moment while the dipole lies in the region, and else zero."""

    def read(result: Result) -> float:
        values = result.values
        inside = dist([values[axis] for axis in "xyz"], centre) <= radius
        return hypot(*(values[f"q{axis}"] for axis in "xyz")) * inside

    return ResultFeature(fit, "dipole", read)


def coupling(mvar: Mvar, measure: str, pair: Sequence[str], band: Sequence[float]) -> Feature:
    """The band's mean coherence, PDC or DTF, from the first of `pair` to the second."""
    check_band(band, mvar.rate)
    if len(set(pair)) != 2 or len(pair) != 2 or not set(pair) <= set(mvar.names):
        raise InputError(
            f"{measure} needs channels = [from, to], two of the MVAR's signals: {', '.join(mvar.names)}."
        )
    source, target = map(mvar.names.index, pair)
    freqs = np.linspace(band[0], band[1], 9)

    def read(result: Result) -> float:
        if mvar.model is None or not mvar.model.stable:
            return nan
        return float(getattr(mvar.model, measure)(freqs, mvar.rate)[:, target, source].mean())

    return ResultFeature(mvar, "synchrony", read)
