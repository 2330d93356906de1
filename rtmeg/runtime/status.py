"""The content of the status message."""

import time
from collections.abc import Iterable
from pathlib import Path

from rtmeg.runtime.journal import Journal
from rtmeg.runtime.plan import Plan
from rtmeg.runtime.stage import Stage
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Json

_LOW_DISK_SECONDS = 300


def describe_run(
    plan: Plan, stages: dict[str, Stage], journal: Journal
) -> tuple[Json, dict[str, str]]:
    """The status, and the source of each alarm that a working stage or the disk raises."""
    source = stages["acquisition"]
    recording = _recording(stages.get("recorder"), plan.folder, plan.array)
    shared = [*_disk_alarms(recording), *filter(None, [journal.problem])]
    own = {alarm: stage.name for stage in stages.values() for alarm in stage.own_alarms()}
    status = {
        "sample": source.sample,
        "rate": journal.rate(source.report.get("anchor"), time.time()),
        "gaps": journal.gaps,
        "lost": journal.lost,
        "shielding": stages["clean"].report.get("shielding"),
        "stages": {name: stage.summary() for name, stage in stages.items()},
        "alarms": [alarm for stage in stages.values() for alarm in stage.alarms()] + shared,
        "recording": recording,
        "replay": source.report.get("replay"),
        "dropped": sum(stage.report.get("dropped", 0) for stage in stages.values()),
    }
    return status, own | dict.fromkeys(shared, "disk")


def _recording(
    recorder: Stage | None, folder: Path | None, array: SensorArray | None
) -> Json | None:
    if not (recorder and folder and array):
        return None
    free = recorder.report.get("free")
    left = None if free is None else free / (8 * len(array) * array.sfreq)
    return {"folder": str(folder), "sample": recorder.sample, "free": free, "seconds_left": left}


def _disk_alarms(recording: Json | None) -> Iterable[str]:
    left = recording and recording["seconds_left"]
    if isinstance(left, float) and left < _LOW_DISK_SECONDS:
        yield f"The disk has room for less than {_LOW_DISK_SECONDS // 60} more minutes of recording."
