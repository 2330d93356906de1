"""Matrix products for the few samples of a live block.

BLAS first repacks the matrix, which for so few samples takes as long as the product itself.
"""

import numpy as np

from rtmeg.kernels import BOOL, INDICES, MATRIX, SAMPLES, kernel, kernel_for
from rtmeg.sensors.operator import Factor
from rtmeg.stream.tiles import HIGH, WIDE, add_tile
from rtmeg.types import Indices, Matrix

_FEW = 20  # samples


def product(matrix: Matrix, data: Matrix) -> Matrix:
    """`matrix @ data`, for a row-major matrix."""
    return _product(matrix, data) if data.shape[1] <= _FEW else matrix @ data


def apply_factor(factor: Factor, data: Matrix) -> Matrix:
    """`factor.apply(data)`."""
    if data.shape[1] > _FEW:
        return factor.apply(data)
    return _apply(*factor.row_major, factor.keep, data)


@kernel
def multiply(vectors: Matrix, matrix: Matrix) -> Matrix:
    """`vectors @ matrix.T`, both row-major, in tiles of five by two that stay in registers."""
    n, m = len(vectors), len(matrix)
    out = np.empty((n, m))
    for i in range(0, m, 2):
        j = min(i + 1, m - 1)
        u, v = matrix[i], matrix[j]
        for t0 in range(0, n, 5):
            # A tile that overhangs the edge repeats the last row or column.
            t1, t2 = min(t0 + 1, n - 1), min(t0 + 2, n - 1)
            t3, t4 = min(t0 + 3, n - 1), min(t0 + 4, n - 1)
            x0, x1, x2, x3, x4 = vectors[t0], vectors[t1], vectors[t2], vectors[t3], vectors[t4]
            a0 = a1 = a2 = a3 = a4 = b0 = b1 = b2 = b3 = b4 = 0.0
            for c in range(len(u)):
                a0, b0 = a0 + u[c] * x0[c], b0 + v[c] * x0[c]
                a1, b1 = a1 + u[c] * x1[c], b1 + v[c] * x1[c]
                a2, b2 = a2 + u[c] * x2[c], b2 + v[c] * x2[c]
                a3, b3 = a3 + u[c] * x3[c], b3 + v[c] * x3[c]
                a4, b4 = a4 + u[c] * x4[c], b4 + v[c] * x4[c]
            out[t0, i], out[t1, i], out[t2, i], out[t3, i], out[t4, i] = a0, a1, a2, a3, a4
            out[t0, j], out[t1, j], out[t2, j], out[t3, j], out[t4, j] = b0, b1, b2, b3, b4
    return out


@kernel
def _times(matrix: Matrix, padded: Matrix) -> Matrix:
    """`matrix @ padded`, both row-major, where the latter's width is a multiple of `WIDE`."""
    m, out = len(matrix), np.zeros((len(matrix), padded.shape[1]))
    if m < HIGH:
        for row, c, t in np.ndindex(m, len(padded), padded.shape[1]):
            out[row, t] += matrix[row, c] * padded[c, t]
        return out
    for row in range(0, m, HIGH):
        if row + HIGH > m:  # the last tile goes over some rows again
            row = m - HIGH
            out[row:] = 0.0
        for column in range(0, padded.shape[1], WIDE):
            add_tile(out, matrix.T, padded, row, column, row, len(padded))
    return out


@kernel_for(MATRIX, SAMPLES)
def _product(matrix: Matrix, data: Matrix) -> Matrix:
    if matrix.shape[1] != len(data):
        raise ValueError("The samples do not have the matrix's channels.")
    vectors = np.empty((data.shape[1], len(data)))
    for t in range(data.shape[1]):
        for c in range(len(data)):
            vectors[t, c] = data[c, t]
    return np.ascontiguousarray(multiply(vectors, matrix).T)


@kernel
def _within(indices: Indices, count: int) -> bool:
    outside = 0
    for index in indices:
        outside += not 0 <= index < count
    return outside == 0


@kernel_for(INDICES, INDICES, MATRIX, MATRIX, BOOL, SAMPLES)
def _apply(
    rows: Indices, cols: Indices, left: Matrix, right: Matrix, keep: bool, data: Matrix
) -> Matrix:
    # Compiled loops check no index.
    fitting = left.shape == (len(rows), len(right)) and right.shape[1] == len(cols)
    if not (fitting and _within(rows, len(data)) and _within(cols, len(data))):
        raise ValueError("The samples do not have the factor's channels.")
    n = data.shape[1]
    padded, out = np.zeros((len(cols), -(-n // WIDE) * WIDE)), np.empty(data.shape)
    for c in range(len(cols)):
        for t in range(n):
            padded[c, t] = data[cols[c], t]
    mixed = _times(left, _times(right, padded))
    for c in range(len(data)):
        for t in range(n):
            out[c, t] = data[c, t]
    for r in range(len(rows)):
        for t in range(n):
            out[rows[r], t] = mixed[r, t] + (data[rows[r], t] if keep else 0.0)
    return out
