"""An analysis under `--preview`: each run gets a new instance, which counts from the run's start.

A replay builds the same instance and gives it the same samples, so it finds the same numbers.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtmeg.analyses.spaces import InverseSettings
from rtmeg.jobs.room import with_room
from rtmeg.outputs.pulses import PulseRelay
from rtmeg.runtime.link import Link
from rtmeg.runtime.protocol import CHECKPOINT, Run
from rtmeg.runtime.ring import ring_capacity
from rtmeg.runtime.stream_client import StreamClient
from rtmeg.runtime.tasks import Task
from rtmeg.sensors.operator import Operator
from rtmeg.stream.analysis import Analysis
from rtmeg.stream.block import Block, Result
from rtmeg.stream.shift import shifted_block
from rtmeg.transport.payloads import pack_arrays, unpack_arrays
from rtmeg.types import Matrix

_PLACE = "run and origin"  # a key of the checkpoint


class PerRun(Analysis):
    """Takes blocks and gives results that count as the whole stream does."""

    def __init__(
        self,
        link: Link,
        client: StreamClient,
        task: Task,
        first: Analysis,
        pulses: PulseRelay | None,
    ) -> None:
        super().__init__(task.array)
        self._link, self._client, self._config, self._inner = link, client, task.config, first
        self._pulses = pulses
        self.memory, self.columns = first.memory, first.columns
        self.max_age = getattr(first, "max_age", np.inf)
        self._origin = self._skipped_before = link.run = 0
        self._wrapped = self._told = first.checkpoint
        self._reach = ring_capacity(task.array, task.config.runtime.ring)
        self._learnt: deque[tuple[int, dict[str, Matrix]]] = deque()  # and from which sample
        client.interrupt = self._due

    def describe(self) -> str:
        return self._inner.describe()

    def process(self, block: Block, skip_before: int = 0) -> list[Result]:
        inner, origin = self._inner, self._origin
        results = inner.process(shifted_block(block, -origin), max(0, skip_before - origin))
        self.position, self.skipped = block.stop, self._skipped_before + inner.skipped
        if inner.checkpoint is not self._wrapped:
            self._wrap()
        return self._in_stream(results)

    def finish(self) -> list[Result]:
        return self._in_stream(self._inner.finish())

    def _in_stream(self, results: list[Result]) -> list[Result]:
        return [replace(result, sample=result.sample + self._origin) for result in results]

    def stamp(self, result: Result, age: float) -> None:
        result.sample -= self._origin
        self._inner.stamp(result, age)
        result.sample += self._origin

    def catch_up(self) -> None:
        self._inner.catch_up()

    def expect(self, operator: Operator) -> None:
        self._inner.expect(operator)

    def rehearsal(self, n_samples: int) -> Callable[[], list[Result]] | None:
        return self._inner.rehearsal(n_samples)

    def _wrap(self) -> None:
        self._wrapped = self._inner.checkpoint
        self.checkpoint = self._wrapped | {_PLACE: np.array([self._link.run, self._origin])}
        learnt, position = self._learnt, self.position or 0
        learnt.append((position, self._inner.lasting()))
        while len(learnt) > 1 and learnt[1][0] < position - self._reach:
            learnt.popleft()

    def restore(self, checkpoint: dict[str, Matrix]) -> None:
        own = dict(checkpoint)
        number, self._origin = own.pop(_PLACE).tolist()
        self._link.run = self._link.progress.run = number
        self._client.position = max(self._client.position, self._origin)
        if own:
            self._inner.restore(own)
        if self._pulses:
            self._pulses.follow(self._inner, self._origin)
        self._wrap()

    def _due(self) -> Run | None:
        """The next run, once the stream has been followed as far as its start."""
        run = self._link.next_run()
        reached = run and run.start is not None and run.start <= self._client.position
        return run if reached else None

    def begin_next(self) -> bool:
        """Take up the run that has begun, as far as the present. False if none has."""
        link, client, run = self._link, self._client, self._due()
        if run is None or run.start is None:
            return False
        shown = client.position
        if self._pulses:
            self._pulses.finish("a run began")
        link.publish(self.finish(), shown=False)  # for the run before
        client.rewind(run.start)
        blocks: list[Block] = []
        while not (blocks or client.ended):
            link.tick()
            blocks = client.receive()
        self._renew(run, run.start, blocks[0] if blocks else None)
        if blocks and run.changes:  # the operator's, which hold on
            changes = (event._replace(sample=blocks[0].start) for event in run.changes)
            blocks[0] = replace(blocks[0], events=(*changes, *blocks[0].events))
        while True:
            for block in blocks:
                self._make_up(block)
            if client.position >= shown or client.ended:
                link.latencies.begin()
                return True
            link.tick()
            blocks = client.receive()

    def _renew(self, run: Run, start: int, first: Block | None) -> None:
        link, name = self._link, self._link.name
        config = with_room(self._config, Path(run.room) if run.room else None)
        old, new = ((own.clean, own.analyses()[name]) for own in (self._config, config))
        lasting = self._lasting_at(start) if old == new else {}
        operator = (first and first.operator) or self._client.operator()
        self._inner = config.analyses()[name].build(config, self.array, operator)
        self._config, self._origin, self._skipped_before = config, start, self.skipped
        self._learnt.clear()
        self.position = start
        if self._pulses:
            self._pulses.follow(self._inner, start)
        if lasting:
            packed = pack_arrays(lasting)
            self._inner.inherit(unpack_arrays(packed))
            link.keep(run.number, "state", packed.tobytes())
        link.run = run.number
        self._wrap()
        link.progress.sample, link.progress.run = start, run.number
        link.progress.lines = [self.describe()]
        served = "noise_cov" in config.day.room_serves and isinstance(new[1], InverseSettings)
        if served and run.room and not Path(run.room).is_dir():
            message = (
                f"{name} cannot see {run.room}, so it does not take its noise from that empty room "
                "and a replay will differ. Its host needs the folder at that path."
            )
            link.announce(start, "warning", message)

    def _lasting_at(self, sample: int) -> dict[str, Matrix]:
        return next((lasting for at, lasting in reversed(self._learnt) if at <= sample), {})

    def _make_up(self, block: Block) -> None:
        """Results for the past go to the run's tables alone: no one can act on them any more."""
        link = self._link
        results = self.process(block)
        # Not before the first block, which brings the operator's changes and the disarming.
        if self.checkpoint is not self._told:
            self._told = self.checkpoint
            link.tell(CHECKPOINT, data=pack_arrays(self._told))
        if self._pulses:
            results = self._pulses.withhold(results)
        for result in results:
            self.stamp(result, link.now() - block.arrived)
        link.publish(results, block.arrived, shown=False)
        link.progress.sample = block.stop
        link.tick()
