"""Reads the FIF recordings that rtmeg wrote, torn or not, with their run folder's events."""

import json
import tempfile
from bisect import bisect_right
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import mne
import numpy as np

from rtmeg.fif.annotations import events_of, read_annotations
from rtmeg.fif.layout import TERMINATOR, Layout, part_path
from rtmeg.folder import run_folder
from rtmeg.formats.recording import Recording
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head_coils import coils_from_info
from rtmeg.sensors.info import array_from_file
from rtmeg.stream.block import OPERATOR, Event
from rtmeg.text.tables import read_events
from rtmeg.types import Matrix


def open_own(layouts: list[Layout]) -> Recording:
    first = layouts[0].path
    in_run = first.name == run_folder.ACQUIRED and run_folder.is_run_folder(first.parent)
    array = _stored_array(first.parent) if in_run else None
    array = array or _header_array(layouts[0])
    if len(array) != layouts[0].n_channels:
        raise ValueError("its samples do not match its channel list")
    if any(layout.torn for layout in layouts):
        array = array.with_note('The file is torn; "rtmeg recover" mends it for other programs.')
    if _names_next(layouts[-1], part_path(first, len(layouts))):
        array = array.with_note(f"{part_path(first, len(layouts)).name} is missing or empty.")
    origin = layouts[0].buffers[0].start
    array = replace(array, first_sample=origin)
    array = replace(array, annotations=read_annotations(first, array))
    buffers = [
        (b._replace(start=b.start - origin), part.path) for part in layouts for b in part.buffers
    ]
    starts = [buffer.start for buffer, _ in buffers]

    def read(start: int, stop: int) -> Matrix:
        out = np.zeros((len(array), stop - start))
        for buffer, path in buffers[
            max(0, bisect_right(starts, start) - 1) : bisect_right(starts, stop)
        ]:
            low, high = max(start, buffer.start), min(stop, buffer.start + buffer.length)
            if low < high:
                offset = buffer.offset + 8 * len(array) * (low - buffer.start)
                values = np.fromfile(path, ">f8", (high - low) * len(array), offset=offset)
                out[:, low - start : high - start] = values.reshape(-1, len(array)).T
        return out

    spans = ((a.start + a.length, b.start) for (a, _), (b, _) in pairwise(buffers))
    gaps = [span for span in spans if span[0] < span[1]]
    if gaps and gaps[0][0] == 1 and np.isnan(read(0, 1)).all():
        gaps[0] = (0, gaps[0][1])  # the placeholder before a gap at the very start
    table, files = first.parent / run_folder.EVENTS, [layout.path for layout in layouts]
    events = _repeatable(table, array) if in_run and table.exists() else events_of(array)
    files += [first.parent / run_folder.ARRAY, table] if in_run else []
    return Recording(array, layouts[-1].stop - origin, read, tuple(gaps), events, tuple(files))


def _names_next(layout: Layout, following: Path) -> bool:
    with layout.path.open("rb") as file:
        file.seek(layout.end)
        return following.name.encode() in file.read(512)


def _header_array(layout: Layout) -> SensorArray:
    with layout.path.open("rb") as file, tempfile.TemporaryDirectory() as folder:
        header = Path(folder) / "header.fif"  # without the tail, which may be torn
        header.write_bytes(file.read(layout.header_size) + TERMINATOR)
        return array_from_file(mne.io.read_info(header, verbose="error"))


def _stored_array(folder: Path) -> SensorArray | None:
    """The array in full precision; FIF keeps positions and the rate in single."""
    try:
        array = run_folder.read_array(folder)
        if array.mne_info and not array.head_coils:  # an earlier release kept them only there
            info = mne.Info.from_json_dict(json.loads(array.mne_info))
            array = replace(array, head_coils=coils_from_info(info))
    except (OSError, ValueError):
        return None
    return array


def _repeatable(table: Path, array: SensorArray) -> tuple[Event, ...]:
    """The events that came from outside the samples, so that a replay cannot work them out."""
    events = (
        event
        for event in read_events(table)
        if event.source == OPERATOR
        or event.kind in ("seam", "marker")
        or (event.kind == "trigger" and event.source not in array.names)
    )
    return tuple(sorted(events, key=lambda event: event.sample))
