"""The array that an LSL stream's XML describes."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

from rtmeg.errors import DeviceError, InputError
from rtmeg.formats.lsl_channels import channel_nodes, channels_array
from rtmeg.limits import check_stream
from rtmeg.sensors.array import Projector, SensorArray
from rtmeg.types import Vector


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
    nodes = channel_nodes(info) or [Element("channel")] * count
    if len(nodes) != count:
        raise DeviceError(
            f'The LSL stream "{name}" sends {count} channels but describes {len(nodes)}.'
        )
    try:
        projectors = tuple(map(_projector, info.iterfind("desc/projectors/projector")))
        array, scales = channels_array(nodes, sfreq, unit, triggers, projectors=projectors)
    except InputError:
        raise
    except ValueError as error:
        raise DeviceError(
            f'The geometry of the LSL stream "{name}" is not readable: {error}.'
        ) from None
    if not any(array.units):
        array = array.with_note(
            "The stream states no unit that is known, so nothing is scaled. Set [source] unit."
        )
    return array, scales


def _projector(node: Element) -> Projector:
    channels = node.findall("data/channel")
    weights = [float(channel.findtext("data", "")) for channel in channels]
    return Projector(
        [channel.findtext("label", "") for channel in channels], [weights], active=False
    )
