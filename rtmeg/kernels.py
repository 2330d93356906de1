"""How numeric kernels are compiled: cached on disk, and free of the GIL."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba import njit, types
from numba.extending import is_jitted

# Reordering lets loops vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
}
# The releases of Numba whose internals `_load_without_compiler` has been tried with.
_KNOWN_RELEASES = ((0, 68),)

# Argument types, none of which is written to. Samples may have any strides.
SAMPLES = types.Array(types.float64, 2, "A", readonly=True)
MATRIX = types.Array(types.float64, 2, "C", readonly=True)
VECTOR = types.Array(types.float64, 1, "C", readonly=True)
INDICES = types.Array(types.intp, 1, "C", readonly=True)
BOOL, INDEX = types.boolean, types.intp


def kernel(function: Callable[..., Any]) -> Any:
    """A kernel compiled at its first call."""
    compiled = njit(cache=True, **_OPTIONS)(function)
    if numba.version_info.short in _KNOWN_RELEASES and is_jitted(compiled):
        _load_without_compiler(compiled)
    return compiled


def kernel_for(*arguments: types.Type) -> Callable[[Callable[..., Any]], Any]:
    """A kernel compiled at import, so that no new layout of samples compiles it in mid-stream."""

    def decorate(function: Callable[..., Any]) -> Any:
        compiled = kernel(function)
        if is_jitted(compiled):  # it is not under NUMBA_DISABLE_JIT
            compiled.compile(arguments)
            compiled.disable_compile()
        return compiled

    return decorate


def _load_without_compiler(compiled: Any) -> None:
    """Numba sets up its whole compiler before it looks into the cache, at 25 MB and 0.3 s a process.

    Cached code needs only the addresses of Numba's allocator. If the cache has nothing, the compiler
    sets itself up as usual.
    """
    cache = compiled._cache

    def load(signature: Any, context: Any) -> Any:
        _announce_allocator()
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load


@functools.cache
def _announce_allocator() -> None:
    from llvmlite.binding import add_symbol
    from numba.core.runtime._nrt_python import c_helpers

    for name, address in c_helpers.items():
        add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
