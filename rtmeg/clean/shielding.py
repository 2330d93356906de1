"""How much power cleaning removes."""

from collections import deque

import numpy as np

from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Block
from rtmeg.types import Matrix

_SNAPSHOTS = 128
_INTERVAL = 0.0173  # seconds; shares no period with the mains


def shielding_db(
    array: SensorArray, raw: Matrix, clean: Matrix, bads: tuple[str, ...] = ()
) -> float:
    """Raw over cleaned variance, in dB, on good magnetometers or else gradiometers; NaN if undefined."""
    for kind, located in (("mag", True), ("grad", True), ("mag", False)):
        if len(picks := array.picks(kind, located=located, bads=bads)):
            with np.errstate(all="ignore"):
                ratio = np.nansum(raw[picks].var(axis=1)) / np.nansum(clean[picks].var(axis=1))
            return float(10 * np.log10(ratio)) if 0 < ratio < np.inf else np.nan
    return np.nan


class ShieldingMeter:
    """Shielding over about the last two seconds, from a sparse sample of them."""

    def __init__(self, array: SensorArray) -> None:
        self._array, self._interval = array, array.samples(_INTERVAL)
        self._pairs: deque[Matrix] = deque(maxlen=_SNAPSHOTS)
        self._bads: tuple[str, ...] = ()

    def add(self, raw: Block, clean: Block) -> None:
        """Take in a cleaned piece of `raw`."""
        first = -clean.start % self._interval
        if first < clean.data.shape[1] and not clean.flags:
            before = raw.cut(clean.start, clean.stop).data
            for n in range(first, clean.data.shape[1], self._interval):
                self._pairs.append(np.array([before[:, n], clean.data[:, n]]))
            self._bads = clean.operator.bads if clean.operator else ()

    def db(self) -> float:
        if len(self._pairs) < 8:
            return np.nan
        raw, clean = np.array(self._pairs).transpose(1, 2, 0)
        return shielding_db(self._array, raw, clean, self._bads)
