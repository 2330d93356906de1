"""The run folder: its files, its version, and writing results into it. See docs/run-folder.md."""

import json
import platform
import shutil
from collections.abc import Iterable
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from pkgutil import resolve_name
from typing import Protocol

from rtmeg import __version__
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.storage import claims, disk
from rtmeg.storage.config_file import save_config
from rtmeg.storage.tables import Table
from rtmeg.storage.warnings import Warnings
from rtmeg.stream.block import Result
from rtmeg.types import Json

FOLDER_VERSION = 1
ACQUIRED, CLEANED = "acquired_raw.fif", "clean_raw.fif"
ARRAY, CONFIG, EVENTS, SUMMARY = "array.json", "config.toml", "events.tsv", "run.json"

# By topic: the file, the config section that fills it, and its columns if no result ever comes.
TABLES = {
    "event": (EVENTS, "", "kind value length source"),
    "dipole": (
        "dipoles.tsv",
        "dipole",
        "x y z qx qy qz gof volume share flags "
        "chi2 dof conf_depth conf_long conf_trans conf_qlong conf_qtrans",
    ),
    "pair": ("dipole_pairs.tsv", "dipole", "rank x y z qx qy qz gof flags"),
    "synchrony": ("synchrony.tsv", "mvar", "s s_norm order stable flags"),
    "sources": ("sources.tsv", "imaging", "rank x y z value index flags"),
    "feedback": ("feedback.tsv", "feedback", "value withheld age flags"),
    "evoked": ("evoked.tsv", "evoked", "condition count rejected flags"),
}
_OCCASIONAL = {"pair"}  # tables that are written only if they have rows
# The columns that may stand before `flags` besides those above. Any other goes after it, so that
# no column ever moves. Where users name columns, list a later one after `flags` in `TABLES`.
_BEFORE_FLAGS = {
    "dipole": "",
    "synchrony": "",
    "sources": "lambda fit probability rhat",
    "evoked": "latency x y z qx qy qz gof volume",
}
# By topic: the `Saver` for results that go into other files, as module:class.
SAVERS = dict.fromkeys(("space", "sources"), "rtmeg.storage.estimates:EstimateSaver")
SAVERS["evoked"] = "rtmeg.storage.averages:AverageSaver"
CUSTOM = "stage."  # begins the topic of a user's stage


class Saver(Protocol):
    """Made with `(folder, cleaned array, config)` when its topic's first result comes."""

    def write(self, result: Result) -> None: ...

    def close(self) -> None: ...


def stage_of(topic: str) -> str:
    """The stage that publishes a topic."""
    return TABLES[topic][1] if topic in TABLES else topic


def column_order(topic: str, keys: Iterable[str]) -> list[str]:
    """A table's columns: those of its first release, then `flags`, then the later ones."""
    early, _, late = (TABLES[topic][2] if topic in TABLES else "").partition("flags")
    keys = [key for key in keys if key != "flags"]
    if topic in _BEFORE_FLAGS:
        known = f"sample time {early} {_BEFORE_FLAGS[topic]}".split()
        first = [key for key in keys if key in known]
    else:
        first = [key for key in keys if key not in late.split()]
    return [*first, "flags", *(key for key in keys if key not in first)]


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
        self._files = {topic: table[0] for topic, table in TABLES.items()}
        self._files |= {CUSTOM + stage.name: f"stage_{stage.name}.tsv" for stage in config.stage}
        self._tables: dict[str, Table] = {}
        self._savers: dict[str, Saver] = {}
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
            self._empty_table("event")
            self.flush()
        except OSError as error:
            raise InputError(
                f"Cannot write to {path}: {error.strerror}. Choose another --out."
            ) from None
        self._claim = claims.Claim(path)

    def write(self, results: Iterable[Result]) -> None:
        for result in results:
            self._warnings.note(result)
            if result.topic in self._files:
                self._tabulate(result)
            if saver := SAVERS.get(result.topic):
                if saver not in self._savers:
                    self._savers[saver] = resolve_name(saver)(self.path, self.cleaned, self._config)
                self._savers[saver].write(result)

    def _tabulate(self, result: Result) -> None:
        place = {"sample": result.sample, "time": result.sample / self._array.sfreq}
        for values in result.values.get("rows", [result.values]):
            row = place | values | {"flags": result.flags}
            if result.topic not in self._tables:
                keys = (key for key, value in row.items() if not isinstance(value, list | dict))
                columns = column_order(result.topic, keys)
                self._tables[result.topic] = Table(self.path / self._files[result.topic], columns)
            self._tables[result.topic].add(row)

    def _empty_table(self, topic: str) -> None:
        name, _, columns = TABLES[topic]
        self._tables[topic] = Table(self.path / name, ["sample", "time", *columns.split()])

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
        for topic, (_, section, _) in TABLES.items():
            if topic not in {*self._tables, *_OCCASIONAL} and getattr(self._config, section):
                self._empty_table(topic)
        self.flush()
        for saver in self._savers.values():
            saver.close()
        rows = {table.path.name: table.rows for table in self._tables.values()}
        ending = {"state": state, "ended": _now(), **totals, "rows": rows}
        empty = [name for name, count in rows.items() if not count and name != EVENTS]
        warnings = list(self._warnings.lines(empty))
        write_summary(self.path, self._summary | ending | {"warnings": warnings})
        return warnings


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
