"""Sizes beyond any real use. Input that claims more is refused before memory is spent on it."""

from rtmeg.errors import InputError

MAX_CHANNELS = 2048
MAX_SFREQ = 100_000.0
MAX_WINDOW_SECONDS = 600.0
MAX_WINDOW_BYTES = 1 << 30
MAX_LATE_SECONDS = 3.0  # after its sample, for a marker to be averaged
MAX_CONDITIONS = 32  # that are averaged
MAX_MESSAGE_BYTES = 64 << 20
MAX_LINE_BYTES = 1 << 20
MAX_TABLE_BYTES = 16 << 20


def check_stream(n_channels: int, sfreq: float, origin: str = "The stream") -> None:
    """Refuse a channel count or sampling rate that no rig has."""
    if not 0 < n_channels <= MAX_CHANNELS:
        raise InputError(f"{origin} claims {n_channels} channels; rtmeg takes 1 to {MAX_CHANNELS}.")
    if not 0 < sfreq <= MAX_SFREQ:
        raise InputError(
            f"{origin} claims a rate of {sfreq:g} Hz; rtmeg takes above 0 up to {MAX_SFREQ:g} Hz."
        )


def check_window(n_channels: int, n_samples: int, owner: str) -> None:
    """Refuse a window whose samples would not fit in memory."""
    check_memory(8 * n_channels * n_samples, f"The {owner} window", "Shorten the window.")


def check_memory(size: int, what: str, advice: str) -> None:
    """Refuse something of `size` bytes that an analysis would keep for its window."""
    if size > MAX_WINDOW_BYTES:
        raise InputError(
            f"{what} would hold {size / 2**30:.1f} GiB; the limit is "
            f"{MAX_WINDOW_BYTES / 2**30:g} GiB. {advice}"
        )
