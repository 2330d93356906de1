"""The head coils' tones: measuring their field patterns, and taking them out of the stream."""

from collections.abc import Sequence
from itertools import count, takewhile

import numpy as np

from rtmeg.clean import iir
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix, Vector

_SHORTEST_WINDOW = 0.2  # s
_BEATS = 1.5  # of the two closest tones in a window
_LOWEST, _CLOSEST = 20.0, 2.0  # Hz
_TREND_TERMS = 4
# A wider notch follows a quicker move, and delays the slow waves less the higher it lies.
_NARROWEST, _QUALITY = 4.0, 25.0  # Hz, and frequency over width
SETTLING = 0.45  # s in which the notches bring a new tone down by over 30 dB


def as_sampled(frequencies: Sequence[float], sfreq: float) -> Vector:
    """Where the tones appear. One above half the sampling rate folds back."""
    given = np.array(frequencies)
    folded = np.abs(given - sfreq * np.round(given / sfreq))
    if folded.min() < _LOWEST or _spacing(folded, sfreq) < _CLOSEST:
        raise InputError(
            f"Head coils at {', '.join(f'{f:g}' for f in given)} Hz cannot be followed at "
            f"{sfreq:g} samples a second. Their tones must appear above {_LOWEST:g} Hz, and "
            f"{_CLOSEST:g} Hz from each other and from half that rate. Check [tracking] frequencies."
        )
    return folded


def _spacing(frequencies: Vector, sfreq: float) -> float:
    return float(np.diff(np.sort(np.r_[frequencies, sfreq - frequencies.max()])).min())


class Demodulator:
    """Fits the tones, the mains and a trend to `length` samples by tapered least squares."""

    def __init__(self, frequencies: Vector, array: SensorArray, window: float | None) -> None:
        needed = _BEATS / _spacing(frequencies, array.sfreq)
        if window and window < needed / 2:
            raise InputError(
                f"[tracking] window must be at least {needed / 2:.2g} s to tell the tones apart."
            )
        self.length = n = array.samples(window or max(_SHORTEST_WINDOW, needed))
        step = array.sfreq / n
        harmonics = count(array.line_freq, array.line_freq) if array.line_freq else iter(())
        mains = takewhile(lambda f: f < array.sfreq / 2 - step, harmonics)
        lines = [*frequencies, *(f for f in mains if np.abs(frequencies - f).min() > step / 2)]
        angles = 2 * np.pi * np.outer(np.arange(n), lines) / array.sfreq
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(n, -1)
        trend = np.vander(np.linspace(-1, 1, n), _TREND_TERMS)
        taper = np.sin(np.pi * (np.arange(n) + 0.5) / n)
        solution = np.linalg.pinv(taper[:, None] * np.hstack([waves, trend])) * taper
        self._weights = np.ascontiguousarray(solution[: 2 * len(frequencies)])

    def __call__(self, data: Matrix, scales: Vector) -> Matrix:
        """Each tone's amplitudes, (tones, channels), at the phase where `scales` times them peak."""
        parts = self._weights @ data.T
        parts[:, scales == 0] = 0.0  # other channels need not be finite
        cosine, sine = parts[0::2], parts[1::2]
        phase = np.angle((cosine + 1j * sine) ** 2 @ scales**2)[:, None] / 2
        return cosine * np.cos(phase) + sine * np.sin(phase)


def tone_remover(frequencies: Vector, array: SensorArray) -> iir.StreamingFilter:
    """Two notches at each tone, so that one whose amplitude is changing is removed too."""
    notches = [iir.notch(f, max(_NARROWEST, f / _QUALITY), array.sfreq) for f in frequencies]
    return iir.StreamingFilter(np.vstack(2 * notches), array.signals)
