"""Tells lost samples from jitter in timestamps."""

from collections import deque

import numpy as np

from rtmeg.types import Vector

_HISTORY = 50  # chunks
_LEARNING = 5
_MARGIN = 2.0


class GapFinder:
    """A gap is a step in the stamps that is clearly larger than their recent jitter.

    Stamps that do not advance at the nominal rate, as FieldLine's may not, are not believed.
    """

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._last: float | None = None
        self._jitter: deque[float] = deque(maxlen=_HISTORY)

    def missing(self, stamps: Vector) -> Vector:
        """How many samples were lost before each of these."""
        previous = stamps[0] - 1 / self._sfreq if self._last is None else self._last
        self._last = stamps[-1]
        excess = np.nan_to_num(np.diff(stamps, prepend=previous) * self._sfreq - 1)
        limit = max(0.6, _MARGIN * max(self._jitter, default=0.0))
        believed = len(self._jitter) >= _LEARNING
        lost = np.where(believed & (excess > limit), np.rint(excess), 0).astype(int)
        # A late stamp is followed by early ones, so steps back teach the jitter even after a false gap.
        self._jitter.append(float(np.abs(excess[lost == 0]).max(initial=0.0)))
        return lost
