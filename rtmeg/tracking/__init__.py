"""Follows the head: `[tracking]`, and the "head" topic. See docs/tracking.md."""

from math import degrees
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rtmeg.clean.tracker import Tracker, TrackerSettings
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.geometry import transform_fault
from rtmeg.settings import ConfigPath, Point, Positive, Section
from rtmeg.stream.block import Flag
from rtmeg.stream.topics import Saver, Topic, units
from rtmeg.tracking.pos_file import PosWriter
from rtmeg.types import Json

_Row = tuple[float, float, float, float]
_LARGEST_HEAD = 0.3  # m


def _wording(values: Json, flags: int) -> str:
    if flags & (Flag.FAILED | Flag.WARMUP):
        return "head not located"
    return f"head {1e3 * values['distance']:.1f} mm, {degrees(values['angle']):.1f}°"


HEAD = Topic(
    "head",
    "Head movement",
    "head.tsv",
    units(
        {
            "q1 q2 q3": "",
            "x y z distance": "m",
            "angle": "rad",
            "speed": "m/s",
            "gof": "",
            "error": "m",
            "coils": "",
            "offset right forward up": "m",
            "pitch roll yaw": "rad",
            "flags": "",
        }
    ),
    plotted=("distance",),
    wording=_wording,
)


class RigidBodySettings(Section):
    """An LSL stream with the pose of something that is fixed to the head."""

    name: str
    """The name of the tracker's LSL stream."""
    to_device: tuple[_Row, _Row, _Row, _Row]
    """The 4 × 4 matrix that takes the tracker's frame to the device frame, with its shift in
    metres."""
    unit: Literal["m", "cm", "mm"] = "m"
    """The unit of the stream's positions: `"m"`, `"cm"` or `"mm"`."""
    columns: list[str] = ["x", "y", "z", "qx", "qy", "qz", "qw"]
    """The stream's channels, in order. Any other name skips a channel."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if fault := transform_fault(np.array(self.to_device)):
            raise ValueError(f"to_device {fault}")
        if any(self.columns.count(name) != 1 for name in ("x", "y", "z", "qx", "qy", "qz", "qw")):
            raise ValueError("columns must name each of x, y, z, qx, qy, qz and qw once")
        return self


class TrackingSettings(TrackerSettings):
    frequencies: Annotated[list[Positive], Field(min_length=3, max_length=8)] | None = None
    """The frequencies of three to eight head coils. Unit: Hz. Default: the measurement's."""
    positions: Annotated[list[Point], Field(min_length=3, max_length=8)] | None = None
    """The position of each coil in the head frame. Unit: m. Default: the measurement's."""
    file: ConfigPath | None = None
    """A MaxFilter `.pos` file from which the poses are taken instead."""
    lsl: RigidBodySettings | None = None
    """This table takes the poses from [a rigid body](docs/tracking.md#a-rigid-body) in an LSL
    stream instead."""
    window: Annotated[float, Field(ge=0.05, le=2)] | None = None
    """The length of the data that give one pose. Unit: s. Default: 0.2, or what the tones need."""
    hop: float = Field(default=0.08, ge=0.01, le=0.1)
    """The time between poses. Unit: s."""
    goodness: float = Field(default=0.9, ge=0.5, lt=1)
    """The share of its tone's pattern that a coil's fit must explain, from 0 to 1."""
    speed: Positive = 0.01
    """Results are flagged while the brain moves faster than this. Unit: m/s."""
    reference: ConfigPath | None = None
    """An earlier run's folder, `.pos` file or recording, with whose pose the head is compared.
    Default: the starting pose."""
    limit: float = Field(default=0.01, gt=0, le=_LARGEST_HEAD)
    """A warning comes when any part of the brain is further than this from where it was in
    `reference`. Unit: m."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.file and self.lsl:
            raise ValueError("give either file or lsl")
        if self.positions and np.abs(self.positions).max() > _LARGEST_HEAD:
            raise ValueError("positions must be in metres, in the head frame")
        return self

    def topics(self) -> tuple[Topic, ...]:
        return (HEAD,)

    def saver(self, folder: Path, array: SensorArray) -> Saver:
        return PosWriter(folder, array)

    def build(self, origin: Point | None) -> Tracker:
        from rtmeg.tracking.step import HeadTracker

        return HeadTracker(self, origin)
