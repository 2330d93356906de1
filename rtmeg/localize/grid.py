"""Points in the source sphere, and a quick scan of them for the dipole that fits best."""

import numpy as np

from rtmeg.kernels import kernel
from rtmeg.types import Matrix, Vector

_SCAN_DIMENSIONS = 48
_FULL_SCALE = 32_000


def sphere_grid(radius: float, spacing: float) -> Matrix:
    """A cubic grid within `radius` of zero, without the centre, where every dipole is silent."""
    line = spacing * np.arange(-int(radius / spacing), int(radius / spacing) + 1)
    points = np.stack(np.meshgrid(line, line, line, indexing="ij"), axis=-1).reshape(-1, 3)
    distance = np.linalg.norm(points, axis=1)
    return points[(distance > 0) & (distance <= radius)]


class GridScan:
    """Scores every grid point against a whitened pattern. `lead` is (2, points, rank).

    It only picks a start, so it works in 16 bits on the lead fields' leading dimensions.
    """

    def __init__(self, points: Matrix, lead: Matrix) -> None:
        first = _unit(lead[0])
        second = _unit(lead[1] - first * (first * lead[1]).sum(axis=1, keepdims=True))
        bases = np.vstack([first, second])
        directions = np.linalg.eigh((bases.T @ bases).astype(float))[1]
        self.unreached = directions[:, : len(directions) // 4].T  # by the lead fields, or hardly
        leading = directions[:, ::-1][:, :_SCAN_DIMENSIONS]
        self._leading = self._reduce = np.ascontiguousarray(leading.T)
        reduced = leading.T.astype(np.float32) @ bases.T
        self._bases = np.rint(_FULL_SCALE * reduced).astype(np.int16, order="C")
        self._points = points

    def correct(self, correction: Matrix) -> None:
        """Take patterns that went through `correction` after the whitener of `lead`."""
        self._reduce = self._leading @ correction.T

    def start(self, pattern: Vector) -> tuple[Vector, float]:
        """The point that explains most of `pattern`, and that power."""
        best, power = _start(self._reduce, self._bases, pattern)
        return self._points[best].copy(), power / _FULL_SCALE**2


@kernel
def _start(reduce: Matrix, bases: Matrix, pattern: Vector) -> tuple[int, float]:
    along, half = np.zeros(bases.shape[1], np.float32), bases.shape[1] // 2
    for k in range(len(reduce)):
        share = 0.0
        for i in range(len(pattern)):
            share += reduce[k, i] * pattern[i]
        for i in range(len(along)):
            along[i] += np.float32(share) * np.float32(bases[k, i])
    best, most = 0, 0.0
    for i in range(half):
        power = along[i] * along[i] + along[half + i] * along[half + i]
        if power > most:
            best, most = i, power
    return best, most


def _unit(rows: Matrix) -> Matrix:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
