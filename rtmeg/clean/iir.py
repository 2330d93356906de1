"""Causal IIR filters as second-order sections: their design, and streaming them over channels.

SciPy does both, but importing `scipy.signal` would add two seconds to every start, and its
`sosfilt` costs several times more per short block than one small matrix product.
"""

from math import cos, pi, sin, tan

import numpy as np

from rtmeg.types import Matrix, Vector

_CHUNK = 32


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
    """Filters consecutive (channels, n) arrays as if their first sample had always been there."""

    def __init__(self, sections: Matrix) -> None:
        self.sections = sections
        self._dc_gain = float(np.prod(sections[:, :3].sum(axis=1) / sections[:, 3:].sum(axis=1)))
        self._transitions: dict[int, Matrix] = {}
        self._offset: Matrix | None = None
        self._state = np.zeros((0, 0))

    def restart(self) -> None:
        self._offset = None

    def __call__(self, data: Matrix) -> Matrix:
        out = np.empty(data.shape)
        if not data.shape[1]:
            return out
        if self._offset is None:
            # Taking the offset out first also keeps 50 µT from costing the state its precision.
            self._offset = data[:, :1].copy()
            self._state = np.zeros((len(data), 2 * len(self.sections)))
        for start in range(0, data.shape[1], _CHUNK):
            chunk = data[:, start : start + _CHUNK] - self._offset
            n = chunk.shape[1]
            both = np.concatenate([chunk, self._state], axis=1) @ self._transition(n)
            out[:, start : start + n], self._state = both[:, :n], both[:, n:]
        if self._dc_gain:
            out += self._dc_gain * self._offset
        return out

    def _transition(self, n: int) -> Matrix:
        """The linear map from `n` inputs and the state to `n` outputs and the next state."""
        if n not in self._transitions:
            columns = np.eye(n + 2 * len(self.sections))
            for number, (b0, b1, b2, _, a1, a2) in enumerate(self.sections):
                first, second = columns[n + 2 * number : n + 2 * number + 2]
                for x in columns[:n]:
                    y = b0 * x + first
                    first[:], second[:] = b1 * x - a1 * y + second, b2 * x - a2 * y
                    x[:] = y
            self._transitions[n] = np.ascontiguousarray(columns.T)
        return self._transitions[n]
