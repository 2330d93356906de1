"""Finding trains of short, like-shaped pulses in a stretch of samples: heartbeats and blinks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtmeg.types import Indices, Matrix, Vector

_DIMENSIONS = 30  # principal components that are searched
_CANDIDATES = 4
_HEIGHT = 4.0  # of a pulse, in standard deviations of what lies between pulses


@dataclass(frozen=True)
class Shape:
    """What one kind of pulse is like. Times are in seconds."""

    band: tuple[float, float]  # Hz in which it stands out
    spacing: float  # the least time between two
    widths: tuple[float, float]  # the range of its width at half height, within the band
    span: tuple[float, float]  # what belongs to it, before and after its peak
    fewest: int  # how many it takes to learn from
    slowest: float | None = None  # the longest period, if it is rhythmic


SHAPES = {
    "heart": Shape((7.0, 35.0), 0.3, (0.0, 0.06), (0.12, 0.12), 6, slowest=1.7),
    "blink": Shape((0.0, 8.0), 0.5, (0.05, 0.4), (0.2, 0.2), 2),
}


def trains(data: Matrix, rate: float, shape: Shape) -> Iterator[Indices]:
    """Peak positions of each train of this shape in (channels, n), the most prominent first.

    A train has a direction of its own in the whitened signals. That is found by starting at the
    most unusual sample, and averaging the peaks along the direction until it settles.
    """
    data = _band_passed(data, rate, shape.band)
    power, directions = np.linalg.eigh(data @ data.T / data.shape[1])
    leading = np.flatnonzero(power > 1e-12 * power[-1])[-_DIMENSIONS:]
    white = (directions[:, leading] / np.sqrt(power[leading])).T @ data
    before, after = (round(seconds * rate) for seconds in shape.span)
    white[:, :before] = white[:, -after:] = 0.0  # only whole pulses
    for _ in range(min(_CANDIDATES, len(white))):
        peaks = _sparsest(white, round(shape.spacing * rate))
        if not len(peaks):
            return
        direction = white[:, peaks].mean(axis=1)
        direction /= np.linalg.norm(direction)
        course = direction @ white
        if _has_shape(course, peaks, rate, shape):
            yield peaks
        white -= np.outer(direction, course)


def _band_passed(data: Matrix, rate: float, band: tuple[float, float]) -> Matrix:
    n = data.shape[1]
    padded = -(-(n + round(rate)) // 256) * 256
    f = np.fft.rfftfreq(padded, 1 / rate)[1:]
    gain = np.r_[0.0, 1 / (1 + (band[0] / f) ** 4) / (1 + (f / band[1]) ** 4)]
    return np.fft.irfft(np.fft.rfft(data, padded) * gain, padded)[:, :n]


def _sparsest(white: Matrix, spacing: int) -> Indices:
    """The peaks of the direction in which they hold the most power."""
    size = np.linalg.norm(white, axis=0)
    seeds = _maxima(size, spacing, 0.0)
    best, most = seeds[:0], 0.0
    for seed in seeds[np.argsort(-size[seeds])[:8]]:
        peaks = np.array([seed])
        for _ in range(4):
            if len(peaks):
                peaks = _peaks(white[:, peaks].mean(axis=1) @ white, spacing)
        power = (white[:, peaks].sum(axis=1) ** 2).sum() / max(len(peaks), 1)
        if power > most:
            best, most = peaks, power
    return best


def _peaks(course: Vector, spacing: int) -> Indices:
    """Maxima that stand clear of the background, and are not dwarfed by the others."""
    peaks = _maxima(course, spacing, _HEIGHT * np.median(np.abs(course)) / 0.6745)
    if len(peaks) < 3:
        return peaks
    return peaks[course[peaks] > 0.4 * np.sort(course[peaks])[-3]]


def _maxima(course: Vector, spacing: int, floor: float) -> Indices:
    """Samples above `floor` that are the highest within `spacing` on either side."""
    inner = course[1:-1]
    local = 1 + np.flatnonzero((inner > floor) & (inner > course[:-2]) & (inner >= course[2:]))
    around = np.clip(local[:, None] + np.arange(-spacing, spacing + 1), 0, len(course) - 1)
    return local[course[local] >= course[around].max(axis=1)]


def _has_shape(course: Vector, peaks: Indices, rate: float, shape: Shape) -> bool:
    around = peaks[:, None] + np.arange(-round(0.4 * rate), round(0.4 * rate) + 1)
    mean = course[np.clip(around, 0, len(course) - 1)].mean(axis=0)
    low = np.r_[True, mean < mean[len(mean) // 2] / 2, True]
    width = (low[len(low) // 2 :].argmax() + low[len(low) // 2 :: -1].argmax() - 1) / rate
    if not shape.widths[0] <= width <= shape.widths[1]:
        return False
    if shape.slowest is None:
        return True
    if len(peaks) < shape.fewest:
        return False
    periods = np.diff(peaks) / rate
    usual = np.median(periods)
    return bool(usual <= shape.slowest and np.mean(np.abs(periods / usual - 1) < 0.3) >= 0.6)
