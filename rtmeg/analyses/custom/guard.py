"""Calling users' code, so that what it raises costs only its own result."""

from collections.abc import Callable
from typing import Any, TypeVar

from rtmeg.stream.block import Event, Result

Value = TypeVar("Value")
_MOST_REPORTS = 20


def as_number(value: Any, owner: str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        kind = f"{type(value).__name__}{getattr(value, 'shape', '')}"
        raise TypeError(f"{owner} must give one number, not a {kind}") from None


class Guard:
    """Each distinct exception becomes one fault event."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._seen: set[str] = set()
        self._events: list[Result] = []

    def call(self, sample: int, function: Callable[..., Value], *arguments: Any) -> Value | None:
        try:
            return function(*arguments)
        except (Exception, SystemExit) as error:
            text = f"{self._source} raised {type(error).__name__}: {error}"[:500]
            if text not in self._seen and len(self._seen) < _MOST_REPORTS:
                self._seen.add(text)
                self._events.append(Result.of_event(Event(sample, "fault", text, 0, self._source)))
            return None

    def take_events(self) -> list[Result]:
        events, self._events = self._events, []
        return events
