"""Which channels are left out: the operator decides first, then the monitor."""

from collections.abc import Iterable, Sequence

from rtmeg.clean.monitor import FEWEST_CHANNELS, Monitor
from rtmeg.clean.schedule import Schedule
from rtmeg.clean.step import NEVER
from rtmeg.errors import InputError, listing
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.stream.block import CLEANING, OPERATOR, Block, Event
from rtmeg.types import Matrix


class Exclusions:
    """Sets the schedule's bad channels, and says so in its notices."""

    def __init__(self, array: SensorArray, schedule: Schedule, monitor: bool) -> None:
        self._schedule = schedule
        self._indispensable: set[str] = set()
        self._references = set(array.named(array.of_kind("ref_meg")))
        enough = len(array.picks(*FIELD_KINDS, bads=array.bads)) >= FEWEST_CHANNELS
        tracker = schedule.tracking.tracker if schedule.tracking else None
        wanted = monitor and enough and schedule.mixes_channels
        self._monitor = Monitor(array, tracker) if wanted else None
        if self._monitor:
            self._monitor.follow(array.bads)

    @property
    def bads(self) -> set[str]:
        return set(self._schedule.operator.bads)

    @property
    def due(self) -> int:
        """The sample before which `review` must be called."""
        return self._monitor.hops.due if self._monitor else NEVER

    def set_bads(self, bads: set[str]) -> None:
        self._schedule.set_bads(bads)
        if self._monitor:
            self._monitor.follow(bads)

    def restart(self) -> None:
        if self._monitor:
            self._monitor.restart()

    def obey(self, block: Block) -> None:
        """Carry out the operator's changes at the block's first sample."""
        for event in block.events:
            due = event.source == OPERATOR and event.sample == block.start
            if due and event.kind in ("bad", "good"):
                named = {event.value}
                wanted = self.bads | named if event.kind == "bad" else self.bads - named
                self._change(wanted, block.start)
                if self._monitor:
                    self._monitor.suspects.pop(event.value, None)

    def screened(self, block: Block, usable: bool) -> Matrix | None:
        """The samples before any channel jumps. The monitor learns from them.

        None if a channel jumped at the very start, and has been excluded for it.
        """
        data, monitor = block.data, self._monitor
        if not monitor:
            return data
        column, jumper = monitor.screen(data) if usable else (0, None)
        if jumper:
            if not column and self._exclude({jumper: "jump"}, block.start):
                return None
            data = data[:, : max(column, 1)]
        monitor.learn(data, usable)
        return data

    def rehearse(self, data: Matrix) -> None:
        if self._monitor:
            self._monitor.rehearse(data)

    def review(self, sample: int) -> None:
        """Exclude the channels that failed in the last hop, and take back those that recovered."""
        if not self._monitor:
            return
        failed, recovered = self._monitor.review(sample)
        self._exclude(failed, sample)
        if recovered and self._change(self.bads - set(recovered), sample):
            for name in recovered:
                del self._monitor.suspects[name]
                self._note(sample, "good", name, f"{CLEANING}: recovered")

    def can_do_without(self, names: Sequence[str], sample: int) -> bool:
        """Exclude channels whose samples are not finite. False if some of them stay in use."""
        # When much of the array is affected, it is the stream that failed and not its sensors.
        if self._monitor and len(names) <= len(self._monitor.names) // 4:
            self._exclude({n: "non-finite" for n in names if n in self._monitor.names}, sample)
        return self.bads.issuperset(names)

    def _exclude(self, findings: dict[str, str], sample: int) -> bool:
        """Mark channels bad for the monitor's reasons. False if nothing changed."""
        known = self.bads | self._indispensable
        findings = {name: why for name, why in findings.items() if name not in known}
        if not (findings and self._monitor):
            return False
        kept = self._spare(list(findings))
        if kept:
            self._indispensable.update(kept)
            self._refused(kept, next(iter(kept.values())), sample)
        findings = {name: why for name, why in findings.items() if name not in kept}
        self._monitor.suspects |= findings
        for name, why in findings.items():
            self._note(sample, "bad", name, f"{CLEANING}: {why}")
        return bool(findings)

    def _spare(self, names: list[str]) -> dict[str, InputError]:
        """Exclude as many of these as the steps allow. Returns the others, each with the reason."""
        try:
            self.set_bads(self.bads.union(names))
        except InputError as error:
            if len(names) == 1:
                return {names[0]: error}
            references = [name for name in names if name in self._references]
            if 0 < len(references) < len(names):
                sensors = [name for name in names if name not in self._references]
                return self._spare(sensors) | self._spare(references)
            half = len(names) // 2
            # Each try rebuilds the steps, so stop at the first channel that they need.
            if kept := self._spare(names[:half]):
                return kept | dict.fromkeys(names[half:], error)
            return self._spare(names[half:])
        return {}

    def _change(self, bads: set[str], sample: int) -> bool:
        """Switch to these bad channels, or report why a step cannot do without them."""
        before = self.bads
        try:
            if bads != before:
                self.set_bads(bads)
        except InputError as error:
            self._refused(bads - before, error, sample)
            return False
        if before - bads:  # those that return may stand in for the ones that had to stay
            self._indispensable.clear()
        return True

    def _refused(self, names: Iterable[str], error: InputError, sample: int) -> None:
        self._note(sample, "fault", f"{listing(sorted(names))} must stay in use. {error}", CLEANING)

    def _note(self, sample: int, kind: str, value: str, source: str) -> None:
        self._schedule.notices.append(Event(sample, kind, value, source=source))
