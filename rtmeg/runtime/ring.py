"""The ring buffer from which a consumer fetches what it missed."""

import threading
from collections import deque
from dataclasses import dataclass

import numpy as np

from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.block import Block, Event

_LARGEST_BYTES = 512 << 20


@dataclass(slots=True)
class _Run:
    """Consecutive samples with one operator and one set of flags."""

    start: int
    stop: int
    slot: int  # of `start`, counting every sample ever written
    flags: int
    operator: Operator | None


def ring_capacity(array: SensorArray, seconds: float, preview: bool = False) -> int:
    """In preview a ring is twice as long, since a run may begin in the past and has a lead-in."""
    return min(array.samples(seconds * (1 + preview)), _LARGEST_BYTES // (8 * len(array)))


class Ring:
    """The last `capacity` samples with their events. A gap takes no room. Thread-safe."""

    def __init__(self, n_channels: int, capacity: int, position: int = 0) -> None:
        self.capacity, self.stop = capacity, position
        # Filled now, so that memory is claimed at the start rather than in mid-run.
        self._samples = np.full((capacity, n_channels), np.nan)
        self._arrived = np.full(capacity, np.nan)
        self._written = 0
        self._runs: deque[_Run] = deque()
        self._events: deque[tuple[int, Event]] = deque()  # with the sample each rides on
        self._lock = threading.Lock()

    def write(self, block: Block) -> None:
        with self._lock:
            last = self._runs[-1] if self._runs else None
            same = last and last.flags == block.flags and last.operator is block.operator
            if last and same and last.stop == block.start:
                last.stop = block.stop
            else:
                run = _Run(block.start, block.stop, self._written, block.flags, block.operator)
                self._runs.append(run)
            self._events.extend((max(event.sample, block.start), event) for event in block.events)
            rest = block.data.T
            while len(rest):
                slot = self._written % self.capacity
                n = min(len(rest), self.capacity - slot)
                self._samples[slot : slot + n], self._arrived[slot : slot + n] = (
                    rest[:n],
                    block.arrived,
                )
                self._written, rest = self._written + n, rest[n:]
            self.stop = block.stop
            self._forget()

    def _forget(self) -> None:
        while (overwritten := self._written - self.capacity - self._runs[0].slot) > 0:
            run = self._runs[0]
            if overwritten >= run.stop - run.start:
                self._runs.popleft()
            else:
                run.start, run.slot = run.start + overwritten, run.slot + overwritten
        while self._events and self._events[0][0] < self._runs[0].start:
            self._events.popleft()

    def read(self, start: int, most: int) -> Block | None:
        """Up to `most` samples from `start`, or from the first one held after it."""
        with self._lock:
            run = next((run for run in self._runs if run.stop > start), None)
            if run is None:
                return None
            start = max(start, run.start)
            slot = (run.slot + start - run.start) % self.capacity
            n = min(most, run.stop - start, self.capacity - slot)
            # A late event must ride on the sample that brought it, or a reader who has the
            # samples before that one would cut it off with them.
            late = (at - start for at, e in self._events if at > start and e.sample < at)
            n = min(n, next(late, n))
            events = tuple(event for at, event in self._events if start <= at < start + n)
            data = self._samples[slot : slot + n].T.copy()
            return Block(start, data, events, run.flags, run.operator, float(self._arrived[slot]))

    def count_from(self, start: int) -> int:
        """How many of the samples held lie at or after `start`."""
        with self._lock:
            return sum(max(0, run.stop - max(start, run.start)) for run in self._runs)
