"""`[dipole]`, `[imaging]`, `[mvar]`, and the keys that all inverses share."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rtmeg.config.base import ConfigPath, Formerly, Positive, PositiveSeconds, Seconds, Section


class NoiseSettings(Section):
    baseline: tuple[float, float] | None = None
    noise_cov: ConfigPath | None = None

    @model_validator(mode="after")
    def _one_noise_model(self) -> Self:
        if self.baseline and self.noise_cov:
            raise ValueError("give baseline or noise_cov, not both")
        if self.baseline and not 0 <= self.baseline[0] < self.baseline[1] <= 1e7:
            raise ValueError(
                "baseline is [start, stop] in seconds from the start of the stream, and must stop "
                "after it starts"
            )
        return self


class InverseSettings(NoiseSettings):
    window: Seconds = 0.1
    hop: Seconds = 0.05
    forward: ConfigPath | None = None
    fixed: bool = False
    sensors: Literal["meg", "eeg", "both"] | None = None
    shrink: Annotated[bool, Formerly(False)] = True


class DipoleSettings(InverseSettings):
    optimizer: Literal["gauss_newton", "lbfgs"] = "gauss_newton"
    highpass: Annotated[float, Field(ge=0.1)] | None = None
    assess: Annotated[bool, Formerly(False)] = True
    learn_noise: Annotated[bool, Formerly(False)] = True


class ImagingSettings(InverseSettings):
    method: Literal[
        "mne", "dspm", "sloreta", "lcmv", "sissy", "gibbs", "rap_music", "tf_music", "flo_tf_music"
    ] = "sloreta"
    spacing: Positive = 0.0065
    save: bool = False
    sources: Annotated[int, Field(ge=1, le=32)] | None = None
    regularization: Positive | Literal["lcurve", "discrepancy", "gcv", "l0"] | None = None
    depth: Annotated[float, Field(ge=0, le=10)] | None = None
    denoise: bool | None = None
    covariance_window: PositiveSeconds | None = None
    alpha: Positive | None = None
    iterations: Annotated[int, Field(ge=1, le=5000)] | None = None
    p: Annotated[float, Field(ge=-1, le=1)] | None = None
    regions: Annotated[list[tuple[float, float, float, float]], Field(max_length=16)] | None = None


class MvarSettings(Section):
    channels: Annotated[list[str], Field(min_length=1)] | None = None
    components: Annotated[int, Field(ge=1)] | None = None
    order: Annotated[int, Field(ge=1, le=100)] | Literal["aic", "bic"] = 6
    max_order: int = Field(default=12, ge=1, le=100)
    window: PositiveSeconds = 1.0
    hop: Seconds = 0.1
    decimate: int = Field(default=1, ge=1, le=1000)
    spectra_hop: Seconds = 0.5
    band: tuple[Positive, Positive] | None = None
    stability: bool | None = None
