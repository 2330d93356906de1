"""What stages are given to set themselves up, and what the first two say of their streams."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import PlainSerializer, PlainValidator

from rtmeg.config.model import Config
from rtmeg.jobs.job import Job
from rtmeg.sensors.array import SensorArray
from rtmeg.transport.messages import ReplayStatus
from rtmeg.types import Json

_AS_JSON = PlainSerializer(lambda model: model.model_dump(mode="json"))
SentArray = Annotated[
    SensorArray,
    PlainValidator(lambda stored: SensorArray.from_json(stored)),
    PlainSerializer(lambda array: array.to_json()),
]
SentConfig = Annotated[Config, PlainValidator(lambda keys: Config.model_validate(keys)), _AS_JSON]
SentJob = Annotated[Job, PlainValidator(lambda keys: Job.model_validate(keys)), _AS_JSON]


@dataclass(slots=True)
class Source:
    """Acquisition's description of the raw stream."""

    array: SentArray
    signature: str  # of what must stay the same for samples to belong in one file
    length: float | None  # seconds of a recording
    paced: bool
    capacity: int  # of its ring
    chosen: SentConfig | None  # where the user gave none
    memory: Json | None = None  # the driver's


@dataclass(slots=True)
class Output:
    """Cleaning's description of the cleaned stream."""

    array: SentArray


@dataclass(slots=True)
class SourceResume:
    source: Source
    sample: int
    anchor: tuple[int, float] | None
    replay: ReplayStatus | None


@dataclass(slots=True)
class SourceTask:
    job: SentJob
    part: int
    resume: SourceResume | None
    preview: bool = False


@dataclass(slots=True)
class Resume:
    """Where an earlier process of a stage had got to. It has published all before `emitted`."""

    sample: int
    emitted: int
    bads: tuple[str, ...] = ()
    run: int = 0  # as in `Progress`


@dataclass(slots=True)
class Task:
    """For every stage that reads a stream, which `array` describes."""

    config: SentConfig
    array: SentArray
    part: int
    folder: str | None
    resume: Resume | None
    speed: float | None = None  # at which a replay starts; None for a device
    preview: bool = False
    before: str | None = None  # as in `Job`
