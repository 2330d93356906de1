"""Loading liblsl safely, and outlets whose metadata mne-lsl reads."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.coil_codes import coil_codes
from rtmeg.sensors.units import FIFF_KINDS, LOC_TAGS

_BUFFER_SECONDS = 30
_DEVICE_FRAME, _HEAD_FRAME = 1, 4


def load_pylsl() -> Any:
    config = os.environ.get("LSLAPICFG")
    if config and not Path(config).is_file():
        raise InputError(
            f"LSLAPICFG names {config}, which does not exist; LSL would multicast instead."
        )
    import pylsl

    return pylsl


def samples_outlet(name: str, array: SensorArray) -> Any:
    """An outlet for samples in SI units, with each channel's kind, coil and position."""
    lsl = load_pylsl()
    info = lsl.StreamInfo(name, "MEG", len(array), array.sfreq, "double64", name)
    channels = info.desc().append_child("channels")
    for label, kind, coil, loc in zip(
        array.names, array.kinds, coil_codes(array), array.loc, strict=True
    ):
        channel = channels.append_child("channel")
        frame = _HEAD_FRAME if kind == "eeg" else _DEVICE_FRAME
        fields = {"label": label, "type": kind, "unit": 0, "kind": FIFF_KINDS.get(kind, 502)}
        _fill(channel, fields | {"coil_type": coil, "coord_frame": frame, "range_cal": 1.0})
        _fill(channel.append_child("loc"), dict(zip(LOC_TAGS, loc.tolist(), strict=True)))
    band = {"highpass": array.highpass or 0.0, "lowpass": array.lowpass or array.sfreq / 2}
    _fill(info.desc().append_child("filters"), band)
    return lsl.StreamOutlet(info, max_buffered=_BUFFER_SECONDS)


def values_outlet(name: str, kind: str, labels: Sequence[str], text: bool = False) -> Any:
    """An outlet of irregular rate."""
    lsl = load_pylsl()
    info = lsl.StreamInfo(name, kind, len(labels), 0.0, "string" if text else "double64", name)
    channels = info.desc().append_child("channels")
    for label in labels:
        _fill(channels.append_child("channel"), {"label": label, "type": "misc", "unit": 0})
    return lsl.StreamOutlet(info, max_buffered=_BUFFER_SECONDS)


def _fill(node: Any, fields: dict[str, Any]) -> None:
    for key, value in fields.items():
        node.append_child_value(key, str(value))
