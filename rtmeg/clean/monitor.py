"""Finds failing sensors by what the other sensors cannot explain of them.

Channels are dealt into two halves, and each channel's sample-to-sample differences are predicted
from the leading patterns of the other half. Interference and brain signal are shared and cancel,
whatever their size; a fault is not. No geometry is needed.
"""

from collections import deque
from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from rtmeg.clean.jumps import JUMP, LEAD_IN, Offsets, Prediction, first_outlier
from rtmeg.clean.step import Hops, latest
from rtmeg.clean.tracker import Tracker
from rtmeg.kernels import INDEX, MATRIX, VECTOR, kernel_for
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.operator import selector
from rtmeg.types import Matrix, Vector

FEWEST_CHANNELS = 24
_HOP, _FEWEST_SAMPLES, _MOST_SAMPLES = 0.25, 64, 256
_PATTERNS = 10
_NOISY = 8.0  # times the median of like sensors, for two hops running
_SHARED = 3.0  # a channel's size over its error, from which on the others see the same field
_MOVED = 12.0  # an offset that counts, over the median error of like sensors
_MOST_DOUBTED = 4
_IMPULSIVE = 0.7  # mean size over RMS, which is 0.8 for Gaussian noise
_RAILED = 0.2  # share of samples that stay at an extreme
_PROBATION = 5.0  # healthy seconds after which a channel returns


@kernel_for(MATRIX, VECTOR, INDEX)
def _steps_of(hop: Matrix, before: Vector, first: int) -> tuple[Matrix, Matrix]:
    """Each sample less the one before it, and three measures of the steps after column `first`.

    They are the RMS, the share that are zero, and the share that stay at an extreme.
    """
    steps, measures = np.empty(hop.shape), np.zeros((3, len(hop)))
    for c in range(len(hop)):
        row, later, out = hop[c], hop[c, 1:], steps[c, 1:]
        steps[c, 0] = row[0] - before[c]
        for t in range(len(out)):
            out[t] = later[t] - row[t]
        row, out, power, still, railed = row[first:], out[first:], 0.0, 0, 0
        for t in range(len(out)):
            power += out[t] * out[t]
            still += out[t] == 0
        if still:
            low = high = row[0]
            for t in range(len(row)):
                low, high = min(low, row[t]), max(high, row[t])
            for t in range(len(out)):
                railed += (out[t] == 0) & ((row[t] == low) | (row[t] == high))
        measures[0, c] = np.sqrt(power / len(out))
        measures[1, c], measures[2, c] = still / len(out), railed / len(out)
    return steps, measures


@kernel_for(VECTOR, MATRIX, MATRIX)
def _error_sums(gain: Vector, steps: Matrix, predicted: Matrix) -> Matrix:
    """Per channel, the sums of the errors, of their sizes and of their squares, and how many jump.

    The errors are `gain` times the last columns of `steps`, less `predicted`.
    """
    sums = np.empty((4, len(steps)))
    for c in range(len(steps)):
        row, total, size, power, jumps = steps[c, -predicted.shape[1] :], 0.0, 0.0, 0.0, 0
        for t in range(len(row)):
            error = gain[c] * row[t] - predicted[c, t]
            total, size, power = total + error, size + abs(error), power + error * error
            jumps += abs(error) > JUMP
        sums[0, c], sums[1, c], sums[2, c], sums[3, c] = total, size, power, jumps
    return sums


