"""A Cholesky factorisation for matrices that fit the cache.

At this size LAPACK spends as long on repacking and on its triangular solves as on the products.
"""

from math import sqrt

import numpy as np

from rtmeg.kernels import kernel
from rtmeg.stream.tiles import HIGH, WIDE, add_tile
from rtmeg.types import Matrix, Vector


@kernel
def add(total: Vector, weight: float, part: Vector) -> None:
    """Add a multiple of `part` to the start of `total`."""
    for c in range(len(part)):
        total[c] += weight * part[c]


@kernel
def cholesky(blocks: Matrix, edges: Matrix, signs: Vector) -> Matrix:
    """The upper factor of a block Toeplitz matrix plus `edgesᵀ · diag(signs) · edges`.

    `blocks` begin with the former's first block row. A pivot that is not positive comes out as NaN.
    """
    d, (extra, size) = len(blocks), edges.shape
    # The edges stand above the factor, as if they were its first rows. Tiles overhang into zeros.
    work = np.zeros((extra + size + HIGH, (size // HIGH + 1) * HIGH + WIDE))
    panel = np.empty((len(work), HIGH))
    for k in range(extra):
        add(work[k], 1.0, edges[k])
    for first in range(0, size, HIGH):
        top, count = extra + first, min(HIGH, size - first)
        for i in range(first, first + count):
            add(work[extra + i, i:], 1.0, blocks[i % d, i % d : size - i // d * d])
        for k in range(top):
            sign, source = signs[k] if k < extra else -1.0, work[k, first:]
            for r in range(HIGH):
                panel[k, r] = sign * source[r]
        for column in range(first, size, WIDE):
            add_tile(work, panel, work, top, column, 0, top)
        for r in range(count):
            row = work[top + r, first:size]
            for s in range(r):
                add(row, -work[top + s, first + r], work[top + s, first:size])
            scale = 1 / sqrt(row[r])
            for c in range(len(row)):
                row[c] *= scale
            for c in range(r):
                row[c] = 0.0
    return work[extra : extra + size, :size]
