"""Tells a folder that is being written from one that a crash has left.

Each writer locks an empty file of its own, and the system frees that lock however the writer ends.
The recordings are not locked themselves, since on Windows and its shares that would bar readers.
"""

import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

_PREFIX = ".writing-"


class Claim:
    """Holds until `release`. A disk that is full or has no locks does not stop the writer."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / f"{_PREFIX}{uuid.uuid4().hex[:8]}"
        self._file: BinaryIO | None = None
        with suppress(OSError):
            self._file = self._path.open("xb", buffering=0)
            _lock(self._file)

    def release(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
                self._path.unlink()


def is_claimed(folder: Path) -> bool:
    """Whether a living process writes to the folder, or to one within it."""
    return any(map(_is_held, folder.rglob(f"{_PREFIX}*")))


def sweep(folder: Path) -> None:
    """Remove the claims of writers that were killed."""
    for path in folder.glob(f"{_PREFIX}*"):
        if not _is_held(path):
            with suppress(OSError):
                path.unlink()


def _is_held(path: Path) -> bool:
    with suppress(OSError), path.open("rb", buffering=0) as file:
        try:
            _lock(file, probe=True)
        except (BlockingIOError, PermissionError):
            return True
    return False


def _lock(file: BinaryIO, probe: bool = False) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        if probe:  # closing frees it too, but not at once
            msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, (fcntl.LOCK_SH if probe else fcntl.LOCK_EX) | fcntl.LOCK_NB)
