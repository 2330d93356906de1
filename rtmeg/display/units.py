"""Numbers as the window writes them."""

from collections.abc import Mapping
from math import floor, isfinite, log10


def millimetres(place: Mapping[str, float]) -> str:
    return ", ".join(f"{1e3 * place[axis]:z.0f}" for axis in "xyz").replace("-", "−")


def clock(seconds: float) -> str:
    minutes, second = divmod(int(seconds), 60)
    hours, minute = divmod(minutes, 60)
    return f"{hours}:{minute:02}:{second:02}" if hours else f"{minute}:{second:02}"


def round_up(value: float) -> float:
    """The next of 1, 2, 5, 10, 20 ... at or above a positive value."""
    decade = 10.0 ** floor(log10(value))
    return next(k * decade for k in (1, 2, 5, 10) if k * decade >= value * (1 - 1e-9))


def steady_scale(scale: float | None, size: float) -> float | None:
    """A round scale for `size`. The present one is kept while it serves, so it seldom jumps."""
    if not (isfinite(size) and 1e-30 < size < 1e30):
        return scale
    return scale if scale and 0.3 * scale <= size <= 1.25 * scale else round_up(size)
