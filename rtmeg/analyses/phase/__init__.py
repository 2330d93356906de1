"""`[phase]`: the phase of a rhythm, and pulses timed to it. See docs/phase.md."""

from math import degrees
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from rtmeg.analyses.declaration import AnalysisSettings
from rtmeg.analyses.spaces import NoiseSettings
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.settings import Names, Point, Positive, PositiveSeconds
from rtmeg.stream.analysis import Analysis
from rtmeg.stream.block import flag_words
from rtmeg.stream.topics import Topic, units
from rtmeg.types import Json

if TYPE_CHECKING:
    from rtmeg.config.model import Config

# Kinds of event: the operator's two commands, and what becomes of a pulse.
ARM, DISARM, PULSE, DROPPED = "arm", "disarm", "pulse", "dropped"
RANDOM = "random"
Target = Annotated[float, Field(ge=-360, le=360)] | Literal["random"]


def _state(values: Json, flags: int) -> str:
    doubt = flag_words(flags) or f"±{degrees(values['uncertainty'] or 0):.0f}°"
    return f"phase ({doubt})" + ", ARMED" * bool(values["armed"])


def _tally(values: Json, flags: int) -> str:
    return f"measured lead {values['lead']:.4f} s" if (values["lead"] or 0) > 0 else ""


_ESTIMATES = {"phase": "rad", "amplitude": "", "uncertainty": "rad", "strength armed flags": ""}
_HITS = {"target": "", "phase error": "rad", "amplitude": "", "delay lead": "s", "flags": ""}
PHASE = Topic("phase", "Phase", "phase.tsv", units(_ESTIMATES), "", False, ("strength",), _state)
HITS = Topic("hit", "Pulses", "pulses.tsv", units(_HITS), "", True, ("error",), _tally)


class PhaseSettings(NoiseSettings, AnalysisSettings):
    channels: Names | None = None
    """The channels whose mean is the signal."""
    weights: list[float] | None = None
    """One weight for each channel. The signal is then their weighted sum."""
    position: Point | str | None = None
    """In place of `channels`, a virtual sensor as for `[feedback]`. Only this uses `noise_cov`.
    Unit: m."""
    radius: Annotated[float, Field(ge=0, le=0.2)] | None = None
    """The radius of a region around `position`. Unit: m."""
    orientation: Point | None = None
    """The direction of the virtual sensor's positive current, as `[x, y, z]`. Default: learnt."""
    band: tuple[float, float] = (8.0, 13.0)
    """The rhythm's band, as `[low, high]`. Unit: Hz."""
    adapt: bool = True
    """Whether learning goes on after the baseline."""
    hop: float = Field(default=0.01, ge=0, le=0.02)
    """The time between estimates, at most 0.02. Unit: s."""
    target: Target | Annotated[list[Target], Field(min_length=1, max_length=255)] | None = None
    """The phase at which pulses are due, where 0 is the positive peak. It may also be `"random"`,
    or a list of these. Unit: degrees. Default: no pulses."""
    seed: int = Field(default=0, ge=0)
    """The seed for the order of the targets, and for random phases."""
    lead: float = Field(default=0.0, ge=0, le=1)
    """The stimulator's delay. A pulse is sent this long before it is due. Unit: s."""
    margin: float = Field(default=0.015, ge=0, le=1)
    """The time allowed for a sample to reach the analysis. It must cover the length of the device's
    blocks. Unit: s."""
    tolerance: float = Field(default=0.002, gt=0, le=0.1)
    """A pulse that cannot be sent this close to its time is dropped. Unit: s."""
    interval: PositiveSeconds = 1.0
    """The least time between pulses. Unit: s."""
    strength: float = Field(default=1.5, ge=0)
    """The least amplitude for a pulse, as a multiple of the background's amplitude in the band."""
    uncertainty: float = Field(default=20.0, gt=0, le=90)
    """The largest expected error of the phase at which a pulse is still sent. Unit: degrees."""
    reject: Positive | None = None
    """The largest peak-to-peak swing that is no artefact. Unit: the signal's. Default: five times
    the usual swing."""
    blank: float = Field(default=0.0, ge=0, le=5)
    """How long from each pulse's due time the signal holds the pulse's own artefact. That stretch
    is bridged. Unit: s."""
    echo: str | None = None
    """The trigger channel into which the stimulator's own trigger is wired."""
    armed: bool | None = None
    """Whether pulses are on from the start. Default: `false` live, else `true`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.channels is None) == (self.position is None):
            raise ValueError("give either channels or position")
        for key in ("radius", "orientation", "noise_cov") if self.channels else ():
            if getattr(self, key) is not None:
                raise ValueError(f"{key} goes with position, not with channels")
        if self.weights is not None and len(self.weights) != len(self.channels or ()):
            raise ValueError("weights needs one number for each name in channels")
        for key in ("weights", "orientation"):
            if (numbers := getattr(self, key)) is not None and not any(numbers):
                raise ValueError(f"{key} must not be all zero")
        if not 0.1 <= self.band[0] <= self.band[1] / 1.05:
            raise ValueError(
                "band is [low, high] in Hz, with low at least 0.1 and high at least 5 % above it"
            )
        if not (self.adapt or self.baseline):
            raise ValueError("adapt = false needs a baseline to learn from")
        if self.blank >= self.interval:
            raise ValueError("blank must be shorter than interval")
        return self

    @property
    def targets(self) -> list[Target]:
        listed = self.target if isinstance(self.target, list) else [self.target]
        return [target for target in listed if target is not None]

    @property
    def stimulates(self) -> bool:
        return bool(self.targets)

    @property
    def labels(self) -> list[str]:
        """The value of each target's `pulse` events."""
        return [RANDOM if target == RANDOM else f"{target:g}" for target in self.targets]

    def at_start(self, replay: bool, part: int) -> Self:
        """Says so if the run starts disarmed, so that replays of its folder do too.

        It never sets `armed` to true, since a stored config may be taken to a live rig. A later
        part follows a change of the device, and knows nothing of the operator's last word.
        """
        if part == 1 and (replay or self.armed):
            return self
        return self.model_copy(update={"armed": False})

    loads = ("rtmeg.analyses.phase.loop",)

    def topics(self) -> tuple[Topic, ...]:
        return PHASE, HITS

    def build(self, config: "Config", array: SensorArray, operator: Operator) -> Analysis:
        from rtmeg.analyses.phase.loop import Phase
        from rtmeg.analyses.phase.source import cleaning_sections, make_source

        source = make_source(self, config, array, operator)
        return Phase(array, self, source, cleaning_sections(config, array), operator)
