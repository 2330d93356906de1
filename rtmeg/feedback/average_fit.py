"""The dipole at the peak of an average."""

from dataclasses import replace
from math import sqrt

import numpy as np

from rtmeg.errors import InputError
from rtmeg.feedback.epoch_noise import EpochNoise
from rtmeg.localize.dipole import DipoleFit
from rtmeg.localize.scan import DipoleScan
from rtmeg.sensors.operator import Operator
from rtmeg.stream.block import Block, Result
from rtmeg.types import Json, Matrix

_PEAK_SECONDS = 0.01  # on either side of the peak
_NEVER = 1 << 62
_COLUMNS = ("latency", "x", "y", "z", "qx", "qy", "qz", "gof", "volume")
_MOMENTS = ("qx", "qy", "qz")


class AverageFit:
    """Fits the last `samples` of averages. With `measure`, the epochs give the noise, else `fit` does."""

    def __init__(self, fit: DipoleFit | DipoleScan, samples: int, measure: bool) -> None:
        self.fit, self._samples = fit, samples
        self._noise = EpochNoise(fit.array, fit.picks, samples) if measure else None
        self._stale = False

    def observe(self, block: Block) -> list[Result]:
        """Let the fit measure its baseline, and pass on its faults."""
        notices = [] if self._noise else self.fit.process(block, _NEVER)
        return [
            Result("event", r.sample, r.values | {"source": "evoked"})
            for r in notices
            if r.values.get("kind") == "fault"
        ]

    def learn(self, epoch: Matrix, earlier: Matrix, count: int) -> None:
        """See an epoch, and the average of the `count` earlier ones of its condition."""
        if self._noise:
            self._stale |= self._noise.add(epoch, earlier, count)

    def follow(self, operator: Operator, bads: tuple[str, ...]) -> None:
        """Bring the weights up to date. `bads` were bad in any of the epochs."""
        fit = self.fit
        if self._noise:
            earlier, fit.operator = fit.operator, replace(operator, bads=bads)
            if self._stale or bads != earlier.bads:
                self._stale, fit.noise_cov = False, self._noise.covariance(fit.operator)
                try:
                    fit.rebuild()
                except InputError:  # too few channels were good throughout
                    fit.operator, fit.noise_cov = operator, None
                    fit.rebuild()
        fit.follow_operator()

    def whitened(self, data: Matrix) -> Matrix:
        return self.fit.whitener @ data[self.fit.picks]

    def at_peak(self, average: Matrix, count: int) -> tuple[Json, int]:
        """The values and flags of the fit around the largest whitened field after the trigger."""
        sfreq = self.fit.array.sfreq
        white = sqrt(count) * self.whitened(average[:, -self._samples :])
        power, reach = (white * white).sum(axis=0), round(_PEAK_SECONDS * sfreq)
        if self._noise:
            taper = np.hanning(2 * reach + 3)
            power = np.convolve(power, taper)[reach + 1 : reach + 1 + len(power)]
        peak = int(power.argmax())
        found = self.fit.fit(
            np.ascontiguousarray(white[:, max(0, peak - reach) : peak + reach + 1])
        )
        found |= {key: found[key] / sqrt(count) for key in _MOMENTS} | {"latency": peak / sfreq}
        return {key: found[key] for key in _COLUMNS}, 0

    @property
    def state(self) -> dict[str, Matrix]:
        return self._noise.state if self._noise else self.fit.checkpoint

    def restore(self, state: dict[str, Matrix]) -> None:
        if state:
            (self._noise or self.fit).restore(state)
            self._stale = True
