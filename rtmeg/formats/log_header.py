"""A log's header: where it stands, which column holds the time, and what the others measure."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from rtmeg.errors import InputError
from rtmeg.formats.log_times import is_date, is_stamp, seconds_per
from rtmeg.sensors.units import KIND_OF_UNIT, is_other_unit, parse_unit
from rtmeg.text.delimited import MOST_ROWS, Row
from rtmeg.text.numerals import is_number

_TIME = re.compile(
    r"t|times?|time ?stamps?|seconds|x value|date ?time|(uhr)?zeit|zeitstempel|temps|tiempo|tijd"
)
_LIKE_TIME = re.compile(r".*time ?(stamp)?|time .*|elapsed|epoch|unix|utc|clock|date|ts|t rel")
_ELAPSED = re.compile(r"t|time|elapsed( time)?")
_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^()\[\]]+)[)\]]")
_SUFFIXED = re.compile(r"(.+?)(?: in |[_ /]+)([^_ /]+)")
_SUFFIX = re.compile(r"[fpnuµμm]T|[uµμm]V|[uµμm]G")
# A unit of field elsewhere in a title, as in "B1nT", "B1 [nT] X" or "b1_nt".
_WITHIN = re.compile(
    r"(?<![^\W\d_])([fpnuµμm]T|(?i:(?:femto|pico|nano|micro|milli)tesla)|(?<=_)(?:nt|NT|pt)$)"
    r"(?:/[cm]?m)?(?![^\W\d_]|/)"
)
# In brackets, these tell sensors apart and are no unit: [Y], (2), (FL1), (left).
_QUALIFIER = re.compile(r"[XYZxyzLR]|[A-Za-z]*\d+|(?i:ref|top|rad|tan)|[A-Za-z ]{4,}")
_TRIGGER = re.compile(r"trig|sti(?![a-ln-z])|(marker|event)s?(?![a-z])", re.I)
_HOUSEKEEPING = re.compile(
    r"(^(temp|samples?|index|idx|seq(uence)?|frame|packet|lock(ed)?|valid|deg ?c|t c$|$)"
    r"|\b(temperature|humidity|pressure|current|counter|status|battery)"
    r"|\b(cell|laser|board|ambient|room|sensor) ?temp)(?![a-z])"
)


class Channel(NamedTuple):
    """`unit` is the SI unit, and `scale` the factor to it."""

    name: str
    kind: str
    unit: str
    scale: float


@dataclass(frozen=True)
class Header:
    """`above` holds every row before the samples, since a restarted logger writes them again."""

    names: Row
    units: Row | None
    time: int
    above: list[Row]

    def unit_at(self, column: int) -> str:
        return self.units.at(column).strip("[]() ") if self.units else ""

    @property
    def time_unit(self) -> str:
        stated = re.sub(r"(?i)^units?:?$", "", self.unit_at(self.time))
        titled = _time_title(self.names.cells[self.time])[1]
        return stated if seconds_per(stated) else titled or stated

    @property
    def date(self) -> int | None:
        column = self.names.column("date", "datum", "day")
        return None if column == self.time else column


def is_labview(path: Path) -> bool:
    return path.suffix.lower() == ".lvm"


def find_header(rows: Iterator[Row], path: Path) -> tuple[Header, Row]:
    """The last row that names a time column before the samples, and the first row of those."""
    above: list[Row] = []
    names: Row | None = None
    units: Row | None = None
    time = 0
    for row in islice(rows, MOST_ROWS):
        if names and not row.is_comment and _holds_time(row, time):
            return _completed(Header(names, units, time, above), row, path), row
        bare = row.as_header()
        if names and names.line == above[-1].line and is_units(bare, time):
            units = bare
        elif (column := time_column(bare, path)) is not None:
            names, units, time = bare, None, column
        above.append(row)
    if names:
        raise InputError(
            f"{path} holds no row of samples with a time under its header in line {names.line}. "
            "Write times as numbers, as 14:05:58.25 or as 2025-03-14 14:05:58.25."
        )
    raise InputError(f'{path} has no header row with a time column, such as "time" or "time (ms)".')


def _holds_time(row: Row, column: int) -> bool:
    cell = row.at(column)
    dated = is_date(cell) and is_stamp(row.at(column + 1))
    return len(row.cells) > 1 and (is_number(cell) or is_stamp(cell) or dated)


def _completed(header: Header, first: Row, path: Path) -> Header:
    names, units, time = header.names, header.units, header.time
    for row in header.above:
        if row.line > names.line and not row.is_comment and any(map(is_number, row.cells)):
            if len(row.cells) >= len(names.cells) and not row.cells[0][:1].isalpha():
                raise InputError(f"Line {row.line} of {path} has samples but no time.")
        elif row.cells[0] == "Y_Unit_Label":
            units = row
    if not units:  # above the names, or below a row of descriptions
        near = (row.as_header() for row in header.above if 0 < abs(row.line - names.line) <= 2)
        units = next((row for row in near if _states_units(row, names, time)), None)
    if is_date(first.at(time)) and len(first.cells) > len(names.cells):
        # Blanks part the date from the time of day, under one title.
        names = names._replace(cells=[*names.cells[:time], "date", *names.cells[time:]])
        if units:
            units = units._replace(cells=[*units.cells[:time], "", *units.cells[time:]])
        time += 1
    elif time and len(first.cells) == len(names.cells) - 1 and names.keys[time - 1] == "elapsed":
        # Blanks part the two words of the title.
        names = names._replace(cells=[*names.cells[: time - 1], *names.cells[time:]])
        time -= 1
    if is_stamp(first.at(time)):  # a count of elapsed time is finer than the computer's clock
        for column, (name, unit) in enumerate(map(_time_title, names.cells)):
            if _ELAPSED.fullmatch(name) and seconds_per(unit) and is_number(first.at(column)):
                return Header(names, units, column, header.above)
    return Header(names, units, time, header.above)


def _states_units(row: Row, names: Row, time: int) -> bool:
    timed = not row.at(time) or seconds_per(row.at(time))
    known = any(parse_unit(cell.strip("[]() ")) for cell in row.cells)
    return bool(timed) and known and len(row.cells) == len(names.cells) and is_units(row, time)


def is_units(row: Row, time: int) -> bool:
    """Whether it is a row of units, given that it stands under a header."""
    cells = [cell.strip("[]() ") for cell in row.cells]
    if any(is_number(cell) and cell != "1" for cell in cells):
        return False
    own = row.at(time).strip("[]() ").lower()
    if any(parse_unit(cell) for cell in cells):
        return True
    if not _TIME.fullmatch(own):
        return bool(seconds_per(own)) or any(map(is_other_unit, cells))
    return own == "seconds" and all(is_other_unit(cell) for cell in cells if cell)


def _words(title: str) -> str:
    """In lower case and between blanks, however they were joined."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-zA-Z])|[\W_]+", " ", title).lower().strip()


