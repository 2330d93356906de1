"""Tables of sensor positions, slot maps and head transforms."""

import re
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np

from rtmeg.errors import InputError, listing
from rtmeg.sensors.array import loc_from_axes
from rtmeg.sensors.geometry import METRES, Geometry, length_unit
from rtmeg.storage.delimited import Row, is_number, numbers, read_rows
from rtmeg.storage.models import reading
from rtmeg.types import Matrix

_MOST_ROWS = 20_000
_NAMES = ("name", "label", "channel", "chname", "channelname", "sensor", "sensorname")
_POSITIONS = ("p{}", "{}", "pos{}", "position{}", "{}pos")
_AXES = ("o{}", "n{}", "ori{}", "orientation{}", "normal{}", "dir{}")
_UNIT = re.compile(r"\s*[(\[_ ](mm|cm|m)[)\]]?$", re.I)


def _rows(path: Path, what: str) -> list[Row]:
    with reading(path, what):
        rows = list(islice(read_rows(path, what), _MOST_ROWS + 1))
    if len(rows) > _MOST_ROWS:
        raise InputError(f"The {what} {path} has over {_MOST_ROWS} rows. Is it the right file?")
    return rows


def _keys(row: Row) -> list[str]:
    return [re.sub(r"[\W_]", "", _UNIT.sub("", cell).lower()) for cell in row.cells]


def _column(keys: list[str], names: tuple[str, ...]) -> int | None:
    return next((keys.index(name) for name in names if name in keys), None)


def _triple(keys: list[str], patterns: tuple[str, ...]) -> list[int]:
    wanted = ([pattern.format(axis) for axis in "xyz"] for pattern in patterns)
    return next(
        ([keys.index(key) for key in three] for three in wanted if set(three) <= set(keys)), []
    )


def _body(rows: list[Row], header: int) -> list[Row]:
    """The rows under a header, without comments and repeats of it."""
    repeat = rows[header].cells if header >= 0 else None
    return [r for r in rows[header + 1 :] if r.cells != repeat and not r.cells[0].startswith("#")]


def read_geometry(path: Path, unit: str | None = None) -> Geometry:
    """A table, or a FIF file's channels. Unless stated, the unit is told from the helmet's size."""
    stated = None
    if path.name.lower().endswith((".fif", ".fif.gz")):
        names, loc = _from_fif(path)
    else:
        names, loc, stated = _from_table(path)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"The geometry {path} lists these more than once: {listing(repeated)}.")
    if not np.isfinite(loc[:, :3]).any():
        raise InputError(f"The geometry {path} holds no positions.")
    unit = unit or stated or length_unit(loc[:, :3], str(path))
    loc[:, :3] *= METRES[unit]
    if not np.nanmedian(np.linalg.norm(loc[:, :3], axis=1)) < 1:
        raise InputError(f"Read in {unit}, the sensors of {path} are metres away. Check the unit.")
    return Geometry(names, loc, f"{path.name} (in {unit})")


def _from_fif(path: Path) -> tuple[list[str], Matrix]:
    import mne

    from rtmeg.sensors.info import array_from_info

    with reading(path, "geometry"):
        array = array_from_info(mne.io.read_info(path, verbose="error"))
    located = np.flatnonzero(array.located)
    return array.named(located), array.loc[located]


