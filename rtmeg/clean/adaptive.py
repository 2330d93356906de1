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
from rtmeg.types import Matrix, Vector

_CUTOFF, _ORDER = 1.0, 4


def drift_filter(sfreq: float) -> iir.StreamingFilter:
    """The high-pass that leaves no drift worth the name."""
    return iir.StreamingFilter(iir.butterworth(_ORDER, min(_CUTOFF, sfreq / 10), sfreq, True))


class _Glide:
    """An offset per channel that comes to rest at zero along a cubic, with no jump in its slope."""

    def __init__(self) -> None:
        from rtmeg.clean.loops import add_cubics

        self.remaining, self._add_cubics = 0, add_cubics
        # The offset is `square * n**2 + cube * n**3`, with `n` the samples that remain.
        self._terms = np.zeros((1, 2))

    def absorb(self, jump: Vector, length: int) -> None:
        n, (square, cube) = self.remaining, self._terms.T
        offset, slope = jump + square * n**2 + cube * n**3, 2 * square * n + 3 * cube * n**2
        terms = (3 * offset - slope * length) / length**2, (slope * length - 2 * offset) / length**3
        self._terms = np.column_stack(terms)
        self.remaining = length if self._terms.any() else 0

    def add_to(self, out: Matrix) -> None:
        self._add_cubics(out, self._terms, self.remaining)
        self.remaining = max(self.remaining - out.shape[1], 0)


class AdaptiveStep(Step):
    """A step that renews its factor. While it is not `adaptive`, nothing here has an effect.

    Behind a steep high-pass nothing needs to, since the input is then `drift_free` itself.
    """

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self._drifting = self.adaptive and not self.drift_free
        self._drift_filter = drift_filter(array.sfreq)
        self._last: Matrix | None = None
        self._glide = _Glide()
        return super().bind(array, upstream)

    def without_drift(self, data: Matrix) -> Matrix:
        """The drift-free copy of the next samples to learn from."""
        return self._drift_filter(data) if self._drifting else data

    def apply(self, data: Matrix) -> Matrix:
        """The samples under the present fit, as a new array."""
        return data if self.factor is None else self._apply_factor(self.factor, data)

    @contextmanager
    def gliding(self, length: int) -> Iterator[None]:
        """Change the fit within this context. Its jump is spread over the next `length` samples."""
        if self._last is None:
            yield
            return
        last = self._last[:, -1:]
        before = self.apply(last)
        yield
        self._glide.absorb((before - self.apply(last))[:, 0], length)

    def transform(self, data: Matrix) -> Matrix:
        out = self.apply(data)
        if self._drifting:
            self._last = data
        if self._glide.remaining:
            out = data.copy() if out is data else np.ascontiguousarray(out)
            self._glide.add_to(out)
        return out

    def restart(self) -> None:
        self._drift_filter.restart()
        self._last, self._glide = None, _Glide()
