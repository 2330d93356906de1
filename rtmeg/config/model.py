"""The whole config."""

from pydantic import Field

from rtmeg.config.analyses import DipoleSettings, ImagingSettings, MvarSettings
from rtmeg.config.base import Section
from rtmeg.config.clean import StepSettings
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
    record: RecordSettings = Field(default_factory=RecordSettings)
    runtime: RuntimeSettings = Field(default_factory=RuntimeSettings)
    network: NetworkSettings = Field(default_factory=NetworkSettings)
