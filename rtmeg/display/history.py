"""The recent past, in bounded memory and placed by the sample index."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from rtmeg.types import Indices, Json, Matrix, Vector


class SampleHistory:
    """The last `capacity` samples of every channel. What was never received reads as NaN."""

    def __init__(self, n_channels: int, capacity: int) -> None:
        self.capacity = capacity
        self.stop = 0
        self._data = np.full((n_channels, capacity), np.nan)

    def write(self, start: int, data: Matrix) -> None:
        """Store samples, (channels, n), that begin at index `start`."""
        if data.ndim != 2 or len(data) != len(self._data):
            raise ValueError(f"samples shaped {data.shape} for {len(self._data)} channels")
        stop = start + data.shape[1]
        oldest = max(stop, self.stop) - self.capacity
        for _, ring in self._pieces(max(self.stop, oldest), start):
            self._data[:, ring] = np.nan
        for at, ring in self._pieces(max(start, oldest), stop):
            self._data[:, ring] = data[:, at - start : at - start + ring.stop - ring.start]
        self.stop = max(stop, self.stop)

    def read(self, picks: Indices, start: int, stop: int) -> Matrix:
        """A copy of some channels between two indices, with NaN for all that is not finite."""
        out = np.full((len(picks), stop - start), np.nan)
        for at, ring in self._pieces(max(start, self.stop - self.capacity), min(stop, self.stop)):
            out[:, at - start : at - start + ring.stop - ring.start] = self._data[picks, ring]
        out[np.isinf(out)] = np.nan
        return out

    def envelope(self, picks: Indices, edges: Indices) -> tuple[Matrix, Matrix]:
        """Least and greatest value between consecutive indices; NaN if a sample is missing."""
        samples = self.read(picks, edges[0], max(edges[-1], edges[-2] + 1))
        starts = edges[:-1] - edges[0]
        return np.minimum.reduceat(samples, starts, 1), np.maximum.reduceat(samples, starts, 1)

    def _pieces(self, start: int, stop: int) -> list[tuple[int, slice]]:
        """A range of indices as (first index, slice of the ring)."""
        pieces = []
        while start < stop:
            at = start % self.capacity
            n = min(stop - start, self.capacity - at)
            pieces.append((start, slice(at, at + n)))
            start += n
        return pieces


class ResultHistory:
    """The results of the last `span` samples, as rows of `sample`, `flags` and `fields`.

    Of results closer than `span / most` samples, only the newest is kept.
    """

    def __init__(self, fields: Sequence[str], span: int, most: int) -> None:
        self.fields = ("sample", "flags", *fields)
        self._span, self._spacing = span, max(1, span // most)
        self._rows: deque[list[float]] = deque(maxlen=most + 1)

    def add(self, header: Json) -> None:
        row = [float("nan" if header.get(name) is None else header[name]) for name in self.fields]
        sample, _ = int(row[0]), int(row[1])  # refuses a row that cannot be placed
        while self._rows and self._rows[-1][0] // self._spacing >= sample // self._spacing:
            self._rows.pop()
        self._rows.append(row)
        while self._rows[0][0] < sample - self._span:
            self._rows.popleft()

    def __len__(self) -> int:
        return len(self._rows)

    def columns(self) -> dict[str, Vector]:
        """Each field's values, oldest first."""
        table = np.array(self._rows).reshape(-1, len(self.fields))
        return dict(zip(self.fields, table.T, strict=True))


def finite_mean(values: Matrix, axis: int) -> Matrix:
    """The mean of the finite values along an axis; NaN, with no warning, where there are none."""
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(finite, values, 0).sum(axis) / finite.sum(axis)
