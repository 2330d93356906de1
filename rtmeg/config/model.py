"""The whole config."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from rtmeg.analyses.custom import StageSettings
from rtmeg.analyses.declaration import AnalysisSettings
from rtmeg.analyses.dipole import DipoleSettings
from rtmeg.analyses.evoked import EvokedSettings
from rtmeg.analyses.feedback import FeedbackSettings
from rtmeg.analyses.imaging import ImagingSettings
from rtmeg.analyses.mvar import MvarSettings
from rtmeg.analyses.phase import PhaseSettings
from rtmeg.clean.artefacts import ArtefactsSettings
from rtmeg.clean.filters import FilterSettings
from rtmeg.clean.gradiometry import GradiometrySettings
from rtmeg.clean.harmonic import AmmSettings, HfcSettings
from rtmeg.clean.sss import SssSettings
from rtmeg.clean.tracker import TrackerSettings
from rtmeg.config.runtime import (
    DaySettings,
    NetworkSettings,
    OutputSettings,
    RecordSettings,
    RuntimeSettings,
    SourceSettings,
)
from rtmeg.config.sensors import HeadSettings, SensorSettings
from rtmeg.settings import Section
from rtmeg.stream.block import CLEANING
from rtmeg.stream.topics import Publisher, Topic
from rtmeg.tracking import TrackingSettings

AnyStep = Annotated[
    GradiometrySettings
    | SssSettings
    | HfcSettings
    | AmmSettings
    | FilterSettings
    | ArtefactsSettings,
    Field(discriminator="step"),
]


class Config(Section):
    source: SourceSettings | None = None
    sensors: SensorSettings = Field(default_factory=SensorSettings)
    head: HeadSettings = Field(default_factory=HeadSettings)
    tracking: TrackingSettings | None = None
    clean: list[AnyStep] = []
    dipole: DipoleSettings | None = None
    imaging: ImagingSettings | None = None
    mvar: MvarSettings | None = None
    feedback: FeedbackSettings | None = None
    evoked: EvokedSettings | None = None
    phase: PhaseSettings | None = None
    stage: list[StageSettings] = []
    outputs: OutputSettings = Field(default_factory=OutputSettings)
    record: RecordSettings = Field(default_factory=RecordSettings)
    day: DaySettings = Field(default_factory=DaySettings)
    runtime: RuntimeSettings = Field(default_factory=RuntimeSettings)
    network: NetworkSettings = Field(default_factory=NetworkSettings)

    def analyses(self) -> dict[str, AnalysisSettings]:
        """Those that are to run, by the name of their stage."""
        listed = {name: section for name, section in self if isinstance(section, AnalysisSettings)}
        return listed | {own.stage: own for own in self.stage}

    def tracker(self) -> TrackerSettings | None:
        return next((own for _, own in self if isinstance(own, TrackerSettings)), None)

    def publishers(self) -> dict[str, Publisher]:
        """The sections that have results, by the name of their stage."""
        tracker = self.tracker()
        return {**self.analyses(), **({CLEANING: tracker} if tracker else {})}

    def topics(self) -> dict[str, tuple[str, Topic]]:
        """What they publish, by its name and with its stage."""
        return {t.name: (name, t) for name, own in self.publishers().items() for t in own.topics()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({stage.name.lower() for stage in self.stage}) < len(self.stage):
            raise ValueError("each [[stage]] needs a name of its own")
        for section in ("dipole", "feedback"):
            if section in self.outputs.lsl and not getattr(self, section):
                raise ValueError(f'[outputs] lsl lists "{section}", but there is no [{section}]')
        if "phase" in self.outputs.lsl and not self.phase:
            raise ValueError('[outputs] lsl lists "phase", but there is no [phase]')
        pulsed = "pulses" in self.outputs.lsl or self.outputs.serial
        if pulsed and not (self.phase and self.phase.targets):
            raise ValueError("[outputs] is to send pulses, but there is no [phase] with a target")
        return self
