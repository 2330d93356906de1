"""Folders named for who and what, which count up, and finding the day's empty room among them."""

import os
import re
import time
from contextlib import suppress
from pathlib import Path

from rtmeg.config.runtime import DaySettings
from rtmeg.errors import InputError
from rtmeg.folder import run_folder
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Json

COVARIANCE = "noise-cov.fif"
SHORTEST_ROOM = 5.0  # seconds


def _labels(form: DaySettings) -> dict[str, str]:
    if form.empty_room:  # as BIDS names one
        return {"subject": "emptyroom", "visit": time.strftime("%Y%m%d"), "task": "noise"}
    return {"subject": form.subject, "visit": form.visit, "task": form.task}


def _stem(form: DaySettings) -> str:
    pairs = zip(("sub", "ses", "task"), _labels(form).values(), strict=True)
    return "".join(f"{key}-{label}_" for key, label in pairs if label) + "run-"


def is_named(form: DaySettings) -> bool:
    return any(_labels(form).values())


def _taken(root: Path, form: DaySettings) -> dict[int, Path]:
    """By number. Capitals make no difference, as on the disks that the data may be copied to."""
    pattern = re.compile(rf"{_stem(form)}(\d+)", re.IGNORECASE)
    with suppress(OSError):
        return {int(m[1]): path for path in root.iterdir() if (m := pattern.match(path.name))}
    return {}


def next_name(root: Path, form: DaySettings) -> str:
    return f"{_stem(form)}{max(_taken(root, form), default=0) + 1:02d}"


def claim(root: Path, form: DaySettings) -> Path:
    """Make the next folder. Two programs never get the same one."""
    try:
        root.mkdir(parents=True, exist_ok=True)
        while True:
            with suppress(FileExistsError):
                (folder := root / next_name(root, form)).mkdir()
                return folder
    except OSError as error:
        raise InputError(f"Cannot make a folder in {root}: {error.strerror}.") from None


def facts(form: DaySettings, name: str, folder: Path, room: Path | None) -> Json:
    """What `run.json` in `folder` says of who and what. `name` is that of the run's first part."""
    number = re.search(r"run-(\d+)$", name)
    link = None
    if room and not form.empty_room:
        link = room.as_posix()
        with suppress(ValueError):  # on another drive
            link = Path(os.path.relpath(room, folder)).as_posix()
    return _labels(form) | {
        "run": int(number[1]) if number else None,
        "notes": form.notes,
        "empty_room": form.empty_room,
        "room": link,
    }


def todays_room(root: Path, array: SensorArray) -> Path | None:
    """The latest whole empty room that was recorded today with these channels."""
    for _, folder in sorted(_taken(root, DaySettings(empty_room=True)).items(), reverse=True):
        with suppress(OSError, ValueError, KeyError, TypeError, InputError):
            summary, other = run_folder.read_summary(folder), run_folder.read_array(folder)
            long = summary["samples"] - summary["lost"] >= SHORTEST_ROOM * array.sfreq
            same = (other.names, other.sfreq) == (array.names, array.sfreq)
            if summary["state"] == "complete" and long and same:
                return folder
    return None
