"""The innermost step of matrix products whose shape or triangles BLAS cannot make use of."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# A tile's rows, and its columns in double precision; single precision has twice as many.
# That fills twelve of AVX2's sixteen registers.
HIGH, WIDE = 4, 12
_VECTORS = 3  # to a row


def _add_tile(
    _: Any, out: Any, left: Any, right: Any, row: Any, column: Any, first: Any, count: Any
) -> Any:
    """Add `left[:count, first:].T @ right[:count, column:]` to the tile of `out` at (row, column).

    The rows of `out` and `right` must be contiguous, and no index is checked. It is written in
    vector instructions because the compiler keeps no array in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        ir, (row, column, first, count) = cgutils.ir, arguments[3:]
        lanes, index, fused = WIDE * 64 // out.dtype.bitwidth // _VECTORS, row.type, ["contract"]
        vector = ir.VectorType(context.get_value_type(out.dtype), lanes)
        first_lane = ir.VectorType(ir.IntType(32), lanes)(None)

        def address(which: int, *indices: Any) -> Any:
            kind = signature.args[which]
            array = context.make_array(kind)(context, builder, arguments[which])
            return cgutils.get_item_pointer(context, builder, kind, array, indices)

        def strip(which: int, at: Any) -> list[Any]:
            start = builder.bitcast(address(which, at, column), vector.as_pointer())
            return [builder.gep(start, [index(part)]) for part in range(_VECTORS)]

        tile = [at for r in range(HIGH) for at in strip(0, builder.add(row, index(r)))]
        sums = [cgutils.alloca_once_value(builder, builder.load(at, align=4)) for at in tile]
        with cgutils.for_range(builder, count) as loop:
            parts, totals = [builder.load(at, align=4) for at in strip(2, loop.index)], iter(sums)
            for r in range(HIGH):
                weight = builder.load(address(1, loop.index, builder.add(first, index(r))))
                weight = builder.insert_element(vector(None), weight, index(0))
                weight = builder.shuffle_vector(weight, weight, first_lane)
                for part, total in zip(parts, totals, strict=False):
                    term = builder.fmul(weight, part, flags=fused)
                    builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
        for at, total in zip(tile, sums, strict=True):
            builder.store(builder.load(total), at, align=4)

    return types.void(out, left, right, *[types.intp] * 4), generate


add_tile: Any = intrinsic(_add_tile)
