"""`[source]`, `[outputs]`, `[record]`, `[day]`, `[runtime]` and `[network]`."""

import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from rtmeg.settings import ConfigPath, Name, PositiveSeconds, Section


class SourceSettings(Section):
    """Keys other than `driver` are checked by the driver."""

    model_config = ConfigDict(extra="allow")

    driver: str
    """The name of [a rig's driver](docs/rigs.md), or [`"simulator"`](docs/simulator.md). All
    further keys are [the driver's own](docs/drivers.md)."""


class RecordSettings(Section):
    clean: bool = False
    """Whether a live run also writes the cleaned signals, as `clean_raw.fif`."""
    split_mb: float = Field(default=2000.0, ge=1, le=2000)
    """The size at which a recording continues in another file. Unit: MB."""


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
    """The person's label, in letters and digits. It names the run's folder, as `visit` and `task`
    do."""
    visit: Label = ""
    """The visit's label, in letters and digits. BIDS calls it the session."""
    task: Label = ""
    """The task's label, in letters and digits."""
    notes: str = Field(default="", max_length=10_000)
    """Any text, which is kept in `run.json`."""
    empty_room: bool = False
    """Whether the first run is an empty room."""
    room_serves: list[Literal["noise_cov", "extended"]] = []
    """What the day's empty room gives later runs, as a list of `"noise_cov"`, `"extended"` or
    both."""


class RuntimeSettings(Section):
    ring: float = Field(default=30.0, ge=2, le=600)
    """How much of the raw stream is kept for stages to catch up from, up to 512 MiB. Unit: s."""
    stall: PositiveSeconds = 2.0
    """A device that is silent for this long raises an alarm. After three times as long, the driver
    reconnects. Unit: s."""
    max_lag: PositiveSeconds = 1.0
    """An analysis skips ahead when its backlog would take longer than this. Unit: s."""


class NetworkSettings(Section):
    address: str = "127.0.0.1"
    """The address at which subscribers connect."""
    port: int = Field(default=0, ge=0, le=65535)
    """The port at which subscribers connect. Default: any free one."""
    keys: ConfigPath | None = None
    """The folder of keys that `rtmeg keys` made."""
    clients: list[str] = []
    """The names of the clients that are admitted."""
    remote: list[str] = []
    """The stages that other hosts will run."""

    @model_validator(mode="after")
    def _clients_have_keys(self) -> Self:
        if self.clients and not self.keys:
            raise ValueError("clients are told apart by their keys, so set keys too")
        return self


class OutputSettings(Section):
    lsl: list[Literal["feedback", "dipole", "markers", "clean", "phase", "pulses"]] = []
    """The [LSL outlets](docs/neurofeedback.md#outputs) to open: any of `"feedback"`, `"dipole"`,
    `"markers"` and `"clean"`, and [`"phase"` and `"pulses"`](docs/phase.md#sending-pulses)."""
    name: Name = "rtmeg"
    """The word that begins each LSL stream's name and each OSC address."""
    osc: Annotated[str, Field(pattern=r"^[\w.-]+:\d{1,5}$")] | None = None
    """Where OSC messages are sent, as `"host:port"`."""
    serial: Annotated[str, Field(min_length=1)] | None = None
    """The port of a trigger box for the pulses of `[phase]`, such as `"/dev/ttyUSB0"` or
    `"COM3"`."""
    serial_baud: int = Field(default=115200, ge=300, le=12_000_000)
    """The speed of that port. Unit: baud."""
    serial_byte: int = Field(default=1, ge=1, le=255)
    """The byte that is sent for the first target. Each further target gets the next."""
    serial_reset: float = Field(default=0.0, ge=0, le=1)
    """The time after which a zero byte follows, for a box that holds its lines. 0 sends none.
    Unit: s."""
    serial_in_replay: bool = False
    """Whether a replay drives the box too."""