def _from_table(path: Path) -> tuple[list[str], Matrix, str | None]:
    rows, units = _rows(path, "geometry"), set()
    header = next((n for n, row in enumerate(rows) if _triple(_keys(row), _POSITIONS)), -1)
    if header >= 0:
        keys, body = _keys(rows[header]), _body(rows, header)
        name, position, axis = (
            _column(keys, (*_NAMES, "slot")),
            _triple(keys, _POSITIONS),
            _triple(keys, _AXES),
        )
        units = {m[1].lower() for c in position if (m := _UNIT.search(rows[header].cells[c]))}
        if (column := _column(keys, ("units", "unit"))) is not None:
            units |= {row.cells[column].lower() for row in body if column < len(row.cells)}
    else:
        first = next(
            (n for n, row in enumerate(rows) if sum(map(is_number, row.cells)) >= 6), len(rows)
        )
        body = _body(rows[first:], -1)
        text = {
            n for row in body if len(row.cells) == 7 for n in (0, 6) if not is_number(row.cells[n])
        }
        name = text.pop() if len(text) == 1 else None
        position, axis = ([0, 1, 2], [3, 4, 5]) if name else ([1, 2, 3], [4, 5, 6])
    if name is None or not body:
        raise InputError(
            f"The geometry {path} needs the columns name, Px, Py, Pz, Ox, Oy, Oz; or no header, and "
            "on each line six numbers with a name before or after them."
        )
    if len(units) > 1 or not units <= METRES.keys():
        raise InputError(
            f"The geometry {path} gives its unit as {listing(units)}; use one of m, cm, mm."
        )
    # Footers and rows of units hold no number.
    body = [row for row in body if any(map(is_number, row.cells))]
    needed = max(name, *position, *axis) + 1
    for row in body:
        if name >= len(row.cells) or not row.cells[name] or name + 1 < len(row.cells) < needed:
            raise InputError(
                f"Line {row.line} of the geometry {path} lacks a name or some numbers."
            )
        if header >= 0 and len(row.cells) > len(rows[header].cells):
            raise InputError(
                f"Line {row.line} of the geometry {path} has more cells than its header."
            )
    table = np.array([numbers(row, position + axis, path) for row in body])
    axes = table[:, 3:] if axis else np.full((len(body), 3), np.nan)
    return (
        [row.cells[name] for row in body],
        loc_from_axes(table[:, :3], axes),
        next(iter(units), None),
    )


def read_slots(path: Path) -> dict[str, str]:
    """The slot of each sensor or channel, from a table with the columns `sensor` and `slot`."""
    rows = _rows(path, "slot map")
    for header, row in enumerate(rows):
        sensor, slot = (
            _column(_keys(row), _NAMES),
            _column(_keys(row), ("slot", "holder", "location")),
        )
        if sensor is not None and slot is not None:
            whole = (r.cells for r in _body(rows, header) if len(r.cells) > max(sensor, slot))
            pairs = [
                (cells[sensor], cells[slot]) for cells in whole if cells[sensor] and cells[slot]
            ]
            if twice := [
                name for name, count in Counter(name for name, _ in set(pairs)).items() if count > 1
            ]:
                raise InputError(f"The slot map {path} puts {listing(twice)} in two slots.")
            return dict(pairs)
    raise InputError(f"The slot map {path} needs a header with the columns sensor and slot.")


def read_transform(path: Path) -> Matrix:
    """Device to head, in metres: an MNE transform or recording, or four rows of four numbers."""
    if path.name.lower().endswith((".fif", ".fif.gz")):
        return _transform_from_fif(path)
    rows = [row for row in _rows(path, "head transform") if is_number(row.cells[0])]
    matrix = np.array([numbers(row, range(4), path) for row in rows]).reshape(-1, 4)
    rigid = len(matrix) == 4 and np.allclose(
        matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3), atol=1e-2
    )
    if not (rigid and np.linalg.det(matrix[:3, :3]) > 0 and np.allclose(matrix[3], [0, 0, 0, 1])):
        raise InputError(f"{path} is not a 4 × 4 rotation and shift whose last row is 0 0 0 1.")
    if not np.linalg.norm(matrix[:3, 3]) < 0.5:
        raise InputError(f"The shift in {path} is {matrix[:3, 3].tolist()}. Give it in metres.")
    return matrix


def _transform_from_fif(path: Path) -> Matrix:
    import mne

    with reading(path, "head transform"):
        for transform in mne.read_trans(path, return_all=True, verbose="error"):
            frames = transform.from_str, transform.to_str
            if set(frames) == {"MEG device", "head"}:
                return (
                    np.linalg.inv(transform["trans"]) if frames[0] == "head" else transform["trans"]
                )
    raise InputError(f"{path} holds no transform between the MEG device and the head.")
