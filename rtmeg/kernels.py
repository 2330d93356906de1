"""How numeric kernels are compiled: cached on disk, and free of the GIL."""

from numba import njit

# Reordering lets loops vectorise; NaN and infinity keep their meaning.
kernel = njit(
    cache=True, nogil=True, fastmath={"reassoc", "contract", "arcp", "nsz"}, error_model="numpy"
)
