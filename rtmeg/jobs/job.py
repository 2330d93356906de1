"""What the user asked to run, and resolving it once the array is known."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, PlainSerializer

from rtmeg.acquire.replay import ReplayDriver
from rtmeg.acquire.rigid_body import WithRigidBody
from rtmeg.analyses.spaces import NoiseSettings
from rtmeg.config.model import Config
from rtmeg.config.runtime import NetworkSettings, OutputSettings
from rtmeg.drivers import Driver, make_driver
from rtmeg.errors import InputError
from rtmeg.folder import run_folder
from rtmeg.folder.before import BEFORE, LeadIn
from rtmeg.folder.config_file import load_config
from rtmeg.sensors.array import SensorArray
from rtmeg.settings import Section
from rtmeg.text.decoding import existing, reading

# In JSON a path is the list of its bytes, since a file's name need not be UTF-8.
_AnyPath = Annotated[
    Path,
    BeforeValidator(lambda sent: os.fsdecode(bytes(sent)) if isinstance(sent, list) else sent),
    PlainSerializer(lambda path: list(os.fsencode(path)), when_used="json"),
]


class Job(Section):
    """A source and a config. With no `config`, one is chosen to suit the recording."""

    config: Config | None = None
    config_folder: _AnyPath | None = None
    recording: _AnyPath | None = None
    speed: float = 1.0
    loop: bool = False
    duration: float | None = None
    before: _AnyPath | None = None  # of a run that began in mid-stream, replayed with its config

    @property
    def given(self) -> Config:
        """The config as far as it is known before the source is open."""
        return self.config or Config()

    @property
    def source_name(self) -> str:
        if self.recording:
            return os.fsencode(self.recording.name).decode(errors="replace")
        return self.given.source.driver if self.given.source else ""

    def make_driver(self) -> Driver:
        source, sensors, tracking = self.given.source, self.given.sensors, self.given.tracking
        driver: Driver
        if self.recording:
            driver = ReplayDriver(self.recording, self.loop, sensors.unit)
            driver.set_speed(self.speed)
            if tracking and tracking.file:
                driver.jump_warning = (
                    f"The replay has jumped, so the poses in {tracking.file.name} no longer belong "
                    "to its samples and source positions are wrong. Replay it from the start."
                )
        elif source:
            driver = make_driver(source.driver, source.model_extra or {}, self.config_folder)
            if tracking and tracking.lsl:
                driver = WithRigidBody(driver, tracking.lsl)
        else:
            raise InputError('The config has no [source]. Add one, such as driver = "simulator".')
        driver.trigger_names = tuple(sensors.triggers or ())
        return driver

    def limit(self, array: SensorArray) -> int | None:
        return None if self.duration is None else array.samples(self.duration)

    def choose(self, array: SensorArray, driver: Driver) -> tuple[Config, list[str]]:
        """The user's config or, for a recording that came without one, one that suits it and why."""
        if self.config or not isinstance(driver, ReplayDriver):
            return self.given, []
        from rtmeg.jobs.suggest import suggest  # which loads the cleaning and its kernels

        with reading(driver.path, "recording"):
            return suggest(array, driver.recording, self.loop)

    def resolve(self, config: Config, array: SensorArray, length: float | None) -> Config:
        """The config with the head filled in, for a source of `length` seconds (None: endless)."""
        length = None if self.loop else length
        for name, section in config:
            if length and isinstance(section, NoiseSettings) and section.baseline:
                _check_baseline(name, section.baseline[1], length)
        for step in config.clean:
            span = getattr(step, "extended", None)
            if length and isinstance(span, tuple) and span[1] >= length:
                raise InputError(
                    f"extended ends at {span[1]:g} s, but the recording is {length:.4g} s long, so "
                    "nothing would be removed. Move it earlier, or name a recording to learn from."
                )
        head = config.head.settled(array, config.sensors.fiducials)
        return config.model_copy(update={"head": head})


def _check_baseline(section: str, stop: float, length: float) -> None:
    if stop >= length:
        raise InputError(
            f"[{section}] baseline ends at {stop:g} s, but the recording is {length:.4g} s long, "
            "so there would be no results. Move the baseline earlier."
        )


def is_config(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def job_for_config(path: Path, duration: float | None = None) -> Job:
    return Job(config=load_config(path), config_folder=path.absolute().parent, duration=duration)


def job_for_recording(path: Path, config: Path | None = None, **options: float | None) -> Job:
    """A run folder is replayed with its own config, unless another is given, but stays on loopback."""
    loaded = load_config(config) if config else None
    before: Path | None = None
    stored = existing(path, "recording") / run_folder.CONFIG
    if loaded is None and run_folder.is_run_folder(path) and stored.exists():
        loaded = run_folder.read_config(path).model_copy(
            update={"network": NetworkSettings(), "outputs": OutputSettings()}
        )
        before = Path(run_folder.read_summary(path).get(BEFORE, path / BEFORE)).absolute()
    if run_folder.is_run_folder(path) and not (path / run_folder.ACQUIRED).exists():
        path = Path(run_folder.read_summary(path).get("recording", path))  # one that `process` made
    before = before if before and LeadIn.is_in(before) else None
    return Job.model_validate(
        {"config": loaded, "recording": path.absolute(), "before": before, **options}
    )
