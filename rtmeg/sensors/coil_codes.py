"""Coil types as LSL and XDF carry them, with CTF's gradient grade in the upper half."""

from collections.abc import Sequence

from rtmeg.sensors.array import SensorArray
from rtmeg.types import Json

_GRADE_SHIFT = 16


def coils_and_grade(codes: Sequence[int]) -> Json:
    """The array's `coils` and `grade`."""
    coils = tuple(code & 0xFFFF for code in codes)
    return {"coils": coils, "grade": max(0, *codes) >> _GRADE_SHIFT}


def coil_codes(array: SensorArray) -> list[int]:
    return [
        coil | (array.grade << _GRADE_SHIFT if kind in ("mag", "grad") else 0)
        for coil, kind in zip(array.coils, array.kinds, strict=True)
    ]
