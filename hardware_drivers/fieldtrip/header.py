"""The array that a buffer's header describes."""

import re
from collections.abc import Sequence

import numpy as np

from hardware_drivers.fieldtrip import ctf, neuromag, protocol
from hardware_drivers.fieldtrip.res4 import Res4, short_names
from rtmeg.errors import DeviceError, InputError, listing
from rtmeg.limits import check_stream
from rtmeg.sensors.array import SensorArray, named_by
from rtmeg.sensors.units import channel_meaning
from rtmeg.types import Vector

_TRIGGER_NAME = re.compile(r"(STIM?|UPPT|TRIG(GER)?)[ _]?\d*|STATUS", re.IGNORECASE)
_FIF_NAME_LENGTH = 15


def describe(
    body: bytes, unit: str | None, triggers: Sequence[str] = ()
) -> tuple[SensorArray, Vector]:
    """The array, and each channel's factor to SI.

    Where no vendor's chunk describes the channels, all but the `triggers` are in `unit`.
    """
    try:
        return _describe(body, unit, triggers)
    except InputError:
        raise
    except Exception as error:
        raise DeviceError(f"The FieldTrip buffer's header is not readable: {error}.") from None


def _describe(body: bytes, unit: str | None, triggers: Sequence[str]) -> tuple[SensorArray, Vector]:
    count, _, _, sfreq, dtype, _ = protocol.HEADER.unpack_from(body)
    check_stream(count, sfreq, "The FieldTrip buffer")
    chunks = protocol.chunks_in(body[protocol.HEADER.size :])
    names = chunks.get(protocol.NAMES, b"").decode(errors="replace").split("\0")[:-1]
    if names and len(names) != count:
        raise DeviceError(f"The FieldTrip buffer holds {count} channels but names {len(names)}.")
    integers = protocol.DTYPES[dtype].kind in "iu"
    if protocol.RES4 in chunks:
        res4 = Res4.parse(chunks[protocol.RES4])
        array, gains = ctf.read_array(res4, _match(res4.names, short_names(names), count), sfreq)
        return array, gains if integers else np.ones(count)
    if protocol.NEUROMAG_HEADER in chunks:
        if integers:
            raise DeviceError("The buffer holds MEGIN data as integers, whose scale is unknown.")
        array = neuromag.read_array(chunks, sfreq, lambda listed: _match(listed, names, count))
        return array, np.ones(count)
    names = names or [f"CH{n}" for n in range(1, count + 1)]
    array, scales = _undescribed(names, sfreq, unit, triggers)
    if protocol.RESOLUTIONS in chunks:
        scales *= np.frombuffer(chunks[protocol.RESOLUTIONS], "<f8", count)
    return array, scales


def _undescribed(
    names: list[str], sfreq: float, unit: str | None, triggers: Sequence[str]
) -> tuple[SensorArray, Vector]:
    lines = named_by(triggers, names) | set(filter(_TRIGGER_NAME.fullmatch, names))
    meanings = (channel_meaning("stim" if name in lines else "", "", unit) for name in names)
    kinds, units, scales = zip(*meanings, strict=True)
    notes = () if unit else ("The buffer states no unit. Set [source] unit.",)
    return SensorArray.create(names, sfreq, kinds, units=units, notes=notes), np.array(scales)


def _match(listed: list[str], names: list[str], count: int) -> list[int]:
    """Where each of the buffer's channels stands in the vendor's list."""
    short = [[name[:_FIF_NAME_LENGTH] for name in side] for side in (listed, names)]
    if len(listed) == count and (not names or short[0] == short[1]):
        return list(range(count))
    index = {name.replace(" ", ""): i for i, name in enumerate(listed)}
    if unknown := [name for name in names if name.replace(" ", "") not in index]:
        raise DeviceError(f"The vendor's header in the buffer lacks {listing(unknown)}.")
    if not names:
        raise DeviceError(
            f"The buffer holds {count} unnamed channels, but its vendor's header lists {len(listed)}."
        )
    return [index[name.replace(" ", "")] for name in names]
