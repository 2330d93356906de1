"""Reading a run's tables for the report. A table that is missing has no rows."""

from collections import Counter
from pathlib import Path

from rtmeg.text.tables import read_rows

Rows = list[dict[str, str]]


def every(path: Path) -> Rows:
    return read_rows(path) if path.exists() else []


def strongest(path: Path) -> Rows:
    """One row for each window: where it has several, that of rank 1."""
    return [row for row in every(path) if row.get("rank", "1") == "1"]


def count_flags(path: Path) -> Counter[int]:
    """How many windows have each sum of flags. The table is never held whole."""
    if not path.exists():
        return Counter()
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        # A cell holds no tab, and a line without its end was cut short.
        lines = (line[:-1].replace("\0", "").split("\t") for line in file if line.endswith("\n"))
        names = next(lines, [])
        rows = (dict(zip(names, cells, strict=False)) for cells in lines if cells != [""])
        return Counter(int(row.get("flags") or 0) for row in rows if row.get("rank", "1") == "1")
