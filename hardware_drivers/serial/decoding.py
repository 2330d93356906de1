"""From bytes to samples, for devices that send lines."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from hardware_drivers.checks import Counter

_LONGEST_LINE = 1 << 16


class Sample(NamedTuple):
    lost: int  # just before it
    values: Sequence[float]


class Decoder(ABC):
    """`problem` says what was wrong with the last thing that could not be read."""

    problem = ""
    counter: Counter | None = None

    def __init__(self) -> None:
        self._damaged = 0
        self._joined = False

    @abstractmethod
    def feed(self, content: bytes) -> list[Sample]:
        """The samples that these bytes complete."""

    def sample(self, values: Sequence[float], number: float | None = None) -> Sample:
        """Count what was lost since the last sample, by the device's `number` if it sends one."""
        lost = self._damaged if self._joined else 0
        if self.counter and number is not None:
            lost = self.counter.missing(number, lost)
        self._damaged, self._joined = 0, True
        return Sample(lost, values)


class LineDecoder(Decoder):
    """The first line is dropped unless samples begin with a `mark`, as it may be a line's tail."""

    mark = b""

    def __init__(self) -> None:
        super().__init__()
        self._rest = b""
        self._aligned = bool(self.mark)

    @abstractmethod
    def parse(self, line: bytes) -> Sample | None:
        """The line's sample, or None if it is meant to hold none. `ValueError` if it is damaged."""

    def feed(self, content: bytes) -> list[Sample]:
        *lines, rest = (self._rest + content.replace(b"\0", b"")).replace(b"\r", b"\n").split(b"\n")
        self._rest = rest[:_LONGEST_LINE]
        if lines and not self._aligned:
            lines, self._aligned = lines[1:], True
        samples = []
        for line in filter(None, lines):
            try:
                if sample := self.parse(line):
                    samples.append(sample)
            except ValueError as error:
                self.problem = f"{error}: {line[:40]!r}"
                self._damaged += max(1, line.count(self.mark) if self.mark else 1)
        return samples
