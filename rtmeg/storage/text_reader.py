"""Recordings in text: delimited logs with a time column, and QuSpin's LabVIEW files."""

import re
import tempfile
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from rtmeg.errors import InputError
from rtmeg.limits import check_stream
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.units import KIND_OF_UNIT, parse_unit
from rtmeg.storage.delimited import Row, is_number, numbers, read_rows
from rtmeg.storage.recording import Recording
from rtmeg.storage.timestamps import index_times, indexed_recording
from rtmeg.types import Matrix

_HEADER_LINES = 200
_TIME = re.compile(
    r"#?\s*(?:t|time|timestamp|time stamp|seconds|x_value)(?:[\s_(\[/]+(\w+)[)\]]?)?", re.I
)
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
_BRACKETED = re.compile(r"(.+?)\s*(?:[(\[]([^()\[\]]+)[)\]]|[_ ]([fpnuµm]T|[uµm]V))")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's error value
_TRIGGER = re.compile(r"(trig|sti)", re.I)
_NEURO1_RATES = (375.0, 750.0, 1500.0)


def open_text(path: Path, unit: str | None) -> Recording:
    """`unit` is that of the columns that state none."""
    rows = read_rows(path, "recording")
    before: list[Row] = []
    for header in islice(rows, _HEADER_LINES):
        if header.cells[0] == "#":  # as NumPy writes it
            del header.cells[0]
        if len(header.cells) > 1 and (column := _time_column(header, path)) is not None:
            break
        before += [header] if header.cells else []
    else:
        raise InputError(
            f'{path} has no header row with a time column, such as "time" or "time (ms)".'
        )
    time_unit = _TIME.fullmatch(header.cells[column])[1]  # type: ignore[index]
    if (time_unit or "s").lower() not in _SECONDS:
        raise InputError(f'The time column of {path} is in "{time_unit}". Use s, ms, us or ns.')
    columns = [
        n for n, cell in enumerate(header.cells) if n != column and cell not in ("", "Comment")
    ]
    check_stream(len(columns), 1.0, str(path))
    stated = next((row.cells for row in before if row.cells[0] == "Y_Unit_Label"), [])
    first = list(islice(rows, 1))
    if first and not any(map(is_number, first[0].cells)):  # a row of units under the names
        stated, first = [cell.strip("[]()") for cell in first[0].cells], []
        time_unit = stated[column] if stated[column] in _SECONDS else time_unit
    channels = [
        _channel(header.cells[n], stated[n] if n < len(stated) else "", unit) for n in columns
    ]
    table, cut = _load(chain(first, rows), header, [column, *columns], path)
    names, kinds, units, scales = zip(*channels, strict=True)
    indices, sfreq = index_times(table[:, 0] * _SECONDS[(time_unit or "s").lower()], path)
    notes, bads = ["The last line is cut short and was left out."] * cut, ()
    if _is_labview(path):
        sfreq = next((rate for rate in _NEURO1_RATES if abs(sfreq / rate - 1) < 0.01), sfreq)
        bads = tuple(
            n for k, n in enumerate(names) if kinds[k] == "mag" and not table[:, k + 1].any()
        )
        notes += [f"{len(bads)} unused OPM columns hold only zeros and are marked bad."] * bool(
            bads
        )
    if "T" not in units and "V" not in units:
        notes.append('No column states a unit. Write it as "B1 (pT)", or set [sensors] unit.')
    array = SensorArray.create(names, sfreq, kinds, units=units, bads=bads, notes=tuple(notes))
    return indexed_recording(array, indices, lambda a, b: (table[a:b, 1:] * scales).T)


def _is_labview(path: Path) -> bool:
    return path.suffix.lower() == ".lvm"


def _time_column(row: Row, path: Path) -> int | None:
    if _is_labview(path):  # its header has rows named Time too
        return 0 if row.cells[0] == "X_Value" else None
    return next((n for n, cell in enumerate(row.cells) if _TIME.fullmatch(cell)), None)


def _channel(title: str, stated: str, default: str | None) -> tuple[str, str, str, float]:
    """Name, kind, SI unit and the factor to it."""
    match = _BRACKETED.fullmatch(title)
    if match and not parse_unit(stated) and parse_unit(match[2] or match[3]):
        title, stated = match[1], match[2] or match[3]
    if stated == "1|0" or _TRIGGER.match(title):
        return title, "stim", "", 1.0
    unit, scale = parse_unit(stated or default or "") or ("", 1.0)
    return title, KIND_OF_UNIT.get(unit, "misc"), unit, scale


def _load(rows: Iterator[Row], header: Row, columns: list[int], path: Path) -> tuple[Matrix, bool]:
    """The numbers, kept on disk rather than in memory, and whether the last line was cut short."""
    short: Row | None = None
    with tempfile.TemporaryFile() as store:
        for row in rows:
            if row.cells == header.cells or _COMMENT.match(row.cells[0]):
                continue
            wrong = short or (row if len(row.cells) > len(header.cells) else None)
            if wrong:
                raise InputError(
                    f"Line {wrong.line} of {path} has {len(wrong.cells)} cells, but the header has "
                    f"{len(header.cells)}."
                )
            if len(row.cells) <= max(columns):
                short = row
            else:
                store.write(np.array(numbers(row, columns, path)).tobytes())
        if not store.tell():
            raise InputError(f"{path} holds no whole row of samples.")
        store.flush()
        return np.memmap(store, float, "r").reshape(-1, len(columns)), short is not None
