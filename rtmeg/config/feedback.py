"""`[feedback]`, `[evoked]`, `[[stage]]` and `[outputs]`."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from rtmeg.config.analyses import NoiseSettings
from rtmeg.config.base import (
    ConfigPath,
    Formerly,
    Point,
    Positive,
    PositiveSeconds,
    Seconds,
    Section,
    resolve,
)
from rtmeg.errors import suggestion
from rtmeg.stream.block import RESERVED

_SIGNALS = {"channels", "position", "radius", "baseline", "noise_cov", "reject"}
# The keys that each feature takes. A user's own takes those of OWN.
FEATURES = {
    "envelope": _SIGNALS | {"band", "delay"},
    "power": _SIGNALS | {"band", "window"},
    "ratio": _SIGNALS | {"band", "window", "over"},
    "laterality": _SIGNALS | {"band", "window", "against"},
    "dipole": {"position", "radius"},
    "synchrony": {"channels"},
} | {name: {"channels", "band"} for name in ("coherence", "pdc", "dtf")}
OWN = _SIGNALS | {"window", "options"}
_NEEDED = {"band", "over", "against"}
_TAKEN = RESERVED | {"value", "block", "threshold", "z", "level", "reward", "withheld"}


def _locate(name: str, info: ValidationInfo) -> str:
    file, _, attribute = name.rpartition(":")
    return f"{resolve(file, info)}:{attribute}" if file.endswith(".py") else name


def _table(path: Path) -> Path:
    return path / "feedback.tsv" if path.is_dir() else path


Code = Annotated[str, AfterValidator(_locate)]  # "file.py:name" or "package.module:name"
Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,39}$")]
Names = Annotated[list[str], Field(min_length=1)]
Band = tuple[float, float]


class FeatureSettings(NoiseSettings):
    feature: Code = "envelope"
    channels: Names | None = None
    position: Point | None = None
    radius: Annotated[float, Field(ge=0, le=0.2)] | None = None
    against: Names | Point | None = None
    band: Band | None = None
    over: Band | None = None
    window: PositiveSeconds | None = None
    delay: Annotated[float, Field(ge=0, le=5)] | None = None
    reject: Positive | None = None
    options: dict[str, Any] | None = None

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
        if self.channels and (unused := given & {"radius", "baseline", "noise_cov"}):
            raise ValueError(f"{min(unused)} goes with position, not with channels")
        return self


class NamedFeatureSettings(FeatureSettings):
    name: Name


class ProtocolSettings(Section):
    blocks: Annotated[
        list[tuple[Literal["baseline", "training", "rest"], Positive]], Field(min_length=1)
    ]
    repeat: int = Field(default=1, ge=1, le=1000)
    start: float = Field(default=0.0, ge=0, le=1e7)
    rule: Literal["zscore", "threshold", "percentile", "staircase"] = "zscore"
    direction: Literal["up", "down"] = "up"
    threshold: float | None = None
    z: float = 0.5
    success: float = Field(default=0.5, gt=0, lt=1)
    history: PositiveSeconds = 30.0
    interval: PositiveSeconds = 5.0
    step: Positive = 0.2
    sham: Annotated[ConfigPath, AfterValidator(_table)] | None = None


class FeedbackSettings(FeatureSettings):
    hop: Seconds = 0.02
    max_age: PositiveSeconds = 0.25
    muscle: Annotated[bool, Formerly(False)] = True
    also: Annotated[list[NamedFeatureSettings], Field(max_length=32)] = []
    protocol: ProtocolSettings | None = None

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        names = [feature.name for feature in self.also]
        if taken := [name for name in names if name in _TAKEN or names.count(name) > 1]:
            raise ValueError(f'the name "{taken[0]}" is taken')
        return self


class EvokedSettings(Section):
    start: float = Field(default=-0.1, ge=-10, le=0)
    stop: float = Field(default=0.4, gt=0, le=30)
    triggers: Annotated[list[int | str], Field(min_length=1, max_length=32)] | None = None
    baseline: bool = True
    reject: dict[Literal["mag", "grad", "eeg", "eog"], Positive] = {}
    reject_annotated: Annotated[bool, Formerly(False)] = True
    dipole: bool = True
    noise: Annotated[Literal["epochs", "dipole"], Formerly("dipole")] = "epochs"


class StageSettings(Section):
    name: Name
    use: Code
    channels: Names | None = None
    window: Seconds = 1.0
    hop: Seconds = 0.1
    options: dict[str, Any] = {}


class OutputSettings(Section):
    lsl: list[Literal["feedback", "dipole", "markers", "clean"]] = []
    name: Name = "rtmeg"
    osc: Annotated[str, Field(pattern=r"^[\w.-]+:\d{1,5}$")] | None = None
