"""The clock model of `rtmeg.stream.stamps`, for stamps as they arrive. All times are seconds."""

from collections import deque
from statistics import median
from typing import NamedTuple

import numpy as np

from rtmeg.stream.stamps import least_gap
from rtmeg.types import Vector

_BIN_SECONDS = 0.25
_FLOOR_BINS, _FEWEST_BINS, _FITTED_BINS = 8, 12, 120
_FLOOR_AGE = 4.0
_LEARNING, _REMEMBERED = 5, 200  # reads
_SCHEDULING = 0.005  # a sender that stamps by its computer's clock may stay this late for a while
_LASTING, _LONGEST_HOLD = 0.3, 4.0
_LONGEST_BUFFER = 60.0
_LARGEST_SLEW, _LARGEST_SLIP = 0.1, 0.25


class StampLine:
    """The line between sample index and time that runs under the stamps of the last seconds."""

    def __init__(self, sfreq: float) -> None:
        self.step = 1 / sfreq
        self._bin = max(1, round(_BIN_SECONDS * sfreq))
        self._promptest: deque[tuple[int, float]] = deque(maxlen=_FITTED_BINS)  # of each bin
        self._anchor = (0, 0.0)

    @property
    def started(self) -> bool:
        return bool(self._promptest)

    @property
    def settled(self) -> bool:
        """Whether `step` rests on enough stamps to judge the nominal rate by it."""
        return len(self._promptest) > _FITTED_BINS // 2

    def time_at(self, index: int) -> float:
        return self._anchor[1] + (index - self._anchor[0]) * self.step

    def index_at(self, time: float) -> float:
        return self._anchor[0] + (time - self._anchor[1]) / self.step

    def note(self, index: int, stamp: float) -> None:
        points, point = self._promptest, (index, stamp)
        if not points or index // self._bin != points[-1][0] // self._bin:
            self._fit_step()
            points.append(point)
            recent = list(points)[-_FLOOR_BINS:]
            self._anchor = min((p for p in recent if p[1] > stamp - _FLOOR_AGE), key=self._delay)
        elif self._delay(point) < self._delay(points[-1]):
            points[-1] = point
            self._anchor = min(self._anchor, point, key=self._delay)

    def move(self, seconds: float) -> None:
        """The clock was set forward by this much."""
        self._promptest = deque(((i, t + seconds) for i, t in self._promptest), _FITTED_BINS)
        self._anchor = (self._anchor[0], self._anchor[1] + seconds)

    def _delay(self, point: tuple[int, float]) -> float:
        return point[1] - self.time_at(point[0])

    def _fit_step(self) -> None:
        points = list(self._promptest)
        if len(points) >= _FEWEST_BINS:
            pairs = zip(points, points[len(points) // 4 :], strict=False)
            step = median((b[1] - a[1]) / (b[0] - a[0]) for a, b in pairs)
            self.step = step if step > 0 else self.step


class Run(NamedTuple):
    """The next `length` samples, after `lost` missing ones or after the clock's `jump` forward."""

    length: int
    lost: int = 0
    jump: float = 0.0


class StampFollower:
    """Tells a sender that has lost samples from one that is only late.

    Samples with unusually late stamps are held back until it is known which it was: the stamps
    either return to the line, or stay off it. All other samples pass at once.
    """

    def __init__(self, sfreq: float) -> None:
        self.line, self._sfreq = StampLine(sfreq), sfreq
        self._position = 0  # the index of the first held sample, if none was lost before it
        self._held = np.empty(0)
        self._lateness: deque[float] = deque(maxlen=_REMEMBERED)
        self._least, self._reads = np.inf, 0
        self._punctual = True  # until a stamp is a little late with nothing lost
        self._last = 0.0  # the stamp of the last sample that has passed
        self._passed_at = self._held_at = self._heard_at = self._patience = 0.0
        self._held_reads = 0
        self._suspect = np.nan  # the lateness that began the hold

    def add(self, stamps: Vector, now: float) -> list[Run]:
        """The samples that may pass, oldest first. Call it with no stamps too, as time goes by."""
        if len(stamps):
            late = float(stamps[-1]) - self.line.time_at(self._position + len(stamps) - 1)
            if not len(self._held):
                if not late > self._least:
                    self._learn(late)
                    return [self._pass(stamps, now)]
                self._held_at, self._held_reads, self._suspect = now, 0, late
            self._held, self._held_reads = np.r_[self._held, stamps], self._held_reads + 1
            self._heard_at = now
            self._patience = max(2 * _LASTING, 3 * len(stamps) / self._sfreq)
        return self._decide(now, now - self._heard_at > self._patience)

    def finish(self, now: float) -> list[Run]:
        """All that is held, when no more will come."""
        return self._decide(now, True)

    def _learn(self, late: float) -> None:
        if not (self.line.started and abs(late) < np.inf):
            return
        self._lateness.append(abs(late))
        self._reads += 1
        if self._reads >= _LEARNING and (self._reads < 32 or self._reads % 16 == 0):
            jitter = sorted(self._lateness)[len(self._lateness) * 9 // 10]
            self._least = least_gap(self.line.step, jitter)
            if jitter > self.line.step / 10 or not self._punctual:
                self._least = max(self._least, _SCHEDULING)

    def _pass(self, stamps: Vector, now: float, lost: int = 0, jump: float = 0.0) -> Run:
        self._position += lost + len(stamps)
        if abs(stamps[-1]) < 1e12:
            self._last, self._passed_at = float(stamps[-1]), now
            self.line.note(self._position - 1, self._last)
        return Run(len(stamps), lost, jump)

    def _decide(self, now: float, final: bool) -> list[Run]:
        runs, line = [], self.line
        while len(held := self._held):
            late = held - line.time_at(self._position) - line.step * np.arange(len(held))
            late[~(np.abs(late) < 1e12)] = 0.0
            floor = np.minimum.accumulate(late[::-1])[::-1]
            before = max(0.0, self._last - line.time_at(self._position - 1))
            rises = np.flatnonzero(np.diff(floor, prepend=before) > self._least)
            lost, jump = 0, 0.0
            if len(rises) and rises[0] == 0:
                if not (final or self._lasts(late, now)):
                    break
                lost, rises = round(floor[0] / line.step), rises[1:]
                # Samples that were never sent took their time all the same.
                if lost / self._sfreq > now - self._passed_at + _LONGEST_BUFFER:
                    lost, jump = 0, float(floor[0])
                    line.move(jump)
            else:
                self._learn(self._suspect)  # it was jitter, then
                if self._suspect < _SCHEDULING:
                    self._punctual, self._least = False, max(self._least, _SCHEDULING)
            self._suspect = np.nan
            length = int(rises[0]) if len(rises) else len(held)
            runs.append(self._pass(held[:length], now, lost, jump))
            self._held, self._held_at, self._held_reads = held[length:], now, 1
        return runs

    def _lasts(self, late: Vector, now: float) -> bool:
        if now - self._held_at > _LONGEST_HOLD:
            return True
        seconds, half = self._held[-1] - self._held[0], len(late) // 2
        if not half or late[half:].min() < late[:half].min() - self._least:
            return False  # the sender is catching up
        return bool(seconds >= (_LASTING if self._held_reads >= 3 else _LONGEST_HOLD / 2))


class RisingStamps:
    """Evenly spaced stamps for samples that arrive unevenly. They follow the arrivals' floor."""

    def __init__(self, sfreq: float) -> None:
        self._line = StampLine(sfreq)
        self._last: tuple[int, float] | None = None

    def arrived(self, index: int, time: float) -> None:
        self._line.note(index, time)

    def take(self, start: int, stop: int) -> Vector:
        """Stamps for these samples, which come after all that were taken before."""
        step, due = self._line.step, self._line.time_at(stop - 1)
        index, stamp = self._last or (start - 1, self._line.time_at(start - 1))
        slip = due - stamp - (stop - 1 - index) * step
        if slip > _LARGEST_SLIP:
            stamp += slip
        else:
            slowest = -_LARGEST_SLEW if slip > -_LARGEST_SLIP else -0.99
            step *= 1 + min(max(slip / (step * (stop - 1 - index)), slowest), _LARGEST_SLEW)
        stamps = stamp + step * np.arange(start - index, stop - index)
        self._last = (stop - 1, float(stamps[-1]))
        return stamps

    def time_at(self, index: int) -> float:
        """The stamp of a sample at or near those last taken."""
        if self._last is None:
            return self._line.time_at(index)
        return self._last[1] + (index - self._last[0]) * self._line.step
