"""What an analysis publishes. Tables, `info`, the terminal and the default plots follow from it."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.units import quantity
from rtmeg.settings import Section
from rtmeg.stream.block import RESERVED, Result, flag_words
from rtmeg.types import Json

_MOST_PLOTTED = 3


def units(groups: Mapping[str, str]) -> dict[str, str]:
    """A unit for each column, from groups such as `{"x y z": "m", "gof flags": ""}`."""
    return {name: unit for names, unit in groups.items() for name in names.split()}


def plotted_of(declared: Iterable[str], values: Json) -> list[str]:
    """The values to show: those declared or else, as for a user's stage, a result's first numbers."""
    numbers = [name for name, value in values.items() if not isinstance(value, str | list | dict)]
    return list(declared) or [name for name in numbers if name not in RESERVED][:_MOST_PLOTTED]


@dataclass(frozen=True)
class Topic:
    """One kind of result.

    `columns` gives the values' SI units, in the order of the `table` file. A column never moves, so
    one that is added after a release goes after "flags". Those that users name go before it.
    """

    name: str
    title: str = ""
    table: str = ""
    columns: dict[str, str] = field(default_factory=dict)
    optional: str = ""  # columns that only some settings fill, which an empty table leaves out
    occasional: bool = False  # whether the table is written only if it has rows
    plotted: tuple[str, ...] = ()  # against time, unless the window or the report has a view for it
    wording: Callable[[Json, int], str] | None = None  # of values and flags, for the terminal
    retained: bool = False  # whether the latest goes to every new subscriber too

    def order(self, keys: Iterable[str] | None = None) -> list[str]:
        """The table's columns for a row with these keys, or for no row."""
        declared = list(self.columns)
        if keys is None:
            keys = ["sample", "time", *(k for k in declared if k not in self.optional.split())]
        late = declared[declared.index("flags") :] if "flags" in declared else []
        return sorted(keys, key=lambda key: (key in late or key == "flags", key != "flags"))

    def line(self, values: Json, flags: int) -> str:
        """A result in a few words, or none."""
        if self.wording:
            return self.wording(values, flags)
        names = plotted_of(self.plotted, values)[:1] if self.table else []
        shown = [
            f"{name} {quantity(values.get(name), self.columns.get(name, ''))}" for name in names
        ]
        return " ".join(shown + [f"({flag_words(flags)})"] * bool(shown and flags))


class Saver(Protocol):
    """Writes results into files other than their tables."""

    def write(self, result: Result) -> None: ...

    def close(self) -> None: ...


class Publisher(Section):
    """A section of the config whose processor has results."""

    @abstractmethod
    def topics(self) -> tuple[Topic, ...]: ...

    def saver(self, folder: Path, array: SensorArray) -> Saver | None:
        return None


EVENTS = Topic("event", table="events.tsv", columns=units({"kind value length source": ""}))


def silent(values: Json, flags: int) -> str:
    """The wording of a topic that the terminal leaves out."""
    return ""
