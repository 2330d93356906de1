"""`[[clean]]`: one model per step."""

from typing import Annotated, Literal

from pydantic import Field

from rtmeg.config.base import ConfigPath, Formerly, Positive, PositiveSeconds, Section

Correlation = Annotated[float, Field(gt=0, le=1)]
Safeguard = Annotated[bool, Formerly(False)]


class GradiometrySettings(Section):
    step: Literal["gradiometry"] = "gradiometry"
    mode: Literal["regression", "subtract", "vendor"] = "regression"
    grade: int = Field(default=3, ge=0, le=3)
    window: PositiveSeconds = 5.0
    hop: PositiveSeconds = 0.1
    steady: Safeguard = True
    protect: Safeguard = True


class SssSettings(Section):
    step: Literal["sss"] = "sss"
    int_order: int = Field(default=8, ge=1, le=15)
    ext_order: int = Field(default=3, ge=0, le=8)
    regularize: bool = True
    window: PositiveSeconds | None = None
    hop: PositiveSeconds = 0.5
    correlation: Correlation = 0.98
    calibration: ConfigPath | None = None
    cross_talk: ConfigPath | None = None
    steady: Safeguard = True
    protect: Safeguard = True


class HfcSettings(Section):
    step: Literal["hfc"] = "hfc"
    order: int = Field(default=1, ge=1, le=3)


class AmmSettings(Section):
    step: Literal["amm"] = "amm"
    int_order: int = Field(default=9, ge=1, le=15)
    ext_order: int = Field(default=2, ge=1, le=8)
    window: PositiveSeconds | None = None
    hop: PositiveSeconds = 0.5
    correlation: Correlation = 0.98
    steady: Safeguard = True
    protect: Safeguard = True


class FilterSettings(Section):
    step: Literal["filter"] = "filter"
    highpass: Positive | None = None
    lowpass: Positive | None = None
    notch: Positive | Annotated[list[Positive], Field(max_length=32)] = []
    order: int = Field(default=4, ge=1, le=12)
    notch_width: Positive = 2.0
    mains: Positive | None = None


class ArtefactsSettings(Section):
    step: Literal["artefacts"] = "artefacts"
    kinds: Annotated[list[Literal["heart", "blink"]], Field(min_length=1)] = ["heart", "blink"]


StepSettings = Annotated[
    GradiometrySettings
    | SssSettings
    | HfcSettings
    | AmmSettings
    | FilterSettings
    | ArtefactsSettings,
    Field(discriminator="step"),
]
