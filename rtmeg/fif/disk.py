"""File operations that need care on Windows or macOS."""

import os
import sys
import time
from pathlib import Path

_TRIES, _PAUSE = 40, 0.05


def sync(descriptor: int) -> None:
    """Return once the file is on the disk. On macOS, `fsync` leaves it in the drive's cache."""
    if sys.platform != "win32":
        import fcntl

        if full := getattr(fcntl, "F_FULLFSYNC", None):
            try:
                fcntl.fcntl(descriptor, full)
                return
            except OSError:
                pass  # not every file system has it
    os.fsync(descriptor)


def replace(source: Path, target: Path) -> None:
    """Rename over `target`. Windows refuses that while anyone has either open, so it tries for 2 s."""
    for remaining in reversed(range(_TRIES)):
        try:
            source.replace(target)
            return
        except PermissionError:
            if not remaining:
                raise
            time.sleep(_PAUSE)
