"""What the inverses on a source space share."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rtmeg.errors import InputError
from rtmeg.localize.inverse import InverseAnalysis
from rtmeg.localize.space import SourceSpace
from rtmeg.localize.whitening import (
    Covariance,
)
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.types import Matrix, Vector

# Adaptive cleaning may change a sample of lead fields by this share before all are renewed.
_PROBES, _LEAD_TOLERANCE = 50, 0.01
_MOVED_TOLERANCE = 0.03  # the same for a tracked head: about a millimetre


class SpaceAnalysis(InverseAnalysis):
    """An inverse on a source space, whose many lead fields are whitened again only when it matters."""

    def __init__(
        self,
        array: SensorArray,
        space: SourceSpace,
        window: float,
        hop: float,
        baseline: Sequence[float] | None,
        noise_cov: Covariance | None,
        operator: Operator | None,
    ) -> None:
        if len(space.lead) != len(array):
            raise InputError("The source space was made for another array.")
        super().__init__(array, space.picks, window, hop, baseline, noise_cov, operator)
        self.space = space
        self._some_leads = space.lead[:, :: max(1, len(space) // _PROBES)].reshape(len(array), -1)

    @abstractmethod
    def use_lead(self, lead: Matrix) -> None:
        """Take in new whitened lead fields, (sources, axes, rank)."""

    def head_centre(self) -> Vector:
        with suppress(InputError):
            return super().head_centre()
        return self.space.positions.mean(axis=0)

    def prepare(self) -> None:
        self._probed = self.lead_weights @ self._some_leads
        self.use_lead(self.space.seen_through(self.lead_weights))

    def adapt(self) -> None:
        change = np.linalg.norm(self.lead_weights @ self._some_leads - self._probed)
        tolerance = _MOVED_TOLERANCE if self.operator.pose else _LEAD_TOLERANCE
        if change > tolerance * np.linalg.norm(self._probed):
            self.prepare()
