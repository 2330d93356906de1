"""What a device driver must do, and how drivers are found."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, ClassVar, Literal

from rtmeg import clock
from rtmeg.errors import InputError, suggestion
from rtmeg.sensors.array import SensorArray
from rtmeg.settings import Section, validate
from rtmeg.stream.block import Event
from rtmeg.types import Json, Matrix

_BLOCK_SECONDS = 0.01


class DriverSettings(Section):
    """Base for a driver's keys under `[source]`: a pydantic model that refuses unknown keys."""


@dataclass(slots=True)
class Chunk:
    """What a driver read: (channels, n) in SI units, after `lost` samples that never came.

    Each event's `sample` counts from this chunk's first sample, and is negative for one that has
    passed.
    """

    data: Matrix
    lost: int = 0
    events: tuple[Event, ...] = ()
    # For a device with a buffer of its own: the samples that it holds beyond these, and whether
    # `lost` is its own count, which holds across a reconnection too.
    behind: int = 0
    counted: bool = False


class Driver(ABC):
    """A source of samples. After a `DeviceError` in mid-run it is closed and opened again."""

    Settings: ClassVar[type[DriverSettings]] = DriverSettings
    # The next three are set before `open`. A run makes a new driver after a crash of its
    # acquisition ("restart"), and once the device has come back changed ("new part").
    occasion: Literal["start", "restart", "new part"] = "start"
    trigger_names: Sequence[str] = ()  # `[sensors] triggers`, to which no unit of field applies
    on_wait: Callable[[str], None] | None = None
    # What `open` has learnt and could not learn again. A "restart" finds it here.
    memory: Json | None = None
    _last_wait = ""

    def __init__(self, settings: Any) -> None:
        self.settings = settings

    @abstractmethod
    def open(self) -> SensorArray:
        """Connect, within a bounded time, and describe the stream."""

    @abstractmethod
    def read(self, timeout: float) -> Chunk | None:
        """New samples as soon as there are any, or None after `timeout` seconds.

        Raises `DeviceError` when the connection is lost and `EOFError` at a natural end.
        """

    def close(self) -> None:  # noqa: B027
        """Release the device. Also called after a failed `open`."""

    def disconnect(self) -> None:
        """Let go of a device that was lost, before `open` is tried again. By default, `close`."""
        self.close()

    def report_wait(self, sentence: str) -> None:
        """Tell the operator what a slow `open` waits for. Repeat it often, as a sign of life."""
        if self.on_wait:
            self.on_wait(sentence)
        elif sentence != self._last_wait:
            logging.getLogger("rtmeg").warning(sentence)
        self._last_wait = sentence


class PacedDriver(Driver):
    """A source that makes samples on demand, released on the deadlines a device would keep.

    Its clock starts at the first `read`, so it can wait until the pipeline is ready.
    """

    def __init__(self, settings: Any) -> None:
        super().__init__(settings)
        self.sfreq = 1.0  # set by `open`
        self.block_seconds = _BLOCK_SECONDS
        self.speed = 1.0
        self._deadline: float | None = None

    @abstractmethod
    def generate(self, n_samples: int) -> Chunk:
        """The next samples, at most `n_samples` of them. Raises `EOFError` at the end."""

    def set_speed(self, speed: float) -> None:
        self.speed, self._deadline = speed, None

    def read(self, timeout: float) -> Chunk | None:
        n_samples = max(1, round(self.block_seconds * self.sfreq * min(max(self.speed, 1.0), 20.0)))
        now = clock.monotonic()
        if self._deadline is None:
            self._deadline = now
        wait = self._deadline + n_samples / (self.sfreq * self.speed) - now
        if wait > 0:
            time.sleep(min(wait, timeout))
        if wait > timeout:
            return None
        chunk = self.generate(n_samples)
        self._deadline += (chunk.lost + chunk.data.shape[1]) / (self.sfreq * self.speed)
        return chunk


def make_driver(name: str, options: Json, folder: Path | None = None) -> Driver:
    """The installed driver of this name. Relative paths in `options` start at `folder`."""
    found = {entry.name: entry for entry in entry_points(group="rtmeg.drivers")}
    if name not in found:
        raise InputError(f'There is no driver "{name}". {suggestion(name, sorted(found))}')
    kind: type[Driver] = found[name].load()
    return kind(validate(kind.Settings, options, folder, prefix="source"))
