"""How commands print: users' text made harmless, and signs of life during slow work."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rtmeg.anatomy.progress import progress_shown

_TICK_SECONDS = 3.0


def printable(text: str) -> str:
    """Text without control characters, which a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def say(*lines: str, error: bool = False) -> None:
    for line in lines:
        print(printable(line), file=sys.stderr if error else sys.stdout)


@contextmanager
def waits_shown() -> Iterator[None]:
    """Within this, the terminal hears of kernels that compile and head models that are built.

    Some kernels compile on import, so a command enters this before it imports its work.
    """
    from numba.core import event

    class Compiling(event.Listener):
        def __init__(self) -> None:
            self._began: float | None = None
            self._said = 0.0

        def on_start(self, _: Any) -> None:
            """Numba calls this only for what it does not find in its cache."""
            now = time.monotonic()
            if self._began is None:
                self._began = self._said = now
                say("Compiling numerical code. This is done once, and can take 20 s or more.")
            elif now >= self._said + _TICK_SECONDS:
                self._said = now
                say(f"  still compiling after {now - self._began:.0f} s")

        def on_end(self, _: Any) -> None: ...

    with progress_shown(), event.install_listener("numba:compile", Compiling()):
        yield
