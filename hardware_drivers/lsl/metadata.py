"""The array that an LSL stream's XML describes."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

import numpy as np

from rtmeg.errors import DeviceError
from rtmeg.limits import check_stream
from rtmeg.sensors.array import Projector, SensorArray, named_by
from rtmeg.sensors.coil_codes import coils_and_grade
from rtmeg.sensors.units import LOC_TAGS, channel_meaning
from rtmeg.types import Json, Vector


def describe(
    info: Element, unit: str | None, triggers: Sequence[str] = ()
) -> tuple[SensorArray, Vector]:
    """The array, and each channel's factor to SI.

    `unit` is that of channels that state none, except for those that `triggers` names.
    """
    name = info.findtext("name")
    count, sfreq = (
        int(info.findtext("channel_count", "0")),
        float(info.findtext("nominal_srate", "0")),
    )
    if not sfreq or info.findtext("channel_format") == "string":
        raise DeviceError(
            f'The LSL stream "{name}" holds markers, not samples. List it under markers.'
        )
    check_stream(count, sfreq, f'The LSL stream "{name}"')
    nodes = info.findall("desc/channels/channel") or [Element("channel")] * count
    if len(nodes) != count:
        raise DeviceError(
            f'The LSL stream "{name}" sends {count} channels but describes {len(nodes)}.'
        )
    names = [node.findtext("label") or f"CH{n}" for n, node in enumerate(nodes, 1)]
    lines = named_by(triggers, names)
    meanings = [_meaning(n, unit, label in lines) for n, label in zip(nodes, names, strict=True)]
    kinds, units, scales = zip(*meanings, strict=True)
    more: Json = {"units": units}
    if not any(units):
        more["notes"] = (
            "The stream states no unit that is known, so nothing is scaled. Set [source] unit.",
        )
    try:
        loc = np.array(
            [[float(n.findtext(f"loc/{tag}") or "nan") for tag in LOC_TAGS] for n in nodes]
        )
        loc[~loc[:, :3].any(axis=1)] = np.nan
        more |= {
            "loc": loc,
            "projectors": tuple(map(_projector, info.iterfind("desc/projectors/projector"))),
        }
        if all(node.findtext("coil_type") for node in nodes):
            more |= coils_and_grade([int(node.findtext("coil_type", "")) for node in nodes])
    except ValueError as error:
        raise DeviceError(
            f'The geometry of the LSL stream "{name}" is not readable: {error}.'
        ) from None
    return SensorArray.create(names, sfreq, kinds, **more), np.array(scales)


def _meaning(node: Element, unit: str | None, trigger: bool) -> tuple[str, str, float]:
    return channel_meaning(node.findtext("type", ""), node.findtext("unit", ""), unit, trigger)


def _projector(node: Element) -> Projector:
    channels = node.findall("data/channel")
    weights = [float(channel.findtext("data", "")) for channel in channels]
    return Projector(
        [channel.findtext("label", "") for channel in channels], [weights], active=False
    )
