"""Exports a run: names its recordings, writes them as a draft, and adds that to the data set."""

import re
import tempfile
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path

import mne
import numpy as np
from mne_bids import BIDSPath, make_dataset_description, write_raw_bids

from rtmeg import __version__
from rtmeg.errors import InputError, listing
from rtmeg.export import dataset, sidecars, tables
from rtmeg.export.raw import NO_DATE, PartRaw, anonymised, find_mains, header
from rtmeg.export.stored import Part, open_parts
from rtmeg.folder import run_folder
from rtmeg.text.decoding import existing
from rtmeg.types import Json

SPLIT_BYTES = 2_000_000_000
_ROOM_SUBJECT, _ROOM_TASK = "emptyroom", "noise"


@dataclass(frozen=True)
class Request:
    """The command's options. What is None is taken from the run."""

    root: Path
    subject: str | None = None
    task: str | None = None
    session: str | None = None
    run: int | None = None
    empty_room: Path | None = None
    mains: float | None = None
    anonymise: bool = False
    days_back: int | None = None
    overwrite: bool = False

    @property
    def anonymous(self) -> bool:
        return self.anonymise or self.days_back is not None


@dataclass
class Exported:
    """The first file of each recording that was written, and what the user should know."""

    files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def export_run(folder: Path, request: Request) -> Exported:
    """Write the run into the data set at `request.root`. If that fails, nothing there changes."""
    if not run_folder.is_run_folder(existing(folder, "run folder")):
        raise InputError(f'{folder} is not a run folder. "rtmeg process" makes one of a recording.')
    if request.root.is_file():
        raise InputError(f"{request.root} is a file. Give --bids the data set's folder.")
    parts = open_parts(folder)
    request, done = _with_defaults(request, parts[0].summary), Exported()
    if request.subject == _ROOM_SUBJECT:
        rooms, parts, paths = parts, [], []
    else:
        rooms, paths = _rooms(request, parts[0], done.notes), _paths(request, len(parts))
    replaced = [file for path in paths for file in dataset.files_of(path)]
    if replaced and not request.overwrite:
        raise InputError(
            f"{replaced[0]} exists. Give another --run or --session, or --overwrite to replace it."
        )
    _check_fit([*rooms, *parts], request.root)
    request.root.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(prefix=".export-", dir=request.root) as temporary,
        mne.use_log_level("error"),
    ):
        draft = _Draft(Path(temporary), request, done)
        linked = {room: draft.add_room(room) for room in rooms}
        for part, path in zip(parts, paths, strict=True):
            draft.add(part, path, _link(part, linked, done.notes))
        done.notes += dataset.add(draft.folder, request.root, replaced)
    return done


def _with_defaults(request: Request, summary: Json) -> Request:
    visit = None if summary.get("empty_room") else summary.get("visit")  # a room's is its date
    return replace(
        request,
        subject=_label(request.subject, "sub-", summary.get("subject")),
        session=_label(request.session, "ses-", visit),
        task=_label(request.task, "task-", summary.get("task")),
        run=summary.get("run") if request.run is None else request.run,
    )


def _label(given: str | None, prefix: str, stored: str | None) -> str | None:
    return (stored if given is None else given.removeprefix(prefix)) or None


def _rooms(request: Request, part: Part, notes: list[str]) -> list[Part]:
    """The parts of the empty room that was asked for, or else of the run's own."""
    if request.empty_room:
        return open_parts(request.empty_room)
    if not (stored := part.summary.get("room")):
        return []
    if (room := part.path / stored).exists():
        return open_parts(room)
    notes.append(f"The run's empty room is no longer at {room}. --empty-room gives its new place.")
    return []


def _paths(request: Request, n_parts: int) -> list[BIDSPath]:
    for option in ("subject", "task", "session"):
        label = getattr(request, option)
        if label is None and option != "session":
            raise InputError(f"The run does not name its {option}. Give --{option}.")
        if label is not None and not re.fullmatch(r"[A-Za-z0-9]{1,48}", label):
            raise InputError(
                f'The {option} "{label}" is no BIDS label. Give --{option} up to 48 plain letters '
                "and digits."
            )
    return [
        _path(
            request.root,
            subject=request.subject,
            session=request.session,
            task=request.task,
            acquisition=f"part{number}" if n_parts > 1 else None,
            run=None if request.run is None else f"{request.run:02}",
        )
        for number in range(1, n_parts + 1)
    ]


def _path(root: Path, **entities: str | None) -> BIDSPath:
    return BIDSPath(root=root, datatype="meg", suffix="meg", extension=".fif", **entities)


