"""The Neuro-1's keys under `[source]`."""

from typing import Annotated, Literal

from pydantic import Field

from hardware_drivers.checks import Unit
from rtmeg.drivers import DriverSettings

Port = Annotated[int, Field(ge=1, le=65535)]
Sign = Literal[1, -1]


class Neuro1Settings(DriverSettings):
    host: str = "127.0.0.1"
    port: Port = 8089
    sensors: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)] | None = None
    aux: bool = True
    unit: Unit = "pT"
    signs: tuple[Sign, Sign, Sign] = (1, 1, 1)
    frame_step: Annotated[int, Field(ge=1)] | None = None
    status_port: Port | None = None
    commands: list[str] = []
    command_port: Port = 8092
    command_byte_order: Literal["big", "little"] = "big"
    command_timeout: float = Field(default=120.0, gt=0, le=900)
    timeout: float = Field(default=5.0, gt=0, le=120)
