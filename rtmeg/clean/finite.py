"""Keeps NaN and infinity from the steps, whose memory they would spoil for good."""

from itertools import pairwise
from math import isfinite

import numpy as np

from rtmeg.kernels import MATRIX, kernel_for
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.analysis import as_samples
from rtmeg.stream.block import Block
from rtmeg.types import Matrix

_ABSURD = 1e150  # as bad as infinite, once squared


@kernel_for(MATRIX)
def _is_finite(data: Matrix) -> bool:
    """Whether every value is finite even when squared."""
    power, values = 0.0, data.ravel()
    for i in range(len(values)):
        power += values[i] * values[i]
    return isfinite(power)


class FiniteSamples:
    """Replaces each signal's non-finite samples by its last finite one."""

    def __init__(self, array: SensorArray) -> None:
        self._array, self.last = array, np.zeros((len(array), 1))

    def parts(self, block: Block) -> list[tuple[Block, list[str]]]:
        """A copy of the block in parts, each with the channels that are held throughout it."""
        # Steps keep what they learn from, while the caller may reuse its array.
        data = as_samples(block.data, self._array).copy()
        copy = Block(block.start, data, tuple(block.events), block.flags, None, block.arrived)
        parts = [(copy, [])] if _is_finite(data) else self._held(copy)
        if data.shape[1]:
            self.last = copy.data
        return parts

    def _held(self, block: Block) -> list[tuple[Block, list[str]]]:
        data, signals = np.column_stack([self.last[:, -1], block.data]), self._array.signals
        missing = np.zeros(data.shape, dtype=bool)
        missing[signals] = ~(np.abs(data[signals]) < _ABSURD)
        latest = np.maximum.accumulate(np.where(missing, 0, np.arange(data.shape[1])), axis=1)
        block.data, missing = np.take_along_axis(data, latest, axis=1)[:, 1:], missing[:, 1:]
        changes = np.flatnonzero(np.diff(missing).any(axis=0)) + 1
        return [
            (
                block.cut(block.start + first, block.start + last),
                self._array.named(np.flatnonzero(missing[:, first])),
            )
            for first, last in pairwise([0, *changes.tolist(), block.data.shape[1]])
        ]
