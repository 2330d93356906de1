"""MaxFilter's head positions: a time, a quaternion's vector part and a shift, then the quality."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Flag, Result
from rtmeg.text.delimited import Row, numbers, read_rows
from rtmeg.tracking.rigid import from_quaternion
from rtmeg.types import Matrix, Vector

NAME = "head.pos"
_HEADINGS = ("Time", "q1", "q2", "q3", "q4", "q5", "q6", "g-value", "error", "velocity")
_COLUMNS = ("q1", "q2", "q3", "x", "y", "z", "gof", "error", "speed")
_FARTHEST = 2.0  # m


def pose_of(row: Vector) -> Matrix:
    """The transform from device to head in one row of a file."""
    vector = row[1:4]
    return from_quaternion(np.r_[np.sqrt(max(0.0, 1 - vector @ vector)), vector], row[4:7])


def read_pos(path: Path) -> Matrix:
    """The file's rows, (poses, 10), in order of time."""
    rows = [row for row in read_rows(path, "file of head positions") if not row.is_comment]
    rows = [row for row in rows if row.as_header().keys[0] != "time"]
    if not rows:
        raise InputError(f"{path} holds no head positions.")
    table = np.array([_values(row, path) for row in rows])
    if len(back := np.flatnonzero(np.diff(table[:, 0]) < 0)):
        raise InputError(f"The time goes back in line {rows[back[0] + 1].line} of {path}.")
    return table


def _values(row: Row, path: Path) -> list[float]:
    where = f"Line {row.line} of {path}"
    if len(row.cells) != len(_HEADINGS):
        raise InputError(
            f"{where} has {len(row.cells)} columns, but MaxFilter's head positions have ten: "
            f"{', '.join(_HEADINGS)}."
        )
    values = numbers(row, range(len(_HEADINGS)), path)
    if not np.isfinite(values).all():
        raise InputError(f"{where} lacks a number.")
    if np.linalg.norm(values[1:4]) > 1.001 or np.linalg.norm(values[4:7]) > _FARTHEST:
        raise InputError(f"{where} is not a quaternion and a shift in metres.")
    return values


class PosWriter:
    """Appends the trusted poses. As in MNE, times count from the recording's sample number 0."""

    def __init__(self, folder: Path, array: SensorArray) -> None:
        self._path, self._array = folder / NAME, array
        self._waiting = " ".join(f"{heading:>10}" for heading in _HEADINGS) + "\n"

    def write(self, result: Result) -> None:
        if not result.flags & ~Flag.MOVING.value:
            time = (result.sample + self._array.first_sample) / self._array.sfreq
            row = (time, *(result.values[name] for name in _COLUMNS))
            self._waiting += " ".join(f"{value:10.6f}" for value in row) + "\n"
        with suppress(OSError):  # the tables report a full disk, and these rows wait as theirs do
            self.close()

    def close(self) -> None:
        if self._waiting:
            with self._path.open("a", encoding="ascii", newline="") as file:
                file.write(self._waiting)
            self._waiting = ""
