"""The Neuro-1's ports for samples, status and commands."""

import socket
from contextlib import suppress
from math import ceil

import numpy as np

from hardware_drivers.neuro1.frames import pack_frame
from hardware_drivers.neuro1.panel import Panel
from hardware_drivers.tcp import LOOPBACK, Server
from rtmeg import clock
from rtmeg.emulators import Emulator
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix

_FRAME_SECONDS = 16 / 375
_FIRST_NUMBER = 48_213  # the device has been counting since it was switched on
_IDLE = 0.02  # what a slot without lock holds


class Neuro1Emulator(Emulator):
    """Magnetometers fill the slots in threes, and other channels the AUX rows."""

    simulated = {"sfreq": 750, "sensors": 61}

    def __init__(self, array: SensorArray, port: int) -> None:
        super().__init__(array, port)
        fields = array.of_kind("mag", "ref_meg")
        if not len(fields) or array.sfreq % 1 or array.sfreq == 600:
            raise InputError("A Neuro-1 serves magnetometers at a whole rate other than 600 Hz.")
        used = ceil(len(fields) / 3)
        self._slots = max(64, used)
        self.channels = {f"{'XYZ'[n % 3]}{n // 3 + 1}": int(i) for n, i in enumerate(fields)}
        others = array.of_kind("stim", "misc")[: self._slots]
        self._mixing = np.zeros((4 * self._slots, len(array)))
        place = np.arange(len(fields))
        self._mixing[place % 3 * self._slots + place // 3, fields] = 1e12
        self._mixing[3 * self._slots + np.arange(len(others)), others] = 1.0
        self._waiting, self._number = np.zeros((4 * self._slots, 0)), _FIRST_NUMBER
        self.panel = Panel(self._slots, used)
        self._server = Server(port, _hold)
        self._status = Server(port and port + 1, self.panel.tell)
        self._commands = Server(port and port + 3, self.panel.obey)
        self.source = {"driver": "neuro1", "host": LOOPBACK, "port": self._server.port}
        self.source |= {"status_port": self._status.port, "command_port": self._commands.port}
        self.source |= {"unit": "pT", "sensors": list(range(1, used + 1))}

    @property
    def awaited(self) -> bool:
        return bool(self._server.clients)

    def send(self, data: Matrix) -> None:
        self._waiting = np.hstack([self._waiting, self._mixing @ np.nan_to_num(data)])
        n = self.array.samples(_FRAME_SECONDS)
        while self._waiting.shape[1] >= n:
            payload, self._waiting = self._waiting[:, :n].astype("<f4"), self._waiting[:, n:]
            now = clock.monotonic()
            idle = [not self.panel.locked(slot + 1, now) for slot in range(self._slots)]
            payload[: 3 * self._slots][idle * 3] = _IDLE
            frame = pack_frame(self._number, self._slots, int(self.array.sfreq), payload.tobytes())
            self._number += 1
            for client in list(self._server.clients):
                with suppress(OSError):
                    client.sendall(frame[:7])  # a frame does not arrive in one piece
                    client.sendall(frame[7:])

    def close(self) -> None:
        for server in (self._server, self._status, self._commands):
            server.close()


def _hold(client: socket.socket) -> None:
    while client.recv(4096):
        pass
