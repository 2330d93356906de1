"""`rtmeg bench`: a short real run, and what each of its processes cost."""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rtmeg.analyses.spaces import NoiseSettings
from rtmeg.cli.terminal import Terminal
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.jobs.job import Job
from rtmeg.runtime.journal import Totals
from rtmeg.runtime.link import BEAT_SECONDS
from rtmeg.runtime.protocol import DISPLAY
from rtmeg.runtime.run import run_live
from rtmeg.runtime.supervisor import News
from rtmeg.transport.messages import Info, Status

_MEASURED = 6.0  # seconds at the end of the run
_SETTLING = 6.0  # before them, for sliding windows to fill


class Reading(NamedTuple):
    status: Status
    at: float
    cpu: float  # the supervisor's


def bench(job: Job, window: bool) -> None:
    """Raises `InputError` if the machine does not keep up."""
    baselines = [s.baseline[1] for _, s in job.given if isinstance(s, NoiseSettings) and s.baseline]
    duration = job.duration or max([_SETTLING, *baselines]) + _MEASURED
    job = job.model_copy(update={"duration": duration, "config": _disarmed(job.given)})
    readings: list[Reading] = []
    described: list[Info] = []

    def hear(news: News) -> None:
        if isinstance(news, Status) and news.state == "running":
            readings.append(Reading(news, time.monotonic(), time.process_time()))
        elif isinstance(news, Info):
            described.append(news)
        if not isinstance(news, Totals):
            terminal.hear(news)

    # On the disk that a run would record to.
    with (
        tempfile.TemporaryDirectory(prefix="rtmeg-bench-", dir=".") as folder,
        Terminal(False) as terminal,
    ):
        run_live(job, Path(folder), window, hear)
    recent = [reading for reading in readings if reading.at > readings[-1].at - _MEASURED]
    if len(recent) < 4:
        raise InputError("The run was too short to measure. Give a longer --duration.")
    for line in verdict(recent[0], recent[-1], described[-1].array["sfreq"], _cores()):
        print(line)


def _disarmed(config: Config) -> Config:
    """A measurement of the machine must not stimulate whoever sits in the helmet."""
    phase = config.phase and config.phase.model_copy(update={"armed": False})
    return config.model_copy(update={"phase": phase})


def verdict(start: Reading, end: Reading, sfreq: float, cores: int) -> Iterator[str]:
    """A table and a conclusion from the start and the end of a stretch of a run."""
    first, last, seconds, problems = start.status, end.status, end.at - start.at, []
    loads = {"supervisor": (end.cpu - start.cpu) / seconds}
    yield f"\n{'stage':16}{'of a core':>10}{'latency':>11}{'skipped':>9}"
    for name, stage in last.stages.items():
        before = first.stages[name]
        loads[name] = max(0.0, stage.cpu - before.cpu) / seconds
        latency = "" if stage.latency is None else f"{1e3 * stage.latency:.1f} ms"
        yield f"{name:16}{loads[name]:10.0%}{latency:>11}{stage.skipped:9}"
        if stage.skipped > before.skipped:
            problems.append(f"{name} skips windows; lengthen its hop")
        elif stage.restarts or stage.state == "failed":
            problems.append(f"{name} failed")
        elif name != DISPLAY and last.sample - stage.sample > sfreq:
            problems.append(f"{name} is {(last.sample - stage.sample) / sfreq:.1f} s behind")
    rate = (last.sample - first.sample) / seconds
    # A status knows the stream only as of its last heartbeat.
    if rate < sfreq * min(0.9, 1 - 2 * BEAT_SECONDS / seconds):
        problems.append(f"samples come at {rate:.0f} Hz instead of {sfreq:g}")
    if last.lost:
        problems.append(f"{last.lost} samples were lost")
    if problems:
        raise InputError(f"This machine does not keep up: {'; '.join(problems)}.")
    busiest, total = max(loads, key=loads.__getitem__), sum(loads.values())
    headroom, limit = min((1 / loads[busiest], busiest), (cores / total, "all stages together"))
    yield f"\nThis machine keeps up, using {total:.2f} of {cores} cores."
    yield f"Headroom: {headroom:.1f} ×, set by {limit}."


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
