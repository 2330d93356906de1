"""What rtmeg takes from a BIDS data set: its recordings, and their bad channels."""

import re
from pathlib import Path

from rtmeg.errors import InputError
from rtmeg.storage.delimited import read_rows

_RECORDING = re.compile(r"(sub-.+)_(meg|eeg)(\.(fif|fif\.gz|ds|con|sqd|bin|vhdr|edf|bdf|set))?")
# Later parts of a split file are read with the first. The others are not recordings.
_SKIPPED = re.compile(r"_split-0*(?!1_)[1-9]\d*_|_acq-(crosstalk|calibration)_")


def is_bids(path: Path) -> bool:
    return (path / "dataset_description.json").is_file() or any(path.glob("sub-*/"))


def find_recordings(root: Path) -> list[Path]:
    places = ("sub-*/?eg/*", "sub-*/ses-*/?eg/*")
    found = sorted(path for place in places for path in root.glob(place))
    found = [p for p in found if _RECORDING.fullmatch(p.name) and not _SKIPPED.search(p.name)]
    if not found:
        raise InputError(f"The BIDS folder {root} holds no MEG or EEG recording.")
    return found


def sidecar_bads(recording: Path) -> set[str]:
    """The channels whose status is "bad" in the `_channels.tsv` beside a recording."""
    match = _RECORDING.fullmatch(recording.name)
    stems = (match[1], re.sub(r"_split-\d+", "", match[1])) if match else ()
    for path in (recording.with_name(f"{stem}_channels.tsv") for stem in stems):
        if path.is_file():
            rows = [row.cells for row in read_rows(path, "channel table")]
            names = ([cell.lower() for cell in row] for row in rows)
            header = next((row for row in names if {"name", "status"} <= set(row)), [])
            table = (dict(zip(header, row, strict=False)) for row in rows)
            return {row["name"] for row in table if row.get("status", "").lower() == "bad"}
    return set()
