"""The files beside a `.cMEG` that name its channels and give their gains."""

import json
import math
import re
from pathlib import Path
from typing import NamedTuple

from rtmeg.errors import InputError, listing
from rtmeg.text.decoding import read_text
from rtmeg.text.delimited import Row, numbers, read_table

_VOLTS_PER_NANOTESLA = 2.7  # at a gain of 1
# The column holds V/nT under each of these titles. 0x2F is an escaped slash.
_GAINS = ("v0x2fnt", "vnt", "ntv", "nt0x2fv")
_KINDS = {"MEGMAG": "mag", "MEGREFMAG": "ref_meg", "TRIG": "stim"}
_MAGNETIC = ("mag", "ref_meg")


class Channels(NamedTuple):
    """`scales` lead from the stored volts to SI units."""

    names: list[str]
    kinds: list[str]
    scales: list[float]
    bads: list[str]
    note: str


def read_channels(table: Path, session: Path) -> Channels:
    """From `_channels.tsv` or, for a recording of the earlier software, `_SessionInfo.txt`."""
    header, rows = None, list[Row]()
    if table.exists():
        header, rows = read_table(table, "channel table", lambda row: "name" in row.keys)
        if header and header.column(*_GAINS) is not None:
            return _from_table(header, rows, table, None)
    if not session.exists():
        raise InputError(
            f"A Cerca recording needs {table}, with the columns name, type and V/nT, or "
            f"{session.name} beside it."
        )
    text = read_text(session, "session file").replace("\xa0", " ")
    gain = _session_gain(text)
    if gain and (listed := re.search(r"^[ \t]*Sensor Names[ \t]*:(.+)$", text, re.M | re.I)):
        names = [name.strip() for name in listed[1].split(",") if name.strip()]
        kinds = [_kind_by_name(name) for name in names]
        scales = [1 / (1e9 * gain) if kind == "mag" else 1.0 for kind in kinds]
        return Channels(names, kinds, scales, [], f"Volts are converted at {gain:g} V/nT.")
    if gain and header:
        return _from_table(header, rows, table, gain)
    raise InputError(
        f'{session} needs the lines "OPM Gain: 1.00x" and "Sensor Names: ...", or {table.name} '
        "beside it with the columns name, type and V/nT."
    )


def _session_gain(text: str) -> float | None:
    """In V/nT."""
    for title, factor in (("V/nT", 1.0), ("Gain", _VOLTS_PER_NANOTESLA)):
        if match := re.search(rf"^[ \t]*OPM {title}\s*:\s*(\d+(?:[.,]\d+)?)", text, re.M | re.I):
            return factor * float(match[1].replace(",", "."))
    return None


def _kind_by_name(name: str) -> str:
    return {"tri": "stim", "bnc": "misc"}.get(name[:3].lower(), "mag")


def _from_table(header: Row, rows: list[Row], path: Path, common_gain: float | None) -> Channels:
    name, kind, status = map(header.column, ("name", "type", "status"))
    column = header.column(*_GAINS)
    rows = [row for row in rows if row.at(name) and len(row.cells) > (len(header.cells) > 1)]
    kinds = [
        _KINDS.get(stated, "misc")
        if (stated := re.sub(r"[\W_]", "", row.at(kind)).upper())
        else _kind_by_name(row.at(name))
        for row in rows
    ]
    bads = [row.at(name) for row in rows if row.at(status).lower() == "bad"]
    scales, gains = [], set()
    for row, own in zip(rows, kinds, strict=True):
        if own not in _MAGNETIC:
            scales.append(1.0)
            continue
        gain = (common_gain or 0.0) if column is None else numbers(row, [column], path)[0]
        if 0 < abs(gain) < math.inf:
            gains.add(gain)
        elif row.at(name) in bads:
            gain = _VOLTS_PER_NANOTESLA
        else:
            raise InputError(f"Line {row.line} of {path} gives {row.at(name)} no gain in V/nT.")
        scales.append(1 / (1e9 * gain))
    note = f"Volts are converted at {listing((f'{g:g}' for g in sorted(gains)), 4)} V/nT."
    if others := [row.at(name) for row, own in zip(rows, kinds, strict=True) if own == "misc"]:
        note += f" These are not typed MEGMAG or TRIG, and stay in volts: {listing(others, 4)}."
    return Channels([row.at(name) for row in rows], kinds, scales, bads, note)


def read_description(path: Path) -> dict[str, float]:
    """The positive numbers of a `_meg.json`. Cerca writes 0 for what it does not know."""
    try:
        content = json.loads(read_text(path, "description"), parse_int=float, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    entries = content.items() if isinstance(content, dict) else ()
    return {key: v for key, v in entries if isinstance(v, float) and 0 < v < math.inf}
