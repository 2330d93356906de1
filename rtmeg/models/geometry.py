"""Tables of sensor positions, slot maps and head transforms."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from rtmeg.errors import InputError, listing
from rtmeg.sensors.array import loc_from_axes
from rtmeg.sensors.geometry import METRES, Geometry, length_unit
from rtmeg.text.decoding import reading
from rtmeg.text.delimited import Row, numbers, read_table
from rtmeg.text.file_kinds import FIF, kind_of
from rtmeg.text.numerals import MISSING, is_number
from rtmeg.types import Matrix

_NAMES = ("name", "label", "channel", "chname", "channelname", "sensor", "sensorname")
_POSITIONS = ("p{}", "{}", "pos{}", "position{}", "{}pos")
_AXES = ("o{}", "n{}", "ori{}", "orientation{}", "normal{}", "dir{}")
_SLOTS = ("slot", "holder", "location")
_SEATED = re.compile(r"(.*[^\s_(\[-])[\s_(\[-]{0,3}([XYZ])[)\]]?")


def _triple(row: Row, patterns: tuple[str, ...]) -> list[int]:
    keys, wanted = row.keys, ([pattern.format(axis) for axis in "xyz"] for pattern in patterns)
    return next(
        ([keys.index(key) for key in three] for three in wanted if set(three) <= set(keys)), []
    )


def _is_fif(path: Path, what: str) -> bool:
    with reading(path, what):
        return path.name.lower().endswith(".fif.gz") or kind_of(path) == FIF


def read_geometry(path: Path, unit: str | None = None) -> Geometry:
    """A table, or a FIF file's channels. Unless stated, the unit is told from the helmet's size."""
    stated = None
    if _is_fif(path, "geometry"):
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
    header, body = read_table(path, "geometry", lambda row: _triple(row, _POSITIONS))
    # Cerca closes its table with "Helmet:", a name and a date.
    body = [row for row in body if not re.match(r"helmet ?:|.*:$|total$", row.cells[0], re.I)]
    units: set[str] = set()
    if header:
        name = header.column(*_NAMES, "slot")
        position, axis = _triple(header, _POSITIONS), _triple(header, _AXES)
        titles = [header, *(row for row in body if not any(map(is_number, row.cells)))]
        units = {unit for row in titles for n in position if (unit := row.length_unit(n))}
        body = [row for row in body if any(map(is_number, row.cells))]
        column = header.column("units", "unit")
        units |= {row.at(column).lower() for row in body} - {""}
    else:
        first = next(
            (n for n, row in enumerate(body) if sum(map(is_number, row.cells)) >= 6), len(body)
        )
        body = [row for row in body[first:] if any(map(is_number, row.cells))]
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
    needed = max(name, *position, *axis) + 1
    for row in body:
        if name >= len(row.cells) or not row.cells[name] or name + 1 < len(row.cells) < needed:
            raise InputError(
                f"Line {row.line} of the geometry {path} lacks a name or some numbers."
            )
        if header and len(row.cells) > len(header.cells):
            raise InputError(
                f"Line {row.line} of the geometry {path} has more cells than its header."
            )
    table = np.array([numbers(row, position + axis, path) for row in body])
    axes = table[:, 3:] if axis else np.full((len(body), 3), np.nan)
    names, loc = [row.cells[name] for row in body], loc_from_axes(table[:, :3], axes)
    if header and (column := header.column("sensor")) not in (None, name):
        names, loc = _with_seated(names, loc, [row.at(column) for row in body])
    return names, loc, next(iter(units), None)


def _with_seated(slots: list[str], loc: Matrix, sensors: list[str]) -> tuple[list[str], Matrix]:
    """Where a table says which channel sits in each slot, its row goes by that name too."""
    seated = {
        row: f"{match[1]} [{match[2]}]"
        for row, sensor in enumerate(sensors)
        if (match := _SEATED.fullmatch(sensor[:200]))
    }
    if any(row not in seated and s.lower() not in MISSING for row, s in enumerate(sensors)):
        return slots, loc  # the column holds something else, such as serial numbers
    taken = {re.sub(r"[\W_]", "", name) for name in seated.values()}
    free = [row for row, slot in enumerate(slots) if re.sub(r"[\W_]", "", slot) not in taken]
    return [*seated.values(), *(slots[row] for row in free)], loc[[*seated, *free]]


def read_slots(path: Path) -> dict[str, str]:
    """The slot of each sensor or channel, from a table with the columns `sensor` and `slot`."""
    header, body = read_table(
        path, "slot map", lambda row: None not in (row.column(*_NAMES), row.column(*_SLOTS))
    )
    if not header:
        raise InputError(f"The slot map {path} needs a header with the columns sensor and slot.")
    sensor, slot = header.column(*_NAMES), header.column(*_SLOTS)
    pairs = [(row.at(sensor), row.at(slot)) for row in body]
    pairs = [pair for pair in pairs if not any(map(_is_vacant, pair))]
    if twice := [name for name, count in Counter(n for n, _ in set(pairs)).items() if count > 1]:
        raise InputError(f"The slot map {path} puts {listing(sorted(twice))} in two slots.")
    return dict(pairs)


def _is_vacant(cell: str) -> bool:
    return cell != "NA" and cell.lower() in (*MISSING, "empty")  # sensors have two-letter names


def read_transform(path: Path) -> Matrix:
    """Device to head, in metres: an MNE transform or recording, or four rows of four numbers."""
    if _is_fif(path, "head transform"):
        return _transform_from_fif(path)
    rows = read_table(path, "head transform", lambda _: False)[1]
    rows = [row for row in rows if is_number(row.cells[0])]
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
