"""Blocks of samples, events and results, all placed by the sample index."""

from dataclasses import dataclass, field
from enum import IntFlag
from typing import NamedTuple

from rtmeg.sensors.operator import Operator
from rtmeg.types import Json, Matrix


class Flag(IntFlag):
    """Reasons to distrust a block or a result. Tables hold their sum; 0 is clean."""

    GAP = 1  # samples are missing from the window, or it spans a seam
    WARMUP = 2  # a stage or an adaptive step has not yet seen enough data
    ARTEFACT = 4  # samples were not finite or are implausible, or a chosen channel is bad
    FAILED = 8  # there is no solution; the values are NaN
    STALE = 16  # the result came too late to act on
    NO_SOURCE = 32  # nothing stands clear of the noise
    TWO_SOURCES = 64  # two dipoles explain the field far better than one
    MISFIT = 128  # a dipole in the head does not explain the field
    UNCERTAIN = 256  # the position is too loosely determined to use
    SHIFTED = 512  # the value is not comparable with earlier ones
    MOVING = 1024  # the head was moving quickly


_FLAG_WORDS = (
    *("gap", "warming up", "artefact", "failed", "stale"),
    *("no clear source", "two sources", "not a dipole", "position uncertain", "level shifted"),
    "head moving",
)


def flag_words(flags: int) -> str:
    return ", ".join(word for bit, word in enumerate(_FLAG_WORDS) if flags >> bit & 1)


class Event(NamedTuple):
    """Something that happened at a sample. `length` is in samples; `source` says who or where."""

    sample: int
    kind: str
    value: str = ""
    length: int = 0
    source: str = ""

    @property
    def marks_bad(self) -> bool:
        """Whether it annotates a stretch as bad, in MNE's way. A stimulus may be a bad word."""
        stretch = self.length > 0 or self.source == "annotation"
        return self.kind == "marker" and stretch and self.value.lower().startswith("bad")


# The source of live changes. They travel with the samples, so a replay repeats them.
OPERATOR = "operator"
CLEANING = "clean"  # begins the source of the events of cleaning
STIMULI = ("trigger", "marker")  # kinds of event that change nothing in how samples are treated
# Ends the source of a stimulus that came too late to be averaged, so that a replay agrees.
LATE = " (late)"
# Fields that messages and tables add to a result's values, or that have a meaning there.
RESERVED = frozenset(("v", "sample", "time", "flags", "arrived", "age", "dtype", "shape", "rows"))


@dataclass(slots=True)
class Block:
    """Consecutive samples, (channels, n), from index `start` on. Treat it as read-only.

    A gap shows as a jump in the index, and its event rides on the block after it. A `seam`
    event marks a discontinuity at which no samples are missing. An event that became known after
    its sample had passed rides on a later block, with that block's first sample. `arrived` is when
    the samples reached rtmeg, in Unix seconds.
    """

    start: int
    data: Matrix
    events: tuple[Event, ...] = ()
    flags: int = 0
    operator: Operator | None = None
    arrived: float = 0.0

    @property
    def stop(self) -> int:
        return self.start + self.data.shape[1]

    def cut(self, start: int, stop: int) -> "Block":
        """The part between two indices, with its events. The samples are shared, not copied."""
        start, stop = max(start, self.start), min(stop, self.stop)
        if start == self.start and stop == self.stop:
            return self
        events = tuple(e for e in self.events if start <= max(e.sample, self.start) < stop)
        data = self.data[:, start - self.start : max(start, stop) - self.start]
        return Block(start, data, events, self.flags, self.operator, self.arrived)

    def breaks_from(self, expected: int | None) -> bool:
        """Whether this block does not simply continue a stream that stopped at `expected`."""
        if expected is None:
            return False
        return self.start != expected or any(
            event.kind == "seam" and event.sample == self.start for event in self.events
        )


@dataclass(slots=True)
class Result:
    """One outcome of an analysis, for the window whose last sample is `sample`.

    `values` become the message's header and a row of the topic's table; if they hold a list
    under "rows", each item is a row. `data` is published but not tabulated.
    """

    topic: str
    sample: int
    values: Json = field(default_factory=dict)
    flags: int = 0
    data: Matrix | None = None

    @classmethod
    def of_event(cls, event: Event) -> "Result":
        values = event._asdict()
        return cls("event", values.pop("sample"), values)
