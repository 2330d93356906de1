"""The sphere that stands for the head."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from rtmeg.errors import InputError, listing
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.coils import missing_compensation
from rtmeg.sensors.scalp import NoScalp, Sphere, electrodes, fit_scalp
from rtmeg.sensors.scalp import fit_sphere as fit_sphere
from rtmeg.types import Matrix, Vector

_SCALP_TO_BRAIN = 0.012
_CLEARANCE = 0.002
_LARGEST_BRAIN = 0.09
_FLATTER = 0.015  # m by which a scalp, and a sensor on it, may lie within its sphere
_FARTHEST = 0.17  # m from the centre to the median sensor; 0.12 in an adult's SQUID helmet


class Misfit(NoScalp):
    """A whole scalp that cannot be where the sensors are."""


@dataclass(frozen=True, eq=False)
class Head:
    """Centre of the conductor and of the multipoles, and how far from it sources are sought (m)."""

    origin: Vector
    radius: float

    @classmethod
    def fit(
        cls,
        array: SensorArray,
        origin: Sequence[float] | Vector | None = None,
        radius: float | None = None,
    ) -> Self:
        """Complete what is not given from the digitised head or, failing that, the sensors.

        The radius is cut back where it would reach a sensor.
        """
        sensors = array.head_loc[sensor_picks(array), :3]
        if not len(sensors):
            raise InputError(
                "No MEG or EEG channel has a position, so nothing spatial can be computed. "
                'Add [sensors] geometry = "positions.tsv".'
            )
        if fault := missing_compensation(array):
            raise InputError(fault)
        if not np.isfinite(sensors).all():
            raise InputError("The head transform is not finite. Give [sensors] head_transform.")
        centre = _fitted_origin(array, sensors) if origin is None else np.array(origin, dtype=float)
        nearest = float(np.linalg.norm(sensors - centre, axis=1).min())
        if not 0.015 < nearest < 0.3:
            raise InputError(
                f"The head origin {np.round(centre, 4).tolist()} is {nearest:.3g} m from the "
                f"nearest sensor. Set [head] origin inside the helmet, in metres, in the "
                f"{array.frame} frame."
            )
        wanted = min(nearest - _SCALP_TO_BRAIN, _LARGEST_BRAIN) if radius is None else radius
        return cls(centre, min(wanted, nearest - _CLEARANCE))


def sensor_picks(array: SensorArray) -> Vector:
    """The located channels that surround the head: MEG if there is any, else EEG."""
    meg = array.picks("mag", "grad", located=True)
    return meg if len(meg) else array.picks("eeg", located=True)


def digitised_head(array: SensorArray) -> tuple[Sphere | None, NoScalp | None]:
    """The scalp's sphere, if it can be trusted, and why not the head shape's, if there is one."""
    if array.dev_head is None or array.head_shape is None:
        return None, None
    try:
        return _among_sensors(array, fit_scalp(array.head_shape)), None
    except NoScalp as error:
        with suppress(NoScalp):
            return _among_sensors(array, fit_scalp(electrodes(array))), error
        return None, error


def misfit(array: SensorArray, scalp: Sphere) -> str:
    """Where the MEG sensors are, if they cannot be there with this scalp in the head frame."""
    picks = array.picks("mag", "grad", located=True, bads=array.bads)
    heights = scalp.heights(array.head_loc[picks, :3])
    if inside := array.named(picks[heights < -_FLATTER]):
        return f"sensors inside the head ({listing(inside, 3)})"
    if len(picks) and (distance := np.median(heights) + scalp.radius) > _FARTHEST:
        return f"the sensors {1e3 * distance:.0f} mm from the middle of the head"
    return ""


def _among_sensors(array: SensorArray, scalp: Sphere) -> Sphere:
    if fault := misfit(array, scalp):
        raise Misfit(f"its points and the head transform, one of which is wrong, put {fault}")
    return scalp


def _fitted_origin(array: SensorArray, sensors: Matrix) -> Vector:
    sphere = digitised_head(array)[0] or fit_sphere(sensors)
    if sphere and 0.03 < sphere.radius < 0.2:
        return sphere.centre
    raise InputError(
        "The sensors do not lie around a head-sized sphere, so its centre cannot be fitted. "
        "Set [head] origin, and check that positions are in metres."
    )
