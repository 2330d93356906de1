"""Pick-up coils as weighted integration points, from MNE-Python's coil definitions."""

from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from rtmeg.errors import InputError
from rtmeg.sensors.array import POINT_MAGNETOMETER, SensorArray
from rtmeg.types import Indices, Matrix, Vector

_NORMAL, _ACCURATE = 1, 2
_MAGNETOMETER = 1
# A vapour cell this small (m) reads the field at its centre.
_POINT_SIZE = 0.003
_OPM_COILS = {POINT_MAGNETOMETER, 8001, 8002, 8101, 8201}


@dataclass(frozen=True, eq=False)
class Coils:
    """Integration points of several channels, with each weight folded into its normal.

    Channel k reads the sum of `B(points[i]) · normals[i]` over `bounds[k] <= i < bounds[k + 1]`.
    """

    points: Matrix
    normals: Matrix
    bounds: Indices

    def integrate(self, values: Matrix) -> Matrix:
        """Sum values per point, (points, ...), to values per channel."""
        return np.add.reduceat(values, self.bounds[:-1], axis=0)


def all_opm(array: SensorArray, picks: Indices) -> bool:
    """Whether these channels are all optically pumped magnetometers."""
    return {array.coils[i] for i in picks} <= _OPM_COILS


def missing_compensation(array: SensorArray) -> str:
    """Why the fields of compensated channels cannot be modelled, if they cannot."""
    if not array.grade or not len(array.picks("mag", "grad", located=True)):
        return ""
    placed = set(array.named(np.flatnonzero(array.located)))
    if any(c.grade == array.grade and placed.issuperset(c.references) for c in array.compensations):
        return ""
    return (
        f"The data are at gradient compensation grade {array.grade}, but reference channels or "
        "their weights are missing, so no field can be modelled. Use the recording with all its "
        "references, or bring it to grade 0 before dropping them."
    )


def coils_of(
    array: SensorArray, picks: Indices, origin: Vector | None = None, accurate: bool = False
) -> Coils:
    """Coils of located magnetic channels, in the array's `frame` and relative to `origin`."""
    if fault := missing_compensation(array):
        raise InputError(fault)
    definitions = _definitions()
    points, normals = [], []
    for pick in picks:
        key = (array.coils[pick], _ACCURATE if accurate else _NORMAL)
        if key not in definitions:
            raise InputError(
                f"Channel {array.names[pick]} has coil type {key[0]}, whose shape is not known. "
                "List it under [sensors] bads, or give its position in [sensors] geometry."
            )
        table, loc = definitions[key], array.head_loc[pick]
        axes = np.nan_to_num(loc[3:].reshape(3, 3))
        points.append(table[:, 1:4] @ axes + loc[:3])
        normals.append(table[:, :1] * table[:, 4:] @ axes)
    bounds = np.cumsum([0, *map(len, points)])
    shift = 0.0 if origin is None else origin
    return Coils(np.vstack(points) - shift, np.vstack(normals), bounds)


@cache
def _definitions() -> dict[tuple[int, int], Matrix]:
    """Rows of (weight, position, normal) by coil type and accuracy."""
    # Located without importing MNE, which would cost each stage a second.
    spec = find_spec("mne")
    assert spec and spec.origin
    text = (Path(spec.origin).parent / "data" / "coil_def.dat").read_text(encoding="utf-8")
    lines = (line.split() for line in text.splitlines() if line.strip() and line[0] != "#")
    definitions = {}
    for header in lines:
        family, coil, accuracy, count = map(int, header[:4])
        table = np.array([next(lines) for _ in range(count)], dtype=float)
        if family == _MAGNETOMETER and float(header[4]) < _POINT_SIZE:
            table = np.array([[table[:, 0].sum(), *table[:, 1:].mean(axis=0)]])
        definitions[coil, accuracy] = table
    return definitions
