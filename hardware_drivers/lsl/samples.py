"""Takes samples from an inlet with as few steps as can be, since each block finds the caches cold."""

from ctypes import byref, c_double, c_int, c_size_t, c_void_p
from typing import Any

import numpy as np

from rtmeg.outputs.lsl import load_pylsl
from rtmeg.types import Matrix, Vector

_MOST_SAMPLES = 1024
_REST_SECONDS = 0.001  # the longest wait for the rest of a chunk
_STEADY = 3  # reads of one length that show the length of the sender's chunks


class SampleReader:
    """Calls liblsl with a ready buffer. pylsl's `pull_chunk` spends far longer on its arguments.

    liblsl hands a chunk over sample by sample, so a reader may wake in the middle of one. Each part
    would then go through the whole pipeline, the second behind the first.
    """

    def __init__(self, inlet: Any, scales: Vector) -> None:
        lsl = load_pylsl()
        self._inlet, self._raise = inlet, lsl.util.handle_error
        self._pull_doubles = lsl.lib.fmt2pull_chunk[lsl.cf_double64]
        self._scales = None if (scales == 1).all() else scales
        self._values, self._stamps = np.empty((_MOST_SAMPLES, len(scales))), np.empty(_MOST_SAMPLES)
        self._error = c_int()
        self._timeout = c_double()
        self._first = self._arguments(0, 1, self._timeout)
        self._others = self._arguments(1, _MOST_SAMPLES, c_double(0.0))
        self._width, self._length, self._repeats = len(scales), 0, 0

    def _arguments(self, start: int, stop: int, timeout: c_double) -> tuple[Any, ...]:
        values, stamps = self._values[start:stop], self._stamps[start:stop]
        places = c_void_p(values.ctypes.data), c_void_p(stamps.ctypes.data)
        sizes = c_size_t(values.size), c_size_t(stamps.size)
        return self._inlet.obj, *places, *sizes, timeout, byref(self._error)

    def pull(self, timeout: float) -> tuple[Matrix, Vector]:
        """What has come, (channels, n) in SI units, with its stamps, which last until the next pull.

        Raises pylsl's `LostError` once the stream has closed.
        """
        self._timeout.value, n = timeout, 0
        if self._pull_doubles(*self._first):
            n = 1 + self._pull_doubles(*self._others) // self._width
            if n < self._length and self._repeats >= _STEADY:
                rest = self._arguments(n, self._length, c_double(_REST_SECONDS))
                n += self._pull_doubles(*rest) // self._width
            self._length, self._repeats = n, self._repeats + 1 if n == self._length else 1
        else:
            self._raise(self._error)
        values = self._values[:n]
        data = values.copy() if self._scales is None else values * self._scales
        return data.T, self._stamps[:n]
