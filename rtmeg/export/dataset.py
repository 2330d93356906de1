"""Adds a finished draft to a BIDS data set, keeping all that the data set already holds."""

import re
from collections.abc import Iterator
from pathlib import Path

from mne_bids import BIDSPath

from rtmeg.errors import InputError
from rtmeg.export.tables import Row, read_table, write_table
from rtmeg.fif import disk

_LISTS = {"participants.tsv": "participant_id", "scans.tsv": "filename"}


def files_of(path: BIDSPath) -> list[Path]:
    """The files of this recording that exist: its splits and the sidecars that an export writes."""
    stem = re.escape(path.copy().update(suffix=None, extension=None, split=None).basename)
    own = re.compile(rf"{stem}(_split-\d+)?_(meg|channels|events)\..+")
    return sorted(file for file in path.directory.glob("*") if own.fullmatch(file.name))


def add(draft: Path, root: Path, replaced: list[Path]) -> list[str]:
    """Move the draft's files in, in place of `replaced`. Returns what the user should know."""
    files = sorted(file.relative_to(draft) for file in draft.rglob("*") if file.is_file())
    files = [file for file in files if file.suffix != ".lock"]
    keys = {file: key for file in files if (key := _LISTS.get(file.name.split("_")[-1]))}
    for file, key in keys.items():  # first, since a list that cannot be read stops the export
        if (root / file).exists():
            write_table(draft / file, _merged(root / file, draft / file, key, replaced))
    notes = []
    kept = set(_kept(files, root, replaced)) - set(keys)
    for file in kept:
        if "coordsystem" in file.name and (root / file).read_bytes() != (draft / file).read_bytes():
            notes.append(
                f"{file.name} was there already with other coordinates, and is kept. This run's "
                "own are in its FIF file. Give each seating of the person its own --session."
            )
    for file in files:
        if file not in kept:
            (root / file).parent.mkdir(parents=True, exist_ok=True)
            disk.replace(draft / file, root / file)
    for old in set(replaced) - {root / file for file in files}:
        old.unlink()
    return notes


def _kept(files: list[Path], root: Path, replaced: list[Path]) -> Iterator[Path]:
    """Those of the draft's files that the data set has its own version of."""
    for file in files:
        target = root / file
        if file.name == "README":
            taken = any(root.glob("README*"))
        elif file.name == "participants.json":
            taken = target.exists() or target.with_suffix(".tsv").exists()
        elif file.name.endswith("_coordsystem.json"):
            shared = set(target.parent.glob("*_meg.*")) - set(replaced)
            taken = target.exists() and bool(shared or not replaced)
        else:
            taken = target.exists() and target not in replaced
        if taken:
            yield file


def _merged(old: Path, new: Path, key: str, replaced: list[Path]) -> list[Row]:
    """The old rows with their own columns, and a new one for each person or file they lack."""
    rows = read_table(old)
    if any(key not in row for row in rows):
        raise InputError(f"{old} has no column {key}. Save it with tabs between its columns.")
    added = {row[key]: row for row in read_table(new)}
    merged = []
    for row in rows:
        fresh = added.pop(row[key].strip(), None)
        if old.parent / row[key] not in replaced:
            merged.append(row)
        elif fresh:
            merged.append(row | fresh)
    columns = rows[0] if rows and key == "participant_id" else None
    return merged + [
        {name: cell for name, cell in row.items() if not columns or name in columns}
        for row in added.values()
    ]
