"""Cerca's `.cMEG`: blocks of big-endian doubles in volts, with a row of times first."""

import re
import struct
from bisect import bisect_right
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtmeg.errors import InputError
from rtmeg.formats.cerca_sidecars import read_channels, read_description
from rtmeg.formats.recording import Recording
from rtmeg.formats.timestamps import indexed_recording, read_timeline
from rtmeg.models.geometry import read_geometry
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.geometry import place
from rtmeg.text.file_kinds import BINARY, TEXT, kind_of
from rtmeg.types import Matrix

_NAME = re.compile(r"(.*?)(?:_meg(?:_(\d+))?)?", re.I | re.S)
_SIDECARS = ("channels.tsv", "SessionInfo.txt", "meg.json", "HelmConfig.tsv")


def open_cmeg(path: Path) -> Recording:
    """The whole recording, of which `path` may be any numbered part."""
    if (kind := kind_of(path)) not in (BINARY, TEXT):
        raise InputError(f"{path} is {kind}, not a Cerca recording.")
    parts = _parts(path)
    sidecars = [path.with_name(f"{_prefix_and_number(path)[0]}_{end}") for end in _SIDECARS]
    table, session, description, helmet = sidecars
    channels = read_channels(table, session)
    blocks = [block for part in parts for block in _blocks(part, len(channels.names))]
    if not blocks:
        raise InputError(f"The recording {path} holds no samples.")
    starts = np.cumsum([0, *(block.shape[1] for block in blocks)]).tolist()
    timeline = read_timeline(np.concatenate([block[0] for block in blocks]), path)
    indices, sfreq = timeline.indices, timeline.sfreq
    scales = np.array(channels.scales)[:, None]

    def read(first: int, last: int) -> Matrix:
        low = min(bisect_right(starts, first), len(blocks)) - 1
        joined = np.hstack(blocks[low : bisect_right(starts, last)])
        return scales * joined[1:, first - starts[low] : last - starts[low]]

    joined = [f"{len(parts)} numbered parts are joined."] if len(parts) > 1 else []
    notes = (channels.note, *joined, *timeline.notes)
    array = SensorArray.create(
        channels.names, sfreq, channels.kinds, bads=tuple(channels.bads), notes=notes
    )
    if description.exists():
        array = _described(array, description, (indices[-1] + 1) / sfreq)
    if helmet.exists():
        try:
            array = place(array, read_geometry(helmet), {})
        except InputError as error:  # the samples are of use without it
            array = array.with_note(f"No channel is placed from {helmet.name}. {error}")
    files = (*parts, *filter(Path.exists, sidecars))
    return replace(indexed_recording(array, indices, read, timeline.events), files=files)


def _prefix_and_number(path: Path) -> tuple[str, int | None]:
    match = _NAME.fullmatch(path.stem)
    assert match
    return match[1], int(match[2]) if match[2] else None


def _parts(path: Path) -> list[Path]:
    """A file without a number stands alone: it may be a joined copy of the parts beside it."""
    prefix, number = _prefix_and_number(path)
    if number is None:
        return [path]
    files = (file for file in path.parent.iterdir() if file.suffix.lower() == ".cmeg")
    named = ((file, *_prefix_and_number(file)) for file in files)
    parts = {n: file for file, start, n in named if start == prefix and n is not None}
    for expected, found in enumerate(sorted(parts), min(1, *parts)):
        if found != expected:
            raise InputError(
                f"Part {expected:03d} of {path} is missing. Put {prefix}_meg_{expected:03d}.cMEG "
                f"beside it, or rename one part to {prefix}_meg.cMEG to read it alone."
            )
    return [parts[n] for n in sorted(parts)]


def _blocks(path: Path, n_channels: int) -> list[Matrix]:
    if not path.stat().st_size:
        return []
    stored, blocks, offset = np.memmap(path, np.uint8, "r"), [], 0
    while offset < len(stored):
        rows, n = struct.unpack(">II", stored[offset : offset + 8].tobytes().ljust(8, b"\0"))
        if rows != n_channels + 1 or offset + 8 + 8 * rows * n > len(stored):
            raise InputError(
                f"{path} is truncated or damaged: the block at byte {offset} claims {rows} rows of {n} "
                f"samples, for {n_channels} named channels in {len(stored)} bytes."
            )
        if n:
            blocks.append(np.frombuffer(stored, ">f8", rows * n, offset + 8).reshape(rows, n))
        offset += 8 + 8 * rows * n
    return blocks


def _described(array: SensorArray, path: Path, duration: float) -> SensorArray:
    """The array with what `_meg.json` states, where the samples bear it out."""
    try:
        stated = read_description(path)
    except InputError as error:
        return array.with_note(f"{error} It is not used.")
    rate = stated.get("SamplingFrequency", array.sfreq)
    if abs(rate / array.sfreq - 1) < 0.01:
        array = replace(array, sfreq=rate)
    else:
        array = array.with_note(
            f"{path.name} states {rate:g} Hz, but the samples' times give {array.sfreq:g} Hz."
        )
    if (whole := stated.get("RecordingDuration", 0)) > 1.01 * duration + 1:
        array = array.with_note(
            f"{path.name} states {whole:g} s, but {duration:.1f} s were found. Is a part missing?"
        )
    return replace(array, line_freq=stated.get("PowerLineFrequency"))
