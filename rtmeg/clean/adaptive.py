"""What the steps that learn from the stream share: a drift-free copy, and updates without a jump.

Offsets and drift belong to single sensors. A step that learns from them fits what will not last,
and each new fit multiplies them differently, which puts a jump into the output.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby

import numpy as np

from rtmeg.clean import iir
from rtmeg.clean.step import Step
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Factor, Operator
from rtmeg.types import Matrix, Vector

_CUTOFF, _ORDER = 1.0, 4
_INTERVAL = (
    0.0173  # s between the samples whose power is compared: no multiple of the mains' period
)
_WINDOWS = 8  # over which power is forgotten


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


class PowerGain:
    """The power of a step's output over what a plain factor would leave, in windows of `count` hops.

    A single window may be unlucky, so earlier ones count too.
    """

    def __init__(self, array: SensorArray, count: int) -> None:
        self._noise, self._interval = array.nominal_noise[:, None], array.samples(_INTERVAL)
        self._next = 0
        self._seen: list[tuple[Factor, Matrix, Matrix]] = []
        self._hops: deque[Matrix] = deque(maxlen=count)
        self._powers, self._keep = np.zeros(2), 1 - 1 / (_WINDOWS * count)

    def add(self, plain: Factor, data: Matrix, out: Matrix) -> None:
        if self._next < data.shape[1]:
            some = slice(self._next, None, self._interval)
            self._seen.append((plain, data[:, some], out[:, some].copy()))
        self._next = (self._next - data.shape[1]) % self._interval

    @np.errstate(all="ignore")
    def end_hop(self) -> float:
        """The ratio, which is 1 until a window has been seen."""
        seen, self._seen, pairs = self._seen, [], []
        for plain, own in groupby(seen, lambda piece: piece[0]):
            _, data, out = zip(*own, strict=True)
            both = np.array([np.hstack(out), plain.apply(np.hstack(data))])
            pairs.append(both[:, plain.cols] / self._noise[plain.cols])
        if pairs:
            self._hops.append(np.concatenate(pairs, axis=2))
        if len(self._hops) != self._hops.maxlen:
            return 1.0
        latest = np.concatenate(self._hops, axis=2).var(axis=2).sum(axis=1)
        power, plain_power = self._powers = self._keep * self._powers + latest
        return float(power / plain_power) if plain_power else 1.0

    def restart(self) -> None:
        self._seen.clear()
        self._hops.clear()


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
