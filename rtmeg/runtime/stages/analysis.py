"""Runs one analysis on the cleaned stream, skipping ahead when it cannot keep up."""

import os
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from math import inf
from pathlib import Path
from typing import get_args

from rtmeg.anatomy import progress
from rtmeg.config.model import Config
from rtmeg.folder.before import read_state
from rtmeg.outputs.pulses import PulseRelay
from rtmeg.outputs.relay import ResultRelay
from rtmeg.runtime.link import Link
from rtmeg.runtime.protocol import CHECKPOINT, CLEANED
from rtmeg.runtime.stages.per_run import PerRun
from rtmeg.runtime.stream_client import StreamClient
from rtmeg.runtime.tasks import Task
from rtmeg.stream.analysis import Analysis
from rtmeg.stream.block import Block, Flag, Result
from rtmeg.transport.payloads import encode_result, pack_arrays, unpack_arrays

_COST_MEMORY = 3.0  # seconds of stream


class Pace:
    """Decides what to skip, from what the analysis has recently cost per sample."""

    def __init__(self, sfreq: float, max_lag: float) -> None:
        self._memory, self._max_lag = _COST_MEMORY * sfreq, max_lag
        self._seconds, self._samples = 0.0, 0.1 * sfreq
        self.skip_before = 0

    def plan(self, position: int, newest: int) -> int:
        """Skip to near `newest` if working through to it would take more than `max_lag`."""
        cost = self._seconds / self._samples
        if cost * (newest - max(position, self.skip_before)) > self._max_lag:
            self.skip_before = newest - int(0.25 * self._max_lag / cost)
        return self.skip_before

    def spent(self, seconds: float, block: Block) -> None:
        samples = block.stop - max(block.start, self.skip_before)
        if samples > 0:
            kept = max(0.0, 1 - samples / self._memory)
            self._seconds = kept * self._seconds + seconds
            self._samples = kept * self._samples + samples


def run(link: Link) -> None:
    _load(link.name)  # while the stages before this one set themselves up
    task = link.assignment(Task)
    config, array = task.config, task.array
    client = StreamClient(link, CLEANED, array, 0)
    settings = config.analyses()[link.name]
    with progress.reported_to(link.say_busy):
        analysis = settings.build(config, array, client.operator())
    link.report.waiting = None
    if task.before and (lasting := read_state(Path(task.before), link.name)):
        analysis.inherit(lasting)
    pulses = None
    if settings.stimulates:
        pulses = PulseRelay(config, analysis, task.speed, bool(task.resume), link.now, link.publish)
    if task.preview:
        analysis = PerRun(link, client, task, analysis, pulses)
    emitted = 0
    if resume := task.resume:
        emitted = resume.emitted
        client.position = max(0, resume.sample - analysis.memory)
        if link.checkpoint is not None:
            analysis.restore(unpack_arrays(link.checkpoint))
    relay = ResultRelay(config.outputs, link.name, analysis.columns)
    if settings.patient and hasattr(os, "nice"):
        os.nice(10)
    link.sfreq = array.sfreq
    link.hurry(topic.name for topic in settings.topics())
    link.progress.lines, link.progress.memory = [analysis.describe()], analysis.memory
    link.ready(resume.sample if resume else 0)
    link.wait_to_go()
    # A late value is withheld anyway, so feedback skips ahead sooner.
    lag = min(config.runtime.max_lag, getattr(analysis, "max_age", inf) / 2)
    _follow(link, client, analysis, relay, pulses, Pace(array.sfreq, lag), emitted, bool(resume))
    while isinstance(analysis, PerRun) and analysis.begin_next():
        _follow(link, client, analysis, relay, pulses, Pace(array.sfreq, lag), 0, False)
    if pulses:
        pulses.finish()
    link.publish(analysis.finish())
    link.done()


def _load(name: str) -> None:
    if field := Config.model_fields.get(name):
        for module in get_args(field.annotation)[0].loads:
            import_module(module)


def _follow(
    link: Link,
    client: StreamClient,
    analysis: Analysis,
    relay: ResultRelay,
    pulses: PulseRelay | None,
    pace: Pace,
    emitted: int,
    resumed: bool,
) -> None:
    """`emitted` is the index before which an earlier process has already published."""
    warm_at = max(emitted, link.progress.sample) + analysis.memory if resumed else 0
    checkpoint, announced, announced_at = analysis.checkpoint, analysis.skipped, 0.0
    for blocks in client:
        for block in blocks:
            started = time.perf_counter()
            results = analysis.process(block, pace.plan(block.start, client.newest))
            if block.start < warm_at:
                results = [
                    r for r in results if r.sample >= emitted or r.topic in ("event", "space")
                ]
                for result in results:
                    result.flags |= Flag.WARMUP.value
            if pulses:
                results = pulses.take(results, block)
            age = link.now() - block.arrived
            for result in results:
                analysis.stamp(result, age)
            link.publish(results, block.arrived)
            relay.send(results, age)
            pace.spent(time.perf_counter() - started, block)
            if results:
                link.latencies.append(link.now() - block.arrived)
            link.progress.sample = max(block.stop, link.progress.sample)
            link.report.skipped = analysis.skipped
            link.tick()
        if pulses:
            pulses.deliver(client.rest)
        if blocks and client.position >= client.newest:
            client.rest()
            analysis.catch_up()
        if client.coming and not client.rest(0):
            analysis.expect(client.coming)
        if analysis.checkpoint is not checkpoint:
            checkpoint = analysis.checkpoint
            link.tell(CHECKPOINT, data=pack_arrays(checkpoint))
        if analysis.skipped > announced and (client.ended or time.monotonic() > announced_at + 1):
            message = (
                f"{link.name} cannot keep up and skipped {analysis.skipped - announced} windows"
            )
            link.announce(client.position - 1, "skip", message)
            announced, announced_at = analysis.skipped, time.monotonic()
        if blocks:
            rehearsal = analysis.rehearsal(blocks[-1].data.shape[1])
            client.rehearse(rehearsal and partial(_rehearse, rehearsal))


def _rehearse(rehearsal: Callable[[], list[Result]]) -> None:
    for result in rehearsal():
        encode_result(result, 1.0, 0.0, 0.0)
