"""What a feature looks at: some channels, or a virtual sensor in the head."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from rtmeg.analyses.imaging.methods.common import orthonormal
from rtmeg.errors import InputError, listing
from rtmeg.localize.space import SourceSpace
from rtmeg.localize.space_analysis import SpaceAnalysis
from rtmeg.localize.whitening import Covariance
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator, selector
from rtmeg.stream.block import Result
from rtmeg.types import Indices, Matrix, Vector

_MOST_SIGNALS = 8


class Channels:
    """Some channels, less those that are bad. With none left, there are no signals."""

    def __init__(self, array: SensorArray, picks: Indices) -> None:
        self.array, self.picks = array, picks
        self._bads: tuple[str, ...] | None = None

    @classmethod
    def named(
        cls,
        array: SensorArray,
        names: Sequence[str],
        operator: Operator,
        key: str = "[feedback] channels",
    ) -> Self:
        picks = array.find(names, key)
        if len(units := {array.units[i] or "none" for i in picks}) > 1:
            raise InputError(f"{key} mixes units ({listing(sorted(units))}). Choose one.")
        if set(array.named(picks)) <= set(operator.bads):
            raise InputError(f"{key} are all marked bad: {listing(names)}.")
        return cls(array, picks)

    def signals(self, window: Matrix, bads: tuple[str, ...]) -> Matrix:
        self._follow(bads)
        return window[self._rows]

    def every(self, window: Matrix, bads: tuple[str, ...]) -> tuple[Matrix, Vector]:
        """The signals with the bad ones kept in their places, and which are good."""
        self._follow(bads)
        return window[self.picks], self._good

    def _follow(self, bads: tuple[str, ...]) -> None:
        if bads != self._bads:
            self._good = np.array([name not in bads for name in self.array.named(self.picks)])
            self._bads, self._rows = bads, selector(self.picks[self._good])


class VirtualSensor(SpaceAnalysis):
    """Signals whose mean square is that of the moment, averaged over the space's sources.

    Each source has the filter of unit gain that passes least noise. Noise from a baseline holds the
    rest of the brain too, which makes it a beamformer. Unit gain along the axis that MEG hardly
    sees would drown the others in noise, so that axis is left out.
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
        super().__init__(array, space.audible(array), 0.0, 0.1, baseline, noise_cov, operator)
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

    def every(self, window: Matrix, bads: tuple[str, ...]) -> tuple[Matrix, Vector]:
        """The signals, and which are more than rounding error."""
        sizes = np.linalg.norm(self._filters, axis=1)
        return self.signals(window, bads), sizes > 1e-6 * sizes.max()


Signals = Channels | VirtualSensor