def _check_fit(parts: list[Part], root: Path) -> None:
    for part in parts:
        if not len(part.recording.array.of_kind("mag", "grad")):
            raise InputError(
                f"{part.path} has no magnetometer or gradiometer, so it is not MEG. If its "
                "channels only lack a unit, process it with [sensors] unit and export that."
            )
    needed = sum(8 * len(part.recording.array) * part.recording.n_samples for part in parts)
    if (free := run_folder.free_bytes(root)) < needed:
        raise InputError(
            f"The disk of {root} has {free / 1e6:.0f} MB free, and the export needs "
            f"{needed / 1e6:.0f} MB. Free some space or choose another --bids."
        )


def _link(part: Part, rooms: dict[Part, Path], notes: list[str]) -> Json:
    """The sidecar's entry for the empty room that has the most of this part's sensors."""
    if not rooms:
        return {}
    array = part.recording.array
    sensors = set(array.named(array.of_kind("mag", "grad")))
    room = min(rooms, key=lambda room: len(sensors.difference(room.recording.array.names)))
    if lacking := sorted(sensors.difference(room.recording.array.names)):
        notes.append(f"The empty room {room.path} lacks sensors of the run: {listing(lacking)}.")
    return {"AssociatedEmptyRoom": rooms[room].as_posix()}


class _Draft:
    """A data set of its own that holds only the new recordings."""

    def __init__(self, folder: Path, request: Request, done: Exported) -> None:
        self.folder, self._request, self.done = folder, request, done
        make_dataset_description(
            path=folder,
            name=request.root.resolve().name,
            generated_by=[{"Name": "rtmeg", "Version": __version__}],
        )

    def add(self, part: Part, path: BIDSPath, facts: Json, info: mne.Info | None = None) -> Path:
        """Write one recording. Returns its first file, from the data set's root."""
        path, info = path.copy().update(root=self.folder), info or self._header(part)
        options = {"split_size": SPLIT_BYTES}
        write_raw_bids(
            PartRaw(part, info),
            path,
            allow_preload=True,
            format="FIF",
            overwrite=True,  # of the draft's own lists
            extra_params=options,
        )
        if (notes := part.summary.get("notes")) and not self._request.anonymous:
            facts = facts | {"OperatorNotes": notes}
        sidecars.complete(path, part, facts)
        first = _first_file(path).relative_to(self.folder)
        self.done.files.append(self._request.root / first)
        self._note(part, info)
        return first

    def add_room(self, part: Part) -> Path:
        """As `add`, under the room's date and next number, unless the data set has it already."""
        info = self._header(part)
        session = f"{info['meas_date'] or NO_DATE:%Y%m%d}"
        entities = {"subject": _ROOM_SUBJECT, "session": session, "task": _ROOM_TASK}
        for number in count(1):
            path = _path(self._request.root, run=f"{number:02}", **entities)
            if dataset.files_of(path):
                if _holds(first := _first_file(path), part, info):
                    self.done.notes.append(f"The empty room is there already, as {first.name}.")
                    return first.relative_to(self._request.root)
            elif not dataset.files_of(path.copy().update(root=self.folder)):
                break
        return self.add(part, path, {}, info)

    def _header(self, part: Part) -> mne.Info:
        request, total = self._request, part.recording.n_samples
        bads = [name for name, spans in tables.outages(part).items() if tables.is_bad(spans, total)]
        info = header(part, bads, request.mains or find_mains(part))
        if request.anonymous:
            return anonymised(info, part.recording.array, request.days_back)
        return info

    def _note(self, part: Part, info: mne.Info) -> None:
        notes, request = self.done.notes, self._request
        if info["line_freq"] is None:
            notes.append(f"The mains frequency of {part.path} is not known. --mains states it.")
        if part.summary.get("state", "complete") != "complete":
            notes.append(f"The run in {part.path} is {part.summary['state']}, so it may end early.")
        notes += [note for note in part.recording.array.notes if "missing or empty" in note]
        typed = any(event.kind == "marker" for event in part.events)
        if typed and request.anonymous:
            notes.append(
                f"The markers of {part.path} keep their text. Check that none names anyone."
            )


def _first_file(path: BIDSPath) -> Path:
    found = [file for file in dataset.files_of(path) if file.suffix == ".fif"]
    return found[0] if found else path.directory / path.basename


def _holds(file: Path, part: Part, info: mne.Info) -> bool:
    """Whether an exported file is this recording, by its date, channels, length and last samples."""
    if not file.exists():
        return False
    raw, total = mne.io.read_raw_fif(file, allow_maxshield="yes"), part.recording.n_samples
    start = max(0, total - part.recording.array.samples(1.0))
    return (raw.info["meas_date"], raw.ch_names, raw.n_times) == (
        (info["meas_date"], info["ch_names"], total)
    ) and np.array_equal(
        raw.get_data(start=start), part.recording.read(start, total), equal_nan=True
    )
