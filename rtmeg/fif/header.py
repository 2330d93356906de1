"""The header of a FIF recording, with room to name more bad channels after it is written."""

import io
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rtmeg.fif import tags as fif
from rtmeg.sensors.array import SensorArray

_INFO_BLOCK, _BADS_BLOCK, _NAME_LIST = 101, 359, 3507


def fif_header(array: SensorArray) -> bytes:
    """What MNE writes for this array up to the start of the samples, and that room."""
    import mne

    from rtmeg.sensors.info import info_from_array

    info = info_from_array(replace(array, bads=()))
    raw = mne.io.RawArray(np.zeros((len(array), 1)), info, verbose="error")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "header_raw.fif"
        raw.save(path, fmt="double", verbose="error")
        file = io.BytesIO(path.read_bytes())
    at = _edge(file, fif.BLOCK_END, _INFO_BLOCK).position
    header = file.getvalue()[: _edge(file, fif.BLOCK_START, fif.RAW_BLOCK).end]
    room = len(_bads_block(array.names)) + fif.HEADER.size
    return header[:at] + _padded(_bads_block(array.bads), room) + header[at:]


def listed_bads(file: BinaryIO) -> list[str]:
    """The channels that a header marks as bad."""
    for tag in fif.walk(file):
        if tag.kind == fif.BLOCK_START and fif.integer(file, tag) == _BADS_BLOCK:
            listed = fif.content(file, next(t for t in fif.walk(file) if t.position == tag.end))
            names = listed.decode("latin1").split(":")
            return [name.replace("{COLON}", ":") for name in names if name]
        if tag.kind == fif.DATA_BUFFER:
            break
    return []


def add_bads(path: Path, names: Iterable[str]) -> None:
    """Mark more channels as bad in a file that begins with a `fif_header`. Nothing in it moves."""
    with path.open("r+b", buffering=0) as file:
        start = _edge(file, fif.BLOCK_START, _BADS_BLOCK).position
        stop = _edge(file, fif.BLOCK_END, _INFO_BLOCK).position
        block = _bads_block([*listed_bads(file), *names])
        file.seek(start)
        file.write(_padded(block, stop - start))


def _as_stored(name: str) -> str:
    return name.encode("latin1", "xmlcharrefreplace").decode("latin1")


def _edge(file: BinaryIO, kind: int, block: int) -> fif.Tag:
    return next(t for t in fif.walk(file) if t.kind == kind and fif.integer(file, t) == block)


def _bads_block(names: Sequence[str]) -> bytes:
    stored = dict.fromkeys(map(_as_stored, names))
    listed = ":".join(name.replace(":", "{COLON}") for name in stored).encode("latin1")
    return (
        fif.pack_int(fif.BLOCK_START, _BADS_BLOCK)
        + fif.pack_tag(_NAME_LIST if listed else fif.NOP, fif.STRING, listed)
        + fif.pack_int(fif.BLOCK_END, _BADS_BLOCK)
    )


def _padded(tags: bytes, size: int) -> bytes:
    return tags + fif.pack_tag(fif.NOP, fif.VOID, bytes(size - len(tags) - fif.HEADER.size))
