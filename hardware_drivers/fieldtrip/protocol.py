"""Version 1 of the buffer's protocol, in little-endian order."""

import socket
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from hardware_drivers.tcp import receive
from rtmeg.limits import MAX_MESSAGE_BYTES

MESSAGE = struct.Struct("<HHI")  # version, command, body size
HEADER = struct.Struct("<IIIfII")  # channels, samples, events, rate, dtype, chunk bytes
DATA = struct.Struct("<IIII")  # channels, samples, dtype, bytes
EVENT = struct.Struct(
    "<IIIIiiiI"
)  # type and value as (dtype, count), sample, offset, length, bytes
PAIR = struct.Struct("<II")  # a chunk's type and size, a selection, or the two counts
WAIT = struct.Struct("<III")  # samples, events, milliseconds

KEPT_EVENTS = 100  # by FieldTrip's server

GET_HDR, GET_DAT, GET_EVT, GET_OK = range(0x201, 0x205)
WAIT_DAT, WAIT_OK = 0x402, 0x404
NAMES, RESOLUTIONS, RES4, NEUROMAG_HEADER, ISOTRAK, HPI_RESULT = 1, 3, 7, 8, 9, 10
DTYPES: list[np.dtype[Any]] = [
    np.dtype(f"<{code}")
    for code in ["S1", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8"]
]


def send(connection: socket.socket, command: int, body: bytes = b"") -> None:
    connection.sendall(MESSAGE.pack(1, command, len(body)) + body)


def next_message(connection: socket.socket) -> tuple[int, bytearray]:
    version, command, size = MESSAGE.unpack(receive(connection, MESSAGE.size))
    if version != 1 or size > MAX_MESSAGE_BYTES:
        raise ConnectionError("what it sends is not the buffer's protocol")
    return command, receive(connection, size)


def chunks_in(content: bytes) -> dict[int, bytes]:
    chunks, at = {}, 0
    while at < len(content):
        kind, size = PAIR.unpack_from(content, at)
        chunks[kind], at = content[at + 8 : at + 8 + size], at + 8 + size
    return chunks


def events_in(content: bytes) -> Iterator[tuple[int, str, str, int]]:
    """Each event's sample, type, value and length."""
    at = 0
    while at < len(content):
        *shape, sample, _, length, size = EVENT.unpack_from(content, at)
        at += EVENT.size
        kind = np.frombuffer(content, DTYPES[shape[0]], shape[1], at)
        value = np.frombuffer(content, DTYPES[shape[2]], shape[3], at + kind.nbytes)
        at += size
        yield sample, _text(kind), _text(value), max(length, 0)


def _text(values: np.ndarray) -> str:
    if values.dtype.kind == "S":
        return values.tobytes().rstrip(b"\0").decode(errors="replace")
    return " ".join(str(value).removesuffix(".0") for value in values.tolist())
