"""What the steps that learn from the stream share: a drift-free copy, and updates without a jump.

Offsets and drift belong to single sensors. A step that learns from them fits what will not last,
and each new fit multiplies them differently, which puts a jump into the output.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from rtmeg.clean import iir
from rtmeg.clean.step import Step
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.types import Matrix

_CUTOFF, _ORDER = 1.0, 4


def drift_filter(sfreq: float) -> iir.StreamingFilter:
    """The high-pass that leaves no drift worth the name."""
    return iir.StreamingFilter(iir.butterworth(_ORDER, min(_CUTOFF, sfreq / 10), sfreq, True))


class AdaptiveStep(Step):
    """A step that renews its factor. While it is not `adaptive`, nothing here has an effect.

    Behind a steep high-pass nothing needs to, since the input is then `drift_free` itself.
    """

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self._drifting = self.adaptive and not self.drift_free
        self._drift_filter = drift_filter(array.sfreq)
        self._last: Matrix | None = None
        self._slope, self._remaining = np.zeros((len(array), 1)), 0
        return super().bind(array, upstream)

    def without_drift(self, data: Matrix) -> Matrix:
        """The drift-free copy of the next samples to learn from."""
        return self._drift_filter(data) if self._drifting else data

    def apply(self, data: Matrix) -> Matrix:
        """The samples under the present fit, as a new array."""
        return super().transform(data)

    @contextmanager
    def gliding(self, length: int) -> Iterator[None]:
        """Change the fit within this context. Its jump is spread over the next `length` samples."""
        if self._last is None:
            yield
            return
        last = self._last[:, -1:]
        before = self.apply(last) + self._remaining * self._slope
        yield
        self._slope, self._remaining = (before - self.apply(last)) / length, length

    def transform(self, data: Matrix) -> Matrix:
        out = self.apply(data)
        if self._drifting:
            self._last = data
        if self._remaining:
            left = np.maximum(self._remaining - 1 - np.arange(data.shape[1]), 0)
            out, self._remaining = out + self._slope * left, int(left[-1])
        return out

    def restart(self) -> None:
        self._drift_filter.restart()
        self._last, self._remaining = None, 0
