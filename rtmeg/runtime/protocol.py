"""What a stage and its supervisor tell each other four times a second."""

from dataclasses import dataclass, field
from typing import Literal

from rtmeg.stream.block import Event
from rtmeg.transport.messages import ReplayStatus

# The stages that are no analyses.
ACQUISITION, CLEAN, DISPLAY = "acquisition", "clean", "display"
RECORDER = "recorder"
RECORDERS = RECORDER, "clean_recorder"
# The streams, by their topics, and the stage that serves each.
RAW, CLEANED = "raw", "clean"
SERVERS = {RAW: ACQUISITION, CLEANED: CLEAN}

# Internal topics: from a stage, and to it.
BEAT, SOURCE, OUTPUT, CHECKPOINT, DONE = "_beat", "_source", "_output", "_checkpoint", "_done"
KEEPSAKE, PAST = "_keepsake", "_past"
DIRECTIVE, ASSIGNMENT, COMMAND = "_directive", "_assignment", "_command"


@dataclass(slots=True)
class Sender:
    """Part of every message from a stage. The token tells its processes apart."""

    name: str
    token: str


@dataclass(slots=True)
class Progress:
    """What still holds after the process that reported it has gone."""

    sample: int = 0
    memory: int = 0  # as `Analysis.memory`
    lines: list[str] | None = None  # on what it does
    anchor: tuple[int, float] | None = None  # the index after the last block, and when that came
    replay: ReplayStatus | None = None
    bads: tuple[str, ...] | None = None
    free: int | None = None  # bytes on the recorder's disk
    run: int = 0  # the last `Run` that an analysis has begun, or that another stage has finished
    end: int = 0  # where the recorder ended that run


@dataclass(slots=True)
class Report:
    """What a stage's loop says of itself."""

    state: Literal["starting", "ready", "done", "closed"] = "starting"
    progress: Progress = field(default_factory=Progress)
    ports: list[int] | None = None  # of the stream that it serves
    skipped: int = 0
    shielding: float | None = None
    alarm: str | None = None
    disk_alarm: str | None = None
    opening: bool = False  # a device, which may take minutes
    waiting: str | None = None  # what for, in the words of a driver or of an analysis that builds
    changed: bool = False  # the device came back as another
    incomplete: bool = False  # samples could not be written
    error: str | None = None  # why it is about to exit
    final: bool = False  # starting it again is pointless


@dataclass(slots=True)
class Beat:
    report: Report = field(default_factory=Report)
    public_key: str | None = None
    assigned: bool = False
    busy: float = 0.0  # seconds since its loop last turned
    latency: float | None = None
    latencies: list[tuple[int, int]] = field(default_factory=list)  # new counts, by bin
    cpu: float = 0.0
    dropped: int = 0
    sent: float = 0.0


@dataclass(slots=True)
class Route:
    """Comes with a stage's task: where its results go, and whose keys it must admit."""

    hub_port: int
    admit: list[str]


@dataclass(slots=True)
class Server:
    host: str | None  # None: the supervisor's
    ports: list[int]
    public_key: str | None


@dataclass(slots=True)
class Run:
    """A stretch of the stream that is saved under `--preview`. It fills in from top to bottom."""

    number: int  # counts the runs of this stream, from 1
    folder: str
    empty_room: bool = False
    start: int | None = None  # known once the run before it has an `end`
    first: int = 0  # of its lead-in
    room: str | None = None  # the day's empty room
    changes: list[Event] = field(default_factory=list)  # the operator's, from before `start`
    stop: int | None = None  # it was told to end: not before this index,
    latest: int = 0  # and not after this one
    end: int | None = None  # the recorder's last word


@dataclass(slots=True)
class Keepsake:
    """Comes with bytes that a stage wants kept in a run's folder."""

    run: int
    kind: Literal["state", "checks", "covariance"]


@dataclass(slots=True)
class Directive:
    go: bool = False
    finish: bool = False
    stop: bool = False
    streams: dict[str, Server] = field(default_factory=dict)
    closed: list[str] = field(default_factory=list)  # streams that will never be served again
    runs: list[Run] = field(default_factory=list)  # whose folders are not closed yet
    floor: int | None = None  # the first sample that a lossless stage still needs
    echo: tuple[float, float] | None = None  # when the last beat was sent, and when answered
