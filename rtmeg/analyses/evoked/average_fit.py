"""The dipole at the peak of an average."""

from dataclasses import replace
from math import inf, nan, sqrt

import numpy as np

from rtmeg.analyses.dipole import STATISTICS
from rtmeg.analyses.dipole.fit import DipoleFit
from rtmeg.analyses.dipole.refine import dominant_component
from rtmeg.analyses.dipole.scan import DipoleScan
from rtmeg.analyses.evoked import FIT, PAIR
from rtmeg.analyses.evoked.epoch_noise import EpochNoise
from rtmeg.anatomy.columns import ANATOMY
from rtmeg.errors import InputError
from rtmeg.sensors.operator import Operator
from rtmeg.stream.block import Block, Flag, Result
from rtmeg.types import Json, Matrix

_PEAK_SECONDS = 0.01  # on either side of the peak
_NEVER = 1 << 62
_COLUMNS = (*FIT, *STATISTICS)
_MOMENTS = ("qx", "qy", "qz", "conf_qlong", "conf_qtrans")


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
        quiet = sqrt(count) * self.whitened(average[:, : -self._samples])
        around = np.ascontiguousarray(white[:, max(0, peak - reach) : peak + reach + 1])
        found, flags = self.fit.fit_average(around, quiet)
        found |= {key: found[key] / sqrt(count) for key in _MOMENTS} | {"latency": peak / sfreq}
        placed = {key: found[key] for key in ANATOMY if key in found}
        return {key: found[key] for key in _COLUMNS} | self._pair(around, flags) | placed, flags

    def _pair(self, white: Matrix, flags: int) -> Json:
        """Both positions, the stronger first, if the fit just made found two sources."""
        if not flags & Flag.TWO_SOURCES:
            return dict.fromkeys(PAIR, nan)
        pattern = np.empty(len(white))
        dominant_component(white, pattern, np.empty(white.shape[1]))
        first, second = self.fit.locate_pair(pattern, inf).positions
        return dict(zip(PAIR, (*first, *second), strict=True))

    @property
    def state(self) -> dict[str, Matrix]:
        return self._noise.state if self._noise else self.fit.checkpoint

    def restore(self, state: dict[str, Matrix]) -> None:
        if state:
            (self._noise or self.fit).restore(state)
            self._stale = True
