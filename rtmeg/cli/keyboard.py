"""Commands typed into the terminal of `rtmeg run --preview`."""

import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from rtmeg.transport.messages import Command

HELP = (
    "Nothing is saved yet. Type, then press Enter: record [SECONDS BACK], stop, next, subject X, "
    "visit X, task X, notes TEXT, empty_room, marker TEXT or quit."
)
# As on the window's buttons, "stop" ends only the run.
_WORDS = {"stop": "end_run", "next": "next_run", "quit": "stop"}
_NUMERIC = ("record", "baseline")


def understood(line: str) -> Command | None:
    if not (words := line.strip().split(maxsplit=1)):
        return None
    word, text = words[0].lower(), "".join(words[1:])
    if word in _NUMERIC:
        with suppress(ValueError):
            return Command(word, float(text.removesuffix("s").replace(",", ".")))
    return Command(_WORDS.get(word, word), text or ("yes" if word == "empty_room" else ""))


def listen(obey: Callable[[Command], None]) -> None:
    """Read lines on a thread, until the input ends. That ends nothing else."""
    if sys.platform == "win32":
        if not os.isatty(0):  # waiting on a pipe would hang the loading of libraries
            return
        os.system("")  # makes an old console obey escape sequences
    else:  # in the background, reading would otherwise suspend the whole run
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    threading.Thread(target=_read, args=(obey,), daemon=True).start()


def _read(obey: Callable[[Command], None]) -> None:
    rest, encoding = b"", os.device_encoding(0) or "utf-8"
    with suppress(OSError):
        while more := os.read(0, 4096):
            *lines, rest = (rest + more).split(b"\n")
            for line in lines:
                if command := understood(line.decode(encoding, "replace")):
                    obey(command)
