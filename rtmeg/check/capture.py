"""Reads the seconds that are checked, from a recording or a rig, in this process."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rtmeg import clock
from rtmeg.acquire.intake import Intake
from rtmeg.acquire.replay import ReplayDriver
from rtmeg.acquire.sensors import apply_sensors
from rtmeg.check.levels import measured_rate
from rtmeg.config.sensors import SensorSettings
from rtmeg.drivers import Chunk, Driver
from rtmeg.errors import DeviceError
from rtmeg.jobs.job import Job
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix

_MOST_VALUES = 30_000_000  # kept in memory
_TRIGGER_SECONDS = 120.0  # of a recording, searched for each line's first trigger
_PATIENCE = 5.0  # s


@dataclass(frozen=True, eq=False)
class Capture:
    """Samples, (channels, n), joined across gaps in which `lost` samples are missing.

    `idle` are the trigger lines that gave no trigger in `watched` seconds. Only a `live` source
    has a `rate`: samples per second by this computer's clock, and the uncertainty of that.
    """

    array: SensorArray
    data: Matrix
    lost: int = 0
    idle: tuple[str, ...] = ()
    watched: float = 0.0
    live: bool = False
    rate: tuple[float, float] | None = None


def capture(job: Job, seconds: float) -> Capture:
    """The first `seconds` of the job's source, with `[sensors]` applied."""
    driver = job.make_driver()
    try:
        array = apply_sensors(driver.open(), job.given.sensors)
        return _read(driver, array, job.given.sensors, seconds)
    finally:
        driver.close()


def _read(driver: Driver, array: SensorArray, settings: SensorSettings, seconds: float) -> Capture:
    live = not isinstance(driver, ReplayDriver)
    intake = Intake(array, settings)
    idle = [line.name for line in intake.decoder.lines if line.name not in array.bads]
    wanted = min(array.samples(seconds), _MOST_VALUES // len(array))
    pieces, arrivals, count, lost = [], [], 0, 0
    for chunk in _played(driver) if isinstance(driver, ReplayDriver) else _heard(driver, seconds):
        arrived, block = clock.monotonic(), intake.take(chunk)
        arrivals.append((block.stop, arrived))
        fired = {event.source for event in block.events if event.kind == "trigger"}
        idle = [name for name in idle if name not in fired]
        if count < wanted:
            pieces.append(block.data[:, : wanted - count].copy())
            count, lost = count + pieces[-1].shape[1], intake.lost
        searching = idle and block.stop < array.samples(_TRIGGER_SECONDS)
        if count == wanted and not (live or searching):
            break
    if not count:
        raise DeviceError("The source opened, but sent no samples. Start its measurement first.")
    rate = measured_rate(*np.array(arrivals).T) if live else None
    watched = intake.position / array.sfreq
    return Capture(array, np.hstack(pieces), lost, tuple(idle), watched, live, rate)


def _played(driver: ReplayDriver) -> Iterator[Chunk]:
    with suppress(EOFError):
        while True:
            yield driver.generate(driver.recording.array.samples(1.0))


def _heard(driver: Driver, seconds: float) -> Iterator[Chunk]:
    """What comes in `seconds` from the first sample on."""
    last, end = clock.monotonic(), np.inf
    with suppress(EOFError):
        while (now := clock.monotonic()) < end:
            chunk = driver.read(0.1)
            if chunk is not None and chunk.data.shape[1]:
                last = clock.monotonic()
                end = min(end, last + seconds)
                yield chunk
            elif now - last > _PATIENCE:
                raise DeviceError(
                    f"The source sent no samples for {_PATIENCE:g} s. Is its measurement running?"
                )
