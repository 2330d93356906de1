"""What the window knows of a run, built from its messages. Free of Qt."""

from copy import deepcopy

import numpy as np

from rtmeg.analyses.feedback import unit_of
from rtmeg.analyses.feedback.changes import readable
from rtmeg.display.history import ResultHistory, SampleHistory
from rtmeg.display.pulses import PulseHistory
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import Head
from rtmeg.stream.block import Event
from rtmeg.stream.topics import plotted_of
from rtmeg.transport.messages import Info, Status, parse
from rtmeg.transport.wire import Message
from rtmeg.types import Indices, Json

_LATEST = ("synchrony", "spectra", "connectivity", "space", "sources", "feedback", "pair")
TOPICS = ("raw", "clean", "dipole", "event", "status", "info", "evoked", *_LATEST)
TRAIL_SECONDS = 4.0
COURSE_SECONDS = 60.0
_SAMPLE_SECONDS = 10.5
_SAMPLE_BYTES = 32 << 20
_MOST_EVENTS = 500
_SILENCE = 2.0
_KINDS_FIRST = ("mag", "grad", "eeg", "ref_meg")
_DIPOLE_FIELDS = ("x", "y", "z", "qx", "qy", "qz", "gof", "volume")


class Part:
    """A stretch of a run with one set of channels and one rate, and its recent data."""

    def __init__(self, info: Info) -> None:
        self.info = info
        self.array = array = SensorArray.from_json(info.array)
        head = info.head
        self.head = Head(np.array(head.origin), head.radius) if head else None
        self.config: Json = info.config or {}
        # A stage that is slow to start has not described itself yet.
        steps = [step["step"] for step in self.config.get("clean") or ()]
        self.chain: list[str] = list(info.chain or steps)
        self.bads = frozenset(array.bads)
        capacity = min(array.samples(_SAMPLE_SECONDS), _SAMPLE_BYTES // (4 * len(array)))
        self.raw = SampleHistory(len(array), capacity)
        self.clean = SampleHistory(len(array), capacity)
        self.clean_flags = 0
        self.dipoles = ResultHistory(_DIPOLE_FIELDS, array.samples(TRAIL_SECONDS), 100)
        self.synchrony = ResultHistory(("s", "s_norm"), array.samples(COURSE_SECONDS), 1200)
        self.feedback = ResultHistory(("value", "threshold"), array.samples(COURSE_SECONDS), 1200)
        # Results that are not known here by name. Their fields are known once the first has come.
        self.plain = {t.name: t for t in info.topics if t.title and t.name not in TOPICS}
        self.drawn: frozenset[str] = frozenset()  # those of them that the window has a panel for
        self.courses: dict[str, ResultHistory] = {}
        self.latest: dict[str, Message] = {}  # by topic
        self.pulses = PulseHistory()
        self.averages: dict[str, Message] = {}  # by condition
        self.status: Status | None = None
        self.events: dict[Event, None] = {}  # in order of arrival, each once
        present = dict.fromkeys(zip(array.kinds, array.units, strict=True))
        order = {kind: rank for rank, kind in enumerate(_KINDS_FIRST)}
        # Channels that can share a scale, as (kind, unit), and the group the operator looks at.
        self.groups = sorted(present, key=lambda group: order.get(group[0], len(order)))
        self.group = self.groups[0]

    @property
    def now(self) -> int:
        """The index after the newest sample received."""
        return max(self.raw.stop, self.clean.stop)

    def configured(self, stage: str) -> bool:
        return self.config.get(stage) is not None

    def words(self, event: Event) -> str:
        newest = self.latest.get("feedback")
        return f"{event.kind} {readable(event, unit_of(newest.header) if newest else '')}".strip()

    def group_picks(self, good: bool = False) -> Indices:
        kind, unit = self.group
        picks = self.array.picks(kind, bads=self.bads if good else ())
        return picks[np.array([self.array.units[i] == unit for i in picks], dtype=bool)]

    def take(self, message: Message) -> None:
        header = message.header
        self.pulses.take(message)
        if message.topic in ("raw", "clean") and message.data is not None:
            history = self.raw if message.topic == "raw" else self.clean
            history.write(int(header["start"]), message.data)
            for event in header.get("events", ()):
                self._note(*event)
            if message.topic == "clean":
                self.bads = frozenset(header.get("bads", self.bads))
                self.clean_flags = int(header.get("flags", 0))
        elif message.topic == "dipole":
            self.dipoles.add(header)
            self.latest["dipole"] = message
        elif message.topic in ("synchrony", "feedback"):
            getattr(self, message.topic).add(header)
        elif topic := self.plain.get(message.topic):
            if topic.name not in self.courses:
                names, span = plotted_of(topic.plotted, header), self.array.samples(COURSE_SECONDS)
                self.courses[topic.name] = ResultHistory(names, span, 1200)
            self.courses[topic.name].add(header)
        elif message.topic == "evoked":
            self.averages[header["condition"]] = message
        elif message.topic == "spectra":
            shape = len(header["names"]), len(header["freqs"])
            if message.data is None or message.data.shape != shape:
                raise ValueError("spectra that do not match their names and frequencies")
        elif message.topic == "event":
            self._note(*(header[name] for name in Event._fields))
        if message.topic in _LATEST or message.topic in self.plain:
            self.latest[message.topic] = message

    def catch_up(self, other: "Part") -> None:
        """Take over a copy's data, in the objects that panels hold."""
        vars(self.raw).update(vars(other.raw))
        vars(self.clean).update(vars(other.clean))
        kept = ("raw", "clean", "group", "status")
        vars(self).update({key: value for key, value in vars(other).items() if key not in kept})

    def _note(self, sample: int, kind: str, value: str, length: int, source: str) -> None:
        self.events[Event(int(sample), str(kind), str(value), int(length), str(source))] = None
        if len(self.events) > _MOST_EVENTS:
            del self.events[next(iter(self.events))]


class RunState:
    """The run at one address. Times are seconds on the caller's monotonic clock."""

    def __init__(self, address: str, now: float = 0.0) -> None:
        self.address = address
        self.part: Part | None = None
        self.status: Status | None = None
        self.ended = False
        self.unusable = 0
        self.heard = self.clock = now
        self.faults: list[str] = []  # until the operator acknowledges them
        self.warnings: list[str] = []  # likewise
        self._hidden: Part | None = None  # takes the messages while the view is paused
        self._space: Message | None = None

    @property
    def paused(self) -> bool:
        return self._hidden is not None

    @property
    def live(self) -> Part | None:
        """The part as it is now, whether or not the view is paused."""
        return self._hidden or self.part

    def set_paused(self, paused: bool) -> None:
        if self.part and self._hidden:
            self.part.catch_up(self._hidden)
        self._hidden = deepcopy(self.part) if paused else None

    def take(self, message: Message) -> None:
        """Apply one message. One that does not fit the run is counted in `unusable`."""
        self.heard = self.clock
        try:
            if message.topic == "info":
                self._describe(parse(Info, message.header))
            elif message.topic == "status":
                self.status = parse(Status, message.header)
            elif message.topic == "end":
                self.ended = True
            elif self.live:
                self.live.take(message)
            self._note(message)
        except (KeyError, TypeError, ValueError):
            self.unusable += 1

    def _note(self, message: Message) -> None:
        """What stays current in a paused view, and what may come before `info`."""
        if message.topic == "event" and message["kind"] in ("fault", "loss"):
            self.faults[:] = [*self.faults, str(message["value"])][-_MOST_EVENTS:]
        elif message.topic == "event" and message["kind"] == "warning":
            self.warnings[:] = list(dict.fromkeys([*self.warnings, str(message["value"])]))
            del self.warnings[:-_MOST_EVENTS]
        elif message.topic == "space":
            self._space = message
        elif message.topic == "phase" and self.part:  # which says whether pulses are armed
            self.part.latest["phase"] = message
        if self.part and self.live:
            self.part.status, self.part.bads = self.status, self.live.bads
            if self._space:
                self.part.latest["space"] = self._space

    @property
    def silence(self) -> float:
        """Seconds since the last message if that is too long for a live run, else 0."""
        quiet = self.clock - self.heard
        return quiet if quiet > _SILENCE and not self.ended else 0.0

    def stage_failed(self, stage: str) -> bool:
        known = self.status.stages.get(stage) if self.status else None
        return bool(known and known.state == "failed")

    def _describe(self, info: Info) -> None:
        # `info` comes again whenever anyone subscribes; after `end`, it is a new run's.
        if self.ended or self.part is None or info != self.part.info:
            self.part, self._hidden = Part(info), None
            self.status = None if self.ended else self.status
            self.ended = False
