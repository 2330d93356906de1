"""What a sensor reads in no field: white noise, and a zero of its own that wanders."""

from collections.abc import Callable
from functools import lru_cache
from math import factorial
from typing import NamedTuple

import numpy as np

from hardware_drivers.simulator.settings import SimulatorSettings
from rtmeg.types import Matrix, Vector

_DRIFT_BAND = 0.002, 0.2  # Hz
_DRIFT_TONES = 32
# Within this many seconds, so many terms of the tones' Taylor series are exact but for rounding.
_SPAN, _TERMS = 0.5, 12


class Levels(NamedTuple):
    """A magnetometer's, under the names of the keys that set them."""

    noise: float  # T/√Hz
    sensor_offset: float  # T, the standard deviation over sensors
    sensor_drift: float  # T, the RMS change in a second


_TYPICAL = {
    "triaxial": Levels(15e-15, 70e-12, 50e-12),
    "scalar": Levels(30e-15, 1e-9, 1e-12),
    "squid": Levels(3e-15, 0.1e-12, 0.05e-12),
}


def levels(settings: SimulatorSettings) -> Levels:
    """Those that are set, and otherwise the array's typical ones."""
    given = settings.model_dump(include=set(Levels._fields), exclude_none=True)
    return _TYPICAL[settings.array]._replace(**given)


def wandering_zero(
    offsets: Vector, drifts: Vector, rng: np.random.Generator
) -> Callable[[Vector], Matrix]:
    """Each sensor's offset and 1/f drift, drawn with that sensor's standard deviations.

    The sensors share their tones, each with amplitudes and phases of its own. They are so slow
    that a short polynomial stands for them, and a block costs one small matrix product.
    """
    speeds = 2 * np.pi * np.geomspace(*_DRIFT_BAND, _DRIFT_TONES)[:, None]
    change = np.linalg.norm(2 * np.sin(speeds / 2))  # in a second, with weights of unit variance
    weights = rng.standard_normal((len(offsets), 1 + 2 * _DRIFT_TONES))
    weights[:, 0] *= offsets
    weights[:, 1:] *= drifts[:, None] / change
    powers = np.arange(_TERMS)
    series = (1j * speeds) ** powers / [factorial(power) for power in range(_TERMS)]

    @lru_cache(1)
    def polynomial(middle: float) -> Matrix:
        tones = np.exp(1j * speeds * middle) * series
        return weights @ np.vstack([powers == 0, tones.real, tones.imag])

    def zero(times: Vector) -> Matrix:
        """At times in rising order."""
        out, start = np.empty((len(weights), len(times))), 0
        for span, count in zip(*np.unique(times // _SPAN, return_counts=True), strict=True):
            middle, part = (span + 0.5) * _SPAN, slice(start, start + count)
            terms = np.vander(times[part] - middle, _TERMS, increasing=True)
            np.matmul(polynomial(middle), terms.T, out=out[:, part])
            start += count
        return out

    return zero
