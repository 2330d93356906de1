"""What the declarations of all inverses share: their keys, their noise and their source space."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import model_validator

from rtmeg.analyses.declaration import AnalysisSettings
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import Head
from rtmeg.settings import (
    ConfigPath,
    Formerly,
    Seconds,
    Section,
)
from rtmeg.types import Json

if TYPE_CHECKING:
    from rtmeg.localize.space import SourceSpace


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


class InverseSettings(NoiseSettings, AnalysisSettings):
    window: Seconds = 0.1
    hop: Seconds = 0.05
    forward: ConfigPath | None = None
    fixed: bool = False
    sensors: Literal["meg", "eeg", "both"] | None = None
    shrink: Annotated[bool, Formerly(False)] = True

    def shared_keys(self) -> Json:
        from rtmeg.models.systems import read_covariance

        noise_cov = read_covariance(self.noise_cov) if self.noise_cov else None
        return self.model_dump(include={"window", "hop", "baseline"}) | {"noise_cov": noise_cov}

    def space(self, head: Head, array: SensorArray, spacing: float) -> "SourceSpace":
        from rtmeg.localize.space import SourceSpace
        from rtmeg.models.forward import read_forward

        if self.forward:
            return read_forward(self.forward, array, head, self.sensors, self.fixed)
        if self.fixed:
            raise InputError("fixed = true needs a cortical forward solution. Set forward too.")
        return SourceSpace.grid(array, head, spacing, self.sensors)
