"""Turns what a driver reads into blocks: the sample index, gaps and triggers."""

from collections.abc import Iterable, Sequence

import numpy as np

from rtmeg.drivers import Chunk
from rtmeg.errors import DeviceError
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Block, Event
from rtmeg.types import Indices, Matrix

# Where one of these exists, the other trigger channels are only its bits.
_COMPOSITE = ("STI101", "STI 014", "STI014")


def trigger_picks(array: SensorArray, names: Sequence[str] | None = None) -> Indices:
    if names is not None:
        return array.find(names, "[sensors] triggers")
    stim = array.of_kind("stim")
    composite = [name for name in _COMPOSITE if name in array.named(stim)]
    return array.find(composite[:1]) if composite else stim


def _placed(events: Iterable[Event], start: int, last: int) -> list[Event]:
    """Events that count from `start`, by the stream's index. Only a seam cannot be in the past."""
    placed = []
    for event in events:
        earliest = start if event.kind == "seam" else 0
        placed.append(event._replace(sample=max(earliest, start + min(int(event.sample), last))))
    return placed


class Intake:
    """Numbers samples from `position` on, and stops at index `limit`."""

    def __init__(
        self,
        array: SensorArray,
        triggers: Sequence[str] | None = None,
        position: int = 0,
        limit: int | None = None,
    ) -> None:
        self.array, self.position, self.limit = array, position, limit
        self.gaps = self.lost = 0
        self._triggers = trigger_picks(array, triggers)
        self._levels = np.zeros((len(self._triggers), 1))
        self._waiting: list[Event] = []

    @property
    def finished(self) -> bool:
        return self.limit is not None and self.position >= self.limit

    def keep(self, events: Iterable[Event]) -> None:
        """Hold events that came without samples, counted from `position`, for the next block."""
        self._waiting += _placed(events, self.position, 0)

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
        self.position = start + data.shape[1]
        if data.shape[1]:
            placed = self._waiting + _placed(chunk.events, start, chunk.data.shape[1] - 1)
            self._waiting = []
            events += [event for event in placed if event.sample < self.position]
            events += [command._replace(sample=start) for command in commands]
            events += self._onsets(data, start) if len(self._triggers) else ()
            events.sort(key=lambda event: event.sample)
        else:
            self.keep(chunk.events)
        return Block(start, data, tuple(events))

    def _onsets(self, data: Matrix, start: int) -> list[Event]:
        """Each change of a trigger channel to a whole number other than zero."""
        levels = np.rint(data[self._triggers])
        if (levels == self._levels).all():
            return []
        levels = np.nan_to_num(levels, posinf=0.0, neginf=0.0)
        changed = (np.diff(levels, prepend=self._levels) != 0) & (levels != 0)
        self._levels = levels[:, -1:]
        names = self.array.named(self._triggers)
        return [
            Event(start + n, "trigger", f"{levels[row, n]:.0f}", source=names[row])
            for row, n in np.argwhere(changed).tolist()
        ]
