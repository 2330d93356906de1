"""`[sensors]` and `[head]`."""

from typing import Annotated

from pydantic import Field, field_validator

from rtmeg.config.base import Point, Section


class SensorSettings(Section):
    references: list[str] = []
    bads: list[str] = []
    triggers: list[str] | None = None
    bias: Point | None = None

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
