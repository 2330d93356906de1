"""One recording under one config: naming its folder, and doing it exactly once."""

import shutil
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from rtmeg.archive import identity
from rtmeg.archive.folders import GIVEN, assign_folders, is_draft, new_name
from rtmeg.errors import InputError
from rtmeg.fif import disk
from rtmeg.folder import run_folder
from rtmeg.folder.config_file import load_config
from rtmeg.jobs.job import Job, job_for_recording
from rtmeg.jobs.offline import process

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
    taken: set[str] = set()
    groups = [out / new_name(c, taken) for c in configs] if len(configs) > 1 else [out]
    chosen: list[Path | None] = [config.absolute() for config in configs] if configs else [None]
    recordings = [recording.absolute() for recording in recordings]
    return [
        Task(recording, config, folder)
        for config, group in zip(chosen, groups, strict=True)
        for recording, folder in zip(
            recordings, assign_folders(recordings, config, group), strict=True
        )
    ]


def run_task(task: Task, work: Callable[[Job, Path], object] = process) -> Outcome:
    """The folder appears only once it is complete, so whatever is there need not be done again."""
    draft = task.folder.with_name(f".{task.folder.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        job = job_for_recording(task.recording, task.config)
        given = {"recording": str(task.recording), "config": str(task.config or "")}
        facts = {"recording": str(job.recording), GIVEN: given}
        if task.folder.exists():
            if why := identity.objection(task.folder, job):
                raise InputError(
                    f"{task.folder} holds the results of another recording or config, or of a file "
                    f"that has changed since ({why}). Move it away, or choose another --out."
                )
            summary = run_folder.read_summary(task.folder)
            if identity.INPUTS in summary and summary | facts != summary:  # the study has moved
                run_folder.write_summary(task.folder, summary | facts)
            return Outcome("kept")
        inputs = identity.identify(job)  # first, so that a change during the work is noticed later
        work(job, draft)
        summary = run_folder.read_summary(draft) | facts | {identity.INPUTS: inputs}
        run_folder.write_summary(draft, summary)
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
        for draft in filter(is_draft, parent.glob(".*")):
            if parent / draft.name[1:].rsplit(".", 2)[0] in folders:
                shutil.rmtree(draft, ignore_errors=True)
