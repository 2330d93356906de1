"""Puts the samples of several ports, each with a clock of its own, on the first port's clock."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf, nan

import numpy as np

from hardware_drivers.serial.decoding import Sample
from rtmeg.drivers import Chunk
from rtmeg.stream.block import Event

_WINDOW = 1.0  # seconds over which a port's earliest arrival is sought
_SLACK = 0.75  # samples
_FASTEST_DRIFT = 0.02  # anything more is loss
_PATIENCE = 0.5  # seconds that the others wait for a silent port


@dataclass
class _Lane:
    name: str
    width: int
    rows: list[Sequence[float]] = field(default_factory=list)
    last: Sequence[float] = ()
    surplus: int = 0  # samples still to be dropped
    slipped: int = 0
    delay: float = inf  # the least (arrival - index) in this window, in samples
    heard: float = inf
    silent: bool = False


class Merger:
    """A port that drifts by a sample has one repeated or dropped. What one port lacks is NaN.

    Transport only ever delays a sample, so the least delay in a window shows a port's clock.
    """

    def __init__(self, names: Sequence[str], width: int, sfreq: float) -> None:
        self._lanes, self._sfreq = [_Lane(name, width) for name in names], sfreq
        self._taken, self._due = 0, inf
        self._events: list[Event] = []

    def add(self, port: int, samples: list[Sample], now: float) -> None:
        lane = self._lanes[port]
        if not samples:
            return
        if lane.silent:
            lane.silent = False
            self._report(lane, "dropout", "sends again")
        for lost, values in samples:
            if lost:
                self._pad(lane, lost)
            if lane.surplus:
                lane.surplus -= 1
            else:
                lane.rows.append(values)
        lane.last, lane.heard = samples[-1].values, now
        index = self._taken + len(lane.rows) - lane.surplus
        lane.delay = min(lane.delay, now * self._sfreq - index)
        self._due = min(self._due, now + _WINDOW)

    def take(self, now: float) -> Chunk | None:
        """What every port has delivered."""
        longest = max(len(lane.rows) for lane in self._lanes)
        for lane in self._lanes:
            behind = longest - len(lane.rows)
            if (
                not lane.silent
                and behind > _PATIENCE * self._sfreq
                and now > lane.heard + _PATIENCE
            ):
                lane.silent = True
                self._report(lane, "fault", "sends nothing, so its channels are NaN")
            if lane.silent:
                lane.rows += [[nan] * lane.width] * behind
                lane.delay = inf
        if now >= self._due:
            self._align()
        n = min(len(lane.rows) for lane in self._lanes)
        if not n:
            return None
        data = np.hstack([lane.rows[:n] for lane in self._lanes]).T
        for lane in self._lanes:
            del lane.rows[:n]
        events = [event._replace(sample=event.sample - self._taken) for event in self._events]
        self._events = [e for e in self._events if e.sample >= self._taken + n]
        self._taken += n
        return Chunk(data, 0, tuple(event for event in events if event.sample < n))

    def _align(self) -> None:
        heard = [lane for lane in self._lanes if lane.delay < inf]
        for lane in heard[1:]:
            late = lane.delay - heard[0].delay
            if abs(late) < _SLACK:
                continue
            slip = round(late)
            if slip > max(2, _FASTEST_DRIFT * _WINDOW * self._sfreq):
                self._pad(lane, slip)
                continue
            lane.slipped += slip
            drift = -1e6 * lane.slipped / max(1, self._taken)
            action = f"{abs(slip)} {'repeated' if slip > 0 else 'dropped'}"
            self._report(lane, "drift", f"runs {drift:+.0f} ppm against {heard[0].name}: {action}")
            lane.rows += [lane.last] * slip
            lane.surplus += max(0, -slip)
        for lane in self._lanes:
            lane.delay = inf
        self._due = inf

    def _pad(self, lane: _Lane, count: int) -> None:
        self._report(lane, "dropout", "lost samples, which are NaN", count)
        lane.rows += [[nan] * lane.width] * count

    def _report(self, lane: _Lane, kind: str, text: str, length: int = 0) -> None:
        at = self._taken + len(lane.rows)
        self._events.append(Event(at, kind, f"{lane.name} {text}", length, lane.name))
