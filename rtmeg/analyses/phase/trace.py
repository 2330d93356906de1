"""The last seconds of the followed signal, and which of them are sound."""

import numpy as np

from rtmeg.stream.block import Flag
from rtmeg.types import Matrix, Vector

_LIMITS = np.log([5.0, 4.0])  # times the usual swing, and the usual sharpest bend
_SETTLED, _MEMORY, _SLOWEST_FALL = 3, 20, -0.3  # windows; a step in the logarithm


class Trace:
    """Keeps at least `length` samples of `count` signals. `stop` is the index after the last."""

    def __init__(self, count: int, length: int) -> None:
        self._buffer, self._length, self._filled = np.zeros((count, 3 * length)), length, 0
        self.stop = 0
        self.spoiled = -1  # the end of the last window that was found to hold an artefact
        self._until: dict[int, int] = {}  # for each set of flags, the last sample that has them

    def restart(self) -> None:
        self._filled = 0

    def append(self, signals: Matrix, stop: int) -> None:
        n = signals.shape[1]
        if stop - n != self.stop:
            self.restart()
        if self._filled + n > self._buffer.shape[1]:
            self._buffer[:, : self._length] = self.last(self._length)
            self._filled = self._length
        self._buffer[:, self._filled : self._filled + n] = signals
        self._filled, self.stop = self._filled + n, stop

    def last(self, n: int) -> Matrix:
        """A view of `n` samples, or of as many as have come without a break."""
        return self._buffer[:, max(0, self._filled - n) : self._filled]

    def mark(self, flags: int, until: int) -> None:
        if flags:
            self._until[flags] = max(until, self._until.get(flags, 0))

    def flags(self, n: int) -> int:
        """Those of the last `n` samples."""
        found = Flag.GAP.value * (self._filled < n)
        for flags, until in self._until.items():
            found |= flags * (until >= self.stop - n)
        return found

    def sound(self) -> Matrix:
        """The samples since the last break or flag."""
        flagged = max([self.spoiled, *self._until.values()])
        return self.last(min(self._length, max(0, self.stop - 1 - flagged)))


class Outliers:
    """Tells a window that swings or bends far more than usual, or swings more than `reject`.

    What is usual rises faster than it falls, so that a rhythm's bursts belong to it.
    """

    def __init__(self, window: int, reject: float | None) -> None:
        self._window, self._reject, self._next = window, reject, 0
        self.state = np.zeros(3)  # the number of windows seen, and the two usual logarithms

    def __call__(self, bins: Vector, sample: int, learn: bool) -> bool:
        """`bins` are the window's steps."""
        steps = bins - bins.mean()
        sizes = np.array([np.ptp(steps.cumsum()), np.abs(steps[1:] - steps[:-1]).max()])
        if not 0 < sizes.min() <= sizes.max() < np.inf:
            return True
        seen, change = self.state[0], np.log(sizes) - self.state[1:]
        unusual = (change > _LIMITS) & (seen >= _SETTLED)
        if self._reject:
            unusual[0] = sizes[0] > self._reject
        if learn and sample >= self._next:
            self._next = sample + self._window
            change = change.clip(_SLOWEST_FALL, 1) if seen >= _SETTLED else change
            self.state = self.state + np.r_[1, change / min(seen + 1, _MEMORY)]
        return bool(unusual.any())
