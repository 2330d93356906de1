"""The path of a block through cleaning."""

from collections.abc import Iterable

import numpy as np

from rtmeg.clean.exclusion import Exclusions
from rtmeg.clean.finite import FiniteSamples
from rtmeg.clean.schedule import Schedule
from rtmeg.clean.step import Step
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.doubts import geometry_doubts
from rtmeg.sensors.operator import Operator
from rtmeg.stream.block import CLEANING, STIMULI, Block, Event, Flag, Result
from rtmeg.types import Matrix

_ARTEFACT = Flag.ARTEFACT.value


class Chain:
    """Cleaning steps bound to an array. Call it on consecutive (channels, n) arrays.

    `output` describes the cleaned stream and `operator` is what has been done across channels.
    With `monitor`, failing sensors are excluded as they fail, if any step mixes channels.
    The first block carries a warning for each of the `doubts` about the array's geometry.
    """

    def __init__(
        self, array: SensorArray, steps: Iterable[Step] = (), monitor: bool = False
    ) -> None:
        self.array, self.steps = array, list(steps)
        self.position: int | None = None
        self._finite = FiniteSamples(array)
        self._schedule = Schedule(array, self.steps)
        self._exclusions = Exclusions(array, self._schedule, monitor)
        self.output, self.memory = self._schedule.output, self._schedule.memory
        self._due = 0
        self._checkpoints = [step.checkpoint for step in self._schedule.all_steps]
        self.doubts = geometry_doubts(array)

    def __call__(self, data: Matrix) -> Matrix:
        """The next samples, cleaned."""
        pieces = [block.data for block in self.process(Block(self.position or 0, data))]
        return np.hstack(pieces) if pieces else np.empty((len(self.array), 0))

    def process(self, block: Block) -> list[Block]:
        """The cleaned block, in pieces that each have one operator and one set of flags."""
        schedule, exclusions, cleaned = self._schedule, self._exclusions, []
        for rest, held in self._finite.parts(block):
            if held:
                self._keep_time()
                if not exclusions.can_do_without(held, rest.start):
                    rest.flags |= _ARTEFACT
            usable, start, stop = not rest.flags & _ARTEFACT, rest.start, rest.stop
            while start < stop:
                # Take the samples before the next update, event or jump. Mostly, that is all of them.
                piece = rest
                if rest.events or start != self.position or stop > min(self._due, schedule.due):
                    piece = self._next_piece(rest)
                if schedule.tracking:
                    piece = schedule.tracking(piece, usable)
                data = exclusions.screened(piece, usable)
                if data is None:
                    continue  # a channel was excluded, and the others may now be screened

                # Clean them.
                end = start + data.shape[1]
                events = piece.events and piece.cut(start, end).events
                data, flags = schedule.transform(data, usable), piece.flags | schedule.flags
                if schedule.notices:
                    events, schedule.notices = (*events, *schedule.notices), []
                cleaned.append(Block(start, data, events, flags, schedule.operator, piece.arrived))
                self.position = start = end
                if start < stop:
                    rest = rest.cut(start, stop)
        return cleaned

    def _next_piece(self, rest: Block) -> Block:
        """Bring all up to date for the first sample, and cut before the next update or event."""
        schedule, start = self._schedule, rest.start
        self._keep_time()
        if rest.breaks_from(self.position):
            schedule.restart()
            self._exclusions.restart()
            if schedule.tracking:
                schedule.tracking.restart()
        self._exclusions.obey(rest)
        if start >= min(self._due, schedule.due):
            self._advance(start)
        events = [e.sample for e in rest.events if e.sample > start and e.kind not in STIMULI]
        return rest.cut(start, min([self._due, *events]))

    def take_results(self) -> list[Result]:
        """What the tracker has found since the last call."""
        tracking = self._schedule.tracking
        queued = tracking.tracker.results if tracking else []
        results, queued[:] = queued[:], []
        return results

    def new_checkpoint(self) -> dict[str, Matrix] | None:
        """What the steps could not learn again, if it has changed since the last call."""
        before, now = self._checkpoints, [step.checkpoint for step in self._schedule.all_steps]
        if all(old is new for old, new in zip(before, now, strict=True)):
            return None
        self._checkpoints = now
        return {f"{n}.{key}": value for n, own in enumerate(now) for key, value in own.items()}

    def restore(self, checkpoint: dict[str, Matrix]) -> None:
        """Carry on from an earlier chain's checkpoint."""
        for number, step in enumerate(self._schedule.all_steps):
            own = [key for key in checkpoint if key.startswith(f"{number}.")]
            if own:
                step.restore({key.partition(".")[2]: checkpoint[key] for key in own})
        self.set_bads(self.operator.bads)

    @property
    def operator(self) -> Operator:
        return self._schedule.operator

    @property
    def due(self) -> bool:
        """Whether `catch_up` has anything to do."""
        return self.position == self._due or self._schedule.busy_step is not None

    def catch_up(self) -> None:
        """Do a few milliseconds of what is `due`, the most urgent first.

        Called between blocks, it keeps that work off their path. It changes no result.
        """
        if self.position == self._due:
            self._advance(self._due)
        elif step := self._schedule.busy_step:
            step.work()

    def rehearse(self) -> None:
        """Run the last block through the matrices again, to bring them into the caches.

        It changes nothing.
        """
        data = self._finite.last
        self._exclusions.rehearse(data)
        for step in self._schedule.all_steps:
            step.rehearse(data)

    def _keep_time(self) -> None:
        if self.position == self._due:
            self._advance(self._due)

    def set_bads(self, bads: Iterable[str]) -> None:
        """Rebuild every step for these bad channels. If one cannot do without them, nothing changes."""
        self._exclusions.set_bads(set(bads))

    def _advance(self, sample: int) -> None:
        self._schedule.notices += [Event(sample, "warning", d, 0, CLEANING) for d in self.doubts]
        self.doubts.clear()
        self._exclusions.review(sample)
        self._schedule.advance(sample)
        self._due = min(self._exclusions.due, self._schedule.due)
