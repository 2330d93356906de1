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
    """Where the source is, as `[x, y, z]` from the head's centre. Unit: m."""
    to: Point | None = None
    """A second position, to which the source glides and from which it returns. Unit: m."""
    period: Positive = 24.0
    """The time that it takes to go there and back. Unit: s."""
    jump: bool = False
    """Whether it jumps between the two positions instead."""
    amplitude: Level = 50e-9
    """The peak of its moment, which is tangential. Unit: A·m."""
    frequency: Level = 20.0
    """The frequency of its cosine wave. Unit: Hz."""
    evoked: bool = False
    """Whether it makes one peak 0.1 s after each trigger, in place of the wave."""
    start: Level = 0.0
    """When it becomes active. Unit: s."""
    stop: Level | None = None
    """When it falls silent. Unit: s. Default: never."""


class MoveSettings(Section):
    """From `start` on, the head's centre shifts, and it turns by degrees about x, y and z."""

    start: Level
    """When the move begins. Unit: s."""
    duration: Positive = 0.5
    """How long it takes. It begins and ends smoothly. Unit: s."""
    shift: Point = (0.0, 0.0, 0.0)
    """How far the head's centre moves to the right, forwards and up. Unit: m."""
    turn: Point = (0.0, 0.0, 0.0)
    """A rotation vector about the centre. Its three parts lift the chin, tilt the head to the right
    and turn it to the left. Unit: degrees."""


class SimulatorSettings(DriverSettings):
    array: Literal["triaxial", "scalar", "squid"] = "triaxial"
    """`"triaxial"` is an OPM helmet with nine references, `"scalar"` has total-field OPMs that each
    have a reference 4 cm further out, and `"squid"` has VectorView's 306 channels."""
    sensors: int = Field(default=64, ge=1, le=512)
    """The number of OPM sites on the helmet."""
    sfreq: float = Field(default=1000.0, ge=10, le=MAX_SFREQ)
    """The sampling rate. Unit: Hz."""
    block: float = Field(default=0.01, gt=0, le=1)
    """The length of the blocks in which samples are released. Unit: s."""
    seed: int = Field(default=0, ge=0)
    """The seed of everything that is random in the scene."""
    dipoles: list[DipoleSettings] = [
        DipoleSettings(position=(0.05, 0.02, 0.035), to=(-0.035, -0.035, 0.04))
    ]
    """Each of these tables is one current dipole. If the key is left out, there is one that
    wanders, and `dipoles = []` gives none."""
    rhythms: Level = 12e-9
    """The RMS moment of each of four rhythms between 8 and 30 Hz. Unit: A·m."""
    coupling_period: Positive = 10.0
    """Three of the rhythms follow the first during the second half of each such period. Unit: s."""
    background: Level = 1e-9
    """The RMS moment of each of 20 scattered sources. Unit: A·m."""
    noise: Level | None = None
    """The density of each sensor's white noise. Unit: T/√Hz. Default: [by
    array](docs/simulator.md#the-sensors)."""
    sensor_offset: Level | None = None
    """The standard deviation of the sensors' own offsets. Unit: T. Default: [by
    array](docs/simulator.md#the-sensors)."""
    sensor_drift: Level | None = None
    """The RMS change of each sensor's own zero in one second. Unit: T. Default: [by
    array](docs/simulator.md#the-sensors)."""
    stable_scale: Level = 0.0
    """The scale of impulsive, symmetric α-stable noise in each sample of the helmet's sensors.
    Unit: T."""
    stable_alpha: float = Field(default=1.3, ge=0.5, le=2)
    """That noise's α, from 0.5 to 2. Lower is more impulsive."""
    gain_error: float = Field(default=0.01, ge=0, le=0.2)
    """The standard deviation of the sensors' gains about 1. Scalar sensors have no such error."""
    mains: Level = 0.5e-9
    """The RMS field of the mains at the head, with two harmonics. Unit: T."""
    line_freq: Positive = 50.0
    """The mains frequency. Unit: Hz."""
    drift: Level = 0.7e-9
    """The RMS field of the room below 0.5 Hz, at the head. Unit: T."""
    far: Level = 0.5e-9
    """The RMS field of the room from 1 to 30 Hz, at the head. Unit: T."""
    near: Level = 0.0
    """The field of a source at the jaw, 5 cm away from it. Unit: T."""
    trigger_period: Level = 1.0
    """The time between pulses on the channel `STI`. 0 gives none. Unit: s."""
    bias: Point = (18e-6, -6e-6, 46.2e-6)
    """The field in which scalar sensors sit, as `[x, y, z]`. They read the true norm of the whole
    field. Unit: T."""
    coils: list[Positive] = Field(default=[], max_length=5)
    """The frequencies of up to five head coils, which lie 8 cm from the head's centre. Unit: Hz."""
    coil_moment: Level = 2e-9
    """The magnetic moment of each coil. Unit: A·m²."""
    moves: list[MoveSettings] = []
    """Each of these tables is one [move of the head](docs/simulator.md#movement). The moves add up,
    and one that ends in the helmet is refused."""
    sway: float = Field(default=0.0, ge=0, le=45)
    """A worn OPM helmet turns about the neck by this much RMS on each axis, between 0.1 and 2 Hz.
    Unit: degrees."""
    remnant: Level = 2e-9
    """The room's static field through which the helmet sways. Its gradient is as much per metre.
    Unit: T."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.sway and self.array == "squid":
            raise ValueError("a SQUID helmet cannot sway; give the head moves instead")
        if max(self.coils, default=0) >= self.sfreq / 2:
            raise ValueError("the coils' frequencies must be below half of sfreq")
        return self
