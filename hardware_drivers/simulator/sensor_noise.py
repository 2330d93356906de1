"""What a sensor reads in no field: white noise, and a zero of its own that wanders."""

from typing import NamedTuple

import numpy as np

from hardware_drivers.simulator.settings import SimulatorSettings
from hardware_drivers.simulator.sources import Group
from rtmeg.types import Matrix, Vector

_DRIFT_BAND = 0.002, 0.2  # Hz
_DRIFT_TONES = 32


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


def wandering_zero(offsets: Vector, drifts: Vector, rng: np.random.Generator) -> Group:
    """Each sensor's offset and 1/f drift, drawn with that sensor's standard deviations.

    The sensors share their tones, each with amplitudes and phases of its own, so that a block
    costs one small matrix product.
    """
    speeds = 2 * np.pi * np.geomspace(*_DRIFT_BAND, _DRIFT_TONES)[:, None]
    change = np.linalg.norm(2 * np.sin(speeds / 2))  # in a second, with weights of unit variance
    weights = rng.standard_normal((len(offsets), 1 + 2 * _DRIFT_TONES))
    weights[:, 0] *= offsets
    weights[:, 1:] *= drifts[:, None] / change

    def waves(times: Vector) -> Matrix:
        return np.vstack([np.ones(len(times)), np.cos(speeds * times), np.sin(speeds * times)])

    return Group(weights, waves)
