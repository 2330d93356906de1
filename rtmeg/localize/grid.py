"""Points in the source sphere, and a quick scan of them for the dipole that fits best."""

import numpy as np

from rtmeg.types import Matrix, Vector

_SCAN_DIMENSIONS = 48


def sphere_grid(radius: float, spacing: float) -> Matrix:
    """A cubic grid within `radius` of zero, without the centre, where every dipole is silent."""
    line = spacing * np.arange(-int(radius / spacing), int(radius / spacing) + 1)
    points = np.stack(np.meshgrid(line, line, line, indexing="ij"), axis=-1).reshape(-1, 3)
    distance = np.linalg.norm(points, axis=1)
    return points[(distance > 0) & (distance <= radius)]


class GridScan:
    """Scores every grid point against a whitened pattern. `lead` is (2, points, rank).

    It only picks a start, so it works in single precision on the lead fields' leading dimensions.
    """

    def __init__(self, lead: Matrix) -> None:
        first = _unit(lead[0])
        second = _unit(lead[1] - first * (first * lead[1]).sum(axis=1, keepdims=True))
        bases = np.vstack([first, second])
        leading = np.linalg.eigh((bases.T @ bases).astype(float))[1][:, ::-1][:, :_SCAN_DIMENSIONS]
        self._reduce = np.ascontiguousarray(leading.T, dtype=np.float32)
        self._bases = np.ascontiguousarray(self._reduce @ bases.T, dtype=np.float32)

    def best(self, pattern: Vector) -> int:
        """The index of the point whose two field patterns explain most of `pattern`."""
        power = (self._reduce @ pattern.astype(np.float32)) @ self._bases
        power *= power
        half = len(power) // 2
        return int((power[:half] + power[half:]).argmax())


def _unit(rows: Matrix) -> Matrix:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