def _time_title(title: str) -> tuple[str, str]:
    """A title in lower-case words, and the unit that it states."""
    title, unit = title[:200], ""
    if match := _BRACKETED.fullmatch(title):
        title, unit = match[1], match[2]
        if seconds_per(first := unit.split(" ")[0]):  # as in "(ms since start)"
            unit = first
    words = _words(title).split()
    if not unit and words and seconds_per(words[-1]) and (len(words) > 1 or len(words[0]) > 4):
        unit = words.pop()
        words = [word for word in words if word != "in"] or ["time"]
    elif not unit and len(words) == 2 and words[0] in ("time", "timestamp") and words[1] != "stamp":
        unit = words.pop()
    elif not seconds_per(unit) and words[:1] == ["time"]:  # as in "time_ms_rel"
        unit = next((word for word in words if len(word) > 1 and seconds_per(word)), unit)
    return " ".join(words), unit


def time_column(row: Row, path: Path) -> int | None:
    """The column that most plainly holds the time, if this row can be a header."""
    if is_labview(path):  # its preamble has rows named Time too
        return 0 if row.cells[0] == "X_Value" else None
    if len(row.cells) < 2 or any(is_stamp(cell) or is_date(cell) for cell in row.cells):
        return None
    ranked = []
    for column, cell in enumerate(row.cells):
        name, unit = _time_title(cell)
        timed = bool(seconds_per(unit))
        if name == "t" and unit and not timed:  # a temperature
            continue
        setting = len(row.cells) == 2 and is_number(row.cells[1])  # as in "Settling time, 5"
        if (plain := _TIME.fullmatch(name)) or (_LIKE_TIME.fullmatch(name) and not setting):
            ranked.append((name == "date", not plain, cell == "T", column))
    return min(ranked)[-1] if ranked else None


def channel(title: str, stated: str, default: str | None) -> Channel:
    """What a column measures. `default` is the unit of one that states none, here or in its title."""
    title = title[:200]
    bracketed, suffixed = _BRACKETED.fullmatch(title), _SUFFIXED.fullmatch(title)
    if parse_unit(stated):
        pass
    elif bracketed and bracketed[1] and parse_unit(bracketed[2]):
        title, stated = bracketed[1], bracketed[2]
    elif suffixed and _SUFFIX.fullmatch(suffixed[2]):
        title, stated = suffixed[1], suffixed[2]
    elif not stated and (within := _WITHIN.search(title)):
        stated = within[0]
    elif bracketed and (is_other_unit(bracketed[2]) or not _QUALIFIER.fullmatch(bracketed[2])):
        stated = stated or bracketed[2]
    elif suffixed and len(suffixed[2].strip("%")) != 1 and is_other_unit(suffixed[2]):
        stated = stated or suffixed[2]
    if stated == "1|0" or _TRIGGER.match(title):
        return Channel(title, "stim", "", 1.0)
    name = _time_title(title)[0]
    if _HOUSEKEEPING.search(_words(title)) or _LIKE_TIME.fullmatch(name):
        default = None
    unit, scale = parse_unit(stated or default or "") or ("", 1.0)
    return Channel(title, KIND_OF_UNIT.get(unit, "misc"), unit, scale)
