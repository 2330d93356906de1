"""Recordings that MNE-Python reads."""

import glob
import os
import re
import struct
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import mne

from rtmeg.errors import InputError
from rtmeg.fif import tags as fif
from rtmeg.fif.annotations import events_of
from rtmeg.formats.recording import Recording
from rtmeg.limits import check_stream
from rtmeg.sensors.array import Annotation
from rtmeg.sensors.info import array_from_file
from rtmeg.types import Matrix

_SELF_CONTAINED = (".con", ".sqd", ".edf", ".bdf", ".gdf")


def open_fif(path: Path) -> Recording:
    if path.suffix.lower() == ".fif":
        _check_whole(path)
    return from_raw(mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error"))


def open_other(path: Path) -> Recording:
    """MNE picks a reader by the extension, and BTi has none."""
    if (path / "config").is_file():  # a BTi folder
        path = min(path.glob("?,*"), default=path)
    if path.is_file() and "," in path.name and (path.parent / "config").is_file():
        config, shape = path.parent / "config", path.parent / "hs_file"
        raw = mne.io.read_raw_bti(path, config, shape if shape.exists() else None, verbose="error")
        return from_raw(raw, filter(Path.exists, (path, config, shape)))
    if path.is_dir() and not path.suffix:
        raise InputError(
            f"{path} is a folder, but neither a recording, a run nor a BIDS data set. "
            f"Name the recordings, as in {path / '*.fif'}."
        )
    return from_raw(mne.io.read_raw(path, verbose="error"), _companions(path))


def from_raw(raw: mne.io.BaseRaw, sidecars: Iterable[Path] = ()) -> Recording:
    """Wrap an MNE recording. Its skips become gaps, and its other annotations markers."""

    def read(start: int, stop: int) -> Matrix:
        return raw.get_data(start=start, stop=stop, verbose="error")

    n_samples, sfreq = int(raw.n_times), raw.info["sfreq"]
    read(n_samples - 1, n_samples)  # a file that is cut short fails here, not in mid-run
    gaps, annotations = [], []
    for entry in raw.annotations:
        onset, duration = float(entry["onset"] - raw.first_time), float(entry["duration"])
        if (text := str(entry["description"])) == "BAD_ACQ_SKIP":
            start = max(0, round(onset * sfreq))
            gaps.append((start, min(start + round(duration * sfreq), n_samples)))
        else:
            annotations.append(Annotation(onset, duration, text, tuple(entry.get("ch_names", ()))))
    array = replace(
        array_from_file(raw.info), first_sample=int(raw.first_samp), annotations=tuple(annotations)
    )
    files = (*(Path(name) for name in raw.filenames if name), *sidecars)
    return Recording(array, n_samples, read, tuple(gaps), events_of(array), files)


def _companions(path: Path) -> list[Path]:
    """What MNE may read besides the samples, which it does not tell."""
    if path.is_dir():
        return sorted(file for file in path.rglob("[!.]*") if file.is_file())
    if path.suffix.lower() in _SELF_CONTAINED:
        return []
    found = sorted(path.parent.glob(f"{glob.escape(path.stem)}.*"))
    if path.suffix.lower() in (".vhdr", ".ahdr"):
        named = re.findall(rb"(?im)^MarkerFile=(.+?)\s*$", path.read_bytes())
        found += [path.parent / os.fsdecode(name) for name in named]
    return [file for file in found if file.is_file()]


def _runs_in_a_circle(file: BinaryIO, position: int, size: int) -> bool:
    """Whether the tags from here on never end. MNE would follow them until memory runs out."""
    seen = set()
    while 0 <= position <= size - fif.HEADER.size:
        if position in seen:
            return True
        seen.add(position)
        file.seek(position)
        *_, length, following = fif.HEADER.unpack(file.read(fif.HEADER.size))
        position = following or position + fif.HEADER.size + length
    return False


def _check_whole(path: Path) -> None:
    """Refuse a file that ends within a tag or claims impossible sizes, before MNE believes it."""
    with path.open("rb") as file:
        if file.read(4) != struct.pack(">i", fif.FILE_ID):
            raise InputError(f"{path} is empty or is not a FIF file.")
        last = None
        for last in fif.walk(file):
            if last.kind == fif.N_CHANNELS:
                check_stream(max(1, fif.integer(file, last)), 1.0, str(path))
        size = file.seek(0, os.SEEK_END)
        circular = last is not None and _runs_in_a_circle(file, last.position, size)
    if last is None or circular or (last.next == fif.SEQUENTIAL and last.end != size):
        raise InputError(
            f"{path} is truncated or damaged: its content breaks off at byte "
            f"{last.end if last else 0} of {size}. Copy it again from where it was recorded."
        )
