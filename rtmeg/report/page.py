"""Puts the report together. All text passes through `_table` or `_text`, which escape it."""

from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

import numpy as np

from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.report import plots
from rtmeg.report.spectra import SECONDS, measure_spectra
from rtmeg.storage import run_folder
from rtmeg.storage.config_file import load_config
from rtmeg.storage.models import reading
from rtmeg.storage.tables import read_events, read_rows
from rtmeg.stream.block import Event
from rtmeg.types import Json

REPORT = "report.html"
_MOST_ROWS = 500
_STYLE = """
body { font: 15px/1.45 sans-serif; max-width: 920px; margin: 2em auto; padding: 0 1em; color: #222 }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em } img { max-width: 100% }
td, th { padding: 2px 18px 2px 0; text-align: left; vertical-align: top; overflow-wrap: anywhere }
"""
_EVENTS = {
    "Gaps": ("gap", "seam", "loss", "dropout"),
    "Faults and skips": ("fault", "skip"),
    "Markers and blocks": ("marker", "block", "baseline"),
}


def write_report(folder: Path) -> Path:
    if not (run_folder.is_run_folder(folder) and (folder / run_folder.CONFIG).is_file()):
        raise InputError(
            f"{folder} is not a run folder: it lacks {run_folder.SUMMARY} or its config. "
            "In a batch, each subfolder is one."
        )
    with reading(folder, "run folder"):
        body = "\n".join(_sections(folder))
    title = escape(f"rtmeg: {folder.absolute().name}")
    head = f'<meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>'
    page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body><h1>{title}</h1>\n{body}</body></html>'
    (folder / REPORT).write_text(page, encoding="utf-8")
    return folder / REPORT


def _sections(folder: Path) -> Iterator[str]:
    summary, config = run_folder.read_summary(folder), load_config(folder / run_folder.CONFIG)
    events, sfreq = read_events(folder / run_folder.EVENTS), summary["sfreq"]
    yield _table((), _facts(summary))
    yield "<h2>Spectra and shielding</h2>"
    yield from _spectra(folder, summary, config)
    yield "<h2>Bad channels</h2>"
    listed = [
        Event(0, "bad", name, 0, "from the start") for name in run_folder.read_array(folder).bads
    ]
    yield _events([*listed, *(e for e in events if e.kind in ("bad", "good"))], sfreq)
    for title, kinds in _EVENTS.items():
        yield f"<h2>{title}</h2>{_events([e for e in events if e.kind in kinds], sfreq)}"
    yield f"<h2>Latency</h2>{_latency(summary)}"
    for title, name, plot in (
        ("Dipoles", "dipoles.tsv", plots.dipoles),
        ("Strongest source", "sources.tsv", plots.sources),
        ("Synchronization", "synchrony.tsv", plots.synchrony),
        ("Feedback", "feedback.tsv", plots.feedback),
    ):
        if table := _columns(folder / name):
            flagged = f"{len(table['flags'])} results, of which {np.count_nonzero(table['flags'])} flagged."
            rewards = table.get("reward", np.zeros(0))
            if np.isfinite(rewards).any():
                flagged += f" Rewarded in {np.nanmean(rewards):.0%} of the training."
            yield f"<h2>{title}</h2>{_image(plot(table), title)}{_text(flagged)}"
    if (folder / "evoked.tsv").exists():
        latest = {row["condition"]: row for row in read_rows(folder / "evoked.tsv")}
        counts = [(name, row["count"], row["rejected"]) for name, row in latest.items()]
        yield f"<h2>Evoked responses</h2>{_table(('condition', 'epochs', 'rejected'), counts)}"


def _facts(summary: Json) -> Iterator[tuple[str, object]]:
    yield from ((key, summary.get(key, "")) for key in ("source", "started", "state"))
    length = f"{summary['samples'] / summary['sfreq']:.1f} s, " if "samples" in summary else ""
    yield "stream", f"{length}{summary['channels']} channels at {summary['sfreq']:g} Hz"
    if "gaps" in summary:
        yield "gaps", f"{summary['gaps']} ({summary['lost']} samples)"
    yield from (("warning", line) for line in summary.get("warnings", ()))
    yield from (("" if n else "chain", line) for n, line in enumerate(summary.get("chain", ())))


def _spectra(folder: Path, summary: Json, config: Config) -> Iterator[str]:
    recorded = (folder / run_folder.ACQUIRED).exists()
    try:
        found = measure_spectra(folder if recorded else Path(summary.get("recording", "")), config)
    except InputError as error:
        yield _text(f"The raw samples are not at hand, so there are no spectra. {error}")
        return
    if found is None:
        yield _text("No second of the run is unbroken and settled, so there are no spectra.")
        return
    yield _image(plots.spectra(found), "Spectra")
    yield _text(
        f"Median over good channels, from up to the first {SECONDS} s. "
        f"Shielding, as raw over cleaned power: {found.shielding:.1f} dB."
    )


def _latency(summary: Json) -> str:
    rows = [
        (
            name,
            s["state"],
            f"{1e3 * s['latency']:.1f} ms" if s["latency"] else "",
            s["skipped"],
            s["restarts"],
        )
        for name, s in summary.get("stages", {}).items()
    ]
    headings = ("stage", "state", "median of the last 200", "skipped", "restarts")
    return _table(headings, rows) if rows else _text("Only a live run that ended in order has any.")


def _columns(path: Path) -> plots.Columns:
    rows = read_rows(path) if path.exists() else []
    rows = [row for row in rows if row.get("rank", "1") == "1"]
    names = [name for name in (rows[0] if rows else ()) if name not in ("block", "withheld")]
    table = {name: np.array([row[name] or "nan" for row in rows], dtype=float) for name in names}
    if rows and "block" in rows[0]:
        table["training"] = np.array([row["block"] == "training" for row in rows])
    return table


def _events(events: list[Event], sfreq: float) -> str:
    rows = [(f"{e.sample / sfreq:.3f}", e.kind, e.value, e.length or "", e.source) for e in events]
    more = _text(f"And {len(rows) - _MOST_ROWS} more in events.tsv.") * (len(rows) > _MOST_ROWS)
    headings = ("time (s)", "kind", "what", "samples", "source")
    return _table(headings, rows[:_MOST_ROWS]) + more if rows else _text("None.")


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(f"<th>{escape(heading)}</th>" for heading in headings)] * bool(headings)
    lines += ["".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _image(png: bytes, title: str) -> str:
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{b64encode(png).decode()}">'
