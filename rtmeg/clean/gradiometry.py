"""Cancelling interference with reference sensors: the choice of mode, and subtraction."""

from typing import Literal

import numpy as np
from pydantic import Field

from rtmeg.clean.regression import ReferenceRegression, good_references
from rtmeg.clean.step import Safeguard, Step, StepSettings
from rtmeg.clean.vendor import VendorCompensation
from rtmeg.errors import InputError, listing
from rtmeg.sensors.coils import coils_of
from rtmeg.sensors.operator import Factor, Operator
from rtmeg.settings import Point, PositiveSeconds
from rtmeg.types import Matrix

_SAME_SITE = 0.01  # references this close (m) are axes of one sensor


class ReferenceSubtraction(Step):
    """Each magnetometer minus its nearest reference, taken along the sensor's own axis."""

    def rebuild(self, upstream: Operator) -> None:
        array = self.array
        sensors = array.picks("mag", located=True)
        if not len(sensors):
            raise InputError(
                "Subtraction needs magnetometers with positions: add [sensors] geometry."
            )
        references = good_references(array, upstream.bads, located=True)
        # What each channel reads of a uniform field: its axis, or nothing for a gradiometer.
        axes, reference_axes = (
            coils.integrate(coils.normals)
            for coils in (coils_of(array, sensors), coils_of(array, references))
        )
        sites = array.head_loc[references, :3]
        weights = np.zeros((len(sensors), len(references)))
        unmatched = []
        for row, sensor in enumerate(sensors):
            found = _along(axes[row], array.head_loc[sensor, :3], sites, reference_axes)
            if found is None:
                unmatched.append(sensor)
            else:
                weights[row] = found
        if unmatched:
            raise InputError(
                f"No reference measures along the axis of {listing(array.named(unmatched))}. "
                'Use mode = "regression", or set [sensors] bias if the sensors are scalar.'
            )
        if not weights.any():
            raise InputError('These sensors are gradiometers already. Use mode = "regression".')
        self.factor = self.fixed = Factor(
            sensors, references, -weights, np.eye(len(references)), keep=True
        )

    def describe(self) -> str:
        assert self.factor
        return f"gradiometry: {len(self.factor.rows)} sensors minus their nearest references"


def _along(axis: Matrix, position: Matrix, sites: Matrix, axes: Matrix) -> Matrix | None:
    """Weights on the nearest reference site whose axes can stand for `axis`."""
    weights = np.zeros(len(sites))
    if np.linalg.norm(axis) < 1e-3:
        return weights
    order = np.argsort(np.linalg.norm(sites - position, axis=1), kind="stable")
    for nearest in order:
        if np.linalg.norm(axes[nearest] - axis) < 0.02:
            weights[nearest] = 1.0
            return weights
        site = np.flatnonzero(np.linalg.norm(sites - sites[nearest], axis=1) < _SAME_SITE)
        mix = np.linalg.lstsq(axes[site].T, axis, rcond=0.1)[0]
        if np.linalg.norm(mix @ axes[site] - axis) < 0.02:
            weights[site] = mix
            return weights
    return None


class GradiometrySettings(StepSettings):
    step: Literal["gradiometry"] = "gradiometry"
    """This step removes what the reference sensors see."""
    mode: Literal["regression", "subtract", "vendor"] = "regression"
    """`"regression"` learns the references' weights from the stream, `"subtract"` takes from each
    sensor its nearest reference, and `"vendor"` uses CTF's stored weights."""
    grade: int = Field(default=3, ge=0, le=3)
    """CTF's compensation grade, for `"vendor"`."""
    window: PositiveSeconds = 5.0
    """How much of the past the regression learns from. Unit: s."""
    hop: PositiveSeconds = 0.1
    """The time between updates of the regression. Unit: s."""
    steady: Safeguard = True
    """Whether the step learns from a drift-free copy and updates without a jump. If false, it
    learns from the samples as they come."""
    protect: Safeguard = True
    """Whether anything that has the pattern of a source in the brain is left in the data."""

    def build(self, origin: Point | None) -> Step:
        if self.mode == "vendor":
            return VendorCompensation(self.grade)
        if self.mode == "subtract":
            return ReferenceSubtraction()
        return ReferenceRegression(self.window, self.hop, self.steady, self.protect)
