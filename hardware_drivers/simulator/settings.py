"""The simulator's keys under `[source]`. Fields are in tesla and positions in metres."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rtmeg.drivers import DriverSettings
from rtmeg.limits import MAX_SFREQ
from rtmeg.settings import Point, Positive, Section

Level = Annotated[float, Field(ge=0)]


class DipoleSettings(Section):
    """A source at `position` from the head's centre, which goes to `to` and back every `period`."""

    position: Point
    to: Point | None = None
    period: Positive = 24.0
    jump: bool = False
    amplitude: Level = 50e-9
    frequency: Level = 20.0
    evoked: bool = False
    start: Level = 0.0
    stop: Level | None = None


class MoveSettings(Section):
    """From `start` on, the head's centre shifts, and it turns by degrees about x, y and z."""

    start: Level
    duration: Positive = 0.5
    shift: Point = (0.0, 0.0, 0.0)
    turn: Point = (0.0, 0.0, 0.0)


class SimulatorSettings(DriverSettings):
    array: Literal["triaxial", "scalar", "squid"] = "triaxial"
    sensors: int = Field(default=64, ge=1, le=320)
    sfreq: float = Field(default=1000.0, ge=10, le=MAX_SFREQ)
    block: float = Field(default=0.01, gt=0, le=1)
    seed: int = Field(default=0, ge=0)
    dipoles: list[DipoleSettings] = [
        DipoleSettings(position=(0.05, 0.02, 0.035), to=(-0.035, -0.035, 0.04))
    ]
    rhythms: Level = 12e-9
    coupling_period: Positive = 10.0
    background: Level = 1e-9
    noise: Level | None = None
    sensor_offset: Level | None = None
    sensor_drift: Level | None = None
    stable_scale: Level = 0.0
    stable_alpha: float = Field(default=1.3, ge=0.5, le=2)
    gain_error: float = Field(default=0.01, ge=0, le=0.2)
    mains: Level = 0.5e-9
    line_freq: Positive = 50.0
    drift: Level = 0.7e-9
    far: Level = 0.5e-9
    near: Level = 0.0
    trigger_period: Level = 1.0
    bias: Point = (18e-6, -6e-6, 46.2e-6)
    coils: list[Positive] = Field(default=[], max_length=5)
    coil_moment: Level = 2e-9
    moves: list[MoveSettings] = []
    sway: float = Field(default=0.0, ge=0, le=45)
    remnant: Level = 2e-9

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.sway and self.array == "squid":
            raise ValueError("a SQUID helmet cannot sway; give the head moves instead")
        if max(self.coils, default=0) >= self.sfreq / 2:
            raise ValueError("the coils' frequencies must be below half of sfreq")
        return self
