"""`[dipole]`, `[mvar]`, and the keys that all inverses share."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rtmeg.config.base import ConfigPath, PositiveSeconds, Seconds, Section

StreamTime = Annotated[float, Field(ge=0, le=1e7)]


class InverseSettings(Section):
    window: Seconds = 0.1
    hop: Seconds = 0.05
    baseline: tuple[StreamTime, StreamTime] | None = None
    noise_cov: ConfigPath | None = None

    @model_validator(mode="after")
    def _one_noise_model(self) -> Self:
        if self.baseline and self.noise_cov:
            raise ValueError("give baseline or noise_cov, not both")
        if self.baseline and self.baseline[0] >= self.baseline[1]:
            raise ValueError("baseline is [start, stop] in seconds, and must stop after it starts")
        return self


class DipoleSettings(InverseSettings):
    optimizer: Literal["gauss_newton", "lbfgs"] = "gauss_newton"


class MvarSettings(Section):
    channels: Annotated[list[str], Field(min_length=1)] | None = None
    components: Annotated[int, Field(ge=1)] | None = None
    order: int = Field(default=6, ge=1, le=100)
    window: PositiveSeconds = 1.0
    hop: Seconds = 0.1
    decimate: int = Field(default=1, ge=1, le=1000)
    spectra_hop: Seconds = 0.5
