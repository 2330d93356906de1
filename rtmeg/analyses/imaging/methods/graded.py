"""A matrix whose products with vectors are bound by memory, held small enough for the cache."""

import numpy as np

from rtmeg.kernels import kernel
from rtmeg.types import Matrix, Vector

_ROWS = 4  # read side by side
_WEAK = 0.1  # of the largest entry


class Graded:
    """Strong rows are in single precision, and weak ones in 16-bit integers with a scale each.

    No entry is then off by more than two millionths of the largest.
    """

    def __init__(self, matrix: Matrix) -> None:
        sizes = np.abs(matrix).max(axis=1).astype(float)
        count = int((sizes < _WEAK * sizes.max()).sum()) // _ROWS * _ROWS
        self._weak, self._strong = np.split(sizes.argsort(kind="stable"), [count])
        self._scale = (sizes[self._weak] / 32767 + 1e-30).astype(np.float32)
        self._coarse = np.rint(matrix[self._weak] / self._scale[:, None]).astype(
            np.int16, order="C"
        )
        self._fine = np.ascontiguousarray(matrix[self._strong], np.float32)

    def times(self, vector: Vector) -> Vector:
        """`matrix @ vector`, for a vector in single precision."""
        out = np.empty(len(self._weak) + len(self._strong))
        out[self._strong] = self._fine @ vector
        out[self._weak] = self._scale * _times(self._coarse, vector)
        return out

    def combined(self, weights: Vector) -> Vector:
        """`weights @ matrix`. It begins with the rows that `times` has read last."""
        weights = weights.astype(np.float32)
        out = _combined(self._coarse, self._scale * weights[self._weak])
        out += weights[self._strong] @ self._fine
        return out


@kernel
def _times(rows: Matrix, vector: Vector) -> Vector:
    out = np.empty(len(rows))
    for r in range(0, len(rows), _ROWS):
        a = b = c = d = np.float32(0)
        for i in range(len(vector)):
            a += np.float32(rows[r, i]) * vector[i]
            b += np.float32(rows[r + 1, i]) * vector[i]
            c += np.float32(rows[r + 2, i]) * vector[i]
            d += np.float32(rows[r + 3, i]) * vector[i]
        out[r], out[r + 1], out[r + 2], out[r + 3] = a, b, c, d
    return out


@kernel
def _combined(rows: Matrix, weights: Vector) -> Vector:
    out = np.zeros(rows.shape[1], np.float32)
    for r in range(len(rows) - _ROWS, -1, -_ROWS):
        a, b, c, d = rows[r], rows[r + 1], rows[r + 2], rows[r + 3]
        p, q, u, v = weights[r], weights[r + 1], weights[r + 2], weights[r + 3]
        for i in range(len(out)):
            part = p * np.float32(a[i]) + q * np.float32(b[i])
            out[i] += part + u * np.float32(c[i]) + v * np.float32(d[i])
    return out
