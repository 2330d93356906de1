"""The rows under a log's header, read once and kept on disk as numbers."""

import math
import re
import tempfile
from array import array
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from rtmeg.errors import InputError, listing
from rtmeg.formats.log_header import Header, channel, is_units, time_column
from rtmeg.formats.log_times import Calendar, is_date, is_stamp
from rtmeg.limits import check_stream
from rtmeg.text.delimited import Row
from rtmeg.text.numerals import (
    MISSING,
    Notation,
    check_ungrouped,
    counts_hundreds,
    is_cut,
    is_doubtful,
    is_number,
)
from rtmeg.types import Matrix

_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 10_000
_FLUSH = 1 << 16
_REMARKS = re.compile(r"(comment|note|remark)s?", re.I)
_MARKERS = re.compile(r"trig|sti|marker|event|annotation|condition|label", re.I)
_SUMMARY = re.compile(r"(total|sum|mean|average|min|max|count)", re.I)


class Body:
    """`table` has the times and then `columns`, of which those at `kept` proved to hold numbers.

    `markers` are (row, text), from columns of words.

    The first rows show which columns hold numbers, and how those are written.
    """

    def __init__(self, header: Header, rows: Iterator[Row], path: Path) -> None:
        self._header, self._path = header, path
        self._titles = titles = header.names.cells
        check_stream(len(titles) - 1, 1.0, str(path))
        self._above = {tuple(row.cells) for row in header.above}
        self._settings = {row.cells[0] for row in header.above} - {""}
        self.notes: list[str] = []
        self.markers: list[tuple[int, str]] = []
        between = (row for row in header.above if row.line > header.names.line)
        self._skipped = array("q", (r.line for r in between if any(map(is_number, r.cells))))
        self._count = min(_SAMPLE_ROWS, max(20, _SAMPLE_CELLS // len(titles)))

        first = next(rows)
        self.stamped = is_stamp(first.at(header.time)) or is_date(first.at(header.time))
        date = header.date
        self._date = date if self.stamped and is_date(first.at(date)) else None
        self._calendar = Calendar()
        samples = self._samples(chain([first], rows))
        head = list(islice(samples, self._count))
        self._sort_columns(head)
        self.table = self._load(chain(head, samples))
        self._close()

    def _samples(self, rows: Iterator[Row]) -> Iterator[Row]:
        """The rows that hold samples, without a last one that was cut short."""
        time, is_time = self._header.time, is_stamp if self.stamped else is_number
        recent: deque[Row] = deque(maxlen=self._count)
        for row in rows:
            if row.cells[0].startswith("#") and row.is_comment:
                if self._heads_columns(row.as_header()):
                    self._check_repeat(row.as_header())
            elif not row.ended and recent and self._is_cut(row, recent):
                self.notes.append("The last line is cut short and was left out.")
            elif is_time(row.at(time)) or not self._is_remark(row):
                recent.append(row)
                yield row

    def _heads_columns(self, comment: Row) -> bool:
        """Whether a comment has the header's shape and its title for the time."""
        names, time = self._header.names, self._header.time
        same = len(comment.cells) == len(names.cells) and comment.at(time) == names.at(time)
        return same and len(names.cells) > 2

    def _is_cut(self, row: Row, recent: deque[Row]) -> bool:
        last = row.width - 1
        earlier = [other.at(last) for other in recent]
        if row.cells[0][:1].isalpha() and not recent[-1].cells[0][:1].isalpha():  # a footer
            return False
        if row.width < min(len(other.cells) for other in recent):
            return True
        if row.width < min(other.width for other in recent) and not row.at(last):
            return any(earlier)
        if not any(is_number(cell) or is_stamp(cell) for cell in earlier):
            return False
        cut = is_cut(row.at(last), earlier)
        if cut is None:
            self.notes.append("The last line has no line end, so its last number may be cut short.")
        return bool(cut)

    def _is_remark(self, row: Row) -> bool:
        """Whether a row without a time is a title, a header or a footer, and not a damaged sample."""
        if tuple(row.cells) in self._above:
            return True
        self._check_repeat(row.as_header())
        first = row.cells[0]
        worded = first[:1].isalpha() and len(row.cells) < len(self._titles)
        known = first in self._settings or _SUMMARY.match(first)
        if not (worded or known) and any(map(is_number, row.cells)):
            return False
        self._skipped.append(row.line)
        return True

    def _check_repeat(self, row: Row) -> None:
        """Refuse a later header that changes what the columns mean."""
        header = self._header
        if row.cells[0] == "Y_Unit_Label" or is_units(row, header.time):
            expected = header.units
        elif time_column(row, self._path) is not None and not any(map(is_number, row.cells)):
            expected = header.names
        else:
            return
        known = any(row.cells == other.as_header().cells for other in header.above)
        if known or (expected and row.keys == expected.keys):
            return
        if len(row.cells) == len(self._titles) or time_column(row, self._path) == header.time:
            raise InputError(
                f"Line {row.line} of {self._path} names other columns or units than the header in "
                f"line {header.names.line}. Split the file there."
            )

    def _sort_columns(self, head: list[Row]) -> None:
        header = self._header
        self.columns: list[int] = []
        self._worded: list[int] = []
        self._unseen: set[int] = set()  # empty so far: they may yet hold numbers or words
        for n, title in enumerate(self._titles):
            if n in (header.time, self._date) or not title:
                continue
            cells = [row.at(n) for row in head if row.at(n).lower() not in MISSING]
            measured = channel(title, header.unit_at(n), None).unit
            if _REMARKS.fullmatch(title):
                self._worded += [n] * bool(cells)
            elif not measured and sum(map(is_number, cells)) < len(cells) / 2:
                self._worded.append(n)
            else:
                self.columns.append(n)
                self._unseen |= set() if cells or measured else {n}
        if not self.columns:
            raise InputError(f"{self._path} has no column of numbers beside the time.")
        cells = [row.at(n) for row in head for n in (header.time, *self.columns)]
        self._notation = Notation.of(cells)
        self._whole = [
            n
            for n in (header.time, *self.columns)
            if not self._notation.grouping and counts_hundreds([row.at(n) for row in head])
        ]
        if not (self._notation.decimal or self._notation.grouping) and (
            doubtful := next(filter(is_doubtful, cells), None)
        ):
            self.notes.append(
                f'The comma in "{doubtful}" is read as a decimal mark, not thousands.'
            )

    def _load(self, rows: Iterator[Row]) -> Matrix:
        width, needed = len(self._titles), max(self._header.time, *self.columns) + 1
        # A comment at the end of a line may hold the delimiter.
        open_ended = width > needed
        picked = self.columns if self.stamped else [self._header.time, *self.columns]
        watched = sorted({*self._unseen, *filter(self._holds_markers, self._worded)})
        previous = dict.fromkeys(watched, "")
        values, short = array("d"), None
        with tempfile.TemporaryFile() as store:
            for index, row in enumerate(rows):
                cells = row.cells
                if short:
                    raise self._misshapen(short)
                if len(cells) != width:
                    if len(cells) > width and (not open_ended or is_number(cells[needed])):
                        raise self._misshapen(row)
                    if row.width < needed and not self._unseen >= set(range(row.width, needed)):
                        short = row
                        continue
                    cells = cells + [""] * (width - len(cells))
                for n in watched:
                    cells = self._take_words(cells, n, index, previous)
                try:
                    for n in self._whole:
                        check_ungrouped(cells[n])
                    if self.stamped:
                        values.append(self._seconds(cells))
                    values.extend(self._notation.values([cells[n] for n in picked]))
                except ValueError as error:
                    raise InputError(f"Line {row.line} of {self._path} has {error}.") from None
                if not math.isfinite(values[-1 - len(self.columns)]):
                    raise InputError(f"Line {row.line} of {self._path} has samples but no time.")
                if len(values) > _FLUSH:
                    store.write(values)
                    del values[:]
            store.write(values)
            if not store.tell():
                raise InputError(f"{self._path} holds no whole row of samples.")
            self.notes += ["The last line is cut short and was left out."] * bool(short)
            store.flush()
            return np.memmap(store, float, "r").reshape(-1, 1 + len(self.columns))

    def _seconds(self, cells: list[str]) -> float:
        stamp = cells[self._header.time]
        return self._calendar.seconds(
            stamp if self._date is None else f"{cells[self._date]} {stamp}"
        )

    def _holds_markers(self, column: int) -> bool:
        return bool(_MARKERS.match(self._titles[column]))

    def _take_words(
        self, cells: list[str], column: int, index: int, previous: dict[int, str]
    ) -> list[str]:
        """The cells without this column's words, which make a marker where they change."""
        cell = "" if cells[column].lower() in MISSING else cells[column]
        before, previous[column] = previous[column], cell
        if not cell or (column not in self._worded and is_number(cell)):
            return cells
        if column not in self._worded:
            self._worded.append(column)
        if cell != before and self._holds_markers(column):
            self.markers.append((index, cell))
        return [*cells[:column], "", *cells[column + 1 :]]

    def _misshapen(self, row: Row) -> InputError:
        hint = " Are its numbers grouped in thousands, or written with decimal commas?"
        return InputError(
            f"Line {row.line} of {self._path} has {len(row.cells)} cells, but the header has "
            f"{len(self._titles)}.{hint if len(row.cells) > len(self._titles) else ''}"
        )

    def _close(self) -> None:
        self.kept = [
            k
            for k, n in enumerate(self.columns)
            if n not in self._worded or not np.isnan(self.table[:, k + 1]).all()
        ]
        for marks, fate in ((True, "are read as markers"), (False, "are left out")):
            if names := [self._titles[n] for n in self._worded if self._holds_markers(n) == marks]:
                self.notes.append(f"The words in these columns {fate}: {listing(names)}.")
        if self._skipped:
            lines = listing(map(str, self._skipped))
            self.notes.append(f"These lines hold no samples and were left out: {lines}.")
