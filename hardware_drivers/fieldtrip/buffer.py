"""A buffer server on loopback, which clients can only read."""

import socket
import threading
from collections import deque
from collections.abc import Sequence

import numpy as np

from hardware_drivers.fieldtrip import protocol
from hardware_drivers.tcp import Server

_RING_SECONDS = 20


class Buffer:
    """As FieldTrip's server, it overwrites old samples and events, and announces no new header."""

    def __init__(self, port: int) -> None:
        self.asked = False
        self._changed = threading.Condition()
        self._chunks: bytes | None = None
        self.server = Server(port, self._serve)

    def put_header(
        self, names: Sequence[str], sfreq: float, dtype: str, chunks: dict[int, bytes]
    ) -> None:
        """Begin a measurement."""
        chunks = {protocol.NAMES: "".join(f"{name}\0" for name in names).encode(), **chunks}
        with self._changed:
            self._chunks = b"".join(protocol.PAIR.pack(k, len(c)) + c for k, c in chunks.items())
            self._ring = np.zeros((max(1, round(_RING_SECONDS * sfreq)), len(names)), dtype)
            self._sfreq, self._dtype = sfreq, protocol.DTYPES.index(self._ring.dtype)
            self._events: deque[bytes] = deque(maxlen=protocol.KEPT_EVENTS)
            self._n_samples = self._n_events = 0

    def put_data(self, data: np.ndarray) -> None:
        """Add (channels, n) values."""
        with self._changed:
            self._ring[(self._n_samples + np.arange(data.shape[1])) % len(self._ring)] = data.T
            self._n_samples += data.shape[1]
            self._changed.notify_all()

    def put_event(self, sample: int, kind: str, value: str, length: int = 0) -> None:
        """An event wakes no one who waits."""
        texts = kind.encode(), value.encode()
        sizes = 0, len(texts[0]), 0, len(texts[1])
        head = protocol.EVENT.pack(*sizes, sample, 0, length, sum(sizes))
        with self._changed:
            self._events.append(head + b"".join(texts))
            self._n_events += 1

    def _serve(self, client: socket.socket) -> None:
        while True:
            command, body = protocol.next_message(client)
            with self._changed:
                answer = self._answer(command, body)
            # In each family of commands, 4 is success and 5 is failure.
            protocol.send(client, command & 0xFF00 | (5 if answer is None else 4), answer or b"")

    def _answer(self, command: int, body: bytearray) -> bytes | None:
        if self._chunks is None:
            return None
        if command == protocol.GET_HDR:
            self.asked = True
            counts = self._ring.shape[1], self._n_samples, self._n_events
            head = protocol.HEADER.pack(*counts, self._sfreq, self._dtype, len(self._chunks))
            return head + self._chunks
        if command == protocol.WAIT_DAT and len(body) == protocol.WAIT.size:
            samples, events, milliseconds = protocol.WAIT.unpack(body)
            self._changed.wait_for(
                lambda: self._n_samples > samples or self._n_events > events, milliseconds / 1000
            )
            return protocol.PAIR.pack(self._n_samples, self._n_events)
        if command == protocol.GET_DAT and (span := _span(body, self._n_samples, len(self._ring))):
            values = self._ring[np.arange(span.start, span.stop) % len(self._ring)]
            head = protocol.DATA.pack(*values.shape[::-1], self._dtype, values.nbytes)
            return head + values.tobytes()
        if command == protocol.GET_EVT and (span := _span(body, self._n_events, len(self._events))):
            return b"".join(self._events[n - self._n_events] for n in span)
        return None

    def close(self) -> None:
        self.server.close()


def _span(selection: bytearray, count: int, kept: int) -> range:
    """The items that a request selects; none unless all are among the last `kept` of `count`."""
    oldest = max(0, count - kept)
    if len(selection) != protocol.PAIR.size:
        return range(oldest, 0 if selection else count)
    first, last = protocol.PAIR.unpack(selection)
    return range(first, last + 1) if oldest <= first and last < count else range(0)
