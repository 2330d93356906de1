"""Recordings whose samples carry times: their rate, their gaps, and their place in the index."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtmeg.errors import InputError
from rtmeg.formats.recording import Recording
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Event
from rtmeg.stream.stamps import StampFit, fit_stamps
from rtmeg.types import Indices, Matrix, Vector

_LARGEST_CORRECTION = 2.0  # seconds by which a computer may set its clock back in passing
# Gaps are stored as zeros. Together they may be this many samples, or ten times the recording.
_MOST_MISSING = 5_000_000
_RATE_TOLERANCE = 0.01
_MOST_WARNINGS = 5


@dataclass(frozen=True, eq=False)
class Timeline:
    """Give `notes` to the array, and `indices` and `events` to `indexed_recording`."""

    indices: Indices  # of each stored sample
    sfreq: float
    times: Vector  # of each stored sample on the file's clock, without jitter
    notes: tuple[str, ...]
    events: tuple[Event, ...]  # seams and warnings


def read_timeline(stamps: Vector, path: Path, sfreq: float | None = None) -> Timeline:
    """Places samples by their stamps in seconds. `sfreq` is the rate, if the file states one."""
    if len(stamps) < 2 or not (np.abs(stamps) < 1e30).all():
        raise InputError(f"{path} needs at least two samples, each with a time.")
    fit = fit_stamps(stamps)
    if sfreq is None:
        _require_a_rate(fit, stamps, path)
    missing = _missing(fit)
    lost = np.zeros(len(stamps), dtype=int)
    lost[fit.breaks] = missing
    indices = np.arange(len(stamps)) + np.cumsum(lost)
    events, notes = [], []
    for n, k in enumerate(np.flatnonzero(missing == 0)):
        at, shift = int(indices[fit.breaks[k]]), fit.shifts[k]
        moved = f"{'jumps forward' if shift > 0 else 'is set back'} by {abs(shift):.6g} s"
        if abs(shift) > _LARGEST_CORRECTION:
            events.append(Event(at, "seam", f"the clock {moved}"))
        if n < _MOST_WARNINGS:
            text = (
                f"The clock of the time stamps {moved} at sample {at}. The samples are joined "
                "there without a gap, so later times differ from the file's by that much."
            )
            events.append(Event(at, "warning", text, source="clock"))
    if sfreq is None:
        sfreq = _round_rate(1 / fit.step)
        if fit.batch > 1.5:
            notes.append(
                f"The time stamps are coarse: about {fit.batch:.0f} samples share each. They are "
                f"taken to be evenly spaced, at the {sfreq:.6g} Hz that the stamps give on average."
            )
    elif abs(fit.step * sfreq - 1) > _RATE_TOLERANCE and len(stamps) > 10 * max(sfreq, fit.batch):
        text = (
            f"The stream states {sfreq:g} Hz, but by its time stamps it ran at "
            f"{1 / fit.step:.5g} Hz. The stated rate is used; if it is wrong, so is every frequency."
        )
        events.append(Event(0, "warning", text, source="clock"))
    return Timeline(indices, sfreq, fit.times, tuple(notes), tuple(events))


def _require_a_rate(fit: StampFit, stamps: Vector, path: Path) -> None:
    back = fit.breaks[fit.shifts < -max(_LARGEST_CORRECTION, 2 * fit.step)]
    if len(back) or not fit.step:
        at = stamps[back[0] - 1] if len(back) else stamps[0]
        raise InputError(
            f"Time in {path} stands still or runs backwards after {at:.12g} s. Split it there."
        )
    if fit.batch > 1.5 and len(stamps) < 3 * fit.batch + 1:
        raise InputError(
            f"The time stamps in {path} are too coarse to give a rate: its {len(stamps)} samples "
            f"have only {len(stamps) / fit.batch:.0f} different times. Log finer times."
        )


def _missing(fit: StampFit) -> Indices:
    """The samples lost at each break: none where the clock went back, or absurdly far forward."""
    missing = np.maximum(np.rint(fit.shifts / (fit.step or 1.0)), 0)
    order = np.argsort(missing)
    missing[order[np.cumsum(missing[order]) > max(_MOST_MISSING, 10 * len(fit.times))]] = 0
    return missing.astype(int)


def _round_rate(sfreq: float) -> float:
    whole = round(sfreq)
    return float(whole) if abs(sfreq - whole) < 2e-4 * sfreq else float(f"{sfreq:.9g}")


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
