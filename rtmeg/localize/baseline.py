"""Measuring the noise over a span of the stream."""

import numpy as np

from rtmeg.limits import check_window
from rtmeg.stream.block import Block
from rtmeg.types import Indices, Matrix, Vector

_BATCH = 256
_TYLER_STEPS = 4


class Baseline:
    """Mean and covariance of the unflagged samples in `[start, stop)`.

    If fewer than `fewest` are usable by then, it goes on until it has that many.
    """

    def __init__(self, picks: Indices, start: int, stop: int, fewest: int) -> None:
        self.picks, self.start, self.stop = picks, start, stop
        self.fewest = fewest
        self.count = 0
        self._pending: list[Matrix] = []
        self._summed = 0
        self._shift: Matrix | None = None
        self._sum = np.zeros(len(picks))
        self._products = np.zeros((len(picks), len(picks)))

    def add(self, block: Block) -> bool:
        """Take in a block; True once the baseline was complete before the block's last sample."""
        first, last = max(block.start, self.start), min(block.stop, self.stop)
        if not block.flags and first < block.stop:
            last = min(block.stop, max(last, first + self.fewest - self.count))
            data = block.data[self.picks, first - block.start : max(first, last) - block.start]
            data = data[:, np.isfinite(data).all(axis=0)]
            self._pending.append(data)
            self.count += data.shape[1]
            if self.count - self._summed >= _BATCH:
                self._flush(_BATCH)
        return self.count >= self.fewest and block.stop > max(last, self.stop)

    def result(self) -> tuple[Vector, Matrix]:
        self._flush(1)
        assert self._shift is not None
        mean = self._sum / self.count
        covariance = (self._products - self.count * np.outer(mean, mean)) / (self.count - 1)
        return mean + self._shift[:, 0], covariance

    def _flush(self, fewest: int) -> None:
        """Sum in whole batches, so that even the rounding does not depend on the blocks."""
        rest = np.hstack(self._pending)
        while rest.shape[1] >= fewest:
            if self._shift is None:
                self._shift = rest[:, :1].copy()
            batch, rest = rest[:, :_BATCH] - self._shift, rest[:, _BATCH:]
            self._sum += batch.sum(axis=1)
            self._products += batch @ batch.T
            self._summed += batch.shape[1]
        self._pending = [rest]


class RobustBaseline(Baseline):
    """For noise with no variance: a median, and Tyler's estimate of the covariance's shape.

    `whitener` spans the data's true rank. The scale makes the median sample typical of unit noise.
    """

    def __init__(
        self, picks: Indices, start: int, stop: int, fewest: int, whitener: Matrix
    ) -> None:
        super().__init__(picks, start, stop, fewest)
        check_window(len(picks), stop - start, "baseline")
        self._whitener = whitener

    def _flush(self, fewest: int) -> None:
        """Every sample is kept."""

    def result(self) -> tuple[Vector, Matrix]:
        samples = np.hstack(self._pending)
        centre = np.median(samples, axis=1)
        samples = samples - centre[:, None]
        reduced, shape = self._whitener @ samples, np.eye(len(self._whitener))
        for _ in range(_TYLER_STEPS):
            distances = (reduced * np.linalg.solve(shape, reduced)).sum(axis=0)
            weights = 1 / np.maximum(distances, np.percentile(distances, 10) + 1e-300)
            weights *= np.median(distances) / self.count
            shape = (reduced * weights) @ reduced.T
            shape += 1e-9 * np.trace(shape) * np.eye(len(shape))
        return centre, (samples * weights) @ samples.T
