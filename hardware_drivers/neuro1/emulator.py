"""The Neuro-1's sample port."""

import socket
from contextlib import suppress
from math import ceil

import numpy as np

from hardware_drivers.neuro1.frames import pack_frame
from hardware_drivers.tcp import LOOPBACK, Server
from rtmeg.emulators import Emulator
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix

_FRAME_SECONDS = 16 / 375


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
        self._waiting, self._number = np.zeros((4 * self._slots, 0)), 0
        self._server = Server(port, _hold)
        self.source = {"driver": "neuro1", "host": LOOPBACK, "port": self._server.port}
        self.source |= {"unit": "pT", "sensors": list(range(1, used + 1))}

    @property
    def awaited(self) -> bool:
        return bool(self._server.clients)

    def send(self, data: Matrix) -> None:
        self._waiting = np.hstack([self._waiting, self._mixing @ np.nan_to_num(data)])
        n = self.array.samples(_FRAME_SECONDS)
        while self._waiting.shape[1] >= n:
            payload, self._waiting = self._waiting[:, :n].astype("<f4"), self._waiting[:, n:]
            frame = pack_frame(self._number, self._slots, int(self.array.sfreq), payload.tobytes())
            self._number += 1
            for client in list(self._server.clients):
                with suppress(OSError):
                    client.sendall(frame)

    def close(self) -> None:
        self._server.close()


def _hold(client: socket.socket) -> None:
    while client.recv(4096):
        pass
