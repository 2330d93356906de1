"""The frames that each of the Neuro-1's ports sends."""

import socket
import struct
import zlib
from typing import NamedTuple

from rtmeg.errors import DeviceError

MARK, END = b"KCLB", b"DNEB"
HEADER = struct.Struct("<4sIIII")
_TRAILER = 12
_MOST_ROWS, _LARGEST_PAYLOAD = 512, 1 << 20


class Frame(NamedTuple):
    number: int
    rows: int
    cols: int
    payload: bytes
    skipped: int  # bytes before it that belonged to no whole frame

    @property
    def size(self) -> int:
        return HEADER.size + len(self.payload) + _TRAILER


def pack_frame(number: int, rows: int, cols: int, payload: bytes) -> bytes:
    checksum = zlib.adler32(payload).to_bytes(4, "little")  # a stand-in for the unknown one
    return HEADER.pack(MARK, number, len(payload), rows, cols) + payload + END + checksum + MARK


class Framer:
    """Finds frames in a byte stream. The checksum's algorithm is unknown, so it goes unchecked."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._skipped = 0

    def feed(self, content: bytes) -> list[Frame]:
        buffer, frames = self._buffer, []
        buffer += content
        while len(buffer) >= HEADER.size:
            mark, number, size, rows, cols = HEADER.unpack_from(buffer)
            end = HEADER.size + size
            # The mark also closes a frame, so the sizes and the trailer must fit too.
            if mark == MARK and 0 < rows <= _MOST_ROWS and 0 < size <= _LARGEST_PAYLOAD and cols:
                if len(buffer) < end + _TRAILER:
                    break
                if buffer[end : end + 4] == END and buffer[end + 8 : end + 12] == MARK:
                    payload = bytes(buffer[HEADER.size : end])
                    frames.append(Frame(number, rows, cols, payload, self._skipped))
                    self._skipped = 0
                    del buffer[: end + _TRAILER]
                    continue
            skip = found if (found := buffer.find(MARK, 1)) > 0 else len(buffer) - len(MARK) + 1
            self._skipped += skip
            del buffer[:skip]
        return frames


def receive(connection: socket.socket, timeout: float) -> bytes:
    """What comes within `timeout`, which may be nothing."""
    connection.settimeout(max(timeout, 1e-3))
    try:
        if content := connection.recv(1 << 18):
            return content
    except TimeoutError:
        return b""
    raise DeviceError("The Neuro-1 closed the connection.")
