"""The public messages about a run, as typed objects. See docs/wire-format.md."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any, Literal, TypeVar

from pydantic import TypeAdapter

from rtmeg.transport.wire import MalformedMessage
from rtmeg.types import Json

Typed = TypeVar("Typed")
StageState = Literal["starting", "ready", "restarting", "failed", "done"]


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def parse(kind: type[Typed], header: Json) -> Typed:
    """A header as a dataclass. Fields that this release does not know are ignored."""
    try:
        typed: Typed = _adapter(kind).validate_python(header)  # type: ignore[arg-type]
    except (ValueError, TypeError, KeyError) as error:
        raise MalformedMessage(str(error)) from None
    return typed


def header_of(typed: object) -> Json:
    header: Json = _adapter(type(typed)).dump_python(typed, warnings=False)  # type: ignore[arg-type]
    return header


@dataclass(slots=True)
class StageStatus:
    state: StageState
    pid: int | None = None
    remote: bool = False
    sample: int = 0
    latency: float | None = None
    cpu: float = 0.0
    skipped: int = 0
    restarts: int = 0


@dataclass(slots=True)
class RecordingStatus:
    folder: str = ""
    sample: int = 0
    free: int | None = None
    seconds_left: float | None = None


@dataclass(slots=True)
class ReplayStatus:
    position: float
    speed: float


@dataclass(slots=True)
class DayStatus:
    """Of `rtmeg run --preview`. The fields from `subject` on are the form, for the next run."""

    state: Literal["preview", "recording", "saving"] = "preview"
    name: str = ""  # of the folder being recorded; in preview, of the next one
    start: int | None = None  # the run's first sample, in the stream's count
    seconds: float = 0.0  # recorded so far
    reach: float = 0.0  # how many seconds in the past a run could begin now
    room: str | None = None  # the folder of the day's empty room
    subject: str = ""
    visit: str = ""
    task: str = ""
    notes: str = ""
    empty_room: bool = False


@dataclass(slots=True)
class Status:
    state: Literal["starting", "running", "stopping"]
    sample: int = 0
    rate: float = 0.0
    gaps: int = 0
    lost: int = 0
    shielding: float | None = None
    stages: dict[str, StageStatus] = field(default_factory=dict)
    alarms: list[str] = field(default_factory=list)
    recording: RecordingStatus | None = None
    replay: ReplayStatus | None = None
    dropped: int = 0
    control_port: int = 0
    day: DayStatus | None = None

    @property
    def reaches_disk(self) -> bool:
        """Whether samples come, and would reach the disk."""
        stages = (self.stages.get(name) for name in ("acquisition", "recorder"))
        working = all(stage is None or stage.state in ("ready", "done") for stage in stages)
        return working and self.rate > 0 and not any("NOT RECORDING" in a for a in self.alarms)

    def latency(self, *stages: str) -> float | None:
        """That of the first of these stages to have one."""
        known = (self.stages[name].latency for name in stages if name in self.stages)
        return next((latency for latency in known if latency is not None), None)


@dataclass(slots=True)
class Sphere:
    origin: tuple[float, float, float]
    radius: float


@dataclass(slots=True)
class ReplayInfo:
    duration: float


@dataclass(slots=True)
class TopicInfo:
    name: str
    stage: str
    title: str  # empty if its results are arrays and not rows
    units: dict[str, str]
    plotted: list[str]


@dataclass(slots=True)
class Info:
    """`array` and `config` stay plain, since a subscriber may be older than the pipeline."""

    array: Json
    head: Sphere | None
    config: Json | None
    chain: list[str]
    source: str
    replay: ReplayInfo | None
    part: int
    analyses: list[str] = field(default_factory=list)
    topics: list[TopicInfo] = field(default_factory=list)


@dataclass(slots=True)
class Command:
    name: str
    value: Any = ""


@dataclass(slots=True)
class Reply:
    error: str | None = None
