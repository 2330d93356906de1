"""The best single dipole among the sources of a source space."""

from collections.abc import Sequence
from math import inf, nan

import numpy as np

from rtmeg.localize.dipole import CHI2_95, COLUMNS, dipole_result
from rtmeg.localize.inverse import SpaceAnalysis
from rtmeg.localize.methods.common import audible_axes, orthonormal
from rtmeg.localize.refine import dominant_pattern
from rtmeg.localize.space import SourceSpace
from rtmeg.localize.whitening import Covariance
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.block import Result
from rtmeg.types import Json, Matrix


class DipoleScan(SpaceAnalysis):
    """As `DipoleFit`, without refinement. The volume counts the sources that fit nearly as well."""

    name, columns = "dipole", COLUMNS

    def __init__(
        self,
        array: SensorArray,
        space: SourceSpace,
        window: float = 0.1,
        hop: float = 0.05,
        baseline: Sequence[float] | None = None,
        noise_cov: Covariance | None = None,
        operator: Operator | None = None,
    ) -> None:
        super().__init__(array, space, window, hop, baseline, noise_cov, operator)
        lengths = np.linalg.norm(np.subtract(*space.positions[space.edges.T]), axis=1)
        self._cell = float(np.median(lengths)) ** 3 if len(lengths) else nan
        self.rebuild()
        self.fit(np.ones((self.rank, 2)))  # compiles the kernel before the first sample

    def use_lead(self, lead: Matrix) -> None:
        bases, self._mix = orthonormal(lead, audible_axes([self.array.kinds[i] for i in self.good]))
        self._bases = bases.reshape(-1, self.rank).astype(np.float32)

    def describe(self) -> str:
        return f"dipole: a scan of {len(self.space)} sources, rank {self.rank}, {self.describe_noise()}"

    def analyse(self, window: Matrix, sample: int, flags: int) -> list[Result]:
        return [dipole_result(self.fit(self.whitened(window, sample)), sample, flags)]

    def fit(self, whitened: Matrix) -> Json:
        pattern, space = np.empty(self.rank), self.space
        amplitude, share = dominant_pattern(whitened, pattern)
        if not 0 < amplitude < inf:
            return dict.fromkeys(COLUMNS, nan)
        along = (self._bases @ pattern.astype(np.float32)).reshape(len(space), -1)
        fits = np.einsum("nk,nk->n", along, along)
        best = int(fits.argmax())
        gof = min(float(fits[best]), 1.0)
        moment = amplitude * along[best] @ self._mix[best] @ space.axes[best, space.used]
        close = int((fits[best] - fits <= CHI2_95 * (1 - gof) / (self.rank - 5)).sum())
        numbers = (
            *space.positions[best].tolist(),
            *moment.tolist(),
            gof,
            close * self._cell,
            share,
        )
        return dict(zip(COLUMNS, numbers, strict=True))
