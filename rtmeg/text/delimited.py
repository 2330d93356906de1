"""Delimited text as instruments and spreadsheets save it: the one place where it is split."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from rtmeg.errors import InputError
from rtmeg.text.decoding import Line, check_guess, read_lines
from rtmeg.text.numerals import Notation, is_number

MOST_ROWS = 20_000  # in a table of sensors, or above a log's header
_HEAD_BYTES = 4 << 20
_ANY_NOTATION = Notation()
_INVISIBLE = str.maketrans("\xa0\u202f\u2009−（）［］", "   -()[]", "\ufeff\u200b\x1a\0")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # as a terminal's capture holds them
_OPEN_QUOTE = re.compile(r'(^|[\t;,|])"[^"]*$')
_CELL_LINES = 10
_FIGURES = re.compile(r'[\d\s.,;|:eE+\-"/TZ]+')
_CLOCK = re.compile(r"[\dT:-]+:\d\d,\d+")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|#+$)")  # but not a spreadsheet's error value
_LENGTH = re.compile(r"\s*[(\[_ /](mm|cm|m)[)\]]?$", re.I)


class Row(NamedTuple):
    """`width` counts the empty cells at the end too, and `ended` says that a line end follows."""

    line: int
    cells: list[str]
    width: int = 0
    ended: bool = True
    guessed: bool = False

    def at(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.cells[0]))

    @property
    def keys(self) -> list[str]:
        """The cells as column names: in lower case, without punctuation or a unit of length."""
        return [re.sub(r"[\W_]", "", _LENGTH.sub("", cell[:200]).lower()) for cell in self.cells]

    def column(self, *names: str) -> int | None:
        """Where the first of these keys stands."""
        keys = self.keys
        return next((keys.index(name) for name in names if name in keys), None)

    def length_unit(self, column: int) -> str | None:
        match = _LENGTH.search(" " + self.at(column)[:200])
        return match[1].lower() if match else None

    def as_header(self) -> "Row":
        """Without the sign by which NumPy and others make a comment of it."""
        first = self.cells[0].lstrip("#% ")
        cells = self.cells[1:] if self.cells[0] and not first else [first, *self.cells[1:]]
        return self._replace(cells=cells or [""])


def numbers(
    row: Row, columns: Iterable[int], path: Path, notation: Notation = _ANY_NOTATION
) -> list[float]:
    """Cells as numbers, with a point or a comma as the decimal mark; NaN where none is given."""
    try:
        return [notation.value(row.at(column)) for column in columns]
    except ValueError as error:
        raise InputError(f"Line {row.line} of {path} has {error}.") from None


def read_rows(path: Path, what: str, small: bool = False) -> Iterator[Row]:
    """Trimmed cells of each line, without blank lines and trailing empty cells."""
    lines = read_lines(path, what, small)
    head: list[Line] = []
    size = 0
    for line in islice(lines, MOST_ROWS + 200):
        head.append(line)
        if (size := size + len(line.text)) > _HEAD_BYTES:
            break
    delimiter = _delimiter([line.text for line in head])
    for number, text, guessed in _records(chain(head, lines)):
        if not text.isascii() or "\x1a" in text or "\0" in text or "\x1b" in text:
            text = _COLOUR.sub("", text.translate(_INVISIBLE))
        cells = _split(text, delimiter)
        width = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells, width, text.endswith("\n"), guessed)


def _records(lines: Iterator[Line]) -> Iterator[Line]:
    """The lines, joined where a quoted cell runs over a few of them."""
    for line in lines:
        if line.text.count('"') % 2 == 0 or not _OPEN_QUOTE.search(line.text):
            yield line
            continue
        held = [line]
        for later in islice(lines, _CELL_LINES):
            held.append(later)
            if '"' in later.text:
                break
        if len(held) > 1 and held[-1].text.count('"') % 2 and not _OPEN_QUOTE.search(held[-1].text):
            text = "".join(part.text.replace("\n", " ") for part in held[:-1]) + held[-1].text
            held = [Line(line.number, text, any(part.guessed for part in held))]
        yield from held


def read_table(
    path: Path, what: str, is_header: Callable[[Row], object]
) -> tuple[Row | None, list[Row]]:
    """A small table's header, and the rows under it without comments and repeats of what heads it.

    If no row is a header, all are returned.
    """
    rows = list(islice(read_rows(path, what, small=True), MOST_ROWS + 1))
    if len(rows) > MOST_ROWS:
        raise InputError(f"The {what} {path} has over {MOST_ROWS} rows. Is it the right file?")
    start = next((n + 1 for n, row in enumerate(rows) if is_header(row.as_header())), 0)
    header = rows[start - 1].as_header() if start else None
    above = {tuple(row.cells) for row in rows[:start]}
    body = [row for row in rows[start:] if not row.is_comment and tuple(row.cells) not in above]
    for row in body:
        if row.guessed and len(row.cells) > 1:
            check_guess(row.line, " ".join(row.cells), path, what)
    if header and (
        other := next((r for r in body if is_header(r) and r.keys != header.keys), None)
    ):
        raise InputError(f"Line {other.line} of the {what} {path} starts a table of other columns.")
    return header, [row for row in body if not (header and row.keys == header.keys)]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a cell of absurd length
            cells = line.split(delimiter)
    else:
        cells = line.split(delimiter)
    if delimiter == " " and ("(" in line or "[" in line):
        return _with_brackets(cells)
    return [cell.strip() for cell in cells]


def _with_brackets(words: list[str]) -> list[str]:
    """Between blanks, "B1 (pT)" and "LJ [Y]" are one cell each, unless the row holds only units."""
    if all(word.startswith(("(", "[", "#")) for word in words):
        return words
    cells: list[list[str]] = []
    for word in words:
        if cells and word.startswith(("(", "[")):
            cells[-1].append(word)
        else:
            cells.append([word])
    return [" ".join(cell) for cell in cells]


def _delimiter(lines: list[str]) -> str:
    """The first that splits most of the last lines, which lie below any preamble.

    Commas come late, since they may be decimal.
    """
    lines = [line for line in lines if line.strip(' \t\n;,"') and not _COMMENT.match(line)][-200:]
    figures = [line for line in lines if _FIGURES.fullmatch(line)]
    lines = (figures if len(figures) > 2 else lines)[-30:]
    for delimiter in "\t;|, ":
        split = [line for line in lines if delimiter in line and len(_split(line, delimiter)) > 1]
        most = len(split) >= len(lines) / 2 or (len(lines) > 1 and split[-2:] == lines[-2:])
        if split and most and not (delimiter == "," and any(map(_commas_are_decimal, split[-3:]))):
            return delimiter
    return "\t"


def _commas_are_decimal(line: str) -> bool:
    """As in "0,5 1,5", where blanks part the cells."""
    words = [word.strip('"').translate(_INVISIBLE) for word in re.split("[ \t]+", line.strip())]
    marked = [word for word in words if "," in word]
    whole = all(word[-1] != "," and (is_number(word) or _CLOCK.fullmatch(word)) for word in marked)
    return whole and len(words) > 1 and any(map(is_number, words))
