"""The simulated arrays. The head's centre is `ORIGIN` in each one's frame."""

from dataclasses import replace

import numpy as np

from hardware_drivers.simulator.settings import SimulatorSettings
from rtmeg.physics.basics import tangents
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix

ORIGIN = np.array([0.0, 0.0, 0.04])
_HELMET_RADII = np.array([0.096, 0.108, 0.1])
_REFERENCE_SITES = np.array([(0.19, 0.04, 0.1), (-0.18, 0.06, 0.13), (0.02, -0.21, 0.08)])
_BASELINE = 0.04
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def make_array(settings: SimulatorSettings) -> SensorArray:
    """The magnetic channels, then the trigger channel STI."""
    array = {"triaxial": _triaxial, "scalar": _scalar, "squid": _squid}[settings.array](settings)
    return replace(
        array,
        names=(*array.names, "STI"),
        kinds=(*array.kinds, "stim"),
        units=(*array.units, ""),
        coils=(*array.coils, 0),
        loc=np.vstack([array.loc, np.full(12, np.nan)]),
        line_freq=settings.line_freq,
        mne_info=None,
    )


def _cap(n: int) -> Matrix:
    """Evenly spread directions, from the vertex to a little below the ears."""
    k = np.arange(n)
    z, azimuth = 1 - 1.3 * (k + 0.5) / n, _GOLDEN_ANGLE * k
    return np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z]
    )


def _point_array(sensors: Matrix, references: Matrix, axes: Matrix, sfreq: float) -> SensorArray:
    names = [f"OPM{i}" for i in range(len(sensors))] + [f"REF{i}" for i in range(len(references))]
    kinds = ["mag"] * len(sensors) + ["ref_meg"] * len(references)
    positions = ORIGIN + np.vstack([sensors, references])
    return SensorArray.create(names, sfreq, kinds, positions, axes, dev_head=np.eye(4))


def _triaxial(settings: SimulatorSettings) -> SensorArray:
    radial = _cap(settings.sensors)
    triads = np.concatenate([tangents(radial), radial[:, None]], axis=1).reshape(-1, 3)
    sensors, references = (
        np.repeat(p, 3, axis=0) for p in (radial * _HELMET_RADII, _REFERENCE_SITES)
    )
    return _point_array(sensors, references, np.vstack([triads, *[np.eye(3)] * 3]), settings.sfreq)


def _scalar(settings: SimulatorSettings) -> SensorArray:
    radial = _cap(settings.sensors)
    sensors = radial * _HELMET_RADII
    array = _point_array(
        sensors, sensors + _BASELINE * radial, np.vstack([radial] * 2), settings.sfreq
    )
    return array.with_bias(settings.bias)


def _squid(settings: SimulatorSettings) -> SensorArray:
    import mne

    from rtmeg.sensors.info import array_from_info

    array = array_from_info(mne.channels.read_meg_canonical_info("neuromag", verbose="error"))
    dev_head = np.eye(4)
    dev_head[:3, 3] = [0.0, -0.005, 0.045]
    return replace(array, sfreq=settings.sfreq, dev_head=dev_head, highpass=None, lowpass=None)
