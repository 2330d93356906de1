"""The signal whose phase is followed, and the filters that it has been through."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rtmeg.analyses.feedback.signals import Channels, VirtualSensor
from rtmeg.analyses.imaging.methods.common import orthonormal
from rtmeg.analyses.phase import PhaseSettings
from rtmeg.analyses.spaces import region_space
from rtmeg.clean.filters import Filter
from rtmeg.errors import InputError
from rtmeg.models.systems import read_covariance
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.block import Block, Result
from rtmeg.types import Matrix, Vector

if TYPE_CHECKING:
    from rtmeg.config.model import Config


class Sum:
    """The mean of the good channels, or a weighted sum, which needs all of its channels."""

    count = 1

    def __init__(self, channels: Channels, weights: Vector | None) -> None:
        self._channels, self._weights = channels, weights

    def read(self, window: Matrix, bads: tuple[str, ...]) -> tuple[Matrix, bool]:
        """The signal, (1, n), and whether it can be trusted."""
        signals, good = self._channels.every(window, bads)
        if self._weights is not None:
            return self._weights[None] @ signals, bool(good[self._weights != 0].all())
        return signals[good if good.any() else ~good].mean(axis=0, keepdims=True), bool(good.any())


class Moment(VirtualSensor):
    """The mean moment of the space's sources along x, y and z, whose signs mean something.

    It measures its noise in the first half of a baseline, which leaves the second for the rhythm.
    """

    name, count = "phase", 3

    def use_lead(self, lead: Matrix) -> None:
        bases, mix = orthonormal(lead)
        filters = self.space.axes.transpose(0, 2, 1) @ mix.transpose(0, 2, 1) @ bases
        self._filters = filters.mean(axis=0) @ self.whitener

    def observe(self, block: Block) -> list[Result]:
        halved = (
            e._replace(length=e.length // 2) if e.kind == "baseline" else e for e in block.events
        )
        return super().observe(replace(block, events=tuple(halved)) if block.events else block)

    def read(self, window: Matrix, bads: tuple[str, ...]) -> tuple[Matrix, bool]:
        return self.signals(window, bads), True


def make_source(
    s: PhaseSettings, config: "Config", array: SensorArray, operator: Operator
) -> Sum | Moment:
    if s.position:
        space = region_space(config.head, array, s.position, s.radius or 0.0)
        half = (s.baseline[0], sum(s.baseline) / 2) if s.baseline else None
        noise_cov = read_covariance(s.noise_cov) if s.noise_cov else None
        return Moment(array, space, half, noise_cov, operator)
    assert s.channels
    channels = Channels.named(array, s.channels, operator, "[phase] channels")
    if s.weights is None:
        return Sum(channels, None)
    if array.named(channels.picks) != s.channels:
        raise InputError("[phase] channels: with weights, name each channel once and in full.")
    if bad := [n for n, w in zip(s.channels, s.weights, strict=True) if w and n in operator.bads]:
        raise InputError(f"[phase] channels: {bad[0]} is marked bad. Take it out of the sum.")
    return Sum(channels, np.array(s.weights))


def cleaning_sections(config: "Config", array: SensorArray) -> Matrix:
    """The second-order sections of every filter step that the signal has passed."""
    sections = [np.zeros((0, 6))]
    names = config.phase.channels if config.phase else None
    if not names or np.isin(array.find(names), array.signals).all():
        for settings in config.clean:
            if settings.step == "filter" and isinstance(step := settings.build(None), Filter):
                step.bind(array, Operator())
                sections.append(step.sections)
    return np.vstack(sections)
