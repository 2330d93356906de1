"""MEGIN's header chunks. They are FIF tags, but little-endian and unclosed, which MNE refuses."""

import io
import struct
from collections.abc import Iterator

import numpy as np

from hardware_drivers.fieldtrip import protocol
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.units import FIFF_KINDS
from rtmeg.storage import fif_tags

_CHANNEL = "iiiffi12fii16s"
_DIG_POINT, _TRANSFORM = 213, 222
_DEVICE_TO_HEAD, _HEAD_SHAPE = (1, 4), 4
_UNITS = {112: "T", 201: "T/m", 107: "V"}


def _tags(chunk: bytes, kind: int, layout: str) -> Iterator[tuple]:
    """The fields of each tag of one kind. The first tag's kind reveals the byte order."""
    order = "<" if chunk[:1] == bytes([fif_tags.FILE_ID]) else ">"
    file = io.BytesIO(chunk)
    for tag in fif_tags.walk(file, order):
        if tag.kind == kind:
            yield struct.unpack_from(order + layout, fif_tags.content(file, tag))


def read_array(chunks: dict[int, bytes], sfreq: float) -> SensorArray:
    header = chunks[protocol.NEUROMAG_HEADER]
    channels = list(_tags(header, fif_tags.CHANNEL_INFO, _CHANNEL))
    by_code = {code: kind for kind, code in FIFF_KINDS.items()} | {1: "mag"}
    units = [_UNITS.get(channel[18], "") for channel in channels]
    kinds = [by_code.get(channel[2], "misc") for channel in channels]
    kinds = [
        "grad" if pair == ("mag", "T/m") else pair[0] for pair in zip(kinds, units, strict=True)
    ]
    loc = np.array([channel[6:18] for channel in channels]).reshape(-1, 12)
    loc[~loc[:, :3].any(axis=1)] = np.nan
    dev_head = None
    for chunk in (header, chunks.get(protocol.HPI_RESULT, b"")):
        for fields in _tags(chunk, _TRANSFORM, "ii12f"):
            if fields[:2] == _DEVICE_TO_HEAD:
                dev_head = np.eye(4)
                dev_head[:3, :3], dev_head[:3, 3] = np.reshape(fields[2:11], (3, 3)), fields[11:]
    points = _tags(chunks.get(protocol.ISOTRAK, header), _DIG_POINT, "ii3f")
    shape = [point[2:] for point in points if point[0] == _HEAD_SHAPE]
    return SensorArray.create(
        [channel[20].partition(b"\0")[0].decode("latin-1") for channel in channels],
        sfreq,
        kinds,
        units=tuple(units),
        coils=tuple(channel[5] & 0xFFFF for channel in channels),
        loc=loc,
        dev_head=dev_head,
        head_shape=np.array(shape) if shape else None,
    )


def write_chunks(array: SensorArray) -> dict[int, bytes]:
    """The chunks that `neuromag2ft` would attach for this array."""

    def tag(order: str, kind: int, layout: str, *fields: object) -> bytes:
        content = struct.pack(order + layout, *fields)
        return struct.pack(order + "iiii", kind, 0, len(content), 0) + content

    codes = {unit: code for code, unit in _UNITS.items()}
    header = tag("<", fif_tags.FILE_ID, "20x")
    for n, (name, kind) in enumerate(zip(array.names, array.kinds, strict=True)):
        fields = n + 1, n + 1, FIFF_KINDS.get(kind, 502), 1.0, 1.0, array.coils[n]
        rest = *np.nan_to_num(array.loc[n]), codes.get(array.units[n], -1), 0, name.encode()[:15]
        header += tag("<", fif_tags.CHANNEL_INFO, _CHANNEL, *fields, *rest)
    chunks = {protocol.NEUROMAG_HEADER: header}
    if array.dev_head is not None:
        both = array.dev_head, np.linalg.inv(array.dev_head)
        numbers = [x for matrix in both for x in (*matrix[:3, :3].ravel(), *matrix[:3, 3])]
        transform = tag(">", _TRANSFORM, "ii24f", *_DEVICE_TO_HEAD, *numbers)
        chunks[protocol.HPI_RESULT] = tag(">", fif_tags.FILE_ID, "20x") + transform
    return chunks
