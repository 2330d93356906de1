"""A file that is kept current from a thread, so that whoever has news never waits for the disk."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from rtmeg.fif import disk

PAUSE = 2.0  # the fewest seconds between two versions of the file
_SHARE = 0.01  # the most of its time that the process spends on them


class CurrentFile:
    """`write` makes a version at the path that it is given, and that replaces the last whole."""

    def __init__(self, path: Path, write: Callable[[Path], None]) -> None:
        self._path, self._write = path, write
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._writer: threading.Thread | None = None  # while there is news, and for a pause after
        self._news = self._loaded = False

    def outdate(self) -> None:
        with self._lock:
            self._news = True
            if self._writer is None:
                self._writer = threading.Thread(target=self._follow, daemon=True)
                self._writer.start()

    def close(self) -> None:
        self._closing.set()
        if writer := self._writer:
            writer.join()
        self._save()

    def _follow(self) -> None:
        while True:
            with self._lock:
                if not self._news or self._closing.is_set():
                    self._writer = None
                    return
                self._news = False
            started = time.thread_time()
            with suppress(OSError):  # the tables raise the alarm, and `close` tries again
                self._save()
            # The first version also loads libraries, which the next will not.
            cost, self._loaded = (time.thread_time() - started) * self._loaded, True
            self._closing.wait(max(PAUSE, cost / _SHARE))

    def _save(self) -> None:
        draft = self._path.with_name(f".{self._path.name}.new")
        try:
            self._write(draft)
            with draft.open("r+b") as file:
                disk.sync(file.fileno())
            disk.replace(draft, self._path)
        finally:
            draft.unlink(missing_ok=True)
