"""Turns what a driver reads into blocks: the sample index, gaps and triggers."""

from collections.abc import Iterable, Sequence

import numpy as np

from rtmeg.acquire.triggers.decoder import COMPOSITE, TriggerDecoder
from rtmeg.config.sensors import SensorSettings
from rtmeg.drivers import Chunk
from rtmeg.errors import DeviceError
from rtmeg.limits import MAX_LATE_SECONDS
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import LATE, STIMULI, Block, Event
from rtmeg.types import Indices

# What was learnt of the lines ends with a process. This tells a replay to forget it there too.
_AFRESH = Event(0, "seam", "the trigger lines are judged afresh", source="triggers")


def trigger_picks(array: SensorArray, names: Sequence[str] | None = None) -> Indices:
    if names is not None:
        return array.find(names, "[sensors] triggers")
    stim = array.of_kind("stim")
    composite = [name for name in COMPOSITE if name in array.named(stim)]
    return array.find(composite[:1]) if composite else stim


def _placed(events: Iterable[Event], start: int, last: int, oldest: int) -> list[Event]:
    """Events that count from `start`, by the stream's index. Only a seam cannot be in the past."""
    placed = []
    for event in events:
        sample = max(start if event.kind == "seam" else 0, start + min(int(event.sample), last))
        late = sample < oldest and event.kind in STIMULI
        placed.append(event._replace(sample=sample, source=event.source + LATE * late))
    return placed


class Intake:
    """Numbers samples from `position` on, and stops at index `limit`.

    `triggers` are the settings for the trigger lines, or only their names.
    """

    def __init__(
        self,
        array: SensorArray,
        triggers: SensorSettings | Sequence[str] | None = None,
        position: int = 0,
        limit: int | None = None,
    ) -> None:
        self.array, self.position, self.limit = array, position, limit
        self.gaps = self.lost = 0
        if not isinstance(triggers, SensorSettings):
            triggers = SensorSettings(triggers=None if triggers is None else list(triggers))
        self._settings = triggers
        self.decoder = self._new_decoder()
        self._resumed = bool(position and self.decoder.lines)
        self._patience = array.samples(MAX_LATE_SECONDS)
        self.waiting: list[Event] = []

    def _new_decoder(self) -> TriggerDecoder:
        picks = trigger_picks(self.array, self._settings.triggers)
        return TriggerDecoder(self.array, picks, self._settings)

    @property
    def finished(self) -> bool:
        return self.limit is not None and self.position >= self.limit

    def keep(self, events: Iterable[Event]) -> None:
        """Hold events that came without samples, counted from `position`, for the next block."""
        self.waiting += _placed(events, self.position, 0, self.position - self._patience)

    def take(self, chunk: Chunk, commands: Iterable[Event] = (), reason: str = "") -> Block:
        """The chunk as a block, with `commands` placed at its first sample.

        `reason` says why `chunk.lost` samples are missing, if that is known.
        """
        data = np.asarray(chunk.data, dtype=float)
        if data.ndim != 2 or len(data) != len(self.array):
            raise DeviceError(
                f"The driver announced {len(self.array)} channels but gave {data.shape}."
            )
        start = self.position + max(0, int(chunk.lost))
        if self.limit is not None:
            start = min(start, self.limit)
            data = data[:, : self.limit - start]
        events = []
        if lost := start - self.position:
            events.append(
                Event(self.position, "gap", reason or "samples are missing", lost, "source")
            )
            self.gaps, self.lost = self.gaps + 1, self.lost + lost
        oldest = self.position - self._patience
        self.position = start + data.shape[1]
        if not data.shape[1]:
            self.keep(chunk.events)
            return Block(start, data, tuple(events))
        if chunk.events or self.waiting or self._resumed:
            given = (*[_AFRESH] * self._resumed, *chunk.events)
            placed = self.waiting + _placed(given, start, chunk.data.shape[1] - 1, oldest)
            self.waiting, self._resumed = [], False
            if _AFRESH._replace(sample=start) in placed:
                self.decoder = self._new_decoder()
            events += [event for event in placed if event.sample < self.position]
        events += [command._replace(sample=start) for command in commands]
        events += self.decoder(start, data)
        events.sort(key=lambda event: event.sample)
        return Block(start, data, tuple(events))
