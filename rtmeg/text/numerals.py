"""Numbers as people write them: with either decimal mark, and perhaps grouped in thousands."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

MISSING = ("", "n/a", "na", "#n/a", "null", "none", "-", "--", "–", "—")
_PLAIN = re.compile(
    r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|[+-]?(inf|infinity|nan)", re.I | re.A
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'’ ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?", re.A)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.A)


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


@dataclass(frozen=True)
class Notation:
    """What a table shows of its way with numbers, which decides what "1,506" means.

    `decimal` and `grouping` hold the marks that were seen in each role beyond doubt.
    """

    decimal: frozenset[str] = frozenset()
    grouping: frozenset[str] = frozenset()

    @classmethod
    def of(cls, cells: Iterable[str]) -> Self:
        decimal, grouping = set(), set()
        for cell in cells:
            if _EITHER.fullmatch(cell):
                continue
            if grouped := _GROUPED.fullmatch(cell):
                grouping.add(grouped[1])
                decimal |= {".", ","} & set(cell) - {grouped[1]}
            elif _PLAIN.fullmatch(cell):
                decimal |= {".", ","} & set(cell)
        return cls(frozenset(decimal), frozenset(grouping))

    def value(self, cell: str) -> float:
        """NaN for a missing value. A ValueError's text completes "Line 3 has ..."."""
        if either := _EITHER.fullmatch(cell):
            mark = either[1]
            if mark in self.grouping - self.decimal:
                return float(cell.replace(mark, ""))
            if self.decimal and mark not in self.decimal:
                raise ValueError(
                    f'"{cell}" among numbers with another decimal mark, so it may be grouped in '
                    "thousands. Save the numbers without grouping"
                )
        if _PLAIN.fullmatch(cell):
            return float(cell.replace(",", "."))
        if grouped := _GROUPED.fullmatch(cell):
            return float(cell.replace(grouped[1], "").replace(",", "."))
        if cell.lower() in MISSING:
            return float("nan")
        raise ValueError(f'"{cell[:40]}" where a number belongs')

    def values(self, cells: Sequence[str]) -> list[float]:
        """The `value` of each cell, quickly where all are plain."""
        joined = "\n".join(cells)
        if "," in self.decimal:
            plain = "." not in joined and "," not in self.grouping
        else:
            plain = "," not in joined and "." not in self.grouping
        if plain and "_" not in joined:
            try:
                return list(map(float, joined.replace(",", ".").split("\n")))
            except ValueError:
                pass
        return [self.value(cell) for cell in cells]


def is_doubtful(cell: str) -> bool:
    """Whether its comma could mark decimals or thousands."""
    return "," in cell and bool(_EITHER.fullmatch(cell))


def counts_hundreds(cells: Sequence[str]) -> bool:
    """Whether a column has whole numbers of three digits, and nothing that is surely a decimal."""
    hundreds = any(len(digits := cell.lstrip("+-")) == 3 and digits.isdigit() for cell in cells)
    return hundreds and not Notation.of(cells).decimal


def check_ungrouped(cell: str) -> None:
    """In a column that `counts_hundreds`, "1.020" is more likely 1020 than a decimal."""
    if not cell.isdigit() and _EITHER.fullmatch(cell):
        raise ValueError(
            f'"{cell}" among whole numbers, so it may be grouped in thousands. '
            "Save the numbers without grouping"
        )


def is_cut(cell: str, earlier: Sequence[str]) -> bool | None:
    """Whether a number stops short of the form of those above it; None if their forms vary too much."""
    fractions = any("." in other or "," in other for other in earlier)

    def form(text: str) -> str:
        digits = re.sub(r"\d", "0", text.lstrip("+-")).replace("-", "+")
        return re.sub("^0+", "0", digits) if fractions else digits

    forms, own = {form(other) for other in earlier if other}, form(cell)
    if not any(other != own and other.startswith(own) for other in forms):
        return False
    return None if own in forms else True
