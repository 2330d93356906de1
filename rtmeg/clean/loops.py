"""The steps' compiled loops. Import it late, since a process that only reads settings needs no numba."""

import numpy as np
from numba import types

from rtmeg.kernels import INDEX, INDICES, MATRIX, VECTOR, kernel_for
from rtmeg.types import Indices, Matrix, Vector

_WRITTEN = types.Array(types.float64, 2, "C")
_CHANNELS, _SAMPLES = 64, 32  # a tile that stays in the nearest cache


@kernel_for(MATRIX, INDICES, VECTOR, VECTOR, _WRITTEN, MATRIX)
def filtered(
    sections: Matrix, rows: Indices, offset: Vector, level: Vector, state: Matrix, data: Matrix
) -> Matrix:
    """A copy whose `rows` have lost their `offset`, passed the sections, and gained their `level`.

    `state` is (2 * sections, rows). A recursion is slow along time, so channels go side by side.
    """
    out, tile = data.copy(), np.empty((_SAMPLES, _CHANNELS))
    for low in range(0, len(rows), _CHANNELS):
        high = min(low + _CHANNELS, len(rows))
        for start in range(0, data.shape[1], _SAMPLES):
            n = min(_SAMPLES, data.shape[1] - start)
            for c in range(high - low):
                row, shift = out[rows[low + c], start:], offset[low + c]
                for t in range(n):
                    tile[t, c] = row[t] - shift
            for k in range(len(sections)):
                b0, b1, b2, _, a1, a2 = sections[k]
                first, second = state[2 * k, low:high], state[2 * k + 1, low:high]
                for t in range(n):
                    for c in range(high - low):
                        x = tile[t, c]
                        tile[t, c] = y = b0 * x + first[c]
                        first[c], second[c] = b1 * x - a1 * y + second[c], b2 * x - a2 * y
            for c in range(high - low):
                row, shift = out[rows[low + c], start:], level[low + c]
                for t in range(n):
                    row[t] = tile[t, c] + shift
    return out


@kernel_for(_WRITTEN, MATRIX, INDEX)
def add_cubics(out: Matrix, terms: Matrix, remaining: int) -> None:
    """Add each channel's `terms` times n² and n³, where n counts down from `remaining` - 1 to 0."""
    counts = remaining - 1.0 - np.arange(min(out.shape[1], remaining))
    for c in range(len(out)):
        square, cube = terms[c, 0], terms[c, 1]
        for t in range(len(counts)):
            out[c, t] += counts[t] * counts[t] * (square + cube * counts[t])
