"""Arrays that are slow to make, kept on disk under a digest of all that they depend on.

Processes that want the same arrays make them once, and share their memory by mapping the files.
"""

import hashlib
import os
import shutil
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import numpy as np

from rtmeg import __version__
from rtmeg.anatomy import progress
from rtmeg.types import Matrix

Arrays = Sequence[Matrix]
_LAYOUT = 1  # raise it when the same inputs should give other arrays
_MOST_BYTES = 2 << 30
_POLL = 0.2  # s


def cache_folder() -> Path:
    chosen = os.environ.get("RTMEG_CACHE_DIR") or os.environ.get("RTMEG_STATE_DIR")
    return Path(chosen or Path.home() / ".cache" / "rtmeg") / "heads"


def digest(*inputs: object) -> str:
    """Of arrays, of files by their content, and of anything else by its `repr`."""
    total = hashlib.sha256(f"{__version__} {_LAYOUT}".encode())
    for item in inputs:
        if isinstance(item, Path):
            with item.open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
        elif isinstance(item, np.ndarray):
            total.update(f"{item.shape}{item.dtype}".encode() + item.tobytes())
        else:
            total.update(f"{item!r},".encode())
    return total.hexdigest()[:32]


def cached(name: str, key: str, make: Callable[[], Arrays]) -> Arrays:
    """What `make` gives, read-only. A cache that is damaged or cannot be written only costs time."""
    entry = cache_folder() / f"{name}-{key}"
    if found := _load(entry):
        return found
    with _alone(entry.with_suffix(".lock")):
        if found := _load(entry):
            return found
        made = [np.ascontiguousarray(array) for array in make()]
        _store(entry, made)
    for array in made:
        array.flags.writeable = False
    return _load(entry) or made


def _load(entry: Path) -> Arrays:
    try:
        count = int((entry / "count").read_text(encoding="ascii"))
        found = [np.asarray(np.load(entry / f"{n}.npy", mmap_mode="r")) for n in range(count)]
    except (OSError, ValueError, EOFError):
        return []
    with suppress(OSError):
        os.utime(entry)
    return found


def _store(entry: Path, arrays: Arrays) -> None:
    """The count comes last, so that an entry cut short is none."""
    shutil.rmtree(entry, ignore_errors=True)
    try:
        _make_room(entry.parent, sum(array.nbytes for array in arrays))
        entry.mkdir()
        for number, array in enumerate(arrays):
            with (entry / f"{number}.npy").open("wb") as file:
                np.save(file, array)
                file.flush()
                os.fsync(file.fileno())
        (entry / "count").write_text(str(len(arrays)), encoding="ascii")
    except OSError:
        shutil.rmtree(entry, ignore_errors=True)


def _make_room(folder: Path, needed: int) -> None:
    """Remove the entries that were used longest ago."""
    entries = [path.parent for path in folder.glob("*/count")]
    for entry in sorted(entries, key=lambda path: -path.stat().st_mtime):
        needed += sum(path.stat().st_size for path in entry.iterdir())
        if needed > _MOST_BYTES:
            shutil.rmtree(entry, ignore_errors=True)


@contextmanager
def _alone(path: Path) -> Iterator[None]:
    """SQLite's lock works on every system, and is freed however its holder ends."""
    with ExitStack() as stack:
        with suppress(OSError, sqlite3.Error):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(closing(sqlite3.connect(path, _POLL, isolation_level=None)))
            while not _take(lock):
                progress.report("Head model: waiting for the process that builds it.")
        yield


def _take(lock: sqlite3.Connection) -> bool:
    try:
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        return False
    return True
