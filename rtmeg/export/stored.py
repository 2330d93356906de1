"""What a run folder holds for an export: its parts, each with its raw samples and its events."""

import tomllib
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from rtmeg.errors import InputError
from rtmeg.folder import run_folder
from rtmeg.folder.recover import check_idle
from rtmeg.formats.readers import open_recording
from rtmeg.formats.recording import Recording
from rtmeg.stream.block import Event
from rtmeg.text.decoding import existing, read_text, reading
from rtmeg.text.tables import read_events
from rtmeg.types import Json


@dataclass(frozen=True, eq=False)
class Part:
    """One recording. `config` is left unchecked, since the files that it names may be gone."""

    path: Path
    recording: Recording
    events: list[Event]
    summary: Json
    config: Json
    started: datetime | None  # known only of what rtmeg recorded from a device


def open_parts(path: Path) -> list[Part]:
    """The parts of a finished run or, for a plain recording such as an empty room, that alone."""
    if not run_folder.is_run_folder(existing(path, "recording")):
        recording = open_recording(path)
        return [Part(path, recording, list(recording.events), {}, {}, None)]
    later = [part for part in path.glob("part-*/") if part.name[5:].isdecimal()]
    folders = [path, *sorted(later, key=lambda part: int(part.name[5:]))]
    check_idle(path, folders)
    parts = [_open_part(folder) for folder in folders if _has_samples(folder)]
    if not parts:
        raise InputError(f"{path} holds no {run_folder.ACQUIRED}, so there is nothing to export.")
    return parts


def _has_samples(folder: Path) -> bool:
    processed = run_folder.read_summary(folder).get("command") == "process"
    return run_folder.is_run_folder(folder) and (
        processed or (folder / run_folder.ACQUIRED).exists()
    )


def _open_part(folder: Path) -> Part:
    summary = run_folder.read_summary(folder)
    with reading(folder / run_folder.CONFIG, "config"):
        config = tomllib.loads(read_text(folder / run_folder.CONFIG, "config"))
    if (folder / run_folder.ACQUIRED).exists():
        if summary.get("state") == "running":
            raise InputError(f'The run in {folder} was cut off. Run "rtmeg recover" on it first.')
        recording = open_recording(folder)
    else:
        recording = _processed(folder, summary, config.get("sensors", {}))
    with reading(folder / run_folder.EVENTS, "table"):
        events = read_events(folder / run_folder.EVENTS)
    marked = {event.sample for event in events if event.kind == "marker"}
    events += [e for e in recording.events if e.kind == "marker" and e.sample not in marked]
    events.sort(key=lambda event: event.sample)
    return Part(folder, recording, events, summary, config, _started(summary, config))


def _processed(folder: Path, summary: Json, sensors: Json) -> Recording:
    """The recording that `process` read, with the geometry and roles that the run gave it."""
    if summary.get("state") != "complete":
        raise InputError(f"{folder} was not processed to its end, so it lacks events. Do it again.")
    source = Path(summary["recording"])
    if not source.exists():
        raise InputError(
            f"{folder} holds only cleaned samples, and BIDS wants the raw ones. Put {source} back, "
            f'or give its new place as "recording" in {run_folder.SUMMARY}.'
        )
    recording = open_recording(source, sensors.get("unit"), sensors.get("triggers", ()))
    with reading(folder / run_folder.ARRAY, "channel list"):
        array, own = run_folder.read_array(folder), recording.array
    if (own.names, recording.n_samples) != (array.names, summary["samples"]):
        raise InputError(f"{source} has changed since {folder} was made. Process it again.")
    array = replace(array, first_sample=own.first_sample, annotations=own.annotations)
    return replace(recording, array=array)


def _started(summary: Json, config: Json) -> datetime | None:
    """When the run began, unless it only replayed or processed something older."""
    if "recording" in summary and (source := Path(summary["recording"])).is_dir():
        summary = run_folder.read_summary(source)
    live = summary.get("source") == config.get("source", {}).get("driver", "")
    return datetime.fromisoformat(summary["started"]) if live else None
