"""The noise that disturbs a window's dominant pattern, sampled while the source is on.

The pattern is the window weighted by one time course. Weighted by that course's quadrature
instead, the window gives a probe: noise of the same frequencies, and nothing of the source.
"""

from math import sqrt

import numpy as np

from rtmeg.analyses.dipole.refine import dot
from rtmeg.kernels import kernel
from rtmeg.types import Indices, Matrix, Vector

PROBES = 40
SHAPE_PROBES = 2.0  # white noise counts as this many
FEWEST_SAMPLES = 8  # in a window that can be probed
_REACH = 256  # samples, of the Hilbert transform's kernel
_LOUDEST = 3.0  # times the median power: a burst counts no more than this


class Probes:
    """The latest probes, from windows about `stride` samples apart or more.

    A window that comes again after a restart is not taken twice.
    """

    def __init__(self, rank: int, stride: int) -> None:
        self._ring, self._stride = np.zeros((PROBES, rank)), stride
        self._counters = np.array([0, -1])  # probes taken, and the stride of the last
        self.recent = self._ring[:0]
        self.state = {"probes": self._ring, "probed": self._counters}

    def add(self, window: Matrix, course: Vector, sample: int) -> None:
        if len(course) >= FEWEST_SAMPLES:
            taken = _take(window, course, sample // self._stride, self._ring, self._counters)
            self.recent = self._ring[:taken]

    def forget(self) -> None:
        self._counters[0], self.recent = 0, self._ring[:0]

    def transform(self, matrix: Matrix) -> None:
        """Follow a change of the whitened space."""
        self._ring[:] = self._ring @ matrix.T

    def restore(self, state: dict[str, Matrix], turn: Matrix) -> None:
        """Carry on from a `state` that `turn` takes to the present whitened space."""
        if "probes" in state:
            self._ring[:], self._counters[:] = state["probes"] @ turn.T, state["probed"]
            self.recent = self._ring[: self._counters[0]]


def probes_of(noise: Matrix, course: Vector) -> Matrix:
    """Probes from whitened samples that hold no source: stretches of them, weighted by `course`."""
    n, spare = len(course), noise.shape[1] - len(course)
    count = min(PROBES, 1 + spare // max(1, n // 2)) if spare >= 0 else 0
    starts = np.linspace(0, spare, count).astype(int)
    return np.array([noise[:, s : s + n] @ course for s in starts]).reshape(count, len(noise))


@kernel
def _take(window: Matrix, course: Vector, slot: int, ring: Matrix, counters: Indices) -> int:
    if slot <= counters[1]:
        return counters[0]
    n, out = len(course), ring[counters[0] % len(ring)]
    turned = np.zeros(n)
    for lag in range(1, min(n, _REACH), 2):
        weight, early, late = 1 / lag, course[: n - lag], course[lag:]
        ahead, behind = turned[lag:], turned[: n - lag]
        for t in range(n - lag):
            ahead[t] += weight * early[t]
        for t in range(n - lag):
            behind[t] -= weight * late[t]
    size = sqrt(dot(turned, turned))
    if size > 0:
        for row in range(len(out)):
            out[row] = dot(window[row], turned) / size
        counters[0], counters[1] = counters[0] + 1, slot
    return counters[0]


@kernel
def widening(count: int) -> float:
    """The factor on variances from so few probes that keeps 95 %, about as Hotelling's T² gives it."""
    return 1 + 6 / count


@kernel
def weigh(probes: Matrix, weights: Vector) -> float:
    """Fill `weights`, so that weighted sums of products are means that no burst dominates.

    Returns the probes' mean power under them.
    """
    count = len(probes)
    power = np.empty(count)
    for k in range(count):
        power[k] = dot(probes[k], probes[k])
    median = 0.0
    for k in range(count):
        below = 0
        for other in range(count):
            below += power[other] < power[k]
        if below <= count // 2:
            median = max(median, power[k])
    for k in range(count):
        weights[k] = (_LOUDEST * median / power[k] if power[k] > _LOUDEST * median else 1.0) / count
    return dot(weights, power)
