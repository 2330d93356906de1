"""What an emulated device must do, and how emulators are found."""

from abc import ABC, abstractmethod
from importlib.metadata import entry_points
from typing import ClassVar

from rtmeg.errors import InputError, suggestion
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Event
from rtmeg.types import Json, Matrix


class Emulator(ABC):
    """Serves samples in a device's protocol. A `port` of 0 is any free one."""

    simulated: ClassVar[Json] = {}  # the simulator's keys that suit the device
    least_samples: ClassVar[int] = 1  # in one of the real sender's blocks

    def __init__(self, array: SensorArray, port: int) -> None:
        self.array = array
        self.source: Json = {}  # the `[source]` that reads it
        # Where the protocol carries no geometry: the array's index for each name the driver gives.
        self.channels: dict[str, int] = {}

    @property
    def awaited(self) -> bool:
        """Whether the stream may begin: someone listens, or the device cannot know."""
        return True

    @abstractmethod
    def send(self, data: Matrix) -> None:
        """Serve the next samples of the whole array, in SI units."""

    def mark(self, event: Event) -> None:  # noqa: B027
        """Serve a marker after its sample, if the device has markers. The first sent is 0."""

    def close(self) -> None:  # noqa: B027
        """Release the ports."""


def find_emulator(name: str) -> type[Emulator]:
    found = {entry.name: entry for entry in entry_points(group="rtmeg.emulators")}
    if name not in found:
        raise InputError(f'There is no emulator "{name}". {suggestion(name, sorted(found))}')
    return found[name].load()
