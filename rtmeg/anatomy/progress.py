"""How slow work tells whoever started it where it is."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import lru_cache

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextmanager
def reported_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Within this, `listener` hears sentences, often the same again. It may raise to end the work."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def progress_shown() -> AbstractContextManager[None]:
    """For a command: each sentence that differs from the last goes to the terminal."""
    return reported_to(lru_cache(1)(lambda sentence: print(sentence, file=sys.stderr)))


def report(sentence: str) -> None:
    if listener := _listener.get():
        listener(sentence)
