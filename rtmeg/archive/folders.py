"""Which folder of an archive belongs to which recording."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain, count
from pathlib import Path

from rtmeg.archive import identity
from rtmeg.errors import InputError
from rtmeg.folder import run_folder
from rtmeg.jobs.job import job_for_recording

GIVEN = "given"  # the key in run.json for the recording and the config, as they were named


def finished_runs(group: Path) -> dict[Path, Path]:
    """The recording of each run folder within `group`."""
    found = {}
    for folder in sorted(group.glob("*/")):
        summary = run_folder.read_summary(folder)
        if summary.get("state") == "complete" and "recording" in summary and not is_draft(folder):
            found[folder] = Path(summary.get(GIVEN, summary)["recording"])
    return found


def is_draft(folder: Path) -> bool:
    return folder.match(".*.????????.partial")


def place(path: Path) -> Path:
    """One spelling of a path. A link keeps its own name and folder, where its sidecars are."""
    return path.parent.resolve() / path.name


def assign_folders(recordings: Sequence[Path], config: Path | None, group: Path) -> list[Path]:
    """For each recording the folder that it has, or else one that nothing has."""
    unassigned: dict[Path, list[Path]] = {}
    for folder, recording in finished_runs(group).items():
        unassigned.setdefault(place(recording), []).append(folder)
    taken = {path.name.lower() for path in group.glob("*")}
    folders = []
    for recording in recordings:
        own = unassigned.get(place(recording)) or _moved(recording, config, unassigned)
        folders.append(own.pop(0) if own else group / new_name(recording, taken))
    return folders


def _moved(recording: Path, config: Path | None, runs: dict[Path, list[Path]]) -> list[Path]:
    """The folders of a recording that is gone from its place, and has this one's content."""
    gone = [
        runs[old] for old in runs if runs[old] and old.name == recording.name and not old.exists()
    ]
    with suppress(InputError, OSError):  # its task will report that
        now = identity.identify(job_for_recording(recording, config)) if gone else {}
        for folders in gone:
            stored = run_folder.read_summary(folders[0]).get(identity.INPUTS)
            if stored and not identity.difference(stored["files"], now["files"]):
                return folders
    return []


def new_name(path: Path, taken: set[str]) -> str:
    """The path's stem, numbered if that is taken, even on a disk that ignores case. Takes it."""
    stem = "".join(c if c.isprintable() else "_" for c in path.absolute().stem)
    names: Iterable[str] = chain([stem], (f"{stem}-{number}" for number in count(2)))
    name = next(name for name in names if name.lower() not in taken)
    taken.add(name.lower())
    return name