class Monitor:
    """`suspects` holds the channels it has excluded, by name, with the latest finding."""

    def __init__(self, array: SensorArray, tracker: Tracker | None = None) -> None:
        self._tracker = tracker
        self._picks = array.of_kind(*FIELD_KINDS)
        self._rows = selector(self._picks)
        self.names = np.array(array.named(self._picks))
        self.suspects: dict[str, str] = {}
        hop = max(_HOP, _FEWEST_SAMPLES / array.sfreq)
        self.hops, self._probation = Hops(array, hop, hop), round(_PROBATION / hop)
        types = [(array.kinds[i], array.coils[i]) for i in self._picks]
        self._groups = [np.array([t == one for t in types]) for one in dict.fromkeys(types)]
        self._floor = array.nominal_noise[self._picks]
        self._first_half = np.random.default_rng(0).permutation(len(types)) % 2 == 0
        self._good = np.ones(len(types), dtype=bool)
        self._noisy_hops, self._healthy_hops = np.zeros(len(types), int), np.zeros(len(types), int)
        self._recent: deque[Matrix] = deque(maxlen=LEAD_IN)
        self._model: Prediction | None = None
        self._offsets, self._typical = Offsets(self._picks), self._floor.copy()
        self._doubted_hops = np.zeros(len(types), int)
        self._calm = False  # every step since the last fit was screened, and none was large

    def follow(self, bads: Iterable[str]) -> None:
        """Take note of the channels that are excluded now, by anyone."""
        self._good = ~np.isin(self.names, list(bads))
        self._healthy_hops[self._good] = 0
        self._mask()

    def _mask(self) -> None:
        """Excluded channels neither predict nor are judged. One that returns waits for the next fit."""
        self._calm = False
        if self._model:
            self._model = Prediction(*(part * self._good for part in self._model))

    def restart(self) -> None:
        self._recent.clear()
        self._calm = False

    def screen(self, data: Matrix) -> tuple[int, str | None]:
        """The column of the first jump and its channel, or the number of columns and None."""
        start, n = 0, data.shape[1]
        while self._model and self._recent and start < n:
            last, rest = (data[:, :start], data[:, start:]) if start else (self._recent[-1], data)
            column, channel, calm = first_outlier(*self._model, self._picks, last, rest)
            self._calm &= calm
            start += column + 1
            if channel >= 0:
                steps = np.diff(latest([*self._recent, data[:, :start]], LEAD_IN))
                if self._model.is_plain_jump(steps[self._rows], channel) and not (
                    self._tracker and self._tracker.explains(steps[:, -1], self._picks[channel])
                ):
                    return start - 1, str(self.names[channel])
        return n, None

    def rehearse(self, data: Matrix) -> None:
        """Do the arithmetic of `screen`, but keep nothing of it."""
        if self._model:
            first_outlier(*self._model, self._picks, data, data)

    def learn(self, data: Matrix, screened: bool = False) -> None:
        self._calm &= screened
        self.hops.add(data)
        self._recent.append(data)

    def review(self, sample: int) -> tuple[dict[str, str], list[str]]:
        """At the end of a hop: the channels that have failed, with why, and those that have recovered."""
        pieces = self.hops.take_pieces(sample)
        if (length := sum(piece.shape[1] for piece in pieces)) < _FEWEST_SAMPLES // 2:
            return {}, []
        count = min(length, _MOST_SAMPLES) - 1
        # The fit needs only the hop's end, and a calm hop leaves nothing to doubt.
        hop = np.ascontiguousarray(latest(pieces, count + 1 if self._calm else length)[self._rows])
        before = self._offsets.last if self._model else hop
        steps, (sizes, still, stuck) = _steps_of(hop, before[:, 0].copy(), hop.shape[1] - count - 1)
        self._doubt(steps)
        flat, railed = still == 1, stuck > _RAILED
        alive = self._good & ~flat  # however many are dead, the others show that the stream is not
        if not alive.any() or railed[alive].mean() > 0.5:  # it is silent or coarsely sampled
            self._model = None
            return {}, []
        noisy = self._fit(steps, count, sizes, self._good & ~railed)
        self._noisy_hops = (self._noisy_hops + 1) * noisy
        self._healthy_hops = (self._healthy_hops + 1) * ~(noisy | railed | self._good)
        moved = self._moved(pieces, railed)
        findings = np.select(
            [flat, railed, self._noisy_hops >= 2, moved & self._good],
            ["flat", "railed", "noisy", "jump"],
            "",
        )
        found = {str(self.names[i]): str(findings[i]) for i in np.flatnonzero(findings != "")}
        self.suspects |= {name: why for name, why in found.items() if name in self.suspects}
        rested = self.names[(self._healthy_hops >= self._probation) & ~moved].tolist()
        return found, [name for name in rested if name in self.suspects]

    def _doubt(self, steps: Matrix) -> None:
        """Watch the level of channels in use that took a step which may have been a jump."""
        self._doubted_hops = np.maximum(self._doubted_hops - 1, 0)
        if self._model and not self._calm:
            gain, left, right = self._model
            predicted = left.T @ (right @ steps)
            totals, _, _, jumps = _error_sums(gain, steps, predicted)
            stirred = np.flatnonzero(jumps)
            sizes = np.abs(gain[stirred, None] * steps[stirred] - predicted[stirred]).max(axis=1)
            # Many may be stirred at once. Measuring is costly, so take the likeliest.
            for sign_of_a_jump in sizes, np.abs(totals[stirred]):
                self._doubted_hops[stirred[np.argsort(sign_of_a_jump)[-_MOST_DOUBTED:]]] = 2

    def _moved(self, hop: list[Matrix], railed: Vector) -> Vector:
        """Which channels are at another level than before. One that lost its signal has none to keep."""
        out = [name for name, why in self.suspects.items() if why in ("jump", "noisy")]
        watched = np.isin(self.names, out) | (self._good & (self._doubted_hops > 0))
        self._offsets.add(hop, watched, self._good & ~watched & ~railed, self._typical)
        return np.abs(self._offsets.total) > _MOVED * self._typical

    def _fit(self, all_steps: Matrix, n: int, sizes: Vector, usable: Matrix) -> Matrix:
        """Renew the prediction, and say which channels it leaves far noisier than their like.

        It is made from the last `n` steps, whose RMS are `sizes`.
        """
        steps, scale = all_steps[:, -n:], self._floor.copy()
        for group in self._groups:
            if (alive := group & (sizes > 0)).any():
                scale[group] = max(_median(sizes[alive]), self._floor[group][0])
        halves = self._first_half, ~self._first_half
        count = min(_PATTERNS, n // 8, *(int((h & usable).sum()) // 3 for h in halves))
        self._model = None
        if count < 2:
            return np.zeros(len(steps), dtype=bool)
        left, right = np.zeros((len(steps), 2 * count)), np.zeros((2 * count, len(steps)))
        courses = np.empty((2 * count, n))
        for k, half in enumerate(halves):
            sources, span = half & usable, slice(k * count, (k + 1) * count)
            own, units = steps[sources], scale[sources, None]
            # One step of subspace iteration from a few samples; an SVD would hold up the stream.
            probes = own[:, :: n // count][:, :count] / units**2
            patterns = (_orthonormal(own @ _orthonormal(own.T @ probes) / units) / units).T
            right[span, sources], courses[span] = patterns, patterns @ own
            inverse = np.linalg.lstsq(courses[span] @ courses[span].T, np.eye(count), 1e-13)[0]
            left[~half, span] = (steps @ courses[span].T)[~half] @ inverse.T
        predicted = left @ courses
        _, size, power, _ = _error_sums(np.ones(len(steps)), all_steps, predicted) / n
        usual = np.maximum(np.sqrt(power), self._floor)
        # Where most channels carry impulses, one more is no jump, and power is no measure of noise.
        impulsive = _median((size / usual)[usable]) < _IMPULSIVE
        impulsive &= _median(usual / self._floor) > 1
        if impulsive:
            usual = np.maximum(np.median(np.abs(steps - predicted), axis=1), self._floor)
        noisy = np.zeros(len(steps), dtype=bool)
        for group in self._groups:
            if (group & usable).sum() >= 6:
                self._typical[group] = _median(usual[group & usable])
                noisy[group] = usual[group] > _NOISY * self._typical[group]
        # A source close to one sensor is far stronger there than anywhere, yet others hear it too.
        noisy &= impulsive | (sizes < _NOISY * scale) | (sizes < _SHARED * usual)
        if not impulsive:
            self._model = Prediction(1 / usual, (left / usual[:, None]).T.copy(), right)
            self._mask()
            self._calm = bool(self._recent)
        return noisy


def _orthonormal(columns: Matrix) -> Matrix:
    """As `np.linalg.qr`, whose checks take longer than the work on so few columns."""
    return lapack.dorgqr(*lapack.dgeqrf(columns)[:2])[0]


def _median(values: Vector) -> float:
    """As `np.median`, likewise."""
    ranked = np.sort(values)
    return (ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2
