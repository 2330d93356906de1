"""What rtmeg takes from a BIDS data set: its recordings, their bad channels and the mains."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from rtmeg.errors import InputError, listing
from rtmeg.formats.recording import Recording
from rtmeg.text.decoding import read_text
from rtmeg.text.delimited import read_rows

_DATA = re.compile(r"(sub-.+)_(meg|eeg|ieeg|nirs|emg)(\..+)?", re.I)
# These belong to a recording or to the system, and are not recordings.
_COMPANION = re.compile(
    r"\.(json|tsv|txt|eeg|vmrk|fdt|mrk|pos|chn|trg|mhd)$|_acq-(crosstalk|calibration)_", re.I
)
_SPLIT = re.compile(r"_split-(\d+)")
_LEVELS = ("meg|eeg|ieeg", "ses-.+", "sub-.+")


def is_bids(path: Path) -> bool:
    return (path / "dataset_description.json").is_file() or any(path.glob("sub-*/"))


def find_recordings(root: Path) -> list[Path]:
    """Whatever its format, so that one that cannot be read fails in sight."""
    places = ("sub-*/?eg/*", "sub-*/ses-*/?eg/*")
    found = sorted(path for place in places for path in root.glob(place) if _is_data(path))
    if not (found := [path for path in found if _first_part(path) == path]):
        raise InputError(f"The BIDS folder {root} holds no MEG or EEG recording.")
    return found


def left_out(root: Path, taken: list[Path]) -> Iterator[str]:
    """A sentence on each subject and each recording that `find_recordings` passed over."""
    known, subjects = set(taken), {path.relative_to(root).parts[0] for path in taken}
    for subject in sorted(root.glob("sub-*/")):
        if subject.name not in subjects:
            yield f"{subject} is left out: it holds no MEG or EEG recording."
        for path in sorted(p for depth in ("*", "*/*", "*/*/*") for p in subject.glob(depth)):
            if _is_data(path) and known.isdisjoint((_first_part(path), *path.parents)):
                lone = _first_part(path) != path
                why = "its first part is missing" if lone else "it is not in a meg or eeg folder"
                yield f"{path} is left out: {why}."


def _is_data(path: Path) -> bool:
    return bool(_DATA.fullmatch(path.name)) and not _COMPANION.search(path.name)


def _first_part(path: Path) -> Path:
    return path.with_name(
        _SPLIT.sub(lambda m: f"_split-{min(1, int(m[1])):0{len(m[1])}}", path.name)
    )


def with_sidecars(recording: Recording, path: Path) -> Recording:
    """The recording with the bad channels and the mains frequency of the sidecars that apply."""
    if not (match := _DATA.fullmatch(path.name)):
        return recording
    array = recording.array
    # The nearest table stands alone, whereas a nearer JSON file overrides key by key.
    tables, descriptions = _sidecars(path, "channels.tsv")[-1:], _sidecars(path, f"{match[2]}.json")
    for table in tables:
        bads = _bad_channels(table)
        if unknown := sorted(bads.difference(array.names)):
            note = f"{table.name} marks channels bad that the recording lacks: {listing(unknown)}."
            array = array.with_note(note)
        array = replace(array, bads=tuple(n for n in array.names if n in bads or n in array.bads))
    for description in descriptions:
        array = replace(array, line_freq=_mains(description) or array.line_freq)
    return replace(recording, array=array, files=(*recording.files, *tables, *descriptions))


def _sidecars(path: Path, ending: str) -> list[Path]:
    """By the inheritance principle, those whose every entity the recording has; the nearest last."""
    folders = [path.absolute().parent]
    for level in _LEVELS:
        if re.fullmatch(level, folders[0].name):
            folders.insert(0, folders[0].parent)
    own = _entities(path)
    return [
        sidecar
        for folder in folders
        for sidecar in sorted(folder.glob(f"*{ending}"), key=lambda p: (len(_entities(p)), p))
        if sidecar.name.split("_")[-1] == ending and _entities(sidecar) <= own
    ]


def _entities(path: Path) -> set[str]:
    return {re.sub(r"^(run|split)-0+", r"\1-", pair) for pair in path.name.split("_")[:-1]}


def _bad_channels(path: Path) -> set[str]:
    rows = [row.cells for row in read_rows(path, "channel table")]
    names = ([cell.lower() for cell in row] for row in rows)
    header = next((row for row in names if {"name", "status"} <= set(row)), [])
    table = (dict(zip(header, row, strict=False)) for row in rows)
    return {row.get("name", "") for row in table if row.get("status", "").lower() == "bad"}


def _mains(path: Path) -> float | None:
    try:
        stated = json.loads(read_text(path, "sidecar").strip() or "{}").get("PowerLineFrequency")
    except (ValueError, AttributeError) as error:
        raise InputError(f"The sidecar {path} is not a valid JSON object: {error}.") from None
    number = re.fullmatch(r"(\d+(\.\d*)?) ?(Hz)?", str(stated))  # or else "n/a"
    return float(number[1]) if number else None
