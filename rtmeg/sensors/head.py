"""The sphere that stands for the head."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix, Vector

_SCALP_TO_BRAIN = 0.012
_CLEARANCE = 0.002
_LARGEST_BRAIN = 0.09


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
        """Complete what is not given from the digitised head shape or, failing that, the sensors.

        The radius is cut back where it would reach a sensor.
        """
        sensors = array.head_loc[sensor_picks(array), :3]
        if not len(sensors):
            raise InputError(
                "No MEG or EEG channel has a position, so nothing spatial can be computed. "
                'Add [sensors] geometry = "positions.tsv".'
            )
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


def fit_sphere(points: Matrix) -> tuple[Vector, float] | None:
    """Centre and radius of the least-squares sphere; None if the points do not define one."""
    mean = points.mean(axis=0)
    design = np.column_stack([2 * (points - mean), np.ones(len(points))])
    solution, _, rank, _ = np.linalg.lstsq(design, ((points - mean) ** 2).sum(axis=1), rcond=1e-4)
    if rank < 4:
        return None
    return solution[:3] + mean, float(np.sqrt(solution[3] + solution[:3] @ solution[:3]))


def _fitted_origin(array: SensorArray, sensors: Matrix) -> Vector:
    candidates = [sensors]
    if array.dev_head is not None and array.head_shape is not None:
        shape = array.head_shape
        skull = shape[~((shape[:, 1] > 0) & (shape[:, 2] < 0))]  # without the face
        if len(skull) >= 20:
            candidates.insert(0, skull)
    for points in candidates:
        sphere = fit_sphere(points)
        if sphere and 0.03 < sphere[1] < 0.2:
            return sphere[0]
    raise InputError(
        "The sensors do not lie around a head-sized sphere, so its centre cannot be fitted. "
        "Set [head] origin, and check that positions are in metres."
    )
