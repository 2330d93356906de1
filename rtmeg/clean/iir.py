"""Causal IIR filters as second-order sections: their design, and streaming them over channels.

SciPy does both, but importing `scipy.signal` would add two seconds to every start, and its
`sosfilt` costs several times more per short block.
"""

from math import cos, pi, sin, tan

import numpy as np

from rtmeg.types import Indices, Matrix, Vector


def butterworth(order: int, cutoff: float, sfreq: float, highpass: bool) -> Matrix:
    """Sections (b0, b1, b2, 1, a1, a2) of a Butterworth low-pass or high-pass."""
    k = tan(pi * cutoff / sfreq)
    sections = []
    for pair in range(order // 2):
        damping = 2 * sin(pi * (2 * pair + 1) / (2 * order)) * k
        b = [1, -2, 1] if highpass else [k * k, 2 * k * k, k * k]
        sections.append([*b, 1 + damping + k * k, 2 * (k * k - 1), 1 - damping + k * k])
    if order % 2:
        sections.append([*([1, -1] if highpass else [k, k]), 0, 1 + k, k - 1, 0])
    table = np.array(sections)
    return table / table[:, 3:4]


def notch(frequency: float, width: float, sfreq: float) -> Matrix:
    """One section that removes `frequency`, with `width` Hz between its half-power points."""
    gain = 1 / (1 + tan(pi * width / sfreq))
    middle = -2 * gain * cos(2 * pi * frequency / sfreq)
    return np.array([[gain, middle, gain, 1, middle, 2 * gain - 1]])


def response(sections: Matrix, frequencies: Vector, sfreq: float) -> Vector:
    """The complex frequency response."""
    delays = np.exp(-2j * pi * np.outer(np.arange(3), frequencies) / sfreq)
    return np.prod((sections[:, :3] @ delays) / (sections[:, 3:] @ delays), axis=0)


class StreamingFilter:
    """Filters consecutive (channels, n) arrays as if their first sample had always been there.

    With `rows`, the other channels pass unchanged.
    """

    def __init__(self, sections: Matrix, rows: Indices | None = None) -> None:
        from rtmeg.clean.loops import filtered

        self.sections, self._rows, self._filtered = np.ascontiguousarray(sections), rows, filtered
        self._dc_gain = float(np.prod(sections[:, :3].sum(axis=1) / sections[:, 3:].sum(axis=1)))
        self._channels = 0
        self._running: tuple[Matrix, ...] = ()

    def restart(self) -> None:
        self._running = ()

    def __call__(self, data: Matrix) -> Matrix:
        data = np.ascontiguousarray(data, float)
        if not self._running:
            if not data.shape[1]:
                return data.copy()
            rows = np.arange(len(data)) if self._rows is None else self._rows
            # Taking the offset out first also keeps 50 µT from costing the state its precision.
            offset, state = data[rows, 0], np.zeros((2 * len(self.sections), len(rows)))
            self._running = self.sections, rows, offset, self._dc_gain * offset, state
            self._channels = len(data)
        if len(data) != self._channels:  # compiled loops check no index
            raise ValueError("The samples do not have the filter's channels.")
        return self._filtered(*self._running, data)
