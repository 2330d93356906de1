"""Tab-separated result tables, appended as results come."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from rtmeg.stream.block import Event
from rtmeg.types import Json

_LARGEST_BACKLOG = 32 << 20
_ESCAPES = {"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r", "\0": "\\0"}
# The bytes of a file's name that are not UTF-8, as Python holds them.
_ESCAPES |= {chr(code): f"\\x{code & 0xFF:02x}" for code in range(0xDC80, 0xDD00)}
_TRANSLATION = str.maketrans(_ESCAPES)
_UNESCAPES = {escaped: plain for plain, escaped in _ESCAPES.items()}
_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")


def cell(value: Any) -> str:
    """A value as one cell. Text stays on its line, and a spreadsheet cannot take it for a formula."""
    if not isinstance(value, str):
        return "nan" if value is None else str(int(value) if isinstance(value, int) else value)
    text = value.translate(_TRANSLATION)
    if text.lstrip().startswith(("=", "+", "-", "@", "'")) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def text_of(stored: str) -> str:
    """The text that `cell` was given, from a cell that a CSV reader has unquoted."""
    return re.sub(
        r"\\(x[89a-f][0-9a-f]|.)", lambda m: _UNESCAPES.get(m[0], m[0]), stored.removeprefix("'")
    )


class Table:
    """Rows wait in memory until `flush`, and keep waiting if the disk refuses them."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self.path, self.columns = path, list(columns)
        self.rows = 0
        self._backlog = bytearray()
        self._add(self.columns)

    def add(self, row: Json) -> None:
        if len(self._backlog) < _LARGEST_BACKLOG:
            self._add(row.get(column) for column in self.columns)
            self.rows += 1

    def _add(self, values: Iterable[Any]) -> None:
        self._backlog += ("\t".join(map(cell, values)) + "\n").encode(errors="replace")

    def flush(self) -> None:
        if self._backlog:
            with self.path.open("ab", buffering=0) as file:
                while self._backlog:
                    del self._backlog[: file.write(self._backlog)]


def read_rows(path: Path) -> list[dict[str, str]]:
    """A table's whole rows, as text. A last line that was cut short is left out."""
    lines = path.read_text(encoding="utf-8-sig", errors="replace").replace("\0", "").split("\n")
    rows = csv.DictReader(lines[:-1], delimiter="\t", restval="")
    return [{text_of(key): text_of(value) for key, value in row.items() if key} for row in rows]


def read_events(path: Path) -> list[Event]:
    return [
        Event(int(row["sample"]), row["kind"], row["value"], int(row["length"]), row["source"])
        for row in read_rows(path)
    ]
