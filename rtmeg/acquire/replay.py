"""A recording as a source of samples."""

import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from rtmeg import clock
from rtmeg.drivers import Chunk, PacedDriver
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import STIMULI, Event
from rtmeg.text.decoding import reading

_READ_AHEAD = 0.25  # seconds


def _counted_from(start: int, event: Event) -> Event:
    """A stimulus within a gap keeps its sample; anything else takes effect after the gap."""
    sample = event.sample - start
    return event._replace(sample=sample if event.kind in STIMULI else max(0, sample))


def _under_way(events: Iterable[Event], start: int) -> list[Event]:
    """What is left, from `start` on, of bad stretches that began before it."""
    return [
        event._replace(sample=0, length=event.sample + event.length - start)
        for event in events
        if event.marks_bad and event.sample + event.length > start
    ]


class ReplayDriver(PacedDriver):
    """Plays a recording with its gaps and events. `position` is the next sample of the file."""

    def __init__(self, path: Path, loop: bool = False, unit: str | None = None) -> None:
        super().__init__(None)
        self.path, self.loop, self.unit = path, loop, unit
        self.position = 0
        self.jump_warning = ""  # for a run that goes wrong after a seek or a loop
        self._seam, self._jumped = "", False
        self._page, self._page_start = np.zeros((0, 0)), 0
        self._block_samples = 0  # as last asked for

    def open(self) -> SensorArray:
        from rtmeg.formats.readers import open_recording

        self.recording = open_recording(self.path, self.unit, self.trigger_names)
        self.sfreq = self.recording.array.sfreq
        self._event_samples = [event.sample for event in self.recording.events]
        self._gap_stops = [stop for _, stop in self.recording.gaps]
        return self.recording.array

    def seek(self, position: int, reason: str = "seek") -> None:
        """Go on from another sample of the file. The stream's own index keeps rising."""
        self.position, self._seam = min(max(position, 0), self.recording.n_samples), reason
        self._jumped = True

    def read(self, timeout: float) -> Chunk | None:
        """The file is read halfway between two blocks, when neither is on its way to a result."""
        start, limit = self._next_span()
        stop = min(limit, start + self._block_samples)
        if self._deadline is not None and start < stop and not self._holds(start, stop):
            halfway = self._deadline + self._block_samples / (2 * self.sfreq * self.speed)
            if 0 < (wait := halfway - clock.monotonic()) < timeout:
                time.sleep(wait)
                self._turn_page(start, stop, limit)
                self._page = np.asfortranarray(self._page)  # each block in one piece of memory
                timeout -= wait
        return super().read(timeout)

    def generate(self, n_samples: int) -> Chunk:
        recording = self.recording
        start, limit = self._next_span()
        if start >= limit and self.loop:
            self.seek(0, "loop")
            start, limit = self._next_span()
        if start >= limit:
            raise EOFError
        stop = min(limit, start + n_samples)
        self._block_samples = n_samples
        if not self._holds(start, stop):
            self._turn_page(start, stop, limit)
        first, last = (bisect_left(self._event_samples, s) for s in (self.position, stop))
        events = [_counted_from(start, event) for event in recording.events[first:last]]
        if self._jumped:
            events[:0] = _under_way(recording.events[:first], start)
            if self._seam and self.jump_warning:
                events.insert(0, Event(0, "warning", self.jump_warning, source="replay"))
            self._jumped = False
        if self._seam:
            events.insert(0, Event(0, "seam", self._seam, source="replay"))
        lost, self.position, self._seam = start - self.position, stop, ""
        data = self._page[:, start - self._page_start : stop - self._page_start]
        return Chunk(data, lost, tuple(events))

    def _holds(self, start: int, stop: int) -> bool:
        return self._page_start <= start and stop <= self._page_start + self._page.shape[1]

    def _turn_page(self, start: int, stop: int, limit: int) -> None:
        ahead = min(limit, max(stop, start + self.recording.array.samples(_READ_AHEAD)))
        with reading(self.path, "recording"):
            self._page, self._page_start = self.recording.read(start, ahead), start

    def _next_span(self) -> tuple[int, int]:
        """The next run of real samples."""
        start, gaps = self.position, self.recording.gaps
        for index in range(bisect_right(self._gap_stops, start), len(gaps)):
            gap_start, gap_stop = gaps[index]
            if gap_start > start:
                return start, gap_start
            start = gap_stop
        return start, self.recording.n_samples
