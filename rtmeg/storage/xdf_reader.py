"""XDF, as LSL's recorder writes it: the largest regular stream, with all markers as events."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from rtmeg.errors import InputError
from rtmeg.limits import check_stream
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.units import LOC_TAGS, channel_meaning
from rtmeg.storage.recording import Recording
from rtmeg.storage.timestamps import index_times, indexed_recording
from rtmeg.stream.block import Event


def _at(node: Any, *keys: str) -> Any:
    """The first element along a path in the stream's XML, or "" where there is none."""
    for key in keys:
        node = (node.get(key) or [""])[0] if isinstance(node, dict) else ""
    return node or ""


def open_xdf(path: Path, unit: str | None) -> Recording:
    logging.getLogger("pyxdf").setLevel(logging.ERROR)
    for header in pyxdf.resolve_streams(path):
        check_stream(header["channel_count"] or 1, header["nominal_srate"] or 1.0, str(path))
    streams = pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
    markers = [s for s in streams if _at(s["info"], "channel_format") == "string"]
    regular = [
        s
        for s in streams
        if isinstance(s["time_series"], np.ndarray)
        and s["time_series"].size
        and float(_at(s["info"], "nominal_srate"))
    ]
    if not regular:
        raise InputError(f"{path} holds no numeric stream with samples at a regular rate.")
    stream = max(regular, key=lambda s: s["time_series"].size)
    info, samples, times = stream["info"], stream["time_series"], stream["time_stamps"]
    indices, sfreq = index_times(times, path, float(_at(info, "nominal_srate")))
    described = _at(info, "desc", "channels")
    nodes = described.get("channel", []) if described else []
    nodes = nodes if len(nodes) == samples.shape[1] else [{}] * samples.shape[1]
    kinds, units, scales = zip(
        *(channel_meaning(_at(node, "type"), _at(node, "unit"), unit) for node in nodes),
        strict=True,
    )
    names = [_at(node, "label") or f"CH{n}" for n, node in enumerate(nodes, 1)]
    loc = np.array([[float(_at(node, "loc", key) or "nan") for key in LOC_TAGS] for node in nodes])
    notes = [f'Reading the stream "{_at(info, "name")}", the largest of {len(regular)}.']
    notes += ["It states no units; set [sensors] unit."] * (not any(units))
    more: dict[str, Any] = {"units": units, "loc": loc, "notes": tuple(notes)}
    if all(_at(node, "coil_type") for node in nodes):
        more["coils"] = tuple(int(_at(node, "coil_type")) & 0xFFFF for node in nodes)
    events = [
        Event(
            int(indices[np.searchsorted(times, stamp - 0.5 / sfreq)]),
            "marker",
            " ".join(text),
            0,
            _at(s["info"], "name"),
        )
        for s in markers
        for stamp, text in zip(s["time_stamps"], s["time_series"], strict=True)
        if times[0] - 0.5 / sfreq <= stamp <= times[-1]
    ]
    array = SensorArray.create(names, sfreq, kinds, **more)
    return indexed_recording(
        array, indices, lambda a, b: (samples[a:b] * np.array(scales)).T, events
    )
