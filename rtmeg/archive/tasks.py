"""One recording under one config: naming its folder, and doing it exactly once."""

import hashlib
import shutil
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.pipeline.job import Job, job_for_recording
from rtmeg.pipeline.offline import process
from rtmeg.storage import disk, run_folder
from rtmeg.storage.config_file import load_config, named_files

MARK = ".rtmeg-batch"  # in a folder that a rerun may add to


@dataclass(frozen=True)
class Task:
    recording: Path
    config: Path | None
    folder: Path


@dataclass(frozen=True)
class Outcome:
    """`state` is "done", "kept" from an earlier run, or "failed" with a `problem`."""

    state: str
    problem: str = ""


def plan_tasks(recordings: Sequence[Path], configs: Sequence[Path], out: Path) -> list[Task]:
    """A folder per recording, within a folder per config if there are several. Makes `out`."""
    for config in configs:
        load_config(config)
    if not (out / MARK).exists():
        run_folder.check_unused(out)
    out = out.absolute()
    out.mkdir(parents=True, exist_ok=True)
    (out / MARK).touch()
    groups = [out / name for name in _distinct(configs)] if len(configs) > 1 else [out]
    chosen: list[Path | None] = [config.absolute() for config in configs] if configs else [None]
    return [
        Task(recording.absolute(), config, group / name)
        for config, group in zip(chosen, groups, strict=True)
        for recording, name in zip(recordings, _distinct(recordings), strict=True)
    ]


def _distinct(paths: Sequence[Path]) -> list[str]:
    """Each path's stem, numbered where it repeats, even on a disk that ignores case."""
    names: list[str] = []
    seen: Counter[str] = Counter()
    for path in paths:
        name = stem = path.absolute().stem
        while seen[name.lower()]:
            seen[stem.lower()] += 1
            name = f"{stem}-{seen[stem.lower()]}"
        seen[name.lower()] += 1
        names.append(name)
    return names


def run_task(task: Task, work: Callable[[Job, Path], object] = process) -> Outcome:
    """The folder appears only once it is complete, so whatever is there need not be done again."""
    draft = task.folder.with_name(f".{task.folder.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        job = job_for_recording(task.recording, task.config)
        key = _fingerprint(task.recording, job.config)
        if task.folder.exists():
            if run_folder.read_summary(task.folder).get("fingerprint") != key:
                raise InputError(
                    f"{task.folder} holds the results of another recording or config, or of a file "
                    "that has changed since. "
                    "Move it away, or choose another --out."
                )
            return Outcome("kept")
        work(job, draft)
        run_folder.write_summary(draft, run_folder.read_summary(draft) | {"fingerprint": key})
        disk.replace(draft, task.folder)
        return Outcome("done")
    except Exception as error:
        return failure(error)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def failure(error: BaseException) -> Outcome:
    return Outcome("failed", str(error) if isinstance(error, InputError) else repr(error))


def sweep_drafts(tasks: Sequence[Task]) -> None:
    """Remove what killed workers left of these tasks."""
    folders = {task.folder for task in tasks}
    for parent in {folder.parent for folder in folders}:
        for draft in parent.glob(".*.????????.partial"):
            if parent / draft.name[1:].rsplit(".", 2)[0] in folders:
                shutil.rmtree(draft, ignore_errors=True)


def _fingerprint(recording: Path, config: Config | None) -> str:
    """Changes with the settings, and with the size or date of any file that goes in."""
    inputs = [recording, *(named_files(config) if config else ())]
    stamps = [
        (path.name, path.stat().st_size, int(path.stat().st_mtime))
        for path in inputs
        if path.exists()
    ]
    settings = config.model_dump_json(exclude_defaults=True) if config else ""
    return hashlib.sha256(f"{stamps}{settings}".encode(errors="replace")).hexdigest()[:16]
