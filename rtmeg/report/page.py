"""Puts the report together."""

from collections.abc import Iterator
from html import escape
from pathlib import Path

from rtmeg.analyses.feedback.changes import CHANGES, readable
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.folder import run_folder
from rtmeg.report import anatomy, plots, results
from rtmeg.report.html import image, table, text
from rtmeg.report.spectra import SECONDS, mains_lines, measure_spectra
from rtmeg.report.verdict import verdict
from rtmeg.sensors.units import quantity
from rtmeg.stream.block import Event
from rtmeg.text.decoding import reading
from rtmeg.text.tables import read_events
from rtmeg.types import Json

REPORT = "report.html"
_MOST_ROWS = 500
_STYLE = """
body { font: 15px/1.45 sans-serif; max-width: 920px; margin: 2em auto; padding: 0 1em; color: #222 }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em } img { max-width: 100% }
td, th { padding: 2px 18px 2px 0; text-align: left; vertical-align: top; overflow-wrap: anywhere }
.warning { background: #fdf1d6; border-left: 4px solid #e69f00; padding: 1px 1em }
.sound { background: #e6f5ef; border-left: 4px solid #009e73; padding: 1px 1em }
.verdict { padding-bottom: .7em } .verdict td p { margin: 0 0 .3em } th { overflow-wrap: normal }
td:first-child, .verdict th { white-space: nowrap }
"""
_EVENTS = {
    "Gaps": ("gap", "seam", "loss", "dropout"),
    "Faults, warnings and skips": ("fault", "warning", "skip", "differs"),
    "Markers, blocks and changes": ("marker", "block", "baseline", "arm", "disarm", *CHANGES),
}
_SHIELDING = (
    "Every 20 dB is a tenfold smaller field. The figure is low where there was little to remove, "
    "and removing brain signal raises it too."
)
_TAIL = {"median": "median", "p95": "95%", "p99": "99%", "p999": "99.9%", "max": "longest"}


def write_report(folder: Path) -> Path:
    config = run_folder.read_config(folder)
    with reading(folder, "run folder"):
        body = "\n".join(_sections(folder, config))
    title = escape(f"rtmeg: {folder.absolute().name}")
    head = f'<meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>'
    page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body><h1>{title}</h1>\n{body}</body></html>'
    (folder / REPORT).write_text(page, encoding="utf-8", errors="replace")
    return folder / REPORT


def _sections(folder: Path, config: Config) -> Iterator[str]:
    summary = run_folder.read_summary(folder)
    events, sfreq = read_events(folder / run_folder.EVENTS), summary["sfreq"]
    array, warnings = run_folder.read_array(folder), _warnings(summary, events)
    unit = results.feature_units(folder, config).get("value", "")
    events = [event._replace(value=readable(event, unit)) for event in events]
    yield verdict(folder, summary, config, events, len(warnings))
    if warnings:
        yield f'<h2>Warnings</h2><div class="warning">{"".join(map(text, warnings))}</div>'
    yield f"<h2>The run</h2>{table((), _facts(summary))}"
    yield "<h2>Spectra and shielding</h2>"
    if (shielding := summary.get("shielding")) is not None:
        yield text(f"Shielding, as raw over cleaned power: {shielding:z.1f} dB. {_SHIELDING}")
    yield from _spectra(folder, summary, config)
    yield "<h2>Bad channels</h2>"
    listed = [Event(0, "bad", name, 0, "from the start") for name in array.bads]
    yield _events([*listed, *(e for e in events if e.kind in ("bad", "good"))], sfreq)
    for title, kinds in _EVENTS.items():
        yield f"<h2>{title}</h2>{_events([e for e in events if e.kind in kinds], sfreq)}"
    yield f"<h2>Latency</h2>{_latency(summary)}"
    yield from results.sections(folder, config)
    yield from anatomy.section(folder, config)


def _facts(summary: Json) -> Iterator[tuple[str, object]]:
    keys = "subject", "visit", "task", "run", "notes", "source", "started", "state"
    yield from ((key, summary[key]) for key in keys if summary.get(key))
    length = f"{summary['samples'] / summary['sfreq']:.1f} s, " if "samples" in summary else ""
    yield "stream", f"{length}{summary['channels']} channels at {summary['sfreq']:g} Hz"
    yield from (("" if n else "chain", line) for n, line in enumerate(summary.get("chain", ())))


def _warnings(summary: Json, events: list[Event]) -> list[str]:
    """From the events too, since a run that crashed has no list of them."""
    heard = dict.fromkeys(event.value for event in events if event.kind in ("fault", "warning"))
    return summary.get("warnings", list(heard))[:_MOST_ROWS]


def _spectra(folder: Path, summary: Json, config: Config) -> Iterator[str]:
    recorded = (folder / run_folder.ACQUIRED).exists()
    try:
        found = measure_spectra(folder if recorded else Path(summary.get("recording", "")), config)
    except InputError as error:
        yield text(f"The raw samples are not at hand, so there are no spectra. {error}")
        return
    if found is None:
        yield text("No second of the run is unbroken and settled, so there are no spectra.")
        return
    yield image(plots.spectra(found), "Spectra")
    yield text(f"Median over good channels, from up to the first {SECONDS} s.")
    if lines := [(f"{f:g}", f"{a:z.0f}", f"{b:z.0f}") for f, a, b in mains_lines(found)]:
        yield text("The mains and its harmonics, in dB above the spectrum beside them:")
        yield table(("Hz", "raw (dB)", "cleaned (dB)"), lines)


def _latency(summary: Json) -> str:
    if not (stages := summary.get("stages")):
        return text("Only a live run that ended in order has any.")
    whole = any("latencies" in stage for stage in stages.values())  # earlier releases kept less
    rows = []
    for name, stage in stages.items():
        tail = stage.get("latencies") or {}
        seconds = [tail.get(key) for key in _TAIL] if whole else [stage["latency"]]
        figures = [f"{1e3 * value:.1f} ms" if value else "" for value in seconds]
        figures += [tail.get("count", "")] * whole
        rows.append((name, stage["state"], *figures, stage["skipped"], stage["restarts"]))
    middle = [*_TAIL.values(), "measured"] if whole else ["median of the last 200"]
    meaning = "The time from a sample's reaching rtmeg until the stage has dealt with it"
    meaning += (
        ", over the whole run. The column 99% is the time that 99 of 100 did not exceed" * whole
    )
    return text(meaning + ".") + table(("stage", "state", *middle, "skipped", "restarts"), rows)


def _events(events: list[Event], sfreq: float) -> str:
    rows = [
        (
            f"{e.sample / sfreq:.3f}",
            e.kind,
            e.value,
            quantity(e.length / sfreq, "s") * bool(e.length),
            e.source,
        )
        for e in events
    ]
    more = text(f"And {len(rows) - _MOST_ROWS} more in events.tsv.") * (len(rows) > _MOST_ROWS)
    headings = ("time (s)", "kind", "what", "length", "source")
    return table(headings, rows[:_MOST_ROWS]) + more if rows else text("None.")
