"""Recordings in text: delimited logs with a time column, and QuSpin's LabVIEW files."""

import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from rtmeg.errors import InputError, listing
from rtmeg.formats.log_body import Body
from rtmeg.formats.log_header import Channel, Header, channel, find_header, is_labview
from rtmeg.formats.log_times import counted_seconds, seconds_per
from rtmeg.formats.recording import Recording
from rtmeg.formats.timestamps import indexed_recording, read_timeline
from rtmeg.sensors.array import SensorArray, named_by
from rtmeg.stream.block import Event
from rtmeg.text.delimited import read_rows
from rtmeg.types import Matrix, Vector

_NEURO1_RATES = (375.0, 750.0, 1500.0)
_NO_UNIT = re.compile(r"utc|gmt|local|unix|epoch|posix|elapsed|rel(ative)?|abs(olute)?|-?", re.I)


def open_text(path: Path, unit: str | None, triggers: Sequence[str] = ()) -> Recording:
    """`unit` is that of the columns that state none, unless they are among `triggers`."""
    rows = read_rows(path, "recording")
    header, first = find_header(rows, path)
    body = Body(header, chain([first], rows), path)
    columns, stored = [body.columns[k] for k in body.kept], np.array(body.kept, int) + 1
    if not columns:
        raise InputError(f"{path} has no column of numbers beside the time.")
    channels = [channel(header.names.cells[n], header.unit_at(n), unit) for n in columns]
    lines = named_by(triggers, [c.name for c in channels])
    channels = [
        Channel(c.name, "stim", "", 1.0) if c.name in lines and c.unit != "V" else c
        for c in channels
    ]
    names, kinds, units, scales = zip(*channels, strict=True)
    times, notes = _seconds(body, header, path)
    timeline = read_timeline(times, path)
    indices, sfreq = timeline.indices, timeline.sfreq
    notes += [*timeline.notes, *body.notes]
    bads: tuple[str, ...] = ()
    if is_labview(path):
        sfreq = next((rate for rate in _NEURO1_RATES if abs(sfreq / rate - 1) < 0.01), sfreq)
        used = np.asarray(body.table.any(axis=0))[stored]
        bads = tuple(n for k, n in enumerate(names) if kinds[k] == "mag" and not used[k])
        if bads:
            notes.append(f"{len(bads)} unused OPM columns hold only zeros and are marked bad.")
    if header.names.guessed and (foreign := [name for name in names if not name.isascii()]):
        notes.append(
            f"The log is not UTF-8, so these are read as Windows-1252: {listing(foreign)}."
        )
    if unit and (others := [c.name for c in channels if c.kind == "misc" and not c.unit]):
        notes.append(f"These columns are not taken to be in {unit}: {listing(others)}.")
    elif not {"T", "T/m", "V"} & set(units):
        notes.append('No column states a unit. Write it as "B1 (pT)", or set [sensors] unit.')
    # A column of codes may be filled in only where something happens.
    sparse = [
        k
        for k, kind in enumerate(kinds)
        if kind == "stim" and np.isnan(body.table[:, stored[k]]).mean() > 0.5
    ]

    def read(start: int, stop: int) -> Matrix:
        samples = (body.table[start:stop, stored] * scales).T
        samples[sparse] = np.nan_to_num(samples[sparse])
        return samples

    array = SensorArray.create(names, sfreq, kinds, units=units, bads=bads, notes=tuple(notes))
    events = [Event(int(indices[row]), "marker", text, source="log") for row, text in body.markers]
    return indexed_recording(array, indices, read, [*timeline.events, *events])


def _seconds(body: Body, header: Header, path: Path) -> tuple[Vector, list[str]]:
    times, unit = np.array(body.table[:, 0]), header.time_unit
    if body.stamped:
        return times, []
    if not (seconds_per(unit) or _NO_UNIT.fullmatch(unit) or is_labview(path)):
        raise InputError(f'The time column of {path} is in "{unit}". Use s, ms, us or ns.')
    return counted_seconds(times, unit, path)
