"""The report's sections on the result tables. Flagged rows are counted, but never summarized."""

from collections.abc import Iterator
from contextlib import suppress
from html import escape
from pathlib import Path

import mne
import numpy as np

from rtmeg.analyses.evoked.saver import AVERAGES
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.folder import run_folder
from rtmeg.report import head as movement
from rtmeg.report import plots, pulses
from rtmeg.report.html import image, table, text
from rtmeg.report.rows import Rows, every, strongest
from rtmeg.sensors.units import quantity
from rtmeg.stream.block import Flag, flag_words
from rtmeg.stream.topics import Topic, plotted_of

_PLOTTED = {"grad": (1e13, "fT/cm"), "mag": (1e15, "fT"), "eeg": (1e6, "µV")}
_MIDLINE = 0.005  # m


def sections(folder: Path, config: Config) -> Iterator[str]:
    for _, topic in config.topics().values():
        if topic.name == "pair":
            yield from _pairs(folder / topic.table)
        elif topic.name == "sources" and config.imaging:
            yield from _sources(
                topic, _columns(strongest(folder / topic.table)), config.imaging.method
            )
        elif topic.name == "feedback":
            yield from _feedback(
                _columns(strongest(folder / topic.table)), feature_units(folder, config)
            )
        elif topic.name == "hit":
            yield from pulses.section(folder) if config.phase and config.phase.targets else ()
        elif topic.name == "evoked":
            yield f"<h2>{topic.title}</h2>"
            yield from _evoked(folder, config)
        elif topic.name == "head" and config.tracking:
            if columns := _columns(strongest(folder / topic.table)):
                yield from movement.section(columns, config.tracking)
        elif topic.table and (columns := _columns(strongest(folder / topic.table))):
            yield f"<h2>{escape(topic.title)}</h2>{image(_plot(topic, columns), topic.title)}"
            yield from _trust(columns)


def _plot(topic: Topic, columns: plots.Columns) -> bytes:
    if topic.name == "dipole":
        return plots.dipoles(columns)
    names = plotted_of(topic.plotted, columns)
    return plots.courses(columns, {name: topic.columns.get(name, "") for name in names})


def _sources(topic: Topic, columns: plots.Columns, method: str) -> Iterator[str]:
    if columns:
        plot = plots.sources(columns, {"mne": "A·m", "sloreta": "relative"}.get(method, "× noise"))
        yield f"<h2>{topic.title}</h2>{image(plot, topic.title)}"
        yield from _trust(columns)


def feature_units(folder: Path, config: Config) -> dict[str, str]:
    """The SI unit of each of feedback's columns."""
    if not (settings := config.feedback):
        return {}
    features = {"value": settings} | {more.name: more for more in settings.also}
    array, units = run_folder.read_array(folder), dict.fromkeys(features, "")
    for name, feature in features.items():
        with suppress(InputError):  # its channels were missing in the run too
            units[name] = feature.si_unit(array)
    return units


def _feedback(columns: plots.Columns, units: dict[str, str]) -> Iterator[str]:
    if not columns:
        return
    yield f"<h2>Feedback</h2>{image(plots.feedback(columns, units['value']), 'Feedback')}"
    values = columns["value"][(columns["flags"] == 0) & np.isfinite(columns["value"])]
    if len(values):
        yield text(
            f"The unflagged values have a median of {quantity(np.median(values), units['value'])}."
        )
    yield from _trust(columns)
    if further := {name: unit for name, unit in units.items() if name != "value"}:
        yield image(plots.courses(columns, further), "Further features")


def _pairs(path: Path) -> Iterator[str]:
    if columns := _columns(every(path)):
        windows = np.count_nonzero(columns["rank"] == 1)
        yield text(f"Two dipoles were fitted to {windows} of the windows with two sources.")
        yield image(plots.pairs(columns), "Pairs of dipoles")


