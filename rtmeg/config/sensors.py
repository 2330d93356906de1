"""`[sensors]` and `[head]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import Head
from rtmeg.sensors.units import known_unit
from rtmeg.settings import ConfigPath, Formerly, Point, Positive, Section


class Fiducials(Section):
    nasion: Point
    lpa: Point
    rpa: Point


Reading = Literal["auto", "code", "bits", "voltage", "changes"]


class LineSettings(Section):
    read: Reading = "auto"
    rest: Literal["low", "high"] | None = None
    threshold: Positive | None = None
    ignore: Annotated[int, Field(ge=0, lt=1 << 32)] | None = None

    @model_validator(mode="after")
    def _suits_the_reading(self) -> Self:
        if self.threshold and self.read not in ("auto", "voltage"):
            raise ValueError('threshold goes with read = "voltage"')
        if self.ignore is not None and (self.threshold or self.read in ("voltage", "changes")):
            raise ValueError('ignore goes with read = "code" or "bits"')
        if self.rest and self.read == "changes":
            raise ValueError('read = "changes" takes no rest')
        return self


class SensorSettings(Section):
    geometry: ConfigPath | None = None
    geometry_unit: Literal["m", "cm", "mm"] | None = None
    slots: dict[str, str] | ConfigPath | None = None
    head_transform: ConfigPath | None = None
    fiducials: Fiducials | None = None
    unit: str | None = None
    monitor: bool = True
    references: list[str] = []
    bads: list[str] = []
    triggers: list[str] | None = None
    trigger_reading: Annotated[Reading, Formerly("changes")] = "auto"
    trigger_lines: dict[str, LineSettings] = {}
    bias: Point | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.head_transform and self.fiducials:
            raise ValueError("give head_transform or fiducials, not both")
        if (self.slots or self.geometry_unit) and not self.geometry:
            raise ValueError(
                "slots and geometry_unit describe a geometry file, so set geometry too"
            )
        if self.unit:
            known_unit(self.unit)
        return self

    @field_validator("bias")
    @classmethod
    def _in_tesla(cls, bias: Point | None) -> Point | None:
        if bias and max(map(abs, bias)) > 0.01:
            raise ValueError("give the field in tesla; the Earth's is about 50e-6")
        return bias


class HeadSettings(Section):
    origin: Point | None = None
    radius: Annotated[float, Field(ge=0.01)] | None = None

    @field_validator("radius")
    @classmethod
    def _in_metres(cls, radius: float | None) -> float | None:
        if radius and radius > 0.2:
            raise ValueError("give the radius in metres, such as 0.08")
        return radius

    def fit(self, array: SensorArray) -> Head:
        return Head.fit(array, self.origin, self.radius)
