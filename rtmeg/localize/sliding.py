"""Whitening a sliding window, of which only the newest samples need it."""

import numpy as np

from rtmeg.kernels import INDEX, MATRIX, VECTOR, kernel_for
from rtmeg.stream.products import multiply
from rtmeg.types import Matrix, Vector

_FEW = 20  # samples, beyond which BLAS is quicker, as it is for one alone


def slid(old: Matrix, whitener: Matrix, offset: Vector, new: Matrix, n: int) -> Matrix:
    """The last `n` columns of `old` followed by `whitener @ new - offset`."""
    if 1 < new.shape[1] <= _FEW:
        return _slid(old, whitener, offset, np.ascontiguousarray(new.T), n)
    fresh, kept = whitener @ new - offset[:, None], n - new.shape[1]
    return np.hstack([old[:, -kept:], fresh]) if kept else fresh


@kernel_for(MATRIX, MATRIX, VECTOR, MATRIX, INDEX)
def _slid(old: Matrix, whitener: Matrix, offset: Vector, samples: Matrix, n: int) -> Matrix:
    rank, kept = len(whitener), n - len(samples)
    continues = kept == 0 or (len(old) == rank and 0 < kept <= old.shape[1])
    if not continues or whitener.shape != (len(offset), samples.shape[1]):
        raise ValueError("The window does not continue the last one.")
    out, fresh = np.empty((rank, n)), multiply(samples, whitener)
    for row in range(rank):
        into = out[row]
        if kept:
            tail = old[row, old.shape[1] - kept :]
            for t in range(kept):
                into[t] = tail[t]
        for t in range(len(samples)):
            into[kept + t] = fresh[t, row] - offset[row]
    return out
