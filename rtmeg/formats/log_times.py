"""A log's time column, turned into seconds: counts in any unit, times of day, and dates."""

import re
from contextlib import suppress
from datetime import date
from pathlib import Path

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
    rf"(?:({_DATE}),?[T _]+)?(\d{{1,4}}):(\d\d)(?::(\d\d))?(?:[.,](\d+)|:(\d{{3}}))?"
    r" ?([ap]m)? ?(?:Z|UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?)?",
    re.I | re.A,
)


def seconds_per(unit: str) -> float | None:
    unit = unit.strip("()[] .").lower()
    return next((factor for form, factor in _UNITS.items() if re.fullmatch(form, unit)), None)


def is_stamp(cell: str) -> bool:
    """Whether it is a time of day, with or without a date."""
    return bool(_STAMP.fullmatch(cell))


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
        if not (match := _STAMP.fullmatch(cell)):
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
    for name, factor in (("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)):
        if 5e8 < first * factor < 5e9:  # from 1985 to 2128
            note = f"The time column states no unit, and is read as Unix time in {name}."
            return (counts - first) * factor, [note]
    if 36_526 < first < 73_051 and 0 < step < 2e-4:  # the days of this century
        raise InputError(
            f"The time column of {path} states no unit, and {first:.6f} may be a spreadsheet's "
            'date. Head it "time (days)" or "time (s)".'
        )
    note = (
        'The time column states no unit, and is read as seconds. If not, head it as in "time (ms)".'
    )
    return counts, [note] if step >= 0.99 else []
