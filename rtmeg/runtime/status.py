"""The content of the status message."""

from collections.abc import Iterable
from pathlib import Path

from rtmeg import clock
from rtmeg.runtime.day.runs import Runs
from rtmeg.runtime.journal import Journal
from rtmeg.runtime.plan import Plan
from rtmeg.runtime.protocol import ACQUISITION, CLEAN, RECORDER, RECORDERS
from rtmeg.runtime.stage import Stage
from rtmeg.sensors.array import SensorArray
from rtmeg.transport.messages import RecordingStatus, Status

_LOW_DISK_SECONDS = 300


def describe_run(
    plan: Plan, stages: dict[str, Stage], journal: Journal, runs: Runs | None
) -> tuple[Status, dict[str, str]]:
    """The status, and the source of each alarm that a working stage or the disk raises."""
    source = stages[ACQUISITION]
    take = runs.current if runs else None
    recording = _recording(
        stages.get(RECORDER), take.label.folder if take else plan.folder, plan.array
    )
    if take and recording:
        start = take.run.start
        recording.sample = 0 if start is None else max(0, recording.sample - start)
    shared = [*_disk_alarms(recording), *filter(None, [journal.problem])]
    shared += runs.alarms() if runs else []
    own = {alarm: stage.name for stage in stages.values() for alarm in stage.own_alarms()}
    status = Status(
        "starting",
        sample=source.sample,
        rate=journal.rate(source.progress.anchor, clock.unix()),
        gaps=journal.gaps,
        lost=journal.lost,
        shielding=stages[CLEAN].report.shielding,
        stages={name: stage.status() for name, stage in stages.items()},
        alarms=[alarm for stage in stages.values() for alarm in stage.alarms()] + shared,
        recording=recording,
        replay=source.progress.replay,
        dropped=sum(stage.beat.dropped for stage in stages.values()),
        day=runs.status() if runs else None,
    )
    if status.day and status.day.state == "preview":  # idle recorders are not behind
        for name in status.stages.keys() & RECORDERS:
            if stages[name].was_ready:  # by its 0, "rtmeg stage" knows to refuse a used folder
                status.stages[name].sample = source.sample
    return status, own | dict.fromkeys(shared, "disk")


def _recording(
    recorder: Stage | None, folder: Path | None, array: SensorArray | None
) -> RecordingStatus | None:
    if not (recorder and folder and array):
        return None
    free = recorder.progress.free
    left = None if free is None else free / (8 * len(array) * array.sfreq)
    return RecordingStatus(str(folder), recorder.sample, free, left)


def _disk_alarms(recording: RecordingStatus | None) -> Iterable[str]:
    left = recording.seconds_left if recording else None
    if left is not None and left < _LOW_DISK_SECONDS:
        yield f"The disk has room for less than {_LOW_DISK_SECONDS // 60} more minutes of recording."
