"""What has happened in the stream so far, for a run that begins in its midst."""

from collections import deque
from collections.abc import Iterator

from rtmeg.folder.before import LeadIn
from rtmeg.runtime.protocol import RECORDERS
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import CLEANING, OPERATOR, Event, Result
from rtmeg.stream.shift import event_of
from rtmeg.types import Matrix

_MOST_WARNINGS = 10
# The operator's events that no later run takes on.
_PASSING = ("marker", "baseline", "arm", "disarm")


def end_of(result: Result) -> int:
    length: int = result.values["length"] if result.topic == "event" else 0
    return result.sample + length


class Past:
    """Holds the last `span` samples' results in full, and of older ones what still stands."""

    def __init__(self, array: SensorArray, span: int) -> None:
        self._array, self._span = array, span
        self._recent: deque[Result] = deque()
        self._older: dict[tuple[str, ...], Event] = {}
        self._states: deque[tuple[int, Matrix]] = deque()

    def add(self, result: Result) -> None:
        if result.values.get("kind") == "loss" and result.values.get("source") in RECORDERS:
            return  # a recorder finds for each run anew what it lacks
        self._recent.append(result)
        while end_of(self._recent[0]) < result.sample - self._span:
            self._note(self._recent.popleft(), self._older)

    def add_state(self, sample: int, state: Matrix | None) -> None:
        """Cleaning's checkpoint as it is at this sample."""
        states = self._states
        if state is not None and not (states and states[-1][1] is state):
            states.append((sample, state))
        while len(states) > 1 and states[1][0] < sample - self._span:
            states.popleft()

    def forget_states(self) -> None:
        self._states.clear()

    def state_at(self, sample: int) -> Matrix | None:
        return next((state for at, state in reversed(self._states) if at <= sample), None)

    def recent(self) -> Iterator[Result]:
        return iter(self._recent)

    def standing(self, sample: int) -> list[Event]:
        """The changes and warnings from before this sample that still hold, placed at it."""
        events = self._standing(sample)
        warnings = [
            event._replace(value=f"Before this run: {event.value}")
            for event in events
            if event.kind == "warning"
        ]
        changes = [event for event in events if event.kind != "warning"]
        changes = [e for e in changes if e.kind != "good" or e.value in self._array.bads]
        return [event._replace(sample=sample) for event in changes + warnings[-_MOST_WARNINGS:]]

    def lead_in(self, first: int, start: int) -> LeadIn:
        """Channels that the monitor excluded are left for it to find again, and to take back."""
        bads = dict.fromkeys(self._array.bads, True)
        for event in self._standing(first):
            if event.source == OPERATOR and event.kind in ("bad", "good"):
                bads[event.value] = event.kind == "bad"
        events = (event_of(r) for r in self._recent if r.topic == "event")
        told = [e for e in events if e.source == OPERATOR or e.kind == "seam"]
        told = [e for e in told if first <= e.sample < start and e.kind != "marker"]
        return LeadIn(first, start, [name for name, bad in bads.items() if bad], told)

    def _standing(self, sample: int) -> list[Event]:
        found = dict(self._older)
        for result in self._recent:
            if result.sample < sample:
                self._note(result, found)
        return list(found.values())

    @staticmethod
    def _note(result: Result, found: dict[tuple[str, ...], Event]) -> None:
        if result.topic != "event":
            return
        event = event_of(result)
        key: tuple[str, ...]
        if event.kind in ("bad", "good"):
            key = "channel", event.value
        elif event.kind == "warning":
            key = "warning", "".join(filter(str.isalpha, event.value))
        elif event.source == OPERATOR and event.kind not in _PASSING:
            key = (event.kind,)
        else:
            return
        if event.kind == "warning" or event.source.startswith((OPERATOR, CLEANING)):
            found.pop(key, None)  # so that they stay in order
            found[key] = event
