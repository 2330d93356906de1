"""Which bands a feature can measure. The supervisor asks too, so this needs no SciPy."""

from collections.abc import Sequence

from rtmeg.errors import InputError
from rtmeg.limits import MAX_WINDOW_SECONDS

DELAY, WINDOW = 0.1, 0.5  # seconds, of the envelope and of the other features, unless set


def check_band(band: Sequence[float], sfreq: float) -> None:
    if not 0 < band[0] < band[1] < sfreq / 2:
        raise InputError(
            f"The band {list(band)} must rise from above 0 to below the Nyquist frequency, "
            f"{sfreq / 2:g} Hz."
        )


def check_cycle(band: Sequence[float], n: int, sfreq: float) -> None:
    if n * band[0] < sfreq:
        raise InputError(f"A window of {n / sfreq:g} s is less than a cycle at {band[0]:g} Hz.")


def envelope_seconds(band: Sequence[float], delay: float) -> float:
    """The window that the band's envelope needs."""
    seconds = max(3 / (band[1] - band[0]), 4 / (band[0] + band[1]), 2 * delay)
    if seconds > MAX_WINDOW_SECONDS:
        raise InputError(
            f"The envelope of {band[0]:g} to {band[1]:g} Hz needs a window of {seconds:.4g} s; "
            f"the limit is {MAX_WINDOW_SECONDS:g} s. Widen the band."
        )
    return seconds
