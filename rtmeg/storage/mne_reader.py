"""Recordings that MNE-Python reads."""

import os
import struct
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from rtmeg.errors import InputError
from rtmeg.limits import check_stream
from rtmeg.sensors.info import array_from_info
from rtmeg.storage import fif_tags as fif
from rtmeg.storage.recording import Recording
from rtmeg.stream.block import Event
from rtmeg.types import Matrix


def open_fif(path: Path) -> Recording:
    if path.suffix.lower() == ".fif":
        _check_whole(path)
    return from_raw(mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error"))


def open_other(path: Path) -> Recording:
    """MNE picks a reader by the extension, which does not tell FIL from Artemis, and BTi has none."""
    channels = path.with_name(path.name.replace("_meg.bin", "_channels.tsv"))
    if path.suffix == ".bin" and channels != path:
        raw = mne.io.read_raw_fil(path, verbose="error")
        recording = from_raw(raw)
        # MNE 1.13 scales millivolts and microvolts up instead of down.
        inverted = [ch["cal"] ** -2 if ch["cal"] > 1 else 1.0 for ch in raw.info["chs"]]
        return replace(
            recording, read=lambda a, b: recording.read(a, b) * np.array(inverted)[:, None]
        )
    if (path / "config").is_file():  # a BTi folder
        path = min(path.glob("?,*"), default=path)
    if path.is_file() and "," in path.name and (path.parent / "config").is_file():
        shape = path.parent / "hs_file"
        return from_raw(
            mne.io.read_raw_bti(
                path, path.parent / "config", shape if shape.exists() else None, verbose="error"
            )
        )
    if path.is_dir() and not path.suffix:
        raise InputError(
            f"{path} is a folder, but neither a recording, a run nor a BIDS data set. "
            f"Name the recordings, as in {path / '*.fif'}."
        )
    return from_raw(mne.io.read_raw(path, verbose="error"))


def from_raw(raw: mne.io.BaseRaw) -> Recording:
    """Wrap an MNE recording. Its skips become gaps, and its other annotations markers."""

    def read(start: int, stop: int) -> Matrix:
        return raw.get_data(start=start, stop=stop, verbose="error")

    n_samples, sfreq = int(raw.n_times), raw.info["sfreq"]
    read(n_samples - 1, n_samples)  # a file that is cut short fails here, not in mid-run
    gaps, events = [], []
    for annotation in raw.annotations:
        start = max(0, round((annotation["onset"] - raw.first_time) * sfreq))
        length, text = round(annotation["duration"] * sfreq), str(annotation["description"])
        if text == "BAD_ACQ_SKIP":
            gaps.append((start, min(start + length, n_samples)))
        elif text == "EDGE boundary":
            events.append(Event(start, "seam", "recordings were joined", source="annotation"))
        else:
            events.append(Event(start, "marker", text, length, "annotation"))
    return Recording(array_from_info(raw.info), n_samples, read, tuple(gaps), tuple(events))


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
    if last is None or (last.next == fif.SEQUENTIAL and last.end != size):
        raise InputError(
            f"{path} is truncated or damaged: its content breaks off at byte "
            f"{last.end if last else 0} of {size}. Copy it again from where it was recorded."
        )
