"""Checks that several drivers share: counters, units and plausible sizes."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from rtmeg.errors import DeviceError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.units import known_unit
from rtmeg.types import Matrix

_LARGEST_FIELD = 1e-3  # T; twenty times the Earth's

Unit = Annotated[str, AfterValidator(known_unit)]


def check_fields(array: SensorArray, data: Matrix) -> None:
    """Refuse first samples that no magnetometer could read."""
    fields = np.abs(data[array.of_kind("mag")])
    fields = fields[np.isfinite(fields) & (fields > 0)]
    if len(fields) and np.median(fields) > _LARGEST_FIELD:
        raise DeviceError(
            f"The sensors read about {np.median(fields):.2g} T, far above the Earth's field. "
            "[source] unit is probably wrong."
        )


class Counter:
    """A device's running number. A `step` that is not given is learnt from two equal ones."""

    def __init__(self, most: float, step: float | None = None, wrap: int | None = None) -> None:
        self.most, self.step, self.wrap = most, step, wrap
        self._last: float | None = None
        self._previous = 0.0

    def missing(self, value: float, damaged: int) -> int:
        """How many items were lost before this one; `damaged` where the number cannot tell.

        A leap back, or over more than `most` items, is a restart or a corrupt number. It counts as
        one lost unless it may be the unknown wrap.
        """
        last, self._last = self._last, value
        if last is None:
            return damaged
        advance = (value - last) % self.wrap if self.wrap else value - last
        if self.step is None:
            self.step = advance if 0 < advance == self._previous else None
            self._previous = advance
            return damaged
        steps = round(advance / self.step)
        if 1 <= steps <= self.most:
            return steps - 1
        return max(damaged, int(bool(self.wrap) or steps > 0))
