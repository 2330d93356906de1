"""An LSL rig with mne-lsl's metadata and a stimulus script, both as untidy as real ones."""

import os
from collections import deque
from typing import Any

import numpy as np

from rtmeg.emulators import Emulator
from rtmeg.outputs.lsl import load_pylsl, samples_outlet
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Matrix

_DRIFT = 50e-6
_JITTER_SECONDS = 0.001
_PAUSE_EVERY, _PAUSE_SECONDS = 5.0, 0.1
_MARKER_DELAY = 0.15


class LslEmulator(Emulator):
    """Each chunk is stamped a little late, by a clock that drifts against the samples.

    Every five seconds the sender is held up, and then sends all it owes under one stamp. The script
    marks each whole second with its number, as a float, some time after the sample has gone.
    """

    def __init__(self, array: SensorArray, port: int) -> None:
        super().__init__(array, port)
        name = f"rtmeg-emulated-{os.getpid()}"
        self.source = {"driver": "lsl", "name": name, "markers": [f"{name}-script"]}
        self._outlet = samples_outlet(name, array)
        self._script: Any = None
        self._rng = np.random.default_rng(0)
        self._owed: deque[Matrix] = deque()
        self._zero, self._position, self._second = 0.0, 0, 1
        self.start_script()

    @property
    def awaited(self) -> bool:
        return self._outlet.have_consumers()

    def start_script(self) -> None:
        lsl, [name] = load_pylsl(), self.source["markers"]
        self._script = lsl.StreamOutlet(lsl.StreamInfo(name, "Markers", 1, 0.0, "float32", name))

    def end_script(self) -> None:
        self._script = None

    def send(self, data: Matrix) -> None:
        sfreq = self.array.sfreq
        self._position += data.shape[1]
        seconds = (self._position - 1) / sfreq
        self._zero = self._zero or load_pylsl().local_clock() - seconds
        self._owed.append(np.ascontiguousarray(data.T))
        if seconds % _PAUSE_EVERY < _PAUSE_EVERY - _PAUSE_SECONDS:
            stamp = self._stamp(seconds) + self._rng.exponential(_JITTER_SECONDS)
            while self._owed:
                self._outlet.push_chunk(self._owed.popleft(), stamp)
        while self._second + _MARKER_DELAY <= seconds:
            if script := self._script:
                script.push_sample([self._second], self._stamp(self._second))
            self._second += 1

    def _stamp(self, seconds: float) -> float:
        return self._zero + seconds * (1 + _DRIFT)

    def close(self) -> None:
        self._outlet = self._script = None
