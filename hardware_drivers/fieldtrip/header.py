"""The array that a buffer's header describes."""

from dataclasses import replace

import numpy as np

from hardware_drivers.fieldtrip import ctf, neuromag, protocol
from rtmeg.errors import DeviceError, InputError, listing
from rtmeg.limits import check_stream
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.units import channel_meaning
from rtmeg.types import Vector


def describe(body: bytes, unit: str | None) -> tuple[SensorArray, Vector]:
    """The array, and each channel's factor to SI. `unit` serves where no vendor's chunk does."""
    try:
        return _describe(body, unit)
    except InputError:
        raise
    except Exception as error:
        raise DeviceError(f"The FieldTrip buffer's header is not readable: {error}.") from None


def _describe(body: bytes, unit: str | None) -> tuple[SensorArray, Vector]:
    count, _, _, sfreq, dtype, _ = protocol.HEADER.unpack_from(body)
    check_stream(count, sfreq, "The FieldTrip buffer")
    chunks = protocol.chunks_in(body[protocol.HEADER.size :])
    names = chunks.get(protocol.NAMES, b"").decode(errors="replace").split("\0")[:-1]
    if names and len(names) != count:
        raise DeviceError(f"The FieldTrip buffer holds {count} channels but names {len(names)}.")
    integers = protocol.DTYPES[dtype].kind in "iu"
    if protocol.RES4 in chunks:
        array, gains = ctf.read_array(chunks[protocol.RES4], sfreq)
        picks = _match(array, names, count)
        return _subset(array, picks), gains[picks] if integers else np.ones(count)
    if protocol.NEUROMAG_HEADER in chunks:
        if integers:
            raise DeviceError("The buffer holds MEGIN data as integers, whose scale is unknown.")
        array = neuromag.read_array(chunks, sfreq)
        return _subset(array, _match(array, names, count)), np.ones(count)
    kind, si_unit, scale = channel_meaning("", "", unit)
    scales = np.full(count, scale)
    if protocol.RESOLUTIONS in chunks:
        scales *= np.frombuffer(chunks[protocol.RESOLUTIONS], "<f8", count)
    names = names or [f"CH{n}" for n in range(1, count + 1)]
    notes = () if unit else ("The buffer states no unit. Set [source] unit.",)
    return SensorArray.create(names, sfreq, kind, units=(si_unit,) * count, notes=notes), scales


def _match(array: SensorArray, names: list[str], count: int) -> list[int]:
    if len(array) == count and (not names or [n[:15] for n in names] == list(array.names)):
        return list(range(count))
    index = {name.replace(" ", ""): i for i, name in enumerate(array.names)}
    if unknown := [name for name in names if name.replace(" ", "") not in index]:
        raise DeviceError(f"The vendor's header in the buffer lacks {listing(unknown)}.")
    if not names:
        raise DeviceError(
            f"The buffer holds {count} unnamed channels, but its vendor's header lists {len(array)}."
        )
    return [index[name.replace(" ", "")] for name in names]


def _subset(array: SensorArray, picks: list[int]) -> SensorArray:
    names = array.named(picks)
    usable = []
    for table in array.compensations:
        if set(names).issuperset(table.references):
            rows = {n: w for n, w in zip(table.sensors, table.weights, strict=True) if n in names}
            usable.append(replace(table, sensors=list(rows), weights=list(rows.values())))
    if array.grade and array.grade not in (table.grade for table in usable):
        raise DeviceError(
            f"The CTF data are at gradient grade {array.grade}, but the buffer lacks the reference "
            "channels, so their fields cannot be modelled. Stream the references too."
        )
    return replace(
        array,
        names=tuple(names),
        loc=array.loc[picks],
        compensations=tuple(usable),
        kinds=tuple(array.kinds[i] for i in picks),
        units=tuple(array.units[i] for i in picks),
        coils=tuple(array.coils[i] for i in picks),
    )
