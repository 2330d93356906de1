"""Recordings whose samples carry times: their rate, their gaps, and their place in the index."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from scipy.ndimage import minimum_filter1d

from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.storage.recording import Recording
from rtmeg.stream.block import Event
from rtmeg.types import Indices, Matrix, Vector

_SPAN = 32  # samples over which jitter is told from loss


def index_times(times: Vector, path: Path, sfreq: float | None = None) -> tuple[Indices, float]:
    """Each sample's index, and the rate. A late stamp is a gap only if the delay persists."""
    if len(times) < 2 or not np.isfinite(times).all():
        raise InputError(f"{path} needs at least two samples, each with a time.")
    span = max(1, min(_SPAN, len(times) // 4))
    step = float(np.median(times[span:] - times[:-span])) / span
    if not step > 0 or (back := np.diff(times) < -_SPAN * step).any():
        at = times[back.argmax()] if step > 0 else times[0]
        raise InputError(
            f"Time in {path} stands still or runs backwards after {at:g} s. Split it there."
        )
    delay = times - step * np.arange(len(times))
    least = minimum_filter1d(delay, 2 * span + 1, mode="nearest")
    ahead = np.r_[least[span:], np.minimum.accumulate(delay[::-1][:span])[::-1]]
    behind = np.r_[np.minimum.accumulate(delay[:span]), least[:-span]]
    jitter = float(np.percentile(np.abs(np.diff(delay)), 80))
    lasting = np.minimum(ahead[1:] - behind[:-1], np.diff(delay))
    missing = np.where(lasting > max(0.6 * step, 2 * jitter), np.rint(np.diff(delay) / step), 0)
    indices = np.arange(len(times)) + np.r_[0, np.cumsum(missing)].astype(int)
    if sfreq is None:
        whole = missing == 0
        sfreq = float(whole.sum() / np.diff(times)[whole].sum())
        sfreq = float(round(sfreq)) if abs(sfreq - round(sfreq)) < 2e-4 * sfreq else sfreq
    return indices, sfreq


def indexed_recording(
    array: SensorArray,
    indices: Indices,
    rows: Callable[[int, int], Matrix],
    events: Iterable[Event] = (),
) -> Recording:
    """`rows(first, last)` gives stored samples as (channels, n); `indices` places them."""

    def read(start: int, stop: int) -> Matrix:
        first, last = np.searchsorted(indices, (start, stop)).tolist()
        out = np.zeros((len(array), stop - start))
        out[:, indices[first:last] - start] = rows(first, last)
        return out

    jumps = np.flatnonzero(np.diff(indices) > 1)
    gaps = tuple(zip((indices[jumps] + 1).tolist(), indices[jumps + 1].tolist(), strict=True))
    return Recording(array, int(indices[-1]) + 1, read, gaps, tuple(sorted(events)))
