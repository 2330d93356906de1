"""`[feedback]`: features of the stream, and the protocol that rewards them. See docs/neurofeedback.md."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from rtmeg.analyses.declaration import AnalysisSettings
from rtmeg.analyses.spaces import NoiseSettings
from rtmeg.errors import suggestion
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.sensors.units import quantity, squared
from rtmeg.settings import (
    Code,
    ConfigPath,
    Formerly,
    Name,
    Names,
    Point,
    Positive,
    PositiveSeconds,
    Seconds,
    Section,
)
from rtmeg.stream.analysis import Analysis
from rtmeg.stream.block import RESERVED
from rtmeg.stream.topics import Topic, units
from rtmeg.types import Json

if TYPE_CHECKING:
    from rtmeg.config.model import Config

_SIGNALS = {"channels", "position", "radius", "baseline", "noise_cov", "reject"}
COUPLINGS = ("coherence", "pdc", "dtf")
# The keys that each feature takes. A user's own takes those of OWN.
FEATURES = {
    "envelope": _SIGNALS | {"band", "delay"},
    "power": _SIGNALS | {"band", "window"},
    "ratio": _SIGNALS | {"band", "window", "over"},
    "laterality": _SIGNALS | {"band", "window", "against"},
    "dipole": {"position", "radius"},
    "synchrony": {"channels"},
} | {name: {"channels", "band"} for name in COUPLINGS}
OWN = _SIGNALS | {"window", "options", "unit"}
_NEEDED = {"band", "over", "against"}
_TAKEN = RESERVED | {"value", "block", "threshold", "z", "level", "reward", "withheld"}
Band = tuple[float, float]


def unit_of(values: Json, name: str = "value") -> str:
    """The SI unit of a feature in a result."""
    known = values.get("units")
    return known.get(name, "") if isinstance(known, dict) else ""


def _wording(values: Json, flags: int) -> str:
    value = quantity(values["value"], unit_of(values))
    shown = f"withheld ({values['withheld']})" if values["withheld"] else value
    return f"{values.get('block', 'feedback')} {shown}"


_PROTOCOL = "block threshold z level reward"
_COLUMNS = units({f"value {_PROTOCOL} withheld": "", "age": "s", "flags": ""})
FEEDBACK = Topic("feedback", "Feedback", "feedback.tsv", _COLUMNS, _PROTOCOL, wording=_wording)


def _table(path: Path) -> Path:
    return path / "feedback.tsv" if path.is_dir() else path


class FeatureSettings(NoiseSettings):
    feature: Code = "envelope"
    """[What is measured](docs/neurofeedback.md#features): `"envelope"`, `"power"`, `"ratio"`,
    `"laterality"`, `"dipole"`, `"synchrony"`, `"coherence"`, `"pdc"`, `"dtf"`, or your own
    `"file.py:name"`."""
    channels: Names | None = None
    """The channels that the feature looks at."""
    position: Point | str | None = None
    """In place of `channels`, a virtual sensor at `[x, y, z]` in the frame of `[head]`, or in [a
    named region](docs/anatomy.md#regions-and-mni-coordinates). `baseline` or `noise_cov` gives its
    noise. Unit: m."""
    radius: Annotated[float, Field(ge=0, le=0.2)] | None = None
    """The radius of a region around `position`. Unit: m."""
    against: Names | Point | str | None = None
    """The other channels, or the other position, with which `laterality` compares."""
    band: Band | None = None
    """The band that is trained, as `[low, high]`. Unit: Hz."""
    over: Band | None = None
    """The band by whose power `ratio` divides. Unit: Hz."""
    window: PositiveSeconds | None = None
    """The length of the data that give one value of a feature other than the envelope. Unit: s.
    Default: 0.5."""
    delay: Annotated[float, Field(ge=0, le=5)] | None = None
    """How far the envelope lags the signal. Longer is smoother. Unit: s. Default: 0.1."""
    reject: Positive | None = None
    """The largest peak-to-peak swing that is no artefact. Unit: the signal's. Default: ten times
    the usual swing."""
    options: dict[str, Any] | None = None
    """A table of keyword arguments for your own feature."""
    unit: Annotated[str, Field(max_length=20)] | None = None
    """The SI unit of your own feature, such as `"T"`, `"T²"` or `"A·m"`. Values are then shown with
    a prefix."""

    @model_validator(mode="after")
    def _suits_the_feature(self) -> Self:
        if ":" not in self.feature and self.feature not in FEATURES:
            raise ValueError(
                f'there is no feature "{self.feature}". {suggestion(self.feature, FEATURES)} '
                'Your own is "file.py:name"'
            )
        takes = FEATURES.get(self.feature, OWN)
        given = {key for key in FeatureSettings.model_fields if getattr(self, key) is not None}
        if unused := given - takes - {"feature"}:
            raise ValueError(f'the feature "{self.feature}" takes no {min(unused)}')
        if missing := (takes & _NEEDED if self.feature != "dipole" else takes) - given:
            raise ValueError(f'the feature "{self.feature}" needs {min(missing)}')
        if takes >= _SIGNALS and ("channels" in given) == ("position" in given):
            raise ValueError("give either channels or position")
        if self.feature == "dipole" and isinstance(self.position, str):
            raise ValueError('the feature "dipole" takes a point as position, and not a name')
        if self.channels and (unused := given & {"radius", "baseline", "noise_cov"}):
            raise ValueError(f"{min(unused)} goes with position, not with channels")
        return self

    def si_unit(self, array: SensorArray) -> str:
        """The value's unit. A ratio has none, and a user's own feature the one that it states."""
        if self.feature not in ("envelope", "power", "dipole"):
            return self.unit or ""
        unit = "A·m"
        if self.channels:
            unit = array.units[array.find(self.channels, "[feedback] channels")[0]]
        return squared(unit) if self.feature == "power" else unit


class NamedFeatureSettings(FeatureSettings):
    name: Name
    """The name of the feature's column."""


class ProtocolSettings(Section):
    blocks: Annotated[
        list[tuple[Literal["baseline", "training", "rest"], Positive]], Field(min_length=1)
    ]
    """A list of blocks with their lengths, such as `["training", 60]`. A block is `"baseline"`,
    `"training"` or `"rest"`. Unit: s."""
    repeat: int = Field(default=1, ge=1, le=1000)
    """How many times the blocks are gone through. A leading baseline runs only once."""
    start: float = Field(default=0.0, ge=0, le=1e7)
    """When in the stream the first block begins. Unit: s."""
    rule: Literal["zscore", "threshold", "percentile", "staircase"] = "zscore"
    """How the threshold is set: `"zscore"`, `"threshold"`, `"percentile"` or `"staircase"`."""
    direction: Literal["up", "down"] = "up"
    """Whether the feature is trained `"up"` or `"down"`."""
    threshold: float | None = None
    """The fixed threshold of the rule `"threshold"`. Unit: the feature's."""
    z: float = 0.5
    """How many standard deviations beyond the baseline's mean `"zscore"` puts the threshold."""
    success: float = Field(default=0.5, gt=0, lt=1)
    """The share of the time that `"percentile"` and `"staircase"` aim to reward."""
    history: PositiveSeconds = 30.0
    """How much of the past `"percentile"` remembers. Unit: s."""
    interval: PositiveSeconds = 5.0
    """The time between the steps of `"staircase"`. Unit: s."""
    step: Positive = 0.2
    """The size of each step of `"staircase"`, in standard deviations."""
    sham: Annotated[ConfigPath, AfterValidator(_table)] | None = None
    """An earlier run's folder or `feedback.tsv`, whose levels are shown in place of the
    participant's."""


class FeedbackSettings(FeatureSettings, AnalysisSettings):
    hop: Seconds = 0.02
    """The time between values. Unit: s."""
    max_age: PositiveSeconds = 0.25
    """A value that is older than this is withheld. Unit: s."""
    muscle: Annotated[bool, Formerly(False)] = True
    """Whether feedback is withheld during [muscle activity](docs/neurofeedback.md#muscle)."""
    shrink: Annotated[bool, Formerly(False)] = True
    """Whether a virtual sensor [makes up for](docs/dipoles.md#noise) a baseline with too few
    independent samples."""
    also: Annotated[list[NamedFeatureSettings], Field(max_length=32)] = []
    """Each of these tables adds a further feature, which is logged beside the first."""
    protocol: ProtocolSettings | None = None
    """The [protocol](docs/neurofeedback.md#protocols) decides when the first feature is rewarded.
    Without one, the feature alone is published."""

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        names = [feature.name for feature in self.also]
        if taken := [name for name in names if name in _TAKEN or names.count(name) > 1]:
            raise ValueError(f'the name "{taken[0]}" is taken')
        return self

    loads = ("rtmeg.analyses.feedback.build",)

    def topics(self) -> tuple[Topic, ...]:
        return (FEEDBACK,)

    def build(self, config: "Config", array: SensorArray, operator: Operator) -> Analysis:
        from rtmeg.analyses.feedback.build import build

        return build(self, config, array, operator)
