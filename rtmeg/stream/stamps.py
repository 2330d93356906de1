"""The clock model: samples are taken at a steady rate, and their time stamps can only be late.

A sample's *delay* is its stamp minus its number times the step. Batches, rounding, jitter and a
sender's pause raise the delay for a moment, while its *floor* over some seconds stays where it was.
Lost samples raise the floor for good. `fit_stamps` applies this to all the stamps of a recording,
and `rtmeg.stream.live_stamps` to stamps as they arrive.
"""

from dataclasses import dataclass

import numpy as np

from rtmeg.types import Indices, Vector

_FLOOR_SECONDS = 3.0
_FEWEST_STAMPS = 24  # in the stretch over which a floor is taken
_LONGEST_BATCH = 5.0  # seconds; bursts of distinct stamps that lie further apart have gaps between
_REFITS = 3


@dataclass(frozen=True, eq=False)
class StampFit:
    """Times are in the unit of the stamps, which is taken to be seconds."""

    step: float  # from one sample to the next; 0 if the stamps do not advance
    breaks: Indices  # the samples before which the floor moves for good, ascending
    shifts: Vector  # how far it moves at each: forward at a gap, back if the clock was set back
    batch: float  # how many samples share a stamp, on average
    times: Vector  # when each sample was taken, with jitter and batches smoothed away


def least_gap(step: float, jitter: float) -> float:
    """The smallest rise of the floor that is told from delays that commonly reach `jitter`."""
    return max(0.6 * step, 2 * jitter)


def fit_stamps(stamps: Vector) -> StampFit:
    """Fits two or more finite stamps, one for each sample that was kept."""
    elapsed, number = stamps - stamps[0], np.arange(len(stamps))
    step = _rough_step(elapsed)
    if not 0 < step < np.inf:
        return StampFit(0.0, number[:0], np.empty(0), len(stamps), stamps)
    for _ in range(_REFITS):
        delays = _Delays(elapsed, step)
        breaks, shifts = delays.breaks()
        real = ~_rounding(breaks, shifts / step)
        breaks, shifts = breaks[real], shifts[real]
        rough, step = step, _slope(elapsed, delays.prompt(breaks), breaks) or step
        if abs(step - rough) * delays.span < 0.01 * step:
            break
    times = stamps[0] + delays.step * number + delays.smoothed(breaks, shifts)
    return StampFit(step, breaks, shifts, delays.batch, times)


