"""What the declarations of all inverses share: their keys, their noise and their source space."""

from collections.abc import Sequence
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
    from rtmeg.anatomy.person import Person
    from rtmeg.config.sensors import HeadSettings
    from rtmeg.localize.space import SourceSpace

_REGION_SPACING = 0.005  # m
_MOST_IN_REGION = 400  # sources


class NoiseSettings(Section):
    baseline: tuple[float, float] | None = None
    """A stretch of the stream to learn from, as `[start, stop]`. Results begin after it. A fit, a
    map or a virtual sensor takes its noise from it. Unit: s."""
    noise_cov: ConfigPath | None = None
    """An MNE covariance file that gives the noise in place of `baseline`. With neither, rtmeg
    starts from nominal noise for each type of sensor."""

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
    """The length of the data that give one result. 0 is a single sample. Unit: s."""
    hop: Seconds = 0.05
    """The time between results. 0 gives one for every sample. Unit: s."""
    forward: ConfigPath | None = None
    """An MNE [forward solution](docs/imaging.md#source-spaces) whose sources are scanned."""
    fixed: bool = False
    """Whether the sources of `forward` keep to the normals of its cortex."""
    sensors: Literal["meg", "eeg", "both"] | None = None
    """Which sensors are used: `"meg"`, `"eeg"` or `"both"`. A dipole in EEG is scanned on a 4 mm
    grid. Default: MEG if there is any."""
    shrink: Annotated[bool, Formerly(False)] = True
    """Whether to [make up for](docs/dipoles.md#noise) a baseline with too few independent samples.
    If false, such a baseline gets a warning."""

    def shared_keys(self) -> Json:
        from rtmeg.models.systems import read_covariance

        noise_cov = read_covariance(self.noise_cov) if self.noise_cov else None
        return self.model_dump(include={"window", "hop", "baseline"}) | {"noise_cov": noise_cov}

    def space(
        self, head: Head, array: SensorArray, spacing: float, person: "Person | None" = None
    ) -> "SourceSpace":
        from rtmeg.anatomy.sources import skull_grid
        from rtmeg.localize.space import SourceSpace
        from rtmeg.models.forward import read_forward

        if self.forward:
            return read_forward(self.forward, array, head, self.sensors, self.fixed)
        if self.fixed:
            raise InputError("fixed = true needs a cortical forward solution. Set forward too.")
        if person and person.conductor:
            return skull_grid(person.conductor, array, spacing, self.sensors)
        return SourceSpace.grid(array, head, spacing, self.sensors)


def region_space(
    settings: "HeadSettings", array: SensorArray, place: Sequence[float] | str, radius: float
) -> "SourceSpace":
    """A virtual sensor's sources: within `radius` of a point, or throughout a region of the atlas."""
    from rtmeg.anatomy.sources import skull_region
    from rtmeg.localize.space import SourceSpace, ball

    head, person = settings.fit(array), settings.person(array)
    if not isinstance(place, str):
        (points, spacing), name = ball(place, radius), f"at {list(place)}"
    elif not (person and person.atlas):
        raise InputError(f'A position given by name, as "{place}" is, needs [head] atlas.')
    elif radius:
        raise InputError(f'The region "{place}" has its own extent. Remove radius.')
    else:
        spacing, name = _REGION_SPACING, f'"{place}"'
        while len(points := person.region(place, spacing)) > _MOST_IN_REGION:
            spacing *= 1.5
    if person and person.conductor:
        return skull_region(person.conductor, array, points, spacing, name)
    return SourceSpace.at(array, head, points, spacing, name)
