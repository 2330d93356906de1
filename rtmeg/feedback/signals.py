"""What a feature looks at: some channels, or a virtual sensor in the head."""

from collections.abc import Sequence

import numpy as np

from rtmeg.errors import InputError, listing
from rtmeg.localize.inverse import SpaceAnalysis
from rtmeg.localize.methods.common import orthonormal
from rtmeg.localize.space import SourceSpace
from rtmeg.localize.whitening import Covariance
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator, selector
from rtmeg.stream.block import Result
from rtmeg.types import Matrix

_MOST_SIGNALS = 8


class Channels:
    """Named channels, less those that are bad. With none left, there are no signals."""

    def __init__(self, array: SensorArray, names: Sequence[str], operator: Operator) -> None:
        self.array, self.picks = array, array.find(names, "[feedback] channels")
        if len(units := {array.units[i] or "none" for i in self.picks}) > 1:
            raise InputError(
                f"[feedback] channels mixes units ({listing(sorted(units))}). Choose one."
            )
        if set(array.named(self.picks)) <= set(operator.bads):
            raise InputError(f"[feedback] channels are all marked bad: {listing(names)}.")
        self._bads: tuple[str, ...] | None = None

    def signals(self, window: Matrix, bads: tuple[str, ...]) -> Matrix:
        if bads != self._bads:
            good = [name not in bads for name in self.array.named(self.picks)]
            self._bads, self._rows = bads, selector(self.picks[good])
        return window[self._rows]


class VirtualSensor(SpaceAnalysis):
    """Signals whose mean square is that of the moment, averaged over the space's sources.

    Each source has the filter of unit gain that passes least noise. Noise from a baseline holds the
    rest of the brain too, which makes it a beamformer.
    """

    name = "feedback"

    def __init__(
        self,
        array: SensorArray,
        space: SourceSpace,
        baseline: Sequence[float] | None = None,
        noise_cov: Covariance | None = None,
        operator: Operator | None = None,
    ) -> None:
        super().__init__(array, space, 0.0, 0.1, baseline, noise_cov, operator)
        self.rebuild()

    def use_lead(self, lead: Matrix) -> None:
        bases, mix = orthonormal(lead)
        filters = (mix.transpose(0, 2, 1) @ bases).reshape(-1, self.rank) / np.sqrt(len(lead))
        _, strengths, directions = np.linalg.svd(filters, full_matrices=False)
        kept = strengths[:_MOST_SIGNALS, None] * directions[:_MOST_SIGNALS]
        self._filters = np.sqrt(len(kept)) * kept @ self.whitener

    def analyse(self, window: Matrix, sample: int, flags: int) -> list[Result]:
        self.follow_operator()
        return []

    def signals(self, window: Matrix, bads: tuple[str, ...]) -> Matrix:
        return self._filters @ window[self._rows]


Signals = Channels | VirtualSensor
