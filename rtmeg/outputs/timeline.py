"""When a sample will arrive, judged from when the last ones did."""

from collections import deque
from math import nan

_HALF_SECONDS, _FEWEST = 1.0, 3


class Timeline:
    """The line under the arrivals of the last two seconds, if they keep to the sampling rate.

    A source that has stalled, or is catching up, does not. Its samples are of unknown age, however
    promptly they are passed on. The line may move by `slack` seconds from one second to the next.
    """

    def __init__(self, sfreq: float, slack: float) -> None:
        self._sfreq, self._slack = sfreq, slack
        self._arrivals: deque[tuple[float, float]] = deque()  # each with its offset from the index

    def note(self, index: int, arrived: float) -> None:
        self._arrivals.append((arrived, arrived - index / self._sfreq))
        while self._arrivals[0][0] < arrived - 2 * _HALF_SECONDS:
            self._arrivals.popleft()

    def time_at(self, index: float) -> float:
        """NaN unless the stream is steady."""
        newest, latest = self._arrivals[-1] if self._arrivals else (0.0, 0.0)
        older = sorted(offset for at, offset in self._arrivals if at < newest - _HALF_SECONDS)
        newer = sorted(offset for at, offset in self._arrivals if at >= newest - _HALF_SECONDS)
        if min(len(older), len(newer)) < _FEWEST:
            return nan
        # Not the very lowest: a block fetched from the ring has the time of its first sample.
        before, floor = older[len(older) // 10], newer[len(newer) // 10]
        if abs(floor - before) > self._slack or latest < floor - 2 * self._slack:
            return nan
        return floor + index / self._sfreq
