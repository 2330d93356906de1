"""The pose from head coils that each sound a tone of their own."""

from collections.abc import Sequence

import numpy as np

from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.sensors.pose import own_pose
from rtmeg.tracking.coil_fit import CoilFit, CoilFitter
from rtmeg.tracking.constellation import Constellation
from rtmeg.tracking.sources import Reading, Source
from rtmeg.tracking.tones import Demodulator, as_sampled
from rtmeg.types import Matrix, Vector

_SWITCHED = 2.0  # a tone's level changes by this factor in a hop only as it is turned on or off
_JITTER, _SLOWEST = 0.0015, 0.25  # m, and the least share of a change that is followed in a hop
_VAGUEST = 0.003  # m, the standard error from which a coil's position is of no use
_RETRY_SECONDS = 1.0  # between attempts on a coil that was not found, which cost more
_ADVICE = "The head is followed by the other coils. Check it at the next pause."


class HeadCoils(Source):
    """`switched` says that a coil was turned on or off in the last window."""

    constellation: Constellation

    def __init__(
        self,
        array: SensorArray,
        frequencies: Sequence[float],
        digitised: Matrix | None,
        window: float | None,
        goodness: float,
    ) -> None:
        count = len(frequencies)
        if digitised is not None and len(digitised) != count:
            raise InputError(
                f"There are {count} head coils' frequencies but {len(digitised)} positions. "
                "Give [tracking] frequencies and positions in the same order."
            )
        self._frequencies, self._goodness = frequencies, goodness
        self._demodulate = Demodulator(as_sampled(frequencies, array.sfreq), array, window)
        self.length, self._fitter = self._demodulate.length, CoilFitter(array)
        self.constellation = Constellation(count, digitised, own_pose(array))
        self.description = f"{count} head coils"
        if digitised is None:
            self.description += ", placed by the starting pose"
        self._retry = array.samples(_RETRY_SECONDS)
        self._levels: Vector | None = None
        self._starts = np.full((count, 3), np.nan)  # where each was found in the last window
        self._averages = self._starts.copy()
        self._heard = np.full(count, np.inf)  # its level when it was last found
        self._found_at, self._tried_at = np.full(count, -np.inf), np.full(count, -np.inf)
        self.switched = False

    def rebuild(self, upstream: Operator) -> None:
        self._fitter.rebuild(upstream)

    def read(self, data: Matrix, sample: int) -> Reading:
        patterns = self._demodulate(data, self._fitter.scales)
        # The level passes over the loudest twentieth of the channels, where faulty ones would be.
        loudness = np.sort(np.abs(patterns * self._fitter.scales))
        levels = loudness[:, -1 - np.count_nonzero(self._fitter.scales) // 20]
        before, self._levels = levels if self._levels is None else self._levels, levels
        rising, falling = levels > _SWITCHED * before, before > _SWITCHED * levels
        self._tried_at[rising] = -np.inf
        gofs, spreads = np.zeros((2, len(patterns)))
        for k, pattern in enumerate(patterns):
            steady = levels[k] > 0 and not (rising[k] or falling[k])
            fit = self._locate(k, pattern, sample) if steady else None
            self._starts[k], gofs[k], spreads[k] = fit or (np.nan, 0.0, 0.0)
        found = gofs > 0
        lately = sample - self._found_at <= self.length
        self.switched = bool((falling & lately).any() or (levels > _SWITCHED**2 * before).any())
        self._found_at[found], self._heard[found] = sample, levels[found]
        solution = self.constellation.solve(self._steadied(spreads), 3 * spreads)
        faults = {k: why for k in range(len(found)) if (why := self._fault(k, found[k], levels[k]))}
        if solution:
            gof = float(gofs[solution.used].min())
            told = {k: f"{self._name(k)} {why}. {_ADVICE}" for k, why in faults.items()}
            return Reading(solution.pose, gof, solution.error, len(solution.used), faults=told)
        if not found.any():
            trouble = "no head coil is heard. Turn them on, or check [tracking] frequencies."
        elif len(found) - len(faults) < 3:
            reasons = "".join(f" {self._name(k)} {why}." for k, why in faults.items())
            trouble = f"three good coils are needed.{reasons}"
        else:
            trouble = (
                "the coils' distances from each other are wrong. One may have slipped, or their "
                "positions may be listed in another order than their frequencies."
            )
        return Reading(None, coils=int(found.sum()), trouble=trouble)

    def explains(self, step: Vector, channel: int) -> bool:
        known = np.where(np.isnan(self._starts), self.constellation.expected(), self._starts)
        return self._fitter.explains(step, channel, known[np.isfinite(known[:, 0])])

    def _steadied(self, spreads: Vector) -> Matrix:
        """The coils' positions, averaged over a few hops as long as they only jitter."""
        before = np.where(np.isnan(self._averages), self._starts, self._averages)
        change = self._starts - before
        shared = change.sum(axis=0, where=np.isfinite(change)) / len(change)
        sizes = np.maximum((change * change).sum(axis=1, keepdims=True), 4 * shared @ shared)
        jitter = np.maximum(_JITTER, 5 * spreads)[:, None]
        self._averages = before + (sizes / jitter**2).clip(_SLOWEST, 1) * change
        return self._averages

    def _locate(self, k: int, pattern: Vector, sample: int) -> CoilFit | None:
        patient = sample - self._found_at[k] > self._retry
        if patient and sample - self._tried_at[k] < self._retry:
            return None
        start = self._starts[k]
        if np.isnan(start[0]):
            start = self.constellation.expected()[k]
        fit = self._fitter.fit(pattern, start) if np.isfinite(start[0]) else None
        if not (fit and fit.gof >= self._goodness) and sample - self._tried_at[k] >= self._retry:
            self._tried_at[k], fit = sample, self._fitter.search(pattern)
        return fit if fit and fit.gof >= self._goodness and fit.spread < _VAGUEST else None

    def _name(self, k: int) -> str:
        return f"Head coil {k + 1} ({self._frequencies[k]:g} Hz)"

    def _fault(self, k: int, found: bool, level: float) -> str:
        if found:
            return "has slipped or fallen off" if k in self.constellation.slipped else ""
        if np.isinf(self._heard[k]):
            return "is not heard clearly"
        return "has stopped or fallen off" if level < self._heard[k] / 4 else "cannot be located"
