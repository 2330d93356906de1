"""What a run was made from, and whether a finished one still stands for its recording."""

import hashlib
import json
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

from rtmeg.config.model import Config
from rtmeg.folder import run_folder
from rtmeg.folder.config_file import load_config, named_files
from rtmeg.formats.readers import open_recording
from rtmeg.formats.recording import Recording
from rtmeg.jobs.job import Job
from rtmeg.types import Json

INPUTS = "inputs"  # the key in run.json


def identify(job: Job, known: Json | None = None) -> Json:
    """Digests of the settings, of the recording's files and of those that the config names.

    A file is not read again if it is as it was when the identity `known` was taken.
    """
    assert job.recording
    seen = [entry for key in ("files", "named") for entry in (known or {}).get(key, ())]
    settings = job.config and job.config.model_dump(exclude_defaults=True)
    text = json.dumps(settings, default=str, sort_keys=True)
    return {
        "settings": hashlib.sha256(text.encode()).hexdigest(),
        "files": _entries(open_recording(job.recording, job.given.sensors.unit).files, seen),
        "named": _entries(_named(job.config), seen),
    }


def objection(folder: Path, job: Job) -> str:
    """Why the finished run in `folder` is not what this job would give; empty if it is."""
    summary = run_folder.read_summary(folder)
    if stored := summary.get(INPUTS):
        now = identify(job, stored)
        if now["settings"] != stored["settings"]:
            return "the settings differ"
        return difference(stored["files"] + stored["named"], now["files"] + now["named"])
    if summary.get("fingerprint") != _fingerprint(job):
        return "the settings or a file's size or date differ"
    return _unproven(folder, job.given, _named(job.config))


def outdated(folder: Path) -> str:
    """How a finished run's recording has changed since; empty if it has not, or is not at hand."""
    summary = run_folder.read_summary(folder)
    if not (path := Path(summary["recording"])).exists():
        return ""
    config = load_config(folder / run_folder.CONFIG)
    if not (stored := summary.get(INPUTS)):
        return _unproven(folder, config, [])
    named = (Path(entry["path"]) for entry in stored["named"])
    then = stored["files"] + [entry for entry in stored["named"] if Path(entry["path"]).is_file()]
    files = *open_recording(path, config.sensors.unit).files, *filter(Path.is_file, named)
    return difference(then, _entries(files, then))


def _named(config: Config | None) -> list[Path]:
    return [path for path in (named_files(config) if config else ()) if path.is_file()]


def _entries(files: Iterable[Path], seen: list[Json]) -> list[Json]:
    digests = {(entry["path"], *entry["stamp"]): entry["sha256"] for entry in seen}
    entries = []
    for path in files:
        status = path.stat()
        stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]
        if not (digest := digests.get((str(path), *stamp))):
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        entries.append({"path": str(path), "stamp": stamp, "sha256": digest})
    return entries


def difference(then: list[Json], now: list[Json]) -> str:
    """By content alone, so that a study may move."""
    if [entry["sha256"] for entry in then] == [entry["sha256"] for entry in now]:
        return ""
    old, new = ({(Path(e["path"]).name, e["sha256"]) for e in side} for side in (then, now))
    return f"changed, new or gone: {', '.join(sorted({name for name, _ in old ^ new})[:5])}"


def _fingerprint(job: Job) -> str:
    """What a run holds in place of `inputs` if the first release made it."""
    assert job.recording
    inputs = [job.recording, *(named_files(job.config) if job.config else ())]
    stamps = [
        (path.name, path.stat().st_size, int(path.stat().st_mtime))
        for path in inputs
        if path.exists()
    ]
    settings = job.config.model_dump_json(exclude_defaults=True) if job.config else ""
    return hashlib.sha256(f"{stamps}{settings}".encode(errors="replace")).hexdigest()[:16]


def _unproven(folder: Path, config: Config, named: list[Path]) -> str:
    """Without digests, a run stands only if no file was touched after it began."""
    summary = run_folder.read_summary(folder)
    recording = open_recording(summary["recording"], config.sensors.unit)
    # `started` is in whole seconds. array.json tells the fraction, unless it has been copied.
    started = datetime.fromisoformat(summary["started"]).timestamp()
    began = min(started + 1, (folder / run_folder.ARRAY).stat().st_mtime)
    for path in (*recording.files, *named):
        if max(path.stat().st_mtime, path.stat().st_ctime) > began:
            return f"{path.name} was written or moved after the run"
    return "" if _read_alike(folder, recording, config) else "the recording now reads differently"


def _read_alike(folder: Path, recording: Recording, config: Config) -> bool:
    """A sidecar may have been removed since, or may have gone unread."""
    now, then = recording.array, run_folder.read_array(folder)
    if (now.names, now.line_freq) != (then.names, then.line_freq):
        return False
    bads = {*now.bads, *now.named(now.find(config.sensors.bads))}
    samples = run_folder.read_summary(folder)["samples"]
    return bads == set(then.bads) and samples == recording.n_samples
