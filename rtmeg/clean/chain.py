"""Runs cleaning steps in order and declares their joint spatial operator."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from math import isfinite

import numpy as np

from rtmeg.clean.filters import running_order
from rtmeg.clean.monitor import FEWEST_CHANNELS, Monitor
from rtmeg.clean.step import NEVER, Step
from rtmeg.errors import InputError, listing
from rtmeg.kernels import SAMPLES, kernel_for
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.analysis import as_samples
from rtmeg.stream.block import OPERATOR, Block, Event, Flag
from rtmeg.types import Matrix

_ARTEFACT = Flag.ARTEFACT.value
_ABSURD = 1e150  # as bad as infinite, once squared
CLEANING = "clean"  # the source of this module's events


@kernel_for(SAMPLES)
def _own_copy(data: Matrix) -> tuple[Matrix, bool]:
    """A copy, and whether every value is finite even when squared."""
    copy, power = np.empty(data.shape), 0.0
    for c in range(data.shape[0]):
        for t in range(data.shape[1]):
            copy[c, t] = data[c, t]
    for value in copy.ravel():
        power += value * value
    return copy, isfinite(power)


class Chain:
    """Cleaning steps bound to an array. Call it on consecutive (channels, n) arrays.

    `output` describes the cleaned stream and `operator` is what has been done across channels.
    With `monitor`, failing sensors are excluded as they fail, if any step mixes channels.
    """

    def __init__(
        self, array: SensorArray, steps: Iterable[Step] = (), monitor: bool = False
    ) -> None:
        self.array = self.output = array
        self.steps = list(steps)
        self._running = running_order(self.steps)
        self.position: int | None = None
        self._recorded = upstream = Operator.as_recorded(array)
        for step in self.steps:
            if step not in self._running:  # a filter that runs in two parts
                step.bind(array, upstream)
        for step in self._running:
            self.output = step.bind(self.output, upstream)
            upstream = upstream.then(step.fixed)
        self.operator = self._declared(array.bads)
        self.memory = sum(step.memory for step in self._running)
        self._signals = array.signals
        self._last_finite = np.zeros((len(array), 1))
        self._due = 0
        self._flags = 0
        self._learners = len(self._running)
        self._notices: list[Event] = []
        self._indispensable: set[str] = set()
        mixing = any(step.fixed or step.unsettled or step.adaptive for step in self._running)
        watched = (
            monitor
            and mixing
            and len(array.picks(*FIELD_KINDS, bads=array.bads)) >= FEWEST_CHANNELS
        )
        self._monitor = Monitor(array) if watched else None
        if self._monitor:
            self._monitor.follow(array.bads)

    def __call__(self, data: Matrix) -> Matrix:
        """The next samples, cleaned."""
        pieces = [block.data for block in self.process(Block(self.position or 0, data))]
        return np.hstack(pieces) if pieces else np.empty((len(self.array), 0))

    def process(self, block: Block) -> list[Block]:
        """The cleaned block, in pieces that each have one operator and one set of flags."""
        self.catch_up()
        # Steps keep what they learn from, while the caller may reuse its array.
        data, finite = _own_copy(as_samples(block.data, self.array))
        block = Block(block.start, data, block.events, block.flags, None, block.arrived)
        if finite and self._is_routine(block):
            self._last_finite = data
            return [self._transform(block)]
        cleaned = []
        for part in [block] if finite else self._finite_parts(block):
            start = part.start
            while start < part.stop:
                cleaned.append(self._clean_some(part.cut(start, part.stop)))
                start = cleaned[-1].stop
        if cleaned:
            self._last_finite = part.data
        return cleaned

    @property
    def due(self) -> bool:
        return self.position == self._due

    def catch_up(self) -> None:
        """Do what is due before the next sample. Called between blocks, it keeps that off their path."""
        if self.due:
            self._advance(self._due)

    def set_bads(self, bads: Iterable[str]) -> None:
        """Rebuild every step for these bad channels. If one cannot do without them, nothing changes."""
        wanted = set(bads)
        try:
            self._rebuild(tuple(name for name in self.array.names if name in wanted))
        except InputError:
            self._rebuild(self.operator.bads)
            raise
        if self._monitor:
            self._monitor.follow(wanted)

    def _rebuild(self, bads: tuple[str, ...]) -> None:
        upstream = Operator(self._recorded.factors, bads)
        for step in self._running:
            step.rebuild(upstream)
            upstream = upstream.then(step.fixed)
        self.operator, self._due = self._declared(bads), 0

    def _declared(self, bads: tuple[str, ...]) -> Operator:
        declared = (factor for step in self._running if (factor := step.declared))
        return Operator((*self._recorded.factors, *declared), bads)

    def _clean_some(self, block: Block) -> Block:
        """Clean the block up to its next event or scheduled update."""
        self.catch_up()
        if block.breaks_from(self.position):
            self._restart(self._running)
            if self._monitor:
                self._monitor.restart()
        self._obey(block)
        if block.start >= self._due:
            self._advance(block.start)
        later = (event.sample for event in block.events if event.sample > block.start)
        block = block.cut(block.start, min((self._due, *later)))
        if self._monitor and not block.flags & _ARTEFACT:
            column, jumper = self._monitor.screen(block.data)
            if column:
                block = block.cut(block.start, block.start + column)
            elif jumper and self._exclude({jumper: "jump"}, block.start):
                return self._clean_some(block)
            else:
                block = block.cut(block.start, block.start + 1)
        return self._transform(block)

    def _is_routine(self, block: Block) -> bool:
        """Whether the block just continues the stream, with nothing due within it."""
        if block.events or not self.position == block.start < block.stop <= self._due:
            return False
        return not (self._monitor and self._monitor.screen(block.data)[1])

    def _transform(self, block: Block) -> Block:
        data, notices = block.data, tuple(self._notices)
        self._notices.clear()
        if self._monitor:
            self._monitor.learn(data)
        for number, step in enumerate(self._running):
            if number < self._learners and not block.flags & _ARTEFACT:
                step.learn(data)
            data = step.transform(data)
        self.position = block.stop
        flags = block.flags | self._flags
        return Block(block.start, data, block.events + notices, flags, self.operator, block.arrived)

    def _restart(self, steps: list[Step]) -> None:
        for step in steps:
            step.restart()
        self._due = 0

    def _advance(self, sample: int) -> None:
        dues = [NEVER]
        if self._monitor:
            failed, recovered = self._monitor.review(sample)
            self._exclude(failed, sample)
            if recovered and self._change(set(self.operator.bads) - set(recovered), sample):
                for name in recovered:
                    del self._monitor.suspects[name]
                    self._notices.append(
                        Event(sample, "good", name, source=f"{CLEANING}: recovered")
                    )
            dues.append(self._monitor.hops.due)
        for number, step in enumerate(self._running):
            was_unsettled = step.unsettled
            dues.append(step.advance(sample))
            self._notices += [e._replace(sample=sample, source=CLEANING) for e in step.notices]
            step.notices.clear()
            if was_unsettled and not step.unsettled:
                self._restart(self._running[number + 1 :])
        self._due = min(dues)
        self._flags = Flag.WARMUP.value if any(step.warming for step in self._running) else 0
        unsettled = [number for number, step in enumerate(self._running) if step.unsettled]
        self._learners = unsettled[0] + 1 if unsettled else len(self._running)
        operator = self._declared(self.operator.bads)
        if operator != self.operator:
            self.operator = operator

    def _obey(self, block: Block) -> None:
        """Carry out the operator's changes to bad channels, which overrule the monitor's."""
        for event in block.events:
            due = event.source == OPERATOR and event.sample == block.start
            if due and event.kind in ("bad", "good"):
                bads, named = set(self.operator.bads), {event.value}
                self._change(bads | named if event.kind == "bad" else bads - named, block.start)
                if self._monitor:
                    self._monitor.suspects.pop(event.value, None)

    def _exclude(self, findings: dict[str, str], sample: int) -> bool:
        """Mark channels bad for the monitor's reasons. False if nothing changed."""
        known = {*self.operator.bads, *self._indispensable}
        findings = {name: why for name, why in findings.items() if name not in known}
        if not (findings and self._monitor):
            return False
        if not self._change({*self.operator.bads, *findings}, sample):
            self._indispensable.update(findings)
            return False
        self._monitor.suspects |= findings
        self._notices += [
            Event(sample, "bad", n, source=f"{CLEANING}: {why}") for n, why in findings.items()
        ]
        return True

    def _change(self, bads: set[str], sample: int) -> bool:
        """Switch to these bad channels, or report why a step cannot do without them."""
        added = bads - set(self.operator.bads)
        returning = set(self.operator.bads) - bads
        if not (added or returning):
            return True
        try:
            self.set_bads(bads)
        except InputError as error:
            message = f"{listing(sorted(added))} must stay in use. {error}"
            self._notices.append(Event(sample, "fault", message, source=CLEANING))
            return False
        # Filters would ring at the offsets that change behind the first step that mixes channels,
        # and are still ringing at the fault of a channel that returns.
        mixing = (number + 1 for number, step in enumerate(self._running) if step.factor)
        self._restart(self._running[0 if returning else next(mixing, len(self._running)) :])
        return True

    def _finite_parts(self, block: Block) -> Iterator[Block]:
        """The block with each non-finite sample replaced by the one before, and flagged."""
        data = np.column_stack([self._last_finite[:, -1], block.data])
        missing = np.zeros(data.shape, dtype=bool)
        missing[self._signals] = ~(np.abs(data[self._signals]) < _ABSURD)
        latest = np.maximum.accumulate(np.where(missing, 0, np.arange(data.shape[1])), axis=1)
        data = np.take_along_axis(data, latest, axis=1)[:, 1:]
        held = Block(block.start, data, block.events, block.flags, None, block.arrived)
        missing = missing[:, 1:]
        changes = np.flatnonzero(np.diff(missing).any(axis=0)) + 1
        for first, last in pairwise([0, *changes.tolist(), data.shape[1]]):
            part = held.cut(block.start + first, block.start + last)
            names = self.array.named(np.flatnonzero(missing[:, first]))
            # When much of the array is affected, it is the stream that failed and not its sensors.
            if self._monitor and 0 < len(names) <= len(self._monitor.names) // 4:
                self._exclude(
                    {n: "non-finite" for n in names if n in self._monitor.names}, part.start
                )
            part.flags |= 0 if set(names) <= set(self.operator.bads) else _ARTEFACT
            yield part