class _Delays:
    """The delays of all samples for one guess at the step, and the floor ahead of each."""

    def __init__(self, stamps: Vector, step: float) -> None:
        self.step, self._stamps = step, stamps
        self._delay = stamps - step * np.arange(len(stamps))
        # Of a batch, only the last sample was stamped on time.
        self._ends = np.flatnonzero(np.diff(stamps) > 0.5 * step)
        self.batch = len(stamps) / (len(self._ends) + 1)
        span = max(_FLOOR_SECONDS / step, _FEWEST_STAMPS * self.batch)
        self.span = int(min(span, max(len(stamps) / 4, 2 * self.batch)))
        self._ahead = _least_ahead(self._delay, self.span)
        self._excess = self._delay - self._ahead
        self._usual = self._excess[self._ends] if len(self._ends) else np.zeros(1)
        self._jitter = float(np.percentile(self._usual, 75))
        self._least = least_gap(step, self._jitter)
        if self.batch > 1.2:
            self._least = max(self._least, max(1.5, self.batch / 2) * step)

    def breaks(self) -> tuple[Indices, Vector]:
        """Where the floor moves for good, and by how much."""
        delay, span, least = self._delay, self.span, self._least
        behind = _least_ahead(delay[::-1], span)[::-1]
        rises = np.diff(self._ahead) > least
        falls = (np.diff(self._stamps) < 0) & (delay[1:] < behind[:-1] - least)
        # Near the end there are too few stamps left to show that a late one was only late.
        swing = max(least, 2 * float(np.percentile(self._excess, 99)))
        latest = np.maximum.accumulate(self._stamps)
        breaks: list[int] = []
        shifts: list[float] = []
        start = 0
        for at in (np.flatnonzero(rises | falls) + 1).tolist():
            # A sender that catches up sends many samples in no time, so look by the stamps too.
            reach = span * self.step
            if rises[at - 1]:
                near = self._stamps[at : np.searchsorted(latest, self._stamps[at] + reach)]
                after = delay[at : at + max(span, len(near))].min()
                before = delay[max(start, at - span) : at].min()
                if self._jitter < self.step / 10 and self.batch < 1.2:
                    before = delay[at - 1]
                shift = after - before
                lasting = after - delay[at - 1] > (least if at + span <= len(delay) else swing)
            else:
                first = int(np.searchsorted(latest, self._stamps[at - 1] - reach))
                before = delay[max(start, min(first, at) - span) : at].min()
                shift = self._ahead[at] - before
                lasting = delay[at] < before - least and self._excess[at] <= swing
            if lasting and breaks and self._cut_short(at - start, shifts[-1]):
                shift += shifts.pop()
                breaks.pop()
            if lasting:
                breaks.append(at)
                shifts.append(shift)
                start = at
        return np.array(breaks, dtype=int), np.array(shifts, dtype=float)

    def _cut_short(self, n_samples: int, shift: float) -> bool:
        """Whether a rise is only that of the last late stamps, or half batch, before a break."""
        if n_samples * self.step < self._least and 0 < shift < 2 * self._least:
            return True
        return n_samples < self.batch - 0.2 and 0 < shift < 1.2 * self.batch * self.step

    def prompt(self, breaks: Indices) -> Indices:
        """The samples whose stamps show the rate."""
        usual = self._excess[self._ends] <= self._least
        return np.setdiff1d(self._ends[usual], breaks - 1, assume_unique=True)

    def smoothed(self, breaks: Indices, shifts: Vector) -> Vector:
        moved = np.zeros(len(self._delay))
        moved[breaks] = shifts
        moved = np.cumsum(moved)
        floor = _least(self._delay - moved, self.span | 1)
        # The very lowest delay would be too early where stamps scatter to both sides.
        return moved + floor + float(np.percentile(self._usual, 10))


def _least(values: Vector, span: int, origin: int = 0) -> Vector:
    from scipy.ndimage import minimum_filter1d  # live stages load this module, and fit no stamps

    return minimum_filter1d(values, span, mode="nearest", origin=origin)


def _least_ahead(values: Vector, span: int) -> Vector:
    """The least of each value and the `span - 1` after it."""
    return _least(values, span, origin=-(span // 2))


def _rough_step(stamps: Vector) -> float:
    """The median step over a stretch that holds several batches, but seldom a gap."""

    def over(n: int) -> Vector:
        every = max(1, len(stamps) // 20_000) | 1
        return (stamps[n::every] - stamps[:-n:every]) / n

    longest = max(1, len(stamps) // 4)
    steps = {1 << k: float(np.median(over(1 << k))) for k in range(longest.bit_length())}
    for n, step in steps.items():
        within_batch = any(
            later > 3 * step and m * later <= 2 * _LONGEST_BATCH
            for m, later in steps.items()
            if m > n
        )
        if step > 0 and not within_batch:
            found = over(min(8 * n, longest))
            middle = float(np.percentile(found, 50, method="nearest"))
            # A stretch holds a whole number of batches, so only the mean is right for those.
            near = found[np.abs(found - middle) <= 0.2 * abs(middle)]
            return float(near.mean()) if n > 1 else middle
    return float(np.median(over(max(1, len(stamps) // 2))))


def _slope(stamps: Vector, samples: Indices, breaks: Indices) -> float:
    """The step of parallel lines through these samples, one between each two breaks; or 0."""
    _, first, line = np.unique(
        np.searchsorted(breaks, samples, "right"), return_index=True, return_inverse=True
    )
    x = samples - (np.bincount(line, samples) / np.bincount(line))[line]
    y = stamps[samples] - stamps[samples[first]][line]
    return max(0.0, float(x @ y / (x @ x))) if x.any() else 0.0


def _rounding(breaks: Indices, missing: Vector) -> Vector:
    """Single samples that seem lost like clockwork, as when 960 Hz is stamped in milliseconds."""
    single = np.rint(missing) == 1
    apart = np.diff(breaks[single])
    if len(apart) < 8:
        return np.zeros_like(single)
    low, high = np.percentile(apart, [10, 90])
    return single & (high <= 64) & (high - low <= min(2, low - 1))
