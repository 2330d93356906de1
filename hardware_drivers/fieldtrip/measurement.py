"""A reader's place in one measurement: what lies between two headers put into the buffer."""

import struct
from bisect import bisect_left, insort
from collections.abc import Callable
from operator import attrgetter

import numpy as np

from hardware_drivers.fieldtrip import protocol
from rtmeg.drivers import Chunk
from rtmeg.errors import DeviceError
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Event
from rtmeg.types import Vector

Ask = Callable[[int, bytes], bytes | None]
_MOST_VALUES = 1 << 18  # per request
_MOST_EVENTS_AHEAD = 10_000
_FLOAT32_EXACT = 1 << 24
_SAMPLE = attrgetter("sample")


def _without_counts(header: bytes) -> bytes:
    return header[:4] + header[12:]


class Measurement:
    """Reads from sample `first` on. It outlives a connection, so that a new one loses nothing.

    A new header is not announced. It shows by the count of samples falling or, if the count has
    caught up already, by the last sample that was read having changed.
    """

    def __init__(self, header: bytes, array: SensorArray, scales: Vector, first: int) -> None:
        self.array, self.position = array, first
        self.over = False
        self._header, self._scales, self._first = _without_counts(header), scales[:, None], first
        # What a trigger channel carries becomes an event anyway.
        self._triggers = set(array.named(array.of_kind("stim")))
        self._n_events = max(0, protocol.HEADER.unpack_from(header)[2] - protocol.KEPT_EVENTS)
        self._events: list[Event] = []  # by the buffer's index, in order
        self._last = b""  # the sample before `position`, if it was read
        self._lost = 0
        self._begun = False

    def goes_on_in(self, header: bytes) -> bool:
        held = protocol.HEADER.unpack_from(header)[1]
        return not self.over and _without_counts(header) == self._header and held >= self.position

    def warn(self, text: str, kind: str = "warning") -> None:
        insort(self._events, Event(self.position, kind, text, source="fieldtrip"), key=_SAMPLE)

    def read(self, ask: Ask, timeout: float) -> Chunk | None:
        start = self.position
        counts = ask(protocol.WAIT_DAT, protocol.WAIT.pack(start, 0xFFFFFFFF, round(1e3 * timeout)))
        held, n_events = protocol.PAIR.unpack(counts) if counts else (-1, 0)
        if held < start:
            raise self._ended()
        data = self._fetch(ask, held) if held > start else np.empty((len(self.array), 0))
        if data is None:  # overwritten; the ring's size is not reported, so feel for its tail
            skipped = max(1, (held - start) // 16)
            self.position, self._lost, self._last = start + skipped, self._lost + skipped, b""
            return None
        if n_events != self._n_events:
            self._fetch_events(ask, n_events)
        stop = start + data.shape[1]
        if start < _FLOAT32_EXACT <= stop:
            text = "FieldTrip's server may misplace samples from here on. Restart the measurement."
            self.warn(text, "fault")
        if stop == start:
            # Without samples, an event can be placed only against ones that were passed on.
            events = self._due(start, stop) if self._last else ()
            return Chunk(data, events=events) if events else None
        chunk = Chunk(data, self._lost, self._due(start, stop), held - stop, self._begun)
        self.position, self._lost, self._begun = stop, 0, True
        return chunk

    def _ended(self) -> DeviceError:
        self.over = True
        return DeviceError("The FieldTrip buffer was emptied for a new measurement.")

    def _fetch(self, ask: Ask, held: int) -> np.ndarray | None:
        start, count, again = self.position, len(self.array), bool(self._last)
        stop = min(held, start + min(self.array.samples(1.0), _MOST_VALUES // count))
        body = ask(protocol.GET_DAT, protocol.PAIR.pack(start - again, stop - 1))
        if body is None:
            return None
        *shape, dtype, _ = protocol.DATA.unpack_from(body)
        if shape[0] != count:
            raise self._ended()
        if shape[1] != stop - start + again:
            raise struct.error(f"it has {shape[1]} samples for {stop - start + again}")
        values = np.frombuffer(body, protocol.DTYPES[dtype], offset=protocol.DATA.size)
        values = values.reshape(shape[1], count)
        if again:
            same = values[0].tobytes() == self._last or start >= _FLOAT32_EXACT
        else:
            same = _without_counts(ask(protocol.GET_HDR, b"") or b"") == self._header
        if not same:
            raise self._ended()
        self._last = values[-1].tobytes()
        return values[int(again) :].T * self._scales

    def _fetch_events(self, ask: Ask, n_events: int) -> None:
        if n_events < self._n_events:  # they were flushed
            self._n_events = 0
        if (missed := n_events - protocol.KEPT_EVENTS - self._n_events) > 0:
            self._n_events += missed
            self.warn(
                f"{missed} events left the FieldTrip buffer unread, since it keeps only "
                f"{protocol.KEPT_EVENTS}. Take them from the stimulus program's log."
            )
        if not n_events:
            return
        try:
            body = ask(protocol.GET_EVT, protocol.PAIR.pack(self._n_events, n_events - 1))
        except DeviceError:  # the samples in hand come first; the next request will fail too
            return
        if body is None:
            return
        self._n_events = n_events
        try:
            for sample, kind, value, length in protocol.events_in(body):
                sample = self.position if sample < 0 else sample  # it names none
                if kind not in self._triggers and sample >= self._first:
                    insort(self._events, Event(sample, "marker", value, length, kind), key=_SAMPLE)
        except (struct.error, IndexError, ValueError):
            self.warn("Events in the FieldTrip buffer are not readable. Check what sends them.")
        del self._events[_MOST_EVENTS_AHEAD:]

    def _due(self, start: int, stop: int) -> tuple[Event, ...]:
        """The events before `stop`, counted from `start`: those of passed samples are negative."""
        count = bisect_left(self._events, stop, key=_SAMPLE)
        due = tuple(e._replace(sample=e.sample - start) for e in self._events[:count])
        del self._events[:count]
        return due
