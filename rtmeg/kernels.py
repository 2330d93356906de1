"""How numeric kernels are compiled: cached on disk, and free of the GIL."""

from collections.abc import Callable
from typing import Any

from numba import njit, types

# Reordering lets loops vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
}
kernel = njit(**_OPTIONS)

# Argument types, none of which is written to. Samples may have any strides.
SAMPLES = types.Array(types.float64, 2, "A", readonly=True)
MATRIX = types.Array(types.float64, 2, "C", readonly=True)
VECTOR = types.Array(types.float64, 1, "C", readonly=True)
INDICES = types.Array(types.intp, 1, "C", readonly=True)
BOOL, INDEX = types.boolean, types.intp


def kernel_for(*arguments: types.Type) -> Callable[[Callable[..., Any]], Any]:
    """A kernel compiled at import, so that no new layout of samples compiles it in mid-stream."""
    return njit(arguments, **_OPTIONS)
