"""A stage's latencies: the last few as they were, and all of them in bins that are 2% wide."""

import time
from collections import Counter, deque
from itertools import accumulate
from math import exp, log

from rtmeg.types import Json

_SHORTEST, _STEP = 1e-6, log(1.02)
_QUANTILES = {"median": 0.5, "p95": 0.95, "p99": 0.99, "p999": 0.999, "max": 1.0}


class Latencies:
    """The stage's loop appends, and the thread that beats takes them."""

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=200)
        self._new: deque[float] = deque(maxlen=100_000)
        self._since = float("-inf")

    def append(self, seconds: float) -> None:
        self._recent.append(seconds)
        if time.monotonic() - seconds >= self._since:
            self._new.append(seconds)

    def begin(self) -> None:
        """Count only samples that arrive from now on: earlier ones waited for the run to begin."""
        self._since = time.monotonic()

    def median(self) -> float | None:
        """Of the last few."""
        recent = sorted(self._recent.copy())
        return recent[len(recent) // 2] if recent else None

    def take_bins(self) -> list[tuple[int, int]]:
        """Each bin with its count since the last call."""
        new = (max(_SHORTEST, self._new.popleft()) for _ in range(len(self._new)))
        return list(Counter(round(log(seconds / _SHORTEST) / _STEP) for seconds in new).items())


def summary(bins: Counter[int]) -> Json | None:
    """The count and the quantiles in seconds, each to within 1%."""
    if not (count := bins.total()):
        return None
    order = sorted(bins)
    reached = list(zip(order, accumulate(bins[number] for number in order), strict=True))
    return {"count": count} | {
        name: _SHORTEST * exp(_STEP * next(n for n, below in reached if below >= share * count))
        for name, share in _QUANTILES.items()
    }
