"""The Neuro-1's keys under `[source]`."""

from typing import Annotated, Literal

from pydantic import Field

from hardware_drivers.checks import Unit
from rtmeg.drivers import DriverSettings

Port = Annotated[int, Field(ge=1, le=65535)]
Sign = Literal[1, -1]


class Neuro1Settings(DriverSettings):
    host: str = "127.0.0.1"
    """The computer that runs QuSpin's software."""
    port: Port = 8089
    """The TCP port of the samples."""
    sensors: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)] | None = None
    """The numbers of the slots to record. Slot 1 gives the channels `X1`, `Y1` and `Z1`. Default:
    all."""
    aux: bool = True
    """Whether the `AUX` rows are recorded too. They are not scaled."""
    unit: Unit = "pT"
    """The unit of the fields, which the frames do not state."""
    signs: tuple[Sign, Sign, Sign] = (1, 1, 1)
    """The signs of the X, Y and Z axes, each 1 or -1."""
    frame_step: Annotated[int, Field(ge=1)] | None = None
    """By how much the frame number advances from one frame to the next. Default: learnt."""
    status_port: Port | None = None
    """The TCP port of the status, usually 8090. With it, sensors whose laser is not locked once the
    commands have ended are marked as bad."""
    commands: list[str] = []
    """Commands that are sent in turn before streaming, such as `"Sensor|Auto Start"`."""
    command_port: Port = 8092
    """The TCP port that takes the commands."""
    command_byte_order: Literal["big", "little"] = "big"
    """Whether the length before each command is `"big"` or `"little"` endian. Public clients
    disagree on it."""
    command_timeout: float = Field(default=120.0, gt=0, le=900)
    """How long to wait for each command to end. Unit: s."""
    timeout: float = Field(default=5.0, gt=0, le=120)
    """How long to wait for a frame, and for a command to show in the status. Unit: s."""
