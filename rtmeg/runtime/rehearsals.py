"""Runs through a stage's work just before its next block is due.

While a stage sleeps, its code and matrices leave the processor's caches, and the work then takes
two or three times as long. A rehearsal on old samples fetches them back before anyone is waiting.
"""

import time
from collections import deque
from collections.abc import Callable
from itertools import pairwise
from statistics import median

from rtmeg import clock

_ARRIVALS, _COSTS = 8, 4  # how many are remembered
_MARGIN = 0.0008  # seconds from its end until the block is due: the stages before need the cores
_LONGEST_PERIOD = 0.2  # seconds
# Work that takes longer (s), or more of the period, is not slowed by the caches enough to do it twice.
_LONGEST_COST, _LARGEST_SHARE = 0.001, 0.125
_RETRY = 2000  # blocks after which such work is timed again


class Rehearsals:
    """`rest` waits so many milliseconds for a block, and says whether one has come."""

    def __init__(self, rest: Callable[[int], bool]) -> None:
        self._rest = rest
        self._arrivals: deque[float] = deque(maxlen=_ARRIVALS)
        self._costs: deque[float] = deque(maxlen=_COSTS)
        self._left_out = 0

    def hold(self, arrived: float, rehearsal: Callable[[], object] | None) -> None:
        """Wait until shortly before the block after the one that `arrived`, and then rehearse."""
        self._arrivals.append(arrived)
        if rehearsal is None or len(self._arrivals) < _ARRIVALS:
            return
        period = median(later - earlier for earlier, later in pairwise(self._arrivals))
        if period > _LONGEST_PERIOD or self._too_costly(period):
            return
        # A block may be late but hardly early, so the promptest of the last ones sets the beat.
        due = min(t + n * period for n, t in enumerate(reversed(self._arrivals), 1))
        start = due - _MARGIN - median(self._costs or [_LONGEST_COST])
        left = start - clock.monotonic()
        if left < 0 or self._rest(int(1e3 * left)):
            return
        time.sleep(max(0.0, start - clock.monotonic()))
        if not self._rest(0):
            began = clock.monotonic()
            rehearsal()
            self._costs.append(clock.monotonic() - began)

    def _too_costly(self, period: float) -> bool:
        most = min(_LONGEST_COST, _LARGEST_SHARE * period)
        if len(self._costs) < _COSTS or min(self._costs) <= most:
            return False
        self._left_out += 1
        return self._left_out % _RETRY > 0
