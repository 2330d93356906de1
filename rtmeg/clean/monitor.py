"""Finds failing sensors by what the other sensors cannot explain of them.

Channels are dealt into two halves, and each channel's sample-to-sample differences are predicted
from the leading patterns of the other half. Interference and brain signal are shared and cancel,
whatever their size; a fault is not. No geometry is needed.
"""

from collections.abc import Iterable

import numpy as np

from rtmeg.clean.step import Hops
from rtmeg.kernels import INDICES, MATRIX, SAMPLES, VECTOR, kernel_for
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.operator import selector
from rtmeg.types import Indices, Matrix, Vector

FEWEST_CHANNELS = 24
_HOP, _FEWEST_SAMPLES, _MOST_SAMPLES = 0.25, 64, 256
_PATTERNS = 10
_NOISY = 8.0  # times the median of like sensors, for two hops running
_JUMP = 25.0  # times the channel's own usual error
# A jump must stand this far above all but six channels: two triaxial sensors may fail at once,
# while a real field reaches more.
_ISOLATION, _COMPANIONS = 6.0, 6
_IMPULSIVE = 0.7  # mean size over RMS, which is 0.8 for Gaussian noise
_RAILED = 0.2  # share of samples that stay at an extreme
_PROBATION = 5.0  # healthy seconds after which a channel returns


@kernel_for(VECTOR, MATRIX, MATRIX, INDICES, SAMPLES, SAMPLES)
def _first_jump(
    gain: Vector, left: Matrix, right: Matrix, picks: Indices, last: Matrix, data: Matrix
) -> tuple[int, int]:
    """The first column in which a step is not explained, and by which of `picks`; else n and -1.

    `right` finds the patterns in the steps from one sample to the next, and `left` predicts from
    them. Both are (patterns, picks). `last` holds the samples before `data`.
    """
    steps, errors = np.empty(len(picks)), np.empty(len(picks))
    for t in range(data.shape[1]):
        for c in range(len(picks)):
            steps[c] = data[picks[c], t] - (data[picks[c], t - 1] if t else last[picks[c], -1])
            errors[c] = gain[c] * steps[c]
        for k in range(len(right)):
            course = 0.0
            for c in range(len(picks)):
                course += right[k, c] * steps[c]
            for c in range(len(picks)):
                errors[c] -= course * left[k, c]
        worst, largest, rivals = -1, _JUMP, -1
        for c in range(len(picks)):
            if abs(errors[c]) > largest:
                worst, largest = c, abs(errors[c])
        for c in range(len(picks) if worst >= 0 else 0):
            rivals += _ISOLATION * abs(errors[c]) >= largest
        if 0 <= rivals < _COMPANIONS:
            return t, worst
    return data.shape[1], -1


class Monitor:
    """`suspects` holds the channels it has excluded, by name, with the latest finding."""

    def __init__(self, array: SensorArray) -> None:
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
        self._last: Matrix | None = None
        self._model: tuple[Matrix, Matrix, Matrix] | None = None

    def follow(self, bads: Iterable[str]) -> None:
        """Take note of the channels that are excluded now, by anyone."""
        self._good = ~np.isin(self.names, list(bads))
        self._healthy_hops[self._good] = 0
        self._mask()

    def _mask(self) -> None:
        """Excluded channels neither predict nor are judged. One that returns waits for the next fit."""
        if self._model:
            gain, left, right = self._model
            self._model = gain * self._good, left * self._good, right * self._good

    def restart(self) -> None:
        self._last = None

    def screen(self, data: Matrix) -> tuple[int, str | None]:
        """The column of the first jump and its channel, or the number of columns and None."""
        if self._model is None or self._last is None:
            return data.shape[1], None
        column, channel = _first_jump(*self._model, self._picks, self._last, data)
        return column, None if channel < 0 else str(self.names[channel])

    def learn(self, data: Matrix) -> None:
        self.hops.add(data)
        self._last = data

    def review(self, sample: int) -> tuple[dict[str, str], list[str]]:
        """At the end of a hop: the channels that have failed, with why, and those that have recovered."""
        data = self.hops.take(sample)
        if data is None or data.shape[1] < _FEWEST_SAMPLES // 2:
            return {}, []
        data = data[self._rows, -_MOST_SAMPLES:]
        steps = np.diff(data)
        still = steps == 0
        extreme = (data == data.max(axis=1, keepdims=True)) | (
            data == data.min(axis=1, keepdims=True)
        )
        flat, railed = still.all(axis=1), (still & extreme[:, 1:]).mean(axis=1) > _RAILED
        if railed[self._good].mean() > 0.5:  # the whole array is silent or coarsely sampled
            self._model = None
            return {}, []
        noisy = self._fit(steps, self._good & ~railed)
        self._noisy_hops = (self._noisy_hops + 1) * noisy
        self._healthy_hops = (self._healthy_hops + 1) * ~(noisy | railed | self._good)
        findings = np.select([flat, railed, self._noisy_hops >= 2], ["flat", "railed", "noisy"], "")
        found = {str(self.names[i]): str(findings[i]) for i in np.flatnonzero(findings != "")}
        self.suspects |= {name: why for name, why in found.items() if name in self.suspects}
        # After a bare jump the offset stays, and would come back with the channel.
        rested = self.names[self._healthy_hops >= self._probation].tolist()
        return found, [name for name in rested if self.suspects.get(name, "jump") != "jump"]

    def _fit(self, steps: Matrix, usable: Matrix) -> Matrix:
        """Renew the prediction, and say which channels it leaves far noisier than their like."""
        sizes, scale = np.sqrt((steps * steps).mean(axis=1)), self._floor.copy()
        for group in self._groups:
            scale[group] = max(np.median(sizes[group]), self._floor[group][0])
        halves = self._first_half, ~self._first_half
        count = min(_PATTERNS, steps.shape[1] // 8, *(int((h & usable).sum()) // 3 for h in halves))
        self._model = None
        if count < 2:
            return np.zeros(len(steps), dtype=bool)
        left, right = np.zeros((len(steps), 2 * count)), np.zeros((2 * count, len(steps)))
        for k, half in enumerate(halves):
            sources, span = half & usable, slice(k * count, (k + 1) * count)
            scaled = steps[sources] / scale[sources, None]
            # One step of subspace iteration from a few samples; an SVD would hold up the stream.
            probes = scaled[:, :: scaled.shape[1] // count][:, :count]
            patterns = np.linalg.qr(scaled @ np.linalg.qr(scaled.T @ probes)[0])[0]
            right[span, sources] = patterns.T / scale[sources]
            courses = right[span] @ steps
            left[~half, span] = np.linalg.lstsq(
                courses @ courses.T, courses @ steps[~half].T, rcond=1e-13
            )[0].T
        errors = steps - left @ (right @ steps)
        usual = np.maximum(np.sqrt((errors * errors).mean(axis=1)), self._floor)
        # Where most channels carry impulses, one more is no jump, and power is no measure of noise.
        impulsive = np.median((np.abs(errors).mean(axis=1) / usual)[usable]) < _IMPULSIVE
        impulsive &= np.median(usual / self._floor) > 1
        if impulsive:
            usual = np.maximum(np.median(np.abs(errors), axis=1), self._floor)
        noisy = np.zeros(len(steps), dtype=bool)
        for group in self._groups:
            if (group & usable).sum() >= 6:
                noisy[group] = usual[group] > _NOISY * np.median(usual[group & usable])
        if not impulsive:
            self._model = 1 / usual, (left / usual[:, None]).T.copy(), right
            self._mask()
        return noisy
