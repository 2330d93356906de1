"""The recent past, in bounded memory and placed by the sample index."""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from rtmeg.types import Indices, Json, Matrix, Vector

_TILE = 256  # samples


class SampleHistory:
    """The last `capacity` samples of every channel. What was never received reads as NaN.

    Single precision halves the memory, but steps by 3.6 pT at 50 µT. So each tile of a channel
    has a level in double precision, and only the differences from it are single.
    """

    def __init__(self, n_channels: int, capacity: int) -> None:
        self.capacity = capacity
        self.stop = 0
        tiles = capacity // _TILE + 2  # the newest never takes the place of one still needed
        self._levels = np.full((tiles, n_channels, 1), np.nan)
        self._differences = np.full((tiles, n_channels, _TILE), np.nan, np.float32)

    def write(self, start: int, data: Matrix) -> None:
        """Store samples, (channels, n), that begin at index `start`."""
        if data.ndim != 2 or len(data) != self._levels.shape[1]:
            raise ValueError(f"samples shaped {data.shape} for {self._levels.shape[1]} channels")
        stop = start + data.shape[1]
        oldest = max(stop, self.stop) - self.capacity
        for number in range(max(-(-self.stop // _TILE), oldest // _TILE), -(-stop // _TILE)):
            tile = number % len(self._levels)
            self._levels[tile] = self._differences[tile] = np.nan
        for tile, within, given in self._pieces(max(start, oldest), stop, start):
            level, piece = self._levels[tile], data[:, given]
            if (unset := np.isnan(level[:, 0])).any():
                finite = np.where(np.isfinite(piece[unset]), piece[unset], np.nan)
                level[unset, 0] = np.fmin.reduce(finite, axis=1)
            with np.errstate(over="ignore"):
                self._differences[tile, :, within] = piece - level
        self.stop = max(stop, self.stop)

    def read(self, picks: Indices, start: int, stop: int) -> Matrix:
        """A copy of some channels between two indices, with NaN for all that is not finite."""
        out = np.full((len(picks), stop - start), np.nan)
        first, last = max(start, self.stop - self.capacity), min(stop, self.stop)
        for tile, within, wanted in self._pieces(first, last, start):
            np.add(
                self._differences[tile, picks, within], self._levels[tile, picks], out[:, wanted]
            )
        out[np.isinf(out)] = np.nan
        return out

    def envelope(self, picks: Indices, edges: Indices) -> tuple[Matrix, Matrix]:
        """Least and greatest value between consecutive indices; NaN if a sample is missing."""
        samples = self.read(picks, edges[0], max(edges[-1], edges[-2] + 1))
        starts = edges[:-1] - edges[0]
        return np.minimum.reduceat(samples, starts, 1), np.maximum.reduceat(samples, starts, 1)

    def _pieces(self, start: int, stop: int, origin: int) -> Iterator[tuple[int, slice, slice]]:
        """A range of indices as tiles: each with its part of it, and that part from `origin`."""
        while start < stop:
            number, at = divmod(start, _TILE)
            n, column = min(stop - start, _TILE - at), start - origin
            yield number % len(self._levels), slice(at, at + n), slice(column, column + n)
            start += n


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
