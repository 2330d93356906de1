"""`[source]`, `[outputs]`, `[record]`, `[day]`, `[runtime]` and `[network]`."""

import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from rtmeg.settings import ConfigPath, Name, PositiveSeconds, Section


class SourceSettings(Section):
    """Keys other than `driver` are checked by the driver."""

    model_config = ConfigDict(extra="allow")

    driver: str


class RecordSettings(Section):
    clean: bool = False
    split_mb: float = Field(default=2000.0, ge=1, le=2000)


def _label(value: object) -> str:
    text = str(value).strip()
    if type(value) not in (str, int) or not re.fullmatch(r"[A-Za-z0-9]{0,40}", text):
        raise ValueError(
            "it names a folder, so use up to 40 of the letters A to Z and digits, "
            "without spaces or punctuation"
        )
    return text


Label = Annotated[str, BeforeValidator(_label)]


class DaySettings(Section):
    """Who and what is recorded. Labels are as BIDS allows them."""

    subject: Label = ""
    visit: Label = ""
    task: Label = ""
    notes: str = Field(default="", max_length=10_000)
    empty_room: bool = False
    room_serves: list[Literal["noise_cov", "extended"]] = []


class RuntimeSettings(Section):
    ring: float = Field(default=30.0, ge=2, le=600)
    stall: PositiveSeconds = 2.0
    max_lag: PositiveSeconds = 1.0


class NetworkSettings(Section):
    address: str = "127.0.0.1"
    port: int = Field(default=0, ge=0, le=65535)
    keys: ConfigPath | None = None
    clients: list[str] = []
    remote: list[str] = []

    @model_validator(mode="after")
    def _clients_have_keys(self) -> Self:
        if self.clients and not self.keys:
            raise ValueError("clients are told apart by their keys, so set keys too")
        return self


class OutputSettings(Section):
    lsl: list[Literal["feedback", "dipole", "markers", "clean", "phase", "pulses"]] = []
    name: Name = "rtmeg"
    osc: Annotated[str, Field(pattern=r"^[\w.-]+:\d{1,5}$")] | None = None
    serial: Annotated[str, Field(min_length=1)] | None = None
    serial_baud: int = Field(default=115200, ge=300, le=12_000_000)
    serial_byte: int = Field(default=1, ge=1, le=255)
    serial_reset: float = Field(default=0.0, ge=0, le=1)
    serial_in_replay: bool = False
