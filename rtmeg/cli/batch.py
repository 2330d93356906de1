"""`rtmeg process` over one or several recordings, with a progress bar."""

import sys
from collections import Counter
from pathlib import Path

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from rtmeg.cli.terminal import printable
from rtmeg.errors import InputError
from rtmeg.pipeline.job import Job, job_for_recording
from rtmeg.pipeline.offline import Pipeline, process
from rtmeg.storage.run_folder import check_unused


def process_all(recordings: list[Path], config: Path | None, out: Path) -> None:
    jobs = [job_for_recording(path, config) for path in recordings]
    if len(jobs) == 1:
        process_one(jobs[0], out)
        return
    check_unused(out)
    failures = 0
    seen: Counter[str] = Counter()
    for job, path in zip(jobs, recordings, strict=True):
        seen[path.stem] += 1
        try:
            process_one(job, out / (path.stem + f"-{seen[path.stem]}" * (seen[path.stem] > 1)))
        except InputError as error:
            failures += 1
            print(f"{path}: {error}", file=sys.stderr)
    if failures:
        raise InputError(f"{failures} of {len(jobs)} recordings could not be processed.")


def process_one(job: Job, out: Path) -> None:
    name = printable(job.source_name)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    progress = Progress(*columns, TimeRemainingColumn())
    task = progress.add_task(name)

    def announce(pipeline: Pipeline) -> None:
        print(f"{name}: {len(pipeline.array)} channels at {pipeline.array.sfreq:g} Hz")
        lines = [f"  note: {note}" for note in pipeline.array.notes]
        lines += [] if job.config else ["No config was given, so this chain was chosen:"]
        for line in lines + [f"  {line}" for line in pipeline.describe()]:
            print(printable(line))
        progress.start()

    try:
        process(
            job,
            out,
            announce,
            lambda done, total: progress.update(task, completed=done, total=total),
        )
    finally:
        if progress.live.is_started:
            progress.stop()
    print(f"Saved in {out}")
