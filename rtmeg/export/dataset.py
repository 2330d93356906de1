"""Adds a finished draft to a BIDS data set, keeping all that the data set already holds."""

import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Iterator
from pathlib import Path

from mne_bids import BIDSPath

from rtmeg.errors import InputError
from rtmeg.export.tables import NOTHING, Row, read_table
from rtmeg.fif import disk
from rtmeg.text.decoding import read_text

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
            (draft / file).write_bytes(_merged(root / file, draft / file, key, replaced))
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


def _merged(old: Path, new: Path, key: str, replaced: list[Path]) -> bytes:
    """The old list, and a row in its columns for each person or file that it lacks.

    It is edited as bytes, so that the user's own cells stay as they are in any code page.
    """
    content = old.read_bytes()
    if content.startswith((BOM_UTF16_LE, BOM_UTF16_BE)):
        content = read_text(old, "table").encode()
    rows = [line.split(b"\t") for line in content.splitlines() if line.strip()]
    if not rows:
        return new.read_bytes()
    columns = [_plain(cell).lower() for cell in rows[0]]
    if key not in columns:
        raise InputError(
            f"The first line of {old} must name its columns, {key} among them, between tabs."
        )
    added = {row[key]: row for row in read_table(new)}
    merged = rows[:1]
    for row in rows[1:]:
        cells = dict(zip(columns, row, strict=False))
        name = _plain(cells.get(key, b""))
        if old.parent / name not in replaced:
            added.pop(name, None)
            merged.append(row)
        elif name in added:
            merged.append(_cells(added.pop(name), columns, cells))
    merged += [_cells(row, columns, {}) for row in added.values()]
    return b"".join(b"\t".join(row) + b"\n" for row in merged)


def _cells(row: Row, columns: list[str], old: dict[str, bytes]) -> list[bytes]:
    return [row[c].encode() if c in row else old.get(c, NOTHING.encode()) for c in columns]


def _plain(cell: bytes) -> str:
    return cell.decode("utf-8-sig", "replace").strip().strip('"')
