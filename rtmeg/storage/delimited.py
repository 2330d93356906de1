"""Delimited text as instruments and spreadsheets save it: the one place where it is split."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from rtmeg.errors import InputError
from rtmeg.limits import MAX_LINE_BYTES
from rtmeg.storage.text import encoding_of, existing

_SAMPLE_LINES = 200
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]?(inf|nan)", re.I | re.A)
_MISSING = ("", "n/a", "na", "#n/a", "null")
_INVISIBLE = str.maketrans({"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "−": "-"})


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def numbers(row: Row, columns: Iterable[int], path: Path) -> list[float]:
    """Cells as numbers, with a point or a comma as the decimal mark; NaN where none is given."""
    values = []
    for column in columns:
        cell = row.cells[column] if column < len(row.cells) else ""
        if not is_number(cell) and cell.lower() not in _MISSING:
            raise InputError(f'Line {row.line} of {path} has "{cell[:40]}" where a number belongs.')
        values.append(float(cell.replace(",", ".")) if is_number(cell) else float("nan"))
    return values


def read_rows(path: Path, what: str) -> Iterator[Row]:
    """Trimmed cells of each line, without blank lines and trailing empty cells."""
    lines = _lines(existing(path, what), what)
    head = list(islice(lines, _SAMPLE_LINES))
    delimiter = _delimiter([text for _, text in head])
    for number, text in chain(head, lines):
        cells = _split(text, delimiter)
        if cells:
            yield Row(number, cells)


def _lines(path: Path, what: str) -> Iterator[tuple[int, str]]:
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(4))
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_BYTES + 1), ""), 1):
            if len(line) > MAX_LINE_BYTES:
                raise InputError(
                    f"Line {number} of the {what} {path} is over 1 MiB long. Is it text?"
                )
            if "\ufffd" in line or "\0" in line.rstrip("\0"):
                raise InputError(
                    f"Line {number} of the {what} {path} is not UTF-8 text, and its code page cannot "
                    "be known. Save it as UTF-8."
                )
            yield (
                number,
                (line if line.isascii() and "\x1a" not in line else line.translate(_INVISIBLE)),
            )


def _split(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\n\0")
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(lines: list[str]) -> str:
    """The first that gives many lines the same count of cells. Commas come late: they may be decimal."""
    lines = [line for line in lines if line.strip()]
    for delimiter in "\t;|, ":
        split = [_split(line, delimiter) for line in lines]
        widths = Counter(len(cells) for cells in split if len(cells) > 1)
        last = split[-1] if split else []
        # In "0,5 1,5" the commas are decimal marks between blanks.
        decimal = delimiter == "," and any(
            len(parts) > 1 and all(map(is_number, parts)) for parts in map(str.split, last)
        )
        if widths and widths.total() >= 0.5 * len(lines) and not decimal:
            return delimiter
    return "\t"
