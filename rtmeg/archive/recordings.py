"""The recordings that a command's paths stand for, each of them once."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from rtmeg.archive.folders import place
from rtmeg.errors import InputError
from rtmeg.formats import bids
from rtmeg.formats.readers import open_recording

_IN_PARTS = (".fif", ".fif.gz", ".cmeg")


def gather(paths: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """The recordings, and a sentence on each thing that is left out."""
    recordings: list[Path] = []
    notes: list[str] = []
    for path in paths:
        if bids.is_bids(path):
            recordings += (found := bids.find_recordings(path))
            notes += bids.left_out(path, found)
        else:
            recordings.append(path)
    later = _later_parts(recordings)
    notes += [f"{part} is read with {first.name}, as part of it." for part, first in later.items()]
    return [path for path in recordings if path not in later], notes


def _later_parts(paths: Sequence[Path]) -> dict[Path, Path]:
    """Those that another of the paths brings with it, and that other one."""
    candidates = [path for path in dict.fromkeys(paths) if path.name.lower().endswith(_IN_PARTS)]
    neighbours = Counter(place(path).parent for path in candidates)
    files: dict[Path, set[Path]] = {}
    for path in candidates:
        if neighbours[place(path).parent] > 1:
            with suppress(InputError):  # its task will report that
                files[path] = {place(file) for file in open_recording(path).files}
    owners: dict[Path, Path] = {}
    later = {}
    for path in sorted(files, key=lambda path: (-len(files[path]), path)):
        if first := owners.get(place(path)):
            later[path] = first
        else:
            owners |= dict.fromkeys(files[path] - {place(path)}, path)
    return later
