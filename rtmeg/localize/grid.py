"""Points in the source sphere, and a quick scan of them for the dipole that fits best."""

import numpy as np

from rtmeg.kernels import kernel
from rtmeg.stream.sliced import Sliced
from rtmeg.types import Matrix, Vector

_SCAN_DIMENSIONS = 48
_FULL_SCALE = 32_000
_SLICE_PRODUCTS = 18_000_000  # of weights and points, which take about 2 ms


def sphere_grid(radius: float, spacing: float) -> Matrix:
    """A cubic grid within `radius` of zero, without the centre, where every dipole is silent."""
    line = spacing * np.arange(-int(radius / spacing), int(radius / spacing) + 1)
    points = np.stack(np.meshgrid(line, line, line, indexing="ij"), axis=-1).reshape(-1, 3)
    distance = np.linalg.norm(points, axis=1)
    return points[(distance > 0) & (distance <= radius)]


class GridScan:
    """Scores every grid point against a whitened pattern. `scan_of` makes one.

    It only picks a start, so it works in 16 bits on the lead fields' leading dimensions.
    """

    def __init__(self, bases: Matrix, directions: Matrix) -> None:
        self.unreached = directions[:, : len(directions) // 4].T  # by the lead fields, or hardly
        leading = directions[:, ::-1][:, :_SCAN_DIMENSIONS]
        self._leading = self._reduce = np.ascontiguousarray(leading.T)
        reduced = leading.T.astype(np.float32) @ bases.T
        self._bases = np.rint(_FULL_SCALE * reduced).astype(np.int16, order="C")

    def correct(self, correction: Matrix) -> None:
        """Take patterns that went through `correction` after the whitener of `lead`."""
        self._reduce = self._leading @ correction.T

    def start(self, pattern: Vector) -> tuple[int, float]:
        """The index of the point that explains most of `pattern`, and that power."""
        best, power = _start(self._reduce, self._bases, pattern)
        return best, power / _FULL_SCALE**2


def scan_of(lead: Matrix, weights: Matrix) -> Sliced[GridScan]:
    """The scan of `lead`, (2, points, channels) in single precision, as `weights` whiten it."""
    rank, points, mixing = len(weights), lead.shape[1], weights.T.astype(np.float32)
    bases, products = np.empty((2, points, rank), np.float32), np.zeros((rank, rank))
    size = _SLICE_PRODUCTS // weights.size + 1
    for start in range(0, points, size):
        first, second = lead[:, start : start + size] @ mixing
        first = _unit(first)
        second = _unit(second - first * (first * second).sum(axis=1, keepdims=True))
        bases[:, start : start + size] = first, second
        products += first.T @ first + second.T @ second
        yield
    directions = np.linalg.eigh(products)[1]
    yield
    return GridScan(bases.reshape(-1, rank), directions)


@kernel
def _start(reduce: Matrix, bases: Matrix, pattern: Vector) -> tuple[int, float]:
    along, half = np.zeros(bases.shape[1], np.float32), bases.shape[1] // 2
    shares, last = np.zeros(len(reduce) + 3, np.float32), len(reduce) - 1
    for k in range(len(reduce)):
        share = 0.0
        for i in range(len(pattern)):
            share += reduce[k, i] * pattern[i]
        shares[k] = share
    for k in range(0, len(reduce), 4):  # rows beyond the last have no share
        a, b, c, d = shares[k], shares[k + 1], shares[k + 2], shares[k + 3]
        w, x = bases[k], bases[min(k + 1, last)]
        y, z = bases[min(k + 2, last)], bases[min(k + 3, last)]
        for i in range(len(along)):
            along[i] += a * w[i] + b * x[i] + c * y[i] + d * z[i]
    best, most = 0, 0.0
    for i in range(half):
        power = along[i] * along[i] + along[half + i] * along[half + i]
        if power > most:
            best, most = i, power
    return best, most


def _unit(rows: Matrix) -> Matrix:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
