"""The table that compares a batch's runs."""

from collections.abc import Collection, Iterator, Mapping
from math import nan
from pathlib import Path

import numpy as np

from rtmeg.archive import identity
from rtmeg.archive.folders import GIVEN, finished_runs, place
from rtmeg.archive.tasks import Outcome, Task
from rtmeg.errors import InputError
from rtmeg.fif import disk
from rtmeg.folder import run_folder
from rtmeg.text.tables import Table, read_events, read_rows
from rtmeg.types import Json

SUMMARY = "summary.tsv"
# Each is the median of a table's column over its unflagged rows.
_MEDIANS = {
    "dipoles.tsv": ("gof", "volume"),
    "synchrony.tsv": ("s", "s_norm"),
    "feedback.tsv": ("value",),
}
_COLUMNS = (
    "recording config state seconds gaps bads shielding gof volume s s_norm value folder problem"
    " version"
)


def write_summary(outcomes: Mapping[Task, Outcome], out: Path) -> Path:
    """A row for each of these tasks, after those of what earlier commands left in `out`."""
    draft = out / f".{SUMMARY}.new"
    draft.unlink(missing_ok=True)
    table = Table(draft, _COLUMNS.split())
    for row in _earlier_rows(outcomes.keys(), out.absolute()):
        table.add(row)
    for task, outcome in outcomes.items():
        failed = outcome.state == "failed"
        row = {"recording": str(task.recording), "config": str(task.config or "")}
        row |= {"state": "failed" if failed else "complete", "problem": outcome.problem}
        row["folder"] = task.folder.relative_to(out.absolute()).as_posix()
        table.add(row if failed else row | _figures(task.folder))
    table.flush()
    disk.replace(draft, out / SUMMARY)
    return out / SUMMARY


def _earlier_rows(tasks: Collection[Task], out: Path) -> Iterator[Json]:
    """Finished runs speak for themselves. Only failures are known from the last table alone."""
    last = read_rows(out / SUMMARY) if (out / SUMMARY).exists() else []
    configs = {row.get("folder"): row.get("config", "") for row in last}
    runs = {
        f: r for group in (out, *sorted(out.glob("*/"))) for f, r in finished_runs(group).items()
    }
    current = {task.folder for task in tasks}
    for folder in (folder for folder in runs if folder not in current):
        name = folder.relative_to(out).as_posix()
        given = run_folder.read_summary(folder).get(GIVEN, {"config": configs.get(name, "")})
        row = {"recording": str(runs[folder]), "config": given["config"], "folder": name}
        try:
            why = identity.outdated(folder)
            figures = {} if why else _figures(folder)
        except (InputError, OSError, ValueError, KeyError) as error:
            why = str(error)
        yield row | (
            {"state": "outdated", "problem": why} if why else {"state": "complete"} | figures
        )
    listed = {(place(r), f.parent) for f, r in runs.items()}
    listed |= {(place(task.recording), task.folder.parent) for task in tasks}
    for old in last:
        recording, group = Path(old.get("recording", "")), (out / old.get("folder", "")).parent
        if (
            old.get("state") == "failed"
            and recording.exists()
            and (place(recording), group) not in listed
        ):
            yield dict(old)


def _figures(folder: Path) -> Json:
    summary = run_folder.read_summary(folder)
    if not summary:  # on a worker's own disk
        return {"state": "failed", "problem": f"{folder} is not visible from here."}
    bads = {event.value for event in read_events(folder / run_folder.EVENTS) if event.kind == "bad"}
    figures = {key: summary.get(key) for key in ("gaps", "shielding")}
    figures["problem"] = " ".join(summary.get("warnings", ()))
    figures["version"] = summary.get("versions", {}).get("rtmeg")
    figures["seconds"] = summary["samples"] / summary["sfreq"]
    figures["bads"] = len(bads.union(run_folder.read_array(folder).bads))
    for name, columns in _MEDIANS.items():
        rows = read_rows(folder / name) if (folder / name).exists() else []
        for column in columns:
            values = [float(row[column]) for row in rows if row["flags"] == "0"]
            figures[column] = float(np.median(values)) if values else nan
    return figures
