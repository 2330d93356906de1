"""A part's events and bad channels, as the rows of BIDS tables."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rtmeg.export.stored import Part
from rtmeg.sensors.fif_names import fif_name
from rtmeg.stream.block import CLEANING, OPERATOR, Event
from rtmeg.text.decoding import read_text

Row = dict[str, str]
NOTHING = "n/a"
EVENT_COLUMNS = {
    "onset": "Seconds from the first sample.",
    "duration": "Seconds; 0 for an instant.",
    "trial_type": "A trigger's code, a marker's text, or what else happened.",
    "value": "The code of a trigger, or of a marker that is a whole number.",
    "sample": "The onset in samples. The first is 0.",
    "kind": "trigger, marker, gap, seam, block, pulse, dropout, or excluded for a channel.",
    "channel": "The channels that a trigger was read from or that an event is about.",
}
_NAMES = {"block": "block/{}", "pulse": "pulse", "dropout": "dropout", "seam": "EDGE boundary"}
_CONTROL = re.compile("[\0-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]")


class Outage(NamedTuple):
    """Samples for which a channel was bad. It never came back if `stop` is None."""

    start: int
    stop: int | None
    reason: str


def outages(part: Part) -> dict[str, list[Outage]]:
    array = part.recording.array
    found = defaultdict(list, {n: [Outage(0, None, "listed as bad")] for n in array.bads})
    for event in part.events:
        if event.kind in ("bad", "good") and event.value in array.names:
            spans = found[event.value]
            out = bool(spans) and spans[-1].stop is None
            if event.kind == "good" and out:
                spans[-1] = spans[-1]._replace(stop=event.sample)
            elif event.kind == "bad" and not out:
                spans.append(Outage(event.sample, None, _reason(event)))
    return {name: spans for name, spans in found.items() if spans}


def _reason(event: Event) -> str:
    if event.source == OPERATOR:
        return "marked by the operator"
    return event.source.removeprefix(f"{CLEANING}: ")


def is_bad(spans: list[Outage], n_samples: int) -> bool:
    """Whether a channel was bad at the end, or for most of the recording."""
    out = sum(span.stop - span.start for span in spans if span.stop is not None)
    return spans[-1].stop is None or out > n_samples / 2


def in_words(spans: list[Outage], sfreq: float) -> str:
    return "; ".join(
        f"{reason} from {start / sfreq:.3f} s"
        + ("" if stop is None else f" to {stop / sfreq:.3f} s")
        for start, stop, reason in spans
    )


def event_rows(part: Part) -> list[Row]:
    """Each event within the samples, at its own sample."""
    array, total = part.recording.array, part.recording.n_samples
    sfreq, rows = array.sfreq, []
    about = {(round(a.onset * sfreq), a.text): a.channels for a in array.annotations}
    # mne-bids wants one value for a name, whether a trigger or a marker bears it.
    triggers = {as_cell(event.value) for event in part.events if event.kind == "trigger"}
    codes = {name: re.search(r"(?<=:)[0-9]+$", name) for name in triggers}
    for sample, kind, text, length, source in sorted(_events(part), key=lambda e: e.sample):
        if not 0 <= sample < total:
            continue
        name = as_cell(text) if text.strip() not in ("", NOTHING) else kind
        code = codes.get(name) or re.fullmatch(r"-?[0-9]{1,18}", name)
        channels = [source] if source in array.names else about.get((sample, text), ())
        cells = (
            *(repr(sample / sfreq), repr(min(length, total - sample) / sfreq)),
            *(name, code[0] if code else NOTHING, str(sample), kind),
            as_cell(",".join(map(fif_name, channels))) or NOTHING,
        )
        rows.append(dict(zip(EVENT_COLUMNS, cells, strict=True)))
    return rows


def _events(part: Part) -> Iterator[Event]:
    joins = {event.sample for event in part.events if event.value == "BAD boundary"}
    for event in part.events:
        if event.kind in ("trigger", "marker"):
            yield event
        elif event.kind in _NAMES:
            yield event._replace(value=_NAMES[event.kind].format(event.value))
            if event.kind == "seam" and event.sample not in joins:
                yield event._replace(value="BAD boundary")
    # The FIF file has these as BAD_ACQ_SKIP, which mne-bids adds to the table's rows.
    for start, stop in part.recording.gaps:
        yield Event(start, "gap", "BAD_gap", stop - start)
    for name, spans in outages(part).items():
        for start, end, _ in spans:
            if end is not None and end > start:
                yield Event(start, "excluded", "channel excluded", end - start, name)


def as_cell(text: str) -> str:
    """Text that stays in its cell and is no formula. BIDS readers undo no escapes or quotes."""
    text = _CONTROL.sub(" ", text).strip()
    risky = text.startswith(("=", "+", "-", "@", '"')) and not re.fullmatch(r"[+-]?[0-9.]+", text)
    return f"'{text}" if risky else text


def read_table(path: Path) -> list[Row]:
    """The rows of a BIDS table, with every cell as it is written."""
    lines = [line.split("\t") for line in read_text(path, "table").split("\n") if line.strip()]
    return [dict(zip(lines[0], cells, strict=False)) for cells in lines[1:]]


def write_table(path: Path, rows: list[Row]) -> None:
    columns = list({column: None for row in rows for column in row})
    lines = [columns, *([row.get(column, NOTHING) for column in columns] for row in rows)]
    path.write_bytes("".join("\t".join(line) + "\n" for line in lines).encode())
