"""A log's time column, turned into seconds: counts in any unit, times of day, and dates."""

import re
from contextlib import suppress
from datetime import date
from pathlib import Path

import numpy as np

from rtmeg.errors import InputError
from rtmeg.types import Vector

_DAY = 86_400
_UNITS = {
    r"s|secs?|seconds?|sek": 1.0,
    r"ms|msecs?|millis|millisec(ond)?s?": 1e-3,
    r"[uµμ](s|secs?)|micros|microsec(ond)?s?": 1e-6,
    r"ns|nsecs?|nanos|nanosec(ond)?s?": 1e-9,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": float(_DAY),
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"\d{1,4}[-/. ](?:\d\d?|[a-z]{3,9})[-/. ]\d{1,4}|[a-z]{3,9} \d\d?,? \d{4}"
_STAMP = re.compile(
    rf"(?:({_DATE}),?[T _]+)?(\d{{1,4}}):(\d\d)(?::(\d\d))?(?:[.,](\d+)|:(\d{{3,9}}))?"
    r" ?([ap]m)? ?(?:Z|UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?)?",
    re.I | re.A,
)
# Other spellings, and what makes them one of `_STAMP`'s.
_RESPELLINGS = [
    (re.compile(pattern, re.I | re.A), plain)
    for pattern, plain in (
        (r"^['\[]|\]$", ""),
        (r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? |^\d+ days?,? ", ""),
        (r"(?<=\d) ([ap])\. ?m\.", r" \1m"),
        (r"(?<=[\dm]) (?-i:[A-Z]{1,3}[SDEM][TZ])\b", ""),  # a time zone's name
        (r"^([a-z]{3}) +(\d\d?) (\S+) (\d{4})$", r"\1 \2 \4 \3"),  # as C's ctime writes it
        (r"^(\d{4})[-:]?(\d\d)[-:]?(\d\d)[-T _]", r"\1-\2-\3 "),
        (r"^(\S+ )(\d\d)[-.]?(\d\d)[-.]?(\d\d)(?![\d:])", r"\1\2:\3:\4"),
    )
]
_LONGEST_STAMP = 60
# Counts that state no unit: the range that they have in our time, their unit in s, and their name.
_EPOCHS = (
    (6.2e17, 6.6e17, 1e-7, ".NET ticks of 100 ns"),
    (1.2e17, 1.5e17, 1e-7, "Windows file time in 100 ns"),
    (5e11, 5e12, 1e-3, "Unix time in ms"),
    (5e14, 5e15, 1e-6, "Unix time in µs"),
    (5e17, 5e18, 1e-9, "Unix time in ns"),
)


def seconds_per(unit: str) -> float | None:
    unit = unit.strip("()[] .").lower()
    return next((factor for form, factor in _UNITS.items() if re.fullmatch(form, unit)), None)


def _stamp(cell: str) -> re.Match[str] | None:
    if (match := _STAMP.fullmatch(cell)) or len(cell) > _LONGEST_STAMP:
        return match
    for pattern, plain in _RESPELLINGS:
        cell = pattern.sub(plain, cell)
    return _STAMP.fullmatch(cell)


def is_stamp(cell: str) -> bool:
    """Whether it is a time of day, with or without a date."""
    return bool(_stamp(cell))


def is_date(cell: str) -> bool:
    return bool(re.fullmatch(_DATE, cell, re.I | re.A))


class Calendar:
    """Turns successive stamps into seconds since the first day began.

    Only the days between dates matter, so 01/02 needs no order until the date changes.
    """

    def __init__(self) -> None:
        self._date: str | None = None
        self._days: dict[str, int] = {}
        self._start = self._last = 0.0

    def seconds(self, cell: str) -> float:
        """A ValueError's text completes "Line 3 has ..."."""
        if not (match := _stamp(cell)):
            raise ValueError(f'"{cell[:40]}" where a time belongs')
        day, hour, minute, second, fraction, milli, half, sign, ahead, minutes = match.groups()
        fraction, period = fraction or milli, _DAY
        if second is None and fraction:  # minutes and seconds, as a spreadsheet shows them
            hour, minute, second, period = 0, hour, minute, 3600
        elif second is None and not (day or half):
            raise ValueError(f'"{cell}", which may be hours or minutes. Write times as 14:05:58')
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        time = 3600 * hours + 60 * int(minute) + float(f"{second or 0}.{fraction or 0}")
        if sign:
            time -= int(f"{sign}1") * (3600 * int(ahead) + 60 * int(minutes or 0))
        if day and day != self._date:
            self._turn_to(day)
        elif not day and time < self._last - period / 2:
            self._start += period
        self._last = time
        return self._start + time

    def _turn_to(self, text: str) -> None:
        days = _readings(text)
        if self._date:
            steps = {order: days[order] - self._days[order] for order in days.keys() & self._days}
            if 1 in steps.values():
                steps = {order: 1 for order, step in steps.items() if step == 1}
            if len(set(steps.values())) != 1:
                raise ValueError(
                    f'"{text}" after "{self._date}", which does not tell day from month. '
                    "Write dates as 2025-03-14"
                )
            self._start += _DAY * max(steps.values())
            days = {order: days[order] for order in steps}
        self._date, self._days = text, days


def _readings(text: str) -> dict[str, int]:
    """The day's number under each order of day, month and year that makes a date of it."""
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    days = {}
    for order in ("ymd",) if len(parts[0]) == 4 and parts[0].isdigit() else ("dmy", "mdy", "ymd"):
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        with suppress(ValueError):
            number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
            days[order] = date(int(year) + 2000 * (len(year) < 3), number, int(day)).toordinal()
    if not days:
        raise ValueError(f'"{text}" where a date belongs')
    return days


def counted_seconds(counts: Vector, unit: str, path: Path) -> tuple[Vector, list[str]]:
    """A column of numbers as seconds, and notes on what was assumed about its unit."""
    if factor := seconds_per(unit):
        return counts * factor, []
    first, step = counts[0], (counts[-1] - counts[0]) / max(len(counts) - 1, 1)
    for low, high, factor, name in _EPOCHS:
        if low < first < high:
            note = f"The time column states no unit, and is read as {name}."
            return (counts - first) * factor, [note]
    if (seconds := _packed_clock(counts)) is not None:
        return seconds, ["The time column is read as hours, minutes and seconds (hhmmss)."]
    if 36_526 < first < 73_051 and 0 < step < 2e-4:  # the days of this century
        raise InputError(
            f"The time column of {path} states no unit, and {first:.6f} may be a spreadsheet's "
            'date. Head it "time (days)" or "time (s)".'
        )
    note = (
        'The time column states no unit, and is read as seconds. If not, head it as in "time (ms)".'
    )
    return counts, [note] if step >= 0.99 else []


def _packed_clock(counts: Vector) -> Vector | None:
    """Times of day such as 140558.25, which show by leaping 40 whenever a minute turns."""
    if not (counts.min() >= 0 and counts.max() < 240_000 and (counts % 100 < 60).all()):
        return None
    seconds = counts // 10_000 * 3600 + counts // 100 % 100 * 60 + counts % 100
    steps = np.diff(seconds) % _DAY
    turns = np.diff(counts // 100) != 0
    if turns.all() or not turns.any():
        return None
    leap = np.median(np.abs(np.diff(counts))[turns])
    even = np.median(steps[turns]) <= 2 * steps[~turns].max() < leap
    return np.unwrap(seconds, period=_DAY) if even else None
