"""Products and a Cholesky factorisation for matrices that fit the cache.

At this size BLAS and LAPACK spend as long on repacking and triangular solves as on the products.
"""

from math import sqrt
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rtmeg.kernels import kernel
from rtmeg.types import Matrix, Vector

HIGH, WIDE, _LANES = 4, 12, 4  # a tile that fills twelve of AVX2's sixteen registers


def _add_tile(
    _: Any, out: Any, left: Any, right: Any, row: Any, column: Any, first: Any, count: Any
) -> Any:
    """Add `left[:count, first:].T @ right[:count, column:]` to the tile of `out` at (row, column).

    Rows must be contiguous, and no index is checked. It is written in vector instructions because
    the compiler keeps no array in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        ir, (row, column, first, count) = cgutils.ir, arguments[3:]
        vector, index, fused = ir.VectorType(ir.DoubleType(), _LANES), row.type, ["contract"]
        first_lane = ir.VectorType(ir.IntType(32), _LANES)(None)

        def address(which: int, *indices: Any) -> Any:
            kind = signature.args[which]
            array = context.make_array(kind)(context, builder, arguments[which])
            return cgutils.get_item_pointer(context, builder, kind, array, indices)

        def strip(which: int, at: Any) -> list[Any]:
            start = builder.bitcast(address(which, at, column), vector.as_pointer())
            return [builder.gep(start, [index(part)]) for part in range(WIDE // _LANES)]

        tile = [at for r in range(HIGH) for at in strip(0, builder.add(row, index(r)))]
        sums = [cgutils.alloca_once_value(builder, builder.load(at, align=8)) for at in tile]
        with cgutils.for_range(builder, count) as loop:
            parts, totals = [builder.load(at, align=8) for at in strip(2, loop.index)], iter(sums)
            for r in range(HIGH):
                weight = builder.load(builder.gep(address(1, loop.index, first), [index(r)]))
                weight = builder.insert_element(vector(None), weight, index(0))
                weight = builder.shuffle_vector(weight, weight, first_lane)
                for part, total in zip(parts, totals, strict=False):
                    term = builder.fmul(weight, part, flags=fused)
                    builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
        for at, total in zip(tile, sums, strict=True):
            builder.store(builder.load(total), at, align=8)

    return types.void(out, left, right, *[types.intp] * 4), generate


add_tile: Any = intrinsic(_add_tile)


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
