"""`rtmeg process` over one recording or an archive, with progress bars."""

from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import Path

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from rtmeg.archive import cluster
from rtmeg.archive.recordings import gather
from rtmeg.archive.summary import write_summary
from rtmeg.archive.tasks import Outcome, Task, plan_tasks, run_task, sweep_drafts
from rtmeg.cli.output import printable, say
from rtmeg.errors import InputError
from rtmeg.jobs.job import Job, job_for_recording
from rtmeg.jobs.offline import Pipeline, process
from rtmeg.report.verdict import digest
from rtmeg.text.decoding import reading


def process_all(
    paths: list[Path], configs: list[Path], out: Path, jobs: int | None, scheduler: str | None
) -> None:
    if jobs and scheduler:
        raise InputError("Give --jobs for a cluster on this machine or --scheduler, not both.")
    recordings, notes = gather(paths)
    say(*notes, error=True)
    alone = recordings == paths and len(paths) == 1 and len(configs) <= 1
    if alone and not scheduler:
        process_one(job_for_recording(paths[0], *configs), out)
        say(f"Saved in {out}")
        return
    with cluster.connect(jobs, scheduler) if jobs or scheduler else nullcontext() as client:
        tasks = plan_tasks(recordings, configs, out)
        outcomes = dict.fromkeys(tasks, Outcome("failed", "The batch was interrupted."))
        try:
            for number, (task, outcome) in enumerate(_run(client, tasks), 1):
                outcomes[task] = outcome
                ending = outcome.problem or outcome.state
                say(
                    f"[{number}/{len(tasks)}] {task.recording}: {ending}",
                    error=bool(outcome.problem),
                )
        finally:
            say(f"Summary in {write_summary(outcomes, out)}")
    sweep_drafts(tasks)
    if failures := sum(outcome.state == "failed" for outcome in outcomes.values()):
        raise InputError(
            f"{failures} of {len(tasks)} runs could not be processed. A rerun skips the others."
        )


def _run(client: object, tasks: list[Task]) -> Iterator[tuple[Task, Outcome]]:
    if client:
        return cluster.run_tasks(client, tasks)
    return ((task, run_task(task, process_one)) for task in tasks)


def process_one(job: Job, out: Path) -> None:
    name = printable(job.source_name)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    progress = Progress(*columns, TimeRemainingColumn())
    task = progress.add_task(name)
    config = job.given

    def announce(pipeline: Pipeline) -> None:
        nonlocal config
        config = pipeline.config
        print(f"{name}: {len(pipeline.array)} channels at {pipeline.array.sfreq:g} Hz")
        lines = [f"  note: {note}" for note in pipeline.array.notes]
        lines += [] if job.config else ["No config was given, so this chain was chosen:"]
        say(*lines, *(f"  {line}" for line in pipeline.describe()))
        progress.start()

    def advance(done: int, total: int) -> None:
        progress.update(task, completed=done, total=total)

    try:
        warnings = process(job, out, announce, advance)["warnings"]
    finally:
        if progress.live.is_started:
            progress.stop()
    with (
        suppress(InputError),
        reading(out, "run folder"),
    ):  # the run is saved, and must not fail now
        say(*digest(out, config))
    say(*(f"Warning: {warning}" for warning in warnings), error=True)
