"""An LSL outlet with mne-lsl's metadata."""

import os

import numpy as np

from rtmeg.emulators import Emulator
from rtmeg.outputs.lsl import load_pylsl, samples_outlet
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix


class LslEmulator(Emulator):
    def __init__(self, array: SensorArray, port: int) -> None:
        super().__init__(array, port)
        self.source = {"driver": "lsl", "name": f"rtmeg-emulated-{os.getpid()}"}
        self._outlet = samples_outlet(self.source["name"], array)
        self._stamp = 0.0

    @property
    def awaited(self) -> bool:
        return self._outlet.have_consumers()

    def send(self, data: Matrix) -> None:
        self._stamp = (self._stamp or load_pylsl().local_clock()) + data.shape[1] / self.array.sfreq
        self._outlet.push_chunk(np.ascontiguousarray(data.T), self._stamp)
