"""The last average of each condition, as an `-ave.fif` file that is kept current."""

import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rtmeg.fif import disk
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Result

AVERAGES = "evoked-ave.fif"
PAUSE = 2.0  # the fewest seconds between two versions of the file
_SHARE = 0.01  # the most of its time that the process spends on them


class AverageSaver:
    """A thread writes, so that `write` never waits for the disk. Each version replaces the last whole."""

    def __init__(self, folder: Path, array: SensorArray, start: float) -> None:
        self._path, self._array, self._start = folder / AVERAGES, array, start
        self._latest: dict[str, Result] = {}
        self._bads = array.bads
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._writer: threading.Thread | None = None  # while there is news, and for a pause after
        self._news = False

    def write(self, result: Result) -> None:
        with self._lock:
            self._latest[result.values["condition"]] = result
            self._bads, self._news = tuple(result.values["bads"]), True
            if self._writer is None:
                self._writer = threading.Thread(target=self._follow, name="averages", daemon=True)
                self._writer.start()

    def close(self) -> None:
        self._closing.set()
        if writer := self._writer:
            writer.join()
        self._save()

    def _follow(self) -> None:
        import mne.evoked  # noqa: F401  (loading is not part of what a version costs)

        while True:
            with self._lock:
                if not self._news or self._closing.is_set():
                    self._writer = None
                    return
                self._news = False
            started = time.thread_time()
            with suppress(OSError):  # the tables raise the alarm, and `close` tries again
                self._save()
            self._closing.wait(max(PAUSE, (time.thread_time() - started) / _SHARE))

    def _save(self) -> None:
        import mne

        from rtmeg.sensors.info import info_from_array

        with self._lock:
            latest, bads = sorted(self._latest.items()), self._bads
        info = info_from_array(replace(self._array, bads=bads))
        start = round(self._start * self._array.sfreq) / self._array.sfreq
        averages = [
            mne.EvokedArray(result.data, info, start, name, result.values["count"], verbose="error")
            for name, result in latest
        ]
        draft = self._path.with_name(f".{AVERAGES}.new")
        try:
            mne.write_evokeds(draft, averages, overwrite=True, verbose="error")
            with draft.open("r+b") as file:
                disk.sync(file.fileno())
            disk.replace(draft, self._path)
        finally:
            draft.unlink(missing_ok=True)
