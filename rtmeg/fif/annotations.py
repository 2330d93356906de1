"""A recording's annotations as events, and as a block in the header of a FIF file."""

import json
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rtmeg.fif import tags as fif
from rtmeg.sensors.array import Annotation, SensorArray
from rtmeg.stream.block import Event

_BLOCK, _ONSETS, _ENDS, _TEXTS, _DATE, _CHANNELS = 3810, 3568, 3569, 206, 204, 3801
_NEVER = 1e9  # seconds. Readers leave out what lies beyond the samples.


def events_of(array: SensorArray) -> tuple[Event, ...]:
    """The array's annotations as markers, or as seams where recordings were joined."""
    events = []
    for onset, duration, text, _ in array.annotations:
        start = max(0, round(onset * array.sfreq))
        if text == "EDGE boundary":
            events.append(Event(start, "seam", "recordings were joined", source="annotation"))
        else:
            events.append(Event(start, "marker", text, round(duration * array.sfreq), "annotation"))
    return tuple(sorted(events, key=lambda event: event.sample))


def with_markers(array: SensorArray, events: Iterable[Event]) -> tuple[Annotation, ...]:
    """The array's annotations, and one for each marker that is not among them."""
    known = {(event.sample, _stored(event.value)) for event in events_of(array)}
    return array.annotations + tuple(
        Annotation(event.sample / array.sfreq, event.length / array.sfreq, event.value)
        for event in events
        if event.kind == "marker" and (event.sample, _stored(event.value)) not in known
    )


def annotation_block(array: SensorArray, header: BinaryIO) -> bytes:
    """MNE's block, to go with this header. Its times are doubles, which keep every sample apart."""
    if not array.annotations:
        return b""
    onsets, durations, texts, channels = zip(*array.annotations, strict=True)
    starts = np.array(onsets) + _first_time(array.first_sample, array.sfreq)
    tags = [
        fif.pack_tag(_ONSETS, fif.DOUBLE, starts.astype(">f8").tobytes()),
        fif.pack_tag(_ENDS, fif.DOUBLE, (starts + durations).astype(">f8").tobytes()),
        fif.pack_tag(_TEXTS, fif.STRING, b":".join(map(_stored, texts)) or b" "),
    ]
    if date := fif.find_in(header, fif.INFO_BLOCK, _DATE):
        stamp = np.frombuffer(fif.content(header, date), ">i4").astype(">f8")
        tags.append(fif.pack_tag(_DATE, fif.DOUBLE, stamp.tobytes()))
    if any(channels):
        tags.append(fif.pack_tag(_CHANNELS, fif.STRING, json.dumps(channels).encode()))
    edges = fif.pack_int(fif.BLOCK_START, _BLOCK), fif.pack_int(fif.BLOCK_END, _BLOCK)
    return b"".join(tags).join(edges)


def read_annotations(path: Path, array: SensorArray) -> tuple[Annotation, ...]:
    """Those of an `annotation_block`, which can be read however torn the file's tail is."""
    with path.open("rb") as file:
        found = {kind: fif.content(file, tag) for kind, tag in _tags(file).items()}
    if not found:
        return ()
    onsets, ends = (np.frombuffer(found[kind], ">f8").tolist() for kind in (_ONSETS, _ENDS))
    texts = found[_TEXTS].decode("latin1").split(":")
    channels = json.loads(found[_CHANNELS]) if _CHANNELS in found else [()] * len(texts)
    first = _first_time(array.first_sample, array.sfreq)
    return tuple(
        Annotation(onset - first, end - onset, text.replace("{COLON}", ":"), tuple(names))
        for onset, end, text, names in zip(onsets, ends, texts, channels, strict=True)
        if first <= end < _NEVER
    )


def end_annotations(file: BinaryIO, sample: int) -> None:
    """Withdraw what is said of the file's own `sample` and later ones. Only times are rewritten."""
    if not (tags := _tags(file)) or not (rate := fif.find_in(file, fif.INFO_BLOCK, fif.SFREQ)):
        return
    limit = sample / struct.unpack(">f", fif.content(file, rate))[0]
    onsets, ends = (np.frombuffer(fif.content(file, tags[k]), ">f8") for k in (_ONSETS, _ENDS))
    # The ends go first, so that a write cut short leaves none before its onset.
    for kind, times in ((_ENDS, np.minimum(ends, limit)), (_ONSETS, onsets)):
        file.seek(tags[kind].position + fif.HEADER.size)
        file.write(np.where(onsets < limit, times, _NEVER).astype(">f8").tobytes())


def _tags(file: BinaryIO) -> dict[int, fif.Tag]:
    return {tag.kind: tag for tag in fif.block_tags(file, _BLOCK)}


def _first_time(first_sample: int, sfreq: float) -> float:
    return first_sample / float(np.float32(sfreq))  # the rate as the file holds it


def _stored(text: str) -> bytes:
    return text.replace(":", "{COLON}").encode("latin1", "xmlcharrefreplace")
