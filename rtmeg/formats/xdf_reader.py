"""XDF, as LSL's recorder writes it: the largest regular stream, with all markers as events."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import pyxdf

from rtmeg.errors import InputError, listing
from rtmeg.formats.lsl_channels import channel_nodes, channels_array, marker_labels
from rtmeg.formats.recording import Recording
from rtmeg.formats.timestamps import Timeline, indexed_recording, read_timeline
from rtmeg.formats.xdf_chunks import whole_chunks
from rtmeg.stream.block import Event
from rtmeg.stream.marker_names import marker_names
from rtmeg.types import Vector

# A recorder starts and stops its streams some seconds apart, so markers just outside are usual.
_NEAR_SECONDS = 30.0
_MARKER_TYPE = re.compile("marker|trigger|event|annotation", re.I)


class _Stream(NamedTuple):
    """`values` are an array of (samples, channels), or lists of text."""

    header: Element
    values: Any
    stamps: Vector

    @property
    def name(self) -> str:
        return self.header.findtext("name", "")

    @property
    def sfreq(self) -> float:
        return float(self.header.findtext("nominal_srate", ""))

    @property
    def is_regular(self) -> bool:
        """Scripts often state a rate for their markers too, which then come far more seldom."""
        if not (isinstance(self.values, np.ndarray) and self.sfreq):
            return False
        sparse = len(self.stamps) < max(2, 0.2 * self.sfreq * np.ptp(self.stamps))
        return not (sparse and _MARKER_TYPE.search(self.header.findtext("type", "")))

    @property
    def holds_markers(self) -> bool:
        """Text and codes are markers. Other irregular streams, as of gaze or dipoles, are not."""
        return not self.is_regular and bool(
            not isinstance(self.values, np.ndarray)
            or _MARKER_TYPE.search(self.header.findtext("type", ""))
            or marker_labels(self.header)
            or self.values.shape[1] == 1
            or (self.values == np.rint(self.values)).all()
        )


def open_xdf(path: Path, unit: str | None, triggers: Sequence[str] = ()) -> Recording:
    logging.getLogger("pyxdf").setLevel(logging.CRITICAL)
    content, damaged, headers = whole_chunks(path)
    streams = [
        _Stream(headers[s["info"]["stream_id"]], s["time_series"], s["time_stamps"])
        for s in pyxdf.load_xdf(content, dejitter_timestamps=False)[0]
        if len(s["time_stamps"])
    ]
    regular = [s for s in streams if s.is_regular]
    if not regular:
        raise InputError(f"{path} holds no numeric stream with samples at a regular rate.")
    stream = max(regular, key=lambda s: s.values.size)
    samples, sfreq = stream.values, stream.sfreq
    timeline = read_timeline(stream.stamps, path, sfreq)
    notes = [f'Reading the stream "{stream.name}", the largest of {len(regular)}.']
    if others := [f'"{s.name}"' for s in streams if s is not stream and not s.holds_markers]:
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
    for markers in streams:
        events += _events(markers, timeline, notes) if markers.holds_markers else []
    if len(nodes := channel_nodes(stream.header)) != samples.shape[1]:
        nodes = [Element("channel")] * samples.shape[1]
    array, scales = channels_array(nodes, sfreq, unit, triggers, notes=tuple(notes))
    if not any(array.units):
        array = array.with_note("It states no units; set [sensors] unit.")
    return indexed_recording(
        array, timeline.indices, lambda a, b: (samples[a:b] * scales).T, events
    )


def _events(stream: _Stream, timeline: Timeline, notes: list[str]) -> list[Event]:
    """A stream's markers. Those outside the samples get a note, or a warning if that is odd."""
    stamps, source, sfreq = stream.stamps, stream.name, timeline.sfreq
    labels = marker_labels(stream.header)
    times = np.maximum.accumulate(timeline.times)
    outside = np.nan_to_num(np.maximum(times[0] - stamps, stamps - times[-1]), nan=np.inf)
    inside = outside <= 0.5 / sfreq
    indices = np.rint(np.interp(stamps[inside], times, timeline.indices)).astype(int).tolist()
    events = [
        Event(index, "marker", text, round(duration * sfreq), source)
        for index, row in zip(indices, np.flatnonzero(inside), strict=True)
        for text, duration in marker_names(stream.values[row], labels)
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
