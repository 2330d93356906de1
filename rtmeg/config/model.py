"""The whole config."""

from typing import Self

from pydantic import Field, model_validator

from rtmeg.config.analyses import DipoleSettings, ImagingSettings, MvarSettings
from rtmeg.config.base import Section
from rtmeg.config.clean import StepSettings
from rtmeg.config.feedback import EvokedSettings, FeedbackSettings, OutputSettings, StageSettings
from rtmeg.config.runtime import NetworkSettings, RecordSettings, RuntimeSettings, SourceSettings
from rtmeg.config.sensors import HeadSettings, SensorSettings


class Config(Section):
    source: SourceSettings | None = None
    sensors: SensorSettings = Field(default_factory=SensorSettings)
    head: HeadSettings = Field(default_factory=HeadSettings)
    clean: list[StepSettings] = []
    dipole: DipoleSettings | None = None
    mvar: MvarSettings | None = None
    imaging: ImagingSettings | None = None
    feedback: FeedbackSettings | None = None
    evoked: EvokedSettings | None = None
    stage: list[StageSettings] = []
    outputs: OutputSettings = Field(default_factory=OutputSettings)
    record: RecordSettings = Field(default_factory=RecordSettings)
    runtime: RuntimeSettings = Field(default_factory=RuntimeSettings)
    network: NetworkSettings = Field(default_factory=NetworkSettings)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({stage.name.lower() for stage in self.stage}) < len(self.stage):
            raise ValueError("each [[stage]] needs a name of its own")
        for section in ("dipole", "feedback"):
            if section in self.outputs.lsl and not getattr(self, section):
                raise ValueError(f'[outputs] lsl lists "{section}", but there is no [{section}]')
        return self
