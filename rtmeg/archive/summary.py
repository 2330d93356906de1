"""The table that compares a batch's runs."""

from collections.abc import Mapping
from math import nan
from pathlib import Path

import numpy as np

from rtmeg.archive.tasks import Outcome, Task
from rtmeg.storage import run_folder
from rtmeg.storage.tables import Table, read_events, read_rows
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
)


def write_summary(outcomes: Mapping[Task, Outcome], out: Path) -> Path:
    (out / SUMMARY).unlink(missing_ok=True)
    table = Table(out / SUMMARY, _COLUMNS.split())
    for task, outcome in outcomes.items():
        failed = outcome.state == "failed"
        row: Json = {"recording": str(task.recording), "config": str(task.config or "")}
        row |= {"state": "failed" if failed else "complete", "problem": outcome.problem}
        row["folder"] = task.folder.relative_to(out.absolute()).as_posix()
        table.add(row if failed else row | _figures(task.folder))
    table.flush()
    return table.path


def _figures(folder: Path) -> Json:
    summary = run_folder.read_summary(folder)
    if not summary:  # on a worker's own disk
        return {"state": "failed", "problem": f"{folder} is not visible from here."}
    bads = {event.value for event in read_events(folder / run_folder.EVENTS) if event.kind == "bad"}
    figures = {key: summary.get(key) for key in ("gaps", "shielding")}
    figures["problem"] = " ".join(summary.get("warnings", ()))
    figures["seconds"] = summary["samples"] / summary["sfreq"]
    figures["bads"] = len(bads.union(run_folder.read_array(folder).bads))
    for name, columns in _MEDIANS.items():
        rows = read_rows(folder / name) if (folder / name).exists() else []
        for column in columns:
            values = [float(row[column]) for row in rows if row["flags"] == "0"]
            figures[column] = float(np.median(values)) if values else nan
    return figures
