"""The noise of an average, measured by how its epochs differ from one another."""

from math import ceil

import numpy as np

from rtmeg.localize.whitening import Covariance
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.types import Indices, Matrix

_GROWTH = 1.2  # of the number of epochs, before the estimate is renewed
_INDEPENDENT_PER_SECOND = 50.0  # brain noise is slow, whatever the sampling rate


class EpochNoise:
    """The covariance of one epoch's noise on `picks`, pooled over the conditions.

    Unlike the samples before the trigger, these hold the drift that the baseline leaves.
    """

    def __init__(self, array: SensorArray, picks: Indices, samples: int) -> None:
        self.array, self.picks, self._samples = array, picks, samples
        self.count = self.used = 0  # the epochs in `_sum` and in `_estimate`
        self._sum = self._estimate = np.zeros((len(picks), len(picks)))

    def add(self, epoch: Matrix, earlier: Matrix, count: int) -> bool:
        """Compare an epoch with the average of `count` earlier ones. True if the estimate is new."""
        deviation = (epoch - earlier)[self.picks, -self._samples :]
        self._sum = self._sum + deviation @ deviation.T * (count / (count + 1) / self._samples)
        self.count += 1
        if self.count < ceil(_GROWTH * self.used):
            return False
        self._estimate, self.used = self._sum / self.count, self.count
        return True

    def covariance(self, operator: Operator) -> Covariance | None:
        """The estimate, drawn towards cleaned sensor noise for as long as it rests on little."""
        array, picks = self.array, self.picks
        good = np.array([name not in operator.bads for name in array.named(picks)])
        mixing = operator.pull(np.eye(len(array))[picks]) * array.nominal_noise
        nominal, kinds = mixing @ mixing.T, np.array(array.kinds)[picks]
        scale = np.zeros(len(picks))
        for kind in set(kinds[good]):
            own = good & (kinds == kind)
            ratios = self._estimate.diagonal()[own] / np.maximum(nominal.diagonal()[own], 1e-300)
            scale[kinds == kind] = np.median(ratios)
        if not (good.any() and (scale[good] > 0).all()):
            return None
        # Magnetic kinds share one scale, since SSS ties them together.
        magnetic = kinds != "eeg"
        scale[magnetic] = scale[magnetic & good].min(initial=np.inf if magnetic[good].any() else 0)
        nominal *= np.sqrt(np.outer(scale, scale))
        independent = self.used * self._samples * min(1.0, _INDEPENDENT_PER_SECOND / array.sfreq)
        doubt = good.sum() / (good.sum() + independent)
        matrix = np.zeros((len(array), len(array)))
        blend = (1 - doubt) * self._estimate + doubt * nominal
        matrix[np.ix_(picks[good], picks[good])] = blend[np.ix_(good, good)]
        return Covariance(array.names, matrix)

    @property
    def state(self) -> dict[str, Matrix]:
        counts = np.array([self.count, self.used])
        return {"sum": self._sum, "estimate": self._estimate, "counts": counts}

    def restore(self, state: dict[str, Matrix]) -> None:
        self._sum, self._estimate = state["sum"], state["estimate"]
        self.count, self.used = state["counts"].tolist()
