"""The run folder: its files, its version, and writing results into it. See docs/run-folder.md."""

import json
import platform
import shutil
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from rtmeg import __version__
from rtmeg.analyses.declaration import Saver
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.fif import claims, disk
from rtmeg.folder.config_file import load_config, save_config
from rtmeg.folder.warnings import Warnings
from rtmeg.sensors.array import SensorArray
from rtmeg.settings import as_stored
from rtmeg.stream import topics
from rtmeg.stream.block import Result
from rtmeg.text.tables import Table
from rtmeg.types import Json

FOLDER_VERSION = 1
ACQUIRED, CLEANED = "acquired_raw.fif", "clean_raw.fif"
ARRAY, CONFIG, EVENTS, SUMMARY = "array.json", "config.toml", topics.EVENTS.table, "run.json"


def is_run_folder(path: Path) -> bool:
    """Whether `path` is a run folder. One from a later release is refused."""
    if not (path / SUMMARY).is_file():
        return (path / ACQUIRED).is_file()
    stored = read_summary(path).get("folder_version", FOLDER_VERSION)
    if not isinstance(stored, int) or stored > FOLDER_VERSION:
        raise InputError(
            f"{path} has format version {stored}, and this rtmeg reads up to {FOLDER_VERSION}. "
            "Upgrade rtmeg."
        )
    return True


def read_summary(folder: Path) -> Json:
    """The content of `run.json`; empty if a crash has left none."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
    except (OSError, ValueError):
        return {}
    return summary if isinstance(summary, dict) else {}


def read_config(folder: Path) -> Config:
    """The settings that the run was made with, whatever the defaults have become since."""
    if not (is_run_folder(folder) and (folder / CONFIG).is_file()):
        raise InputError(
            f"{folder} is not a run folder: it lacks {SUMMARY} or its config. "
            "In a batch, each subfolder is one."
        )
    return as_stored(load_config(folder / CONFIG))


def read_array(folder: Path) -> SensorArray:
    return SensorArray.from_json(json.loads((folder / ARRAY).read_bytes()))


def write_summary(folder: Path, summary: Json) -> None:
    draft = folder / f".{SUMMARY}.new"
    draft.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    disk.replace(draft, folder / SUMMARY)


def check_unused(path: Path) -> None:
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(
            f"{path} exists and is not empty. Choose another --out; nothing is overwritten."
        )


def free_bytes(path: Path) -> int:
    path = path.absolute()
    return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free


def check_space(path: Path, bytes_per_second: float, seconds: float) -> None:
    needed, free = bytes_per_second * seconds + 1e6, free_bytes(path)
    if free < needed:
        raise InputError(
            f"The disk of {path} has {free / 1e6:.0f} MB free, but {seconds:g} s of recording need "
            f"{needed / 1e6:.0f} MB. Free some space or choose another --out."
        )


class RunFolder:
    """Creates the folder and writes everything in it but the recordings."""

    def __init__(self, path: Path, array: SensorArray, config: Config, facts: Json) -> None:
        self.path, self._array, self._config = path, array, config
        self.cleaned = array  # until the cleaning has described its output
        self._topics = {"event": ("", topics.EVENTS)} | config.topics()
        self._tables: dict[str, Table] = {}
        self._savers: dict[str, Saver | None] = {}
        self._warnings = Warnings()
        self._summary: Json = {
            "folder_version": FOLDER_VERSION,
            "state": "running",
            "started": _now(),
            "versions": {"rtmeg": __version__, "python": platform.python_version()}
            | {name: version(name) for name in ("numpy", "scipy", "numba", "mne")},
            "channels": len(array),
            "sfreq": array.sfreq,
            "frame": array.frame,
            **facts,
        }
        check_unused(path)
        try:
            path.mkdir(parents=True, exist_ok=True)
            # Exclusive, in case two runs were given the same folder at once.
            with (path / ARRAY).open("x", encoding="utf-8") as file:
                json.dump(array.to_json(), file)
            save_config(config, path / CONFIG)
            write_summary(path, self._summary)
            self._begin(topics.EVENTS)
            self.flush()
        except OSError as error:
            raise InputError(
                f"Cannot write to {path}: {error.strerror}. Choose another --out."
            ) from None
        self._claim = claims.Claim(path)

    def amend(self, facts: Json) -> None:
        """Change `run.json`. On a full disk the change waits for `close`."""
        self._summary |= facts
        with suppress(OSError):
            write_summary(self.path, self._summary)

    def reconfigure(self, **sections: object) -> None:
        """Store the config again, with these sections as they turned out to be."""
        self._config = self._config.model_copy(update=sections)
        save_config(self._config, self.path / CONFIG)

    def write(self, results: Iterable[Result]) -> None:
        for result in results:
            self._warnings.note(result)
            stage, topic = self._topics.get(result.topic, ("", None))
            if topic and topic.table:
                self._tabulate(topic, result)
            if stage and stage not in self._savers:
                self._savers[stage] = self._config.publishers()[stage].saver(
                    self.path, self.cleaned
                )
            if saver := self._savers.get(stage):
                saver.write(result)

    def _tabulate(self, topic: topics.Topic, result: Result) -> None:
        place = {"sample": result.sample, "time": result.sample / self._array.sfreq}
        for values in result.values.get("rows", [result.values]):
            row = place | values | {"flags": result.flags}
            if topic.name not in self._tables:
                self._begin(topic, [key for key in row if not isinstance(row[key], list | dict)])
            self._tables[topic.name].add(row)

    def _begin(self, topic: topics.Topic, keys: list[str] | None = None) -> None:
        self._tables[topic.name] = Table(self.path / topic.table, topic.order(keys))

    def flush(self) -> None:
        """Write the rows that wait. After an `OSError` they are tried again the next time."""
        for table in self._tables.values():
            table.flush()

    def close(self, state: str, totals: Json) -> list[str]:
        """Returns the warnings, which `run.json` holds too."""
        try:
            return self._finish(state, totals)
        finally:
            self._claim.release()
            claims.sweep(self.path)

    def _finish(self, state: str, totals: Json) -> list[str]:
        for _, topic in self._topics.values():
            if topic.table and not topic.occasional and topic.name not in self._tables:
                self._begin(topic)
        self.flush()
        for saver in filter(None, self._savers.values()):
            saver.close()
        rows = {table.path.name: table.rows for table in self._tables.values()}
        ending = {"state": state, "ended": _now(), **totals, "rows": rows}
        empty = [name for name, count in rows.items() if not count and name != EVENTS]
        warnings = list(self._warnings.lines(empty))
        write_summary(self.path, self._summary | ending | {"warnings": warnings})
        return warnings


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
