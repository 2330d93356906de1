"""Placing channels: a helmet's positions matched to their names, and the head transform."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtmeg.errors import InputError, listing
from rtmeg.sensors.array import FIELD_KINDS, POINT_MAGNETOMETER, SensorArray
from rtmeg.types import Matrix

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_MNE_DEFAULT_COIL = 3024
_LONGEST_SHIFT = 2.0  # m; the device frame may be that of a scanner or of the room
_AXIS = re.compile(r"(.+?)\s*(?:[\s_-]([XYZ])|\(([XYZ])\)|\[([XYZ])\])")


@dataclass(frozen=True, eq=False)
class Geometry:
    """Named FIF `loc` rows in metres. `origin` says where they came from."""

    names: Sequence[str]
    loc: Matrix
    origin: str


def length_unit(positions: Matrix, origin: str) -> str:
    """Metres or millimetres, whichever makes a helmet of these positions."""
    size = float(np.nanmedian(np.linalg.norm(positions, axis=1)))
    if size < 0.6:
        return "m"
    if 30 < size < 600:
        return "mm"
    raise InputError(
        f"Positions in {origin} are typically {size:.3g} from the origin, which is a helmet neither "
        'in metres nor in millimetres. Set [sensors] geometry_unit to "m", "cm" or "mm".'
    )


def sensor_and_axis(name: str) -> tuple[str, str]:
    """`FL1 X`, `FL1(X)`, `FL1 [X]` and `FL1-X` are the same channel."""
    match = _AXIS.fullmatch(name)
    return (match[1], match[2] or match[3] or match[4]) if match else (name, "")


def place(array: SensorArray, geometry: Geometry, slots: Mapping[str, str]) -> SensorArray:
    """The array with the geometry's positions. `slots` gives the slot of a sensor or of a channel."""
    exact = {name: row for row, name in enumerate(geometry.names)}
    parsed = {sensor_and_axis(name): row for name, row in exact.items()}
    if unknown := sorted(set(slots.values()) - {slot for slot, _ in parsed} - set(exact)):
        raise InputError(
            f"[sensors] slots names slots that {geometry.origin} lacks: {listing(unknown)}."
        )
    loc, coils, placed = array.loc.copy(), list(array.coils), 0
    rows: dict[str, int] = {}
    for i in array.of_kind(*FIELD_KINDS, "eeg"):
        name = array.names[i]
        sensor, axis = sensor_and_axis(name)
        if name in slots:
            row = parsed.get((slots[name], axis), exact.get(slots[name]))
        elif slots:
            row = parsed.get((slots.get(sensor, ""), axis))
        else:
            row = exact.get(name, parsed.get((sensor, axis)))
        if row is None:
            continue
        if not array.located[i] and array.kinds[i] != "eeg" and coils[i] in (0, _MNE_DEFAULT_COIL):
            coils[i] = POINT_MAGNETOMETER if array.kinds[i] != "grad" else coils[i]
        given = slice(0, 12 if np.isfinite(geometry.loc[row, 9:]).all() else 3)
        loc[i, given], placed = geometry.loc[row, given], placed + 1
        if slots and name not in array.bads:
            rows[name] = row
    _check_one_each(rows, geometry, slots)
    if not placed:
        raise InputError(
            f"No name in {geometry.origin} ({listing(geometry.names, 3)}) is a MEG or EEG channel of "
            f"the stream ({listing(array.names, 3)}). If it lists helmet slots, add [sensors] slots."
        )
    return replace(array, loc=loc, coils=tuple(coils)).with_note(
        f"{placed} channels are placed from {geometry.origin}."
    )


def _check_one_each(rows: Mapping[str, int], geometry: Geometry, slots: Mapping[str, str]) -> None:
    """Refuse two sensors in one slot, and two channels on one of its axes."""
    sensors, channels = defaultdict(set), defaultdict(set)
    for name, row in rows.items():
        sensor = sensor_and_axis(name)[0]
        sensors[slots[name if name in slots else sensor]].add(sensor)
        channels[geometry.names[row]].add(name)
    for slot, names in (*sensors.items(), *channels.items()):
        if len(names) > 1:
            raise InputError(
                f"[sensors] slots puts {listing(sorted(names))} in the same slot, {slot}. "
                "Correct the map, or list the sensor that is not there under [sensors] bads."
            )


def transform_fault(matrix: Matrix) -> str:
    """What keeps a 4 × 4 matrix from being a head transform, as a predicate; empty if nothing."""
    rotation, shift = matrix[:3, :3], float(np.linalg.norm(matrix[:3, 3]))
    if not (np.isfinite(matrix).all() and np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2)):
        return "is not a rotation and a shift"
    if np.linalg.det(rotation) < 0:
        return "is a reflection, which mirrors the head"
    if shift > _LONGEST_SHIFT:
        return f"shifts by {shift:.3g} m, as if it were in millimetres or centimetres"
    return ""


def head_transform(nasion: Sequence[float], lpa: Sequence[float], rpa: Sequence[float]) -> Matrix:
    """Device to head: x runs from the left ear to the right, and y through the nasion."""
    nose, left, right = np.array([nasion, lpa, rpa], dtype=float)
    width = np.linalg.norm(right - left)
    x = (right - left) / (width or 1.0)
    centre = left + x * (x @ (nose - left))
    depth = np.linalg.norm(nose - centre)
    if not (0.04 < width < 0.3 and 0.02 < depth < 0.3):
        raise InputError(
            f"The fiducials put the ears {width:.3g} m apart and the nasion {depth:.3g} m before "
            "them. Give them in metres, in the frame of the sensors."
        )
    y = (nose - centre) / depth
    rotation = np.array([x, y, np.cross(x, y)])
    return np.vstack([np.column_stack([rotation, -rotation @ centre]), [0, 0, 0, 1]])
