"""XDF, as LSL's recorder writes it: the largest regular stream, with all markers as events."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from rtmeg.errors import InputError, listing
from rtmeg.formats.recording import Recording
from rtmeg.formats.timestamps import Timeline, indexed_recording, read_timeline
from rtmeg.formats.xdf_chunks import whole_chunks
from rtmeg.sensors.array import SensorArray, named_by
from rtmeg.sensors.coil_codes import coils_and_grade
from rtmeg.sensors.units import LOC_TAGS, channel_meaning
from rtmeg.stream.block import Event
from rtmeg.stream.marker_names import marker_names, one_hot_labels
from rtmeg.types import Json, Vector

# A recorder starts and stops its streams some seconds apart, so markers just outside are usual.
_NEAR_SECONDS = 30.0


def open_xdf(path: Path, unit: str | None, triggers: Sequence[str] = ()) -> Recording:
    logging.getLogger("pyxdf").setLevel(logging.CRITICAL)
    content, damaged = whole_chunks(path)
    streams = [
        s for s in pyxdf.load_xdf(content, dejitter_timestamps=False)[0] if len(s["time_stamps"])
    ]
    regular = [s for s in streams if _is_regular(s)]
    marking = [s for s in streams if _holds_markers(s)]
    if not regular:
        raise InputError(f"{path} holds no numeric stream with samples at a regular rate.")
    stream = max(regular, key=lambda s: s["time_series"].size)
    samples, sfreq = stream["time_series"], float(_at(stream["info"], "nominal_srate"))
    timeline = read_timeline(stream["time_stamps"], path, sfreq)
    notes = [f'Reading the stream "{_name(stream)}", the largest of {len(regular)}.']
    if others := [f'"{_name(s)}"' for s in streams if s is not stream and not _holds_markers(s)]:
        notes.append(
            f"These streams hold measurements, not markers, and are left out: {listing(others)}."
        )
    events = list(timeline.events)
    if damaged:
        text = (
            f"{path.name} is damaged or cut short: {damaged} bytes could not be read. Samples and "
            "markers in them are missing; everything else was read."
        )
        events.append(Event(0, "warning", text, source="xdf"))
    for markers in marking:
        events += _events(markers, timeline, notes)
    array, scales = _array(stream, sfreq, unit, triggers, notes)
    return indexed_recording(
        array, timeline.indices, lambda a, b: (samples[a:b] * scales).T, events
    )


def _at(node: Any, *keys: str) -> Any:
    """The first element along a path in the stream's XML, or "" where there is none."""
    for key in keys:
        node = (node.get(key) or [""])[0] if isinstance(node, dict) else ""
    return node or ""


def _name(stream: Json) -> str:
    return _at(stream["info"], "name")


def _is_regular(stream: Json) -> bool:
    numeric = isinstance(stream["time_series"], np.ndarray)
    return numeric and bool(float(_at(stream["info"], "nominal_srate")))


def _holds_markers(stream: Json) -> bool:
    """Text and codes are markers. Other irregular streams, such as of gaze or dipoles, are not."""
    values = stream["time_series"]
    if _is_regular(stream):
        return False
    return bool(
        not isinstance(values, np.ndarray)
        or re.search("marker|trigger|event|annotation", _at(stream["info"], "type"), re.I)
        or _one_hot(stream)
        or values.shape[1] == 1
        or (values == np.rint(values)).all()
    )


def _channels(stream: Json) -> list[Any]:
    """Each channel's description; empty ones unless there is one for every channel."""
    described, count = _at(stream["info"], "desc", "channels"), len(stream["time_series"][0])
    nodes = described.get("channel", []) if isinstance(described, dict) else []
    return nodes if len(nodes) == count else [{}] * count


def _one_hot(stream: Json) -> tuple[str, ...]:
    return one_hot_labels((_at(node, "label"), _at(node, "type")) for node in _channels(stream))


def _array(
    stream: Json, sfreq: float, unit: str | None, triggers: Sequence[str], notes: list[str]
) -> tuple[SensorArray, Vector]:
    """The array, and each channel's factor to SI."""
    nodes = _channels(stream)
    labels = [_at(node, "label") or f"CH{n}" for n, node in enumerate(nodes, 1)]
    names = _numbered(labels)
    lines = named_by(triggers, names)
    meanings = (
        channel_meaning(_at(node, "type"), _at(node, "unit"), unit, name in lines)
        for node, name in zip(nodes, names, strict=True)
    )
    kinds, units, scales = zip(*meanings, strict=True)
    if renamed := [name for name, label in zip(names, labels, strict=True) if name != label]:
        notes.append(f"Labels that repeat were numbered: {listing(renamed)}.")
    notes += ["It states no units; set [sensors] unit."] * (not any(units))
    loc = np.array([[float(_at(node, "loc", key) or "nan") for key in LOC_TAGS] for node in nodes])
    loc[~loc[:, :3].any(axis=1)] = np.nan
    more: Json = {"units": units, "loc": loc, "notes": tuple(notes)}
    if all(_at(node, "coil_type") for node in nodes):
        more |= coils_and_grade([int(_at(node, "coil_type")) for node in nodes])
    return SensorArray.create(names, sfreq, kinds, **more), np.array(scales)


def _numbered(labels: Sequence[str]) -> list[str]:
    """Repeated labels get a number, as in MNE: AUX-0, AUX-1."""
    names, taken = [], set(labels)
    for label in labels:
        name, n = label, 0
        while labels.count(label) > 1 and name in taken:
            name, n = f"{label}-{n}", n + 1
        taken.add(name)
        names.append(name)
    return names


def _events(stream: Json, timeline: Timeline, notes: list[str]) -> list[Event]:
    """A stream's markers. Those outside the samples get a note, or a warning if that is odd."""
    stamps, source, sfreq = stream["time_stamps"], _name(stream), timeline.sfreq
    labels = _one_hot(stream)
    times = np.maximum.accumulate(timeline.times)
    outside = np.nan_to_num(np.maximum(times[0] - stamps, stamps - times[-1]), nan=np.inf)
    inside = outside <= 0.5 / sfreq
    indices = np.rint(np.interp(stamps[inside], times, timeline.indices)).astype(int).tolist()
    events = [
        Event(index, "marker", text, round(duration * sfreq), source)
        for index, row in zip(indices, np.flatnonzero(inside), strict=True)
        for text, duration in marker_names(stream["time_series"][row], labels)
    ]
    if inside.all():
        return events
    text = (
        f'{(~inside).sum()} of the {len(stamps)} markers of "{source}" lie outside the samples, by '
        f"up to {outside.max():.4g} s, and are left out."
    )
    if inside.any() and outside.max() < _NEAR_SECONDS:
        notes.append(text)
        return events
    text += " Their sender may stamp by another clock; it should use LSL's local_clock()."
    return [*events, Event(0, "warning", text, source=source)]
