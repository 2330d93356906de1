"""A read-only buffer, filled as `neuromag2ft` fills one."""

import socket
import threading

import numpy as np

from hardware_drivers.fieldtrip import neuromag, protocol
from hardware_drivers.tcp import LOOPBACK, Server
from rtmeg.emulators import Emulator
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix

_RING_SECONDS = 20
_FLOAT32, _FLOAT64 = 9, 10


class FieldTripEmulator(Emulator):
    simulated = {"array": "squid", "mains": 2e-12, "drift": 3e-12, "far": 2e-12, "gain_error": 0}

    def __init__(self, array: SensorArray, port: int) -> None:
        super().__init__(array, port)
        if array.grade:
            raise InputError(
                f"A MEGIN header cannot say that data are at gradient grade {array.grade}. "
                "Save the recording at grade 0."
            )
        names = b"".join(name.encode() + b"\0" for name in array.names)
        self.chunks = {protocol.NAMES: names, **neuromag.write_chunks(array)}
        self._dtype = _FLOAT32 if array.bias is None else _FLOAT64
        shape = array.samples(_RING_SECONDS), len(array)
        self._ring, self._count = np.zeros(shape, protocol.DTYPES[self._dtype]), 0
        self._grown, self._asked = threading.Condition(), False
        self._server = Server(port, self._serve)
        self.source = {"driver": "fieldtrip", "host": LOOPBACK, "port": self._server.port}

    @property
    def awaited(self) -> bool:
        return self._asked

    def send(self, data: Matrix) -> None:
        with self._grown:
            self._ring[(self._count + np.arange(data.shape[1])) % len(self._ring)] = data.T
            self._count += data.shape[1]
            self._grown.notify_all()

    def _serve(self, client: socket.socket) -> None:
        while True:
            command, body = protocol.next_message(client)
            with self._grown:
                answer = self._answer(command, body)
            # In each family of commands, 4 is success and 5 is failure.
            protocol.send(client, command & 0xFF00 | (5 if answer is None else 4), answer or b"")

    def _answer(self, command: int, body: bytearray) -> bytes | None:
        if command == protocol.GET_HDR:
            self._asked = True
            chunks = b"".join(protocol.PAIR.pack(k, len(c)) + c for k, c in self.chunks.items())
            facts = len(self.array), self._count, 0, self.array.sfreq, self._dtype, len(chunks)
            return protocol.HEADER.pack(*facts) + chunks
        if command == protocol.WAIT_DAT and len(body) == protocol.WAIT.size:
            threshold, _, milliseconds = protocol.WAIT.unpack(body)
            self._grown.wait_for(lambda: self._count > threshold, milliseconds / 1000)
            return protocol.PAIR.pack(self._count, 0)
        if command == protocol.GET_DAT and len(body) in (0, protocol.PAIR.size):
            oldest = max(0, self._count - len(self._ring))
            first, last = protocol.PAIR.unpack(body) if body else (oldest, self._count - 1)
            if oldest <= first <= last < self._count:
                values = self._ring[np.arange(first, last + 1) % len(self._ring)]
                shape = len(self.array), len(values), self._dtype, values.nbytes
                return protocol.DATA.pack(*shape) + values.tobytes()
        return None

    def close(self) -> None:
        self._server.close()
