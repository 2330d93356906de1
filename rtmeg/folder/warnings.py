"""What a user should hear at the end of a run that otherwise looks like a success."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from math import isfinite

from rtmeg.stream.block import Flag, Result, flag_words

_MOST_FAULTS = 5
_NUMBERS = re.compile(r"\b[\d.]+")
_EVOKED_HINT = " No epoch was accepted; rtmeg inspect lists the triggers and markers."
# Every run loses epochs to its edges and its warm-up. Gaps are counted in their own right.
_HEALTHY = ("samples are missing, or lie beyond the stream", flag_words(Flag.WARMUP))
_HINT = " The stream may be shorter than a window and its baseline."


class Warnings:
    def __init__(self) -> None:
        self._faults: dict[str, None] = {}
        self._cautions: dict[str, str] = {}  # the first of those that differ only in figures
        self._rejections: Counter[str] = Counter()
        self._shown: bool | None = None  # whether a protocol gave any feedback

    def note(self, result: Result) -> None:
        values = result.values
        if result.topic == "feedback" and "level" in values:
            self._shown = self._shown or (values["level"] is not None and isfinite(values["level"]))
        elif result.topic == "event" and values["kind"] == "rejected":
            self._rejections[values["value"].rpartition(": ")[2]] += 1
        elif result.topic == "event" and values["kind"] == "warning":
            self._cautions.setdefault(_NUMBERS.sub("", values["value"]), values["value"])
        elif (
            result.topic == "event"
            and values["kind"] == "fault"
            and len(self._faults) < _MOST_FAULTS
        ):
            self._faults[values["value"]] = None

    def lines(self, empty_tables: Iterable[str]) -> Iterator[str]:
        yield from self._faults
        yield from self._cautions.values()
        empty_tables = list(empty_tables)
        for name in empty_tables:
            yield f"{name} has no rows.{_EVOKED_HINT if name == 'evoked.tsv' else _HINT}"
        rejections = self._rejections.copy()
        for reason in () if "evoked.tsv" in empty_tables else _HEALTHY:
            del rejections[reason]
        for reason, _ in rejections.most_common(1):
            epochs = "1 epoch was" if (n := rejections.total()) == 1 else f"{n} epochs were"
            yield f"{epochs} left out, most often for: {reason}."
        if self._shown is False:
            yield "No feedback was given: training was not reached, or every value was withheld."
