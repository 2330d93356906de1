"""Clocks that are fine enough to time a block.

Before Python 3.13, `time.time` and `time.monotonic` step by 15.6 ms on Windows, while
`time.perf_counter` does not.
"""

import threading
import time
from collections.abc import Callable

_FINE = 1e-3
_RESET_SECONDS = 5.0

monotonic = time.perf_counter


class _Interpolated:
    """Unix time from the fine counter, which is set again and again at a step of the coarse clock."""

    def __init__(self) -> None:
        self._offset = _offset_at_next_step()
        threading.Thread(target=self._keep_set, daemon=True).start()

    def __call__(self) -> float:
        return monotonic() + self._offset

    def _keep_set(self) -> None:
        while True:
            time.sleep(_RESET_SECONDS)
            # A step can only be noticed late, which makes the offset too small.
            self._offset = max(_offset_at_next_step() for _ in range(3))


def _offset_at_next_step() -> float:
    before = time.time()
    while (now := time.time()) == before:
        time.sleep(0)
    return now - monotonic()


def _smallest_step() -> float:
    before = time.time()
    while (now := time.time()) == before:
        pass
    return abs(now - before)


def unix_clock() -> Callable[[], float]:
    """A function for Unix seconds, on which the processes of one host agree."""
    return time.time if any(_smallest_step() < _FINE for _ in range(3)) else _Interpolated()


unix = unix_clock()
