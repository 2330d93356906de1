"""The display filter, which changes nothing but the traces of this window. Free of Qt."""

import re
from typing import NamedTuple

import numpy as np

from rtmeg.analyses.feedback.changes import parse_band
from rtmeg.display.history import SampleHistory
from rtmeg.errors import InputError
from rtmeg.types import Indices, Matrix

NO_FILTER = "No filter"
PRESETS = (NO_FILTER, "above 1 Hz", "below 40 Hz", "1–40 Hz", "8–13 Hz", "13–30 Hz", "60–90 Hz")
_EDGE = re.compile(r"(above|>|below|<)\s*(\d+\.?\d*|\.\d+)\s*(?:hz)?")
_ORDER = 4
_LOWEST = 0.1  # Hz; a slower filter would not settle in the seconds that the window holds


class Passband(NamedTuple):
    low: float | None
    high: float | None

    def __str__(self) -> str:
        if self.low is None:
            return f"below {self.high:g} Hz"
        return f"above {self.low:g} Hz" if self.high is None else f"{self.low:g}–{self.high:g} Hz"


def parse_passband(text: str, sfreq: float) -> Passband | None:
    """From "1-40", "above 1" or "below 40"; None for no filter."""
    text = text.strip().lower()
    if text in ("", NO_FILTER.lower(), "none", "off"):
        return None
    if edge := _EDGE.fullmatch(text):
        at = float(edge[2])
        band = Passband(at, None) if edge[1] in ("above", ">") else Passband(None, at)
    else:
        try:
            low, high = parse_band(text)
        except InputError:
            raise InputError('Type a filter as "1-40", "above 1" or "below 40".') from None
        band = Passband(low or None, high)
    edges = [edge for edge in band if edge is not None]
    if edges != sorted(set(edges)) or edges[0] < _LOWEST or edges[-1] >= sfreq / 2:
        raise InputError(f"A filter's edges rise from {_LOWEST:g} Hz to below {sfreq / 2:g} Hz.")
    return band


class FilteredHistory(SampleHistory):
    """Some channels of a history, through a causal Butterworth filter. Its rows are the `picks`.

    A channel's filter begins at rest on its first sample, and again after any that is missing.
    """

    def __init__(self, source: SampleHistory, picks: Indices, band: Passband, sfreq: float) -> None:
        from scipy import signal

        super().__init__(len(picks), source.capacity)
        self._source, self._picks = source, picks
        edges = zip(band, ("highpass", "lowpass"), strict=True)
        self._sos = np.vstack(
            [signal.butter(_ORDER, at, kind, fs=sfreq, output="sos") for at, kind in edges if at]
        )
        self._state = np.zeros((len(self._sos), len(picks), 2))
        self._offsets = np.full(len(picks), np.nan)  # each filter's first sample, or NaN before it
        self._passes_offset = band.low is None

    def update(self) -> None:
        """Filter what the source has gained."""
        stop = self._source.stop
        start = max(self.stop, stop - self.capacity)
        if start >= stop:
            return
        if start > self.stop:
            self._offsets[:] = np.nan
        data = self._source.read(self._picks, start, stop)
        # Channels that miss the same samples, as all do in a gap, go through together.
        groups: dict[bytes, list[int]] = {}
        for row, missing in enumerate(np.isnan(data)):
            groups.setdefault(missing.tobytes(), []).append(row)
        for rows in groups.values():
            breaks = np.flatnonzero(np.diff(np.isnan(data[rows[0]]))) + 1
            pieces = np.split(data[rows], breaks, axis=1)
            data[rows] = np.hstack([self._filter(np.array(rows), piece) for piece in pieces])
        self.write(start, data)

    def _filter(self, rows: Indices, piece: Matrix) -> Matrix:
        """`piece` is whole, or missing altogether."""
        from scipy.signal import sosfilt

        if np.isnan(piece[0, 0]):
            self._offsets[rows] = np.nan
            return piece
        fresh = np.isnan(self._offsets[rows])
        self._offsets[rows[fresh]], self._state[:, rows[fresh]] = piece[fresh, 0], 0.0
        offsets = self._offsets[rows, None]
        out, self._state[:, rows] = sosfilt(self._sos, piece - offsets, zi=self._state[:, rows])
        return out + offsets * self._passes_offset