def _columns(rows: Rows) -> plots.Columns:
    """The columns that hold numbers."""
    columns = {}
    for name in rows[0] if rows else ():
        with suppress(ValueError):
            columns[name] = np.array([row[name] or "nan" for row in rows], dtype=float)
    if rows and "block" in rows[0]:
        columns["training"] = np.array([row["block"] == "training" for row in rows])
    return columns


def _trust(columns: plots.Columns) -> Iterator[str]:
    flags = np.nan_to_num(columns["flags"]).astype(int)
    words = f"{len(flags)} results, of which {np.count_nonzero(flags)} flagged"
    words += " and drawn in grey." if flags.any() else "."
    if "gof" in columns and not flags.all():
        words += (
            f" The unflagged have a median goodness of {np.median(columns['gof'][flags == 0]):.0%}."
        )
    rewards = columns.get("reward", np.zeros(0))
    if np.isfinite(rewards).any():
        words += f" Rewarded in {np.nanmean(rewards):.0%} of the training."
    yield text(words)
    counts = ((flag_words(flag), np.count_nonzero(flags & flag.value)) for flag in Flag)
    if reasons := [(why, n, f"{n / len(flags):.0%}") for why, n in counts if n]:
        yield table(("flagged for", "results", "share"), reasons)


def _evoked(folder: Path, config: Config) -> Iterator[str]:
    array, head = run_folder.read_array(folder), None
    with suppress(InputError):
        head = config.head.fit(array)
    latest = {row["condition"]: row for row in strongest(folder / "evoked.tsv")}
    fits = {n: {k: float(v[0]) for k, v in _columns([row]).items()} for n, row in latest.items()}
    names = sorted(latest, key=lambda name: (len(name), name))
    headings = ["condition", "epochs", "rejected"]
    if any("gof" in fit for fit in fits.values()):
        headings += ["peak", f"x, y, z (mm, {array.frame})", "moment", "goodness", "flagged for"]
    lines = (
        (name, latest[name]["count"], latest[name]["rejected"], *_dipole(fits[name], array.frame))
        for name in names
    )
    yield table(headings, lines)
    saved = folder / AVERAGES
    averages = mne.read_evokeds(saved, verbose="error") if saved.exists() else []
    for average in sorted(averages, key=lambda a: (len(a.comment), a.comment)):
        kind = next((kind for kind in _PLOTTED if kind in average), "")
        picks = array.picks(kind, bads=average.info["bads"])
        if len(picks):
            (factor, unit), fit = _PLOTTED[kind], fits.get(average.comment, {})
            doubt = flag_words(int(fit.get("flags", 0)))
            caption = (
                f"Condition {average.comment}, {average.nave} epoch{'s' * (average.nave > 1)}."
            )
            yield text(caption + f" Its dipole is flagged: {doubt}." * bool(doubt))
            plot = plots.average(average.times, factor * average.data[picks], unit, fit, head)
            yield image(plot, "Average")


def _place(fit: dict[str, float], frame: str, rank: str = "") -> str:
    place, x = ", ".join(f"{1e3 * fit[axis + rank]:z.0f}" for axis in "xyz"), fit["x" + rank]
    if frame == "head" and abs(x) > _MIDLINE:
        place += " (right)" if x > 0 else " (left)"
    return place


def _dipole(fit: dict[str, float], frame: str) -> tuple[str, ...]:
    if "gof" not in fit:
        return ()
    doubt = flag_words(int(fit["flags"]))
    if int(fit["flags"]) & Flag.NO_SOURCE or not np.isfinite(fit["gof"]):
        return "", "", "", "", doubt
    if np.isfinite(fit.get("x1", np.nan)):
        doubt += ", at " + " and ".join(_place(fit, frame, rank) for rank in "12")
    place = _place(fit, frame)
    moment = np.linalg.norm([fit[f"q{axis}"] for axis in "xyz"])
    return (
        f"{1e3 * fit['latency']:.0f} ms",
        place,
        f"{1e9 * moment:.0f} nAm",
        f"{fit['gof']:.0%}",
        doubt,
    )
