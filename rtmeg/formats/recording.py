"""A recording on disk, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Event
from rtmeg.types import Matrix


@dataclass(frozen=True, eq=False)
class Recording:
    """`read(start, stop)` gives float64 (channels, n) in SI units, without loading the rest.

    `gaps` are ascending `(start, stop)` spans that hold no real samples. `events` are those that
    are not on a trigger channel, ascending. `files` are all that its reader took anything from,
    such as later parts and sidecars; `open_recording` adds the one that was named.
    """

    array: SensorArray
    n_samples: int
    read: Callable[[int, int], Matrix]
    gaps: tuple[tuple[int, int], ...] = ()
    events: tuple[Event, ...] = ()
    files: tuple[Path, ...] = ()

    @property
    def duration(self) -> float:
        return self.n_samples / self.array.sfreq

    @property
    def stretches(self) -> list[tuple[int, int]]:
        """The `(start, stop)` spans before, between and after the gaps. Some may be empty."""
        edges = [0, *(edge for gap in self.gaps for edge in gap), self.n_samples]
        return list(zip(edges[::2], edges[1::2], strict=True))
