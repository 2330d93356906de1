"""The channels that an LSL stream's XML describes, live or in an XDF file."""

from collections import Counter
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from rtmeg.errors import listing
from rtmeg.sensors.array import SensorArray, named_by
from rtmeg.sensors.coil_codes import coils_and_grade
from rtmeg.sensors.units import LOC_TAGS, channel_meaning
from rtmeg.stream.marker_names import one_hot_labels
from rtmeg.types import Vector


def channel_nodes(info: Element) -> list[Element]:
    return info.findall("desc/channels/channel")


def marker_labels(info: Element) -> tuple[str, ...]:
    """The annotation that each channel stands for; none unless the markers are one-hot."""
    return one_hot_labels((_text(n, "label"), _text(n, "type")) for n in channel_nodes(info))


def channels_array(
    nodes: Sequence[Element], sfreq: float, unit: str | None, triggers: Sequence[str], **more: Any
) -> tuple[SensorArray, Vector]:
    """The array with `more` facts, and each channel's factor to SI.

    `unit` is that of channels that state none, except for those that `triggers` names.
    """
    labels = [node.findtext("label") or f"CH{n}" for n, node in enumerate(nodes, 1)]
    names = _numbered(labels)
    lines = named_by(triggers, names)
    meanings = (
        channel_meaning(_text(node, "type"), _text(node, "unit"), unit, name in lines)
        for node, name in zip(nodes, names, strict=True)
    )
    kinds, units, scales = zip(*meanings, strict=True)
    loc = np.array([[float(_text(n, f"loc/{tag}") or "nan") for tag in LOC_TAGS] for n in nodes])
    loc[~loc[:, :3].any(axis=1)] = np.nan
    if all(_text(node, "coil_type") for node in nodes):
        more |= coils_and_grade([int(_text(node, "coil_type")) for node in nodes])
    array = SensorArray.create(names, sfreq, kinds, units=units, loc=loc, **more)
    if renamed := [name for name, label in zip(names, labels, strict=True) if name != label]:
        array = array.with_note(f"Labels that repeat were numbered: {listing(renamed)}.")
    return array, np.array(scales)


def _text(node: Element, path: str) -> str:
    return node.findtext(path, "").strip()


def _numbered(labels: Sequence[str]) -> list[str]:
    """Repeated labels get a number, as in MNE: AUX-0, AUX-1."""
    names, taken, counts = [], set(labels), Counter(labels)
    for label in labels:
        name, n = label, 0
        while counts[label] > 1 and name in taken:
            name, n = f"{label}-{n}", n + 1
        taken.add(name)
        names.append(name)
    return names
