"""Tells a sensor's jump from the abrupt start of a field close to it.

At its first sample, a jump comes out of quiet and disturbs no other sensor. Afterwards it has left
the channel at another level, which a muscle or a coil's tone does not.
"""

from typing import NamedTuple

import numpy as np

from rtmeg.kernels import INDICES, MATRIX, SAMPLES, VECTOR, kernel_for
from rtmeg.stream.products import multiply
from rtmeg.types import Indices, Matrix, Vector

# Sizes are in units of a channel's usual error.
JUMP = 25.0
_STIRRED = 4.0
_OVERWHELMING = 250.0  # too harmful to wait and see
# A jump must stand this far above all but six channels: two triaxial sensors may fail at once,
# while a real field reaches more.
_ISOLATION, _COMPANIONS = 6.0, 6
LEAD_IN, _RISE = 20, 3  # samples looked at up to a jump, and those over which it may build up
_COURSES, _MOST_STEPS, _MOST_COLUMNS, _NEAR = 12, 4, 256, 16
_TILE = 10  # samples that are screened together
_CLEAR = 5.0  # a step in the level, over the RMS of what is left unexplained


class Prediction(NamedTuple):
    """Of each channel's steps from one sample to the next, in units of its usual error.

    `right` finds patterns in the steps, and `left` predicts from them. Both are (patterns, channels).
    """

    gain: Vector
    left: Matrix
    right: Matrix

    def errors(self, steps: Matrix) -> Matrix:
        errors = self.gain[:, None] * steps
        errors -= self.left.T @ (self.right @ steps)
        return errors

    def is_plain_jump(self, steps: Matrix, channel: int) -> bool:
        """Whether the last of `steps`, which is not explained, can only be the channel's own."""
        errors = self.errors(steps)
        size, before = abs(errors[channel, -1]), np.abs(errors[channel, :-_RISE]).max(initial=0)
        if size < _ISOLATION * before and before > _STIRRED:
            return False
        if size > _OVERWHELMING:
            return True
        # A jump spoils the prediction of the others, so judge them with it taken out.
        last, left_over = steps[:, -1:].copy(), errors[:, -1]
        for _ in range(_COMPANIONS):
            worst = np.abs(left_over).argmax()
            if abs(left_over[worst]) > JUMP:
                last[worst] -= left_over[worst] / self.gain[worst]
                left_over = self.errors(last)[:, 0]
        return bool(np.count_nonzero(np.abs(left_over) > _STIRRED) < 2)


@kernel_for(VECTOR, MATRIX, MATRIX, INDICES, SAMPLES, SAMPLES)
def first_outlier(
    gain: Vector, left: Matrix, right: Matrix, picks: Indices, last: Matrix, data: Matrix
) -> tuple[int, int, bool]:
    """The first column in which a step is not explained, and by which of `picks`; else n and -1.

    The third value says that no error so far was as large as a jump, whether alone or not.
    The first three arguments are a `Prediction`. `last` holds the samples before `data`.
    """
    errors, previous, calm = np.empty(len(picks)), last[:, -1], True
    for start in range(0, data.shape[1], _TILE):
        steps = np.empty((min(_TILE, data.shape[1] - start), len(picks)))
        for c in range(len(picks)):
            row, before = data[picks[c], start:], previous[picks[c]]
            for t in range(len(steps)):
                steps[t, c], before = row[t] - before, row[t]
        courses, previous = multiply(steps, right), data[:, start + len(steps) - 1]
        for t in range(len(steps)):
            for c in range(len(picks)):
                errors[c] = gain[c] * steps[t, c]
            for k in range(0, len(left) - 1, 2):  # the two halves have as many patterns
                one, other = courses[t, k], courses[t, k + 1]
                for c in range(len(picks)):
                    errors[c] -= one * left[k, c] + other * left[k + 1, c]
            outliers = rivals = 0
            for c in range(len(picks)):
                outliers += abs(errors[c]) > JUMP
            if not outliers:
                continue
            worst, largest, calm = -1, JUMP, False
            for c in range(len(picks)):
                if abs(errors[c]) > largest:
                    worst, largest = c, abs(errors[c])
            for c in range(len(picks)):
                rivals += _ISOLATION * abs(errors[c]) >= largest
            if rivals <= _COMPANIONS:
                return start + t, worst, calm
    return data.shape[1], -1, calm


class Offsets:
    """`total` is how far each watched channel has jumped in all, in its own unit.

    A step is sought within two hops, beside a slow trend and whatever the other channels show. So
    neither a drifting sensor nor a changing room adds to it, however long the channel is watched.
    """

    def __init__(self, picks: Indices) -> None:
        self.total, self._picks = np.zeros(len(picks)), picks
        self._earlier: list[Matrix] = []

    @property
    def last(self) -> Matrix:
        """The latest sample, as a column, once a hop has been added."""
        return self._earlier[-1][self._picks, -1:]

    def add(self, pieces: list[Matrix], watched: Vector, witnesses: Vector, scale: Vector) -> None:
        """Take in a hop. The masks choose the picks to measure, and those to compare them with."""
        before, self._earlier = self._earlier, pieces
        self.total[~watched] = 0.0
        if not watched.any():
            return
        hop = np.hstack(pieces)
        self._earlier = [hop]
        earlier = np.hstack(before) if before else hop[:, :0]
        every = -(-(earlier.shape[1] + hop.shape[1]) // _MOST_COLUMNS)
        data = np.hstack([earlier[:, ::every], hop[:, -earlier.shape[1] % every :: every]])
        data = data[self._picks]
        data = (data - data[:, :1]) / scale[:, None]
        known = _explanations(data[witnesses])
        # A step at the very end may yet be a spike. The next hop shows it in full.
        settled = data.shape[1] - hop.shape[1] // every // 4
        for channel in np.flatnonzero(watched):
            for column, size in _steps(data[channel], known):
                if column < settled:
                    self.total[channel] += size * scale[channel]
                    # So that it is not counted again.
                    until = max(0, column * every - earlier.shape[1])
                    hop[self._picks[channel], :until] += size * scale[channel]


def _explanations(others: Matrix) -> Matrix:
    """Orthonormal columns that span a slow trend and the leading time courses of `others`."""
    n = others.shape[1]
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, n), 4))[0]
    others = others - others @ trend @ trend.T
    probes = others[:, :: n // min(_COURSES, n // 8)][:, :_COURSES]
    courses = others.T @ np.linalg.qr(others @ np.linalg.qr(others.T @ probes)[0])[0]
    return np.linalg.qr(np.hstack([trend, courses]))[0]


def _steps(samples: Vector, known: Matrix) -> list[tuple[int, float]]:
    """The column and size of each clear step in what `known` leaves of `samples`."""
    # The shape of a step at column k + 1 is 1 from there on, so products with it are sums.
    n, basis = len(samples), known
    samples = rest = samples - known @ (known.T @ samples)
    chosen: list[int] = []
    shapes = np.empty((n, 0))
    for _ in range(_MOST_STEPS):
        power = np.arange(n - 1, 0, -1) - (np.cumsum(basis[:0:-1], axis=0)[::-1] ** 2).sum(axis=1)
        chosen.append(1 + int((np.cumsum(rest[:0:-1])[::-1] ** 2 / (power + 1e-6)).argmax()))
        shape = np.arange(n) >= chosen[-1]
        shapes = np.column_stack([shapes, shape - known @ (known.T @ shape)])
        unit = shape - basis @ (basis.T @ shape)
        unit /= np.linalg.norm(unit) + 1e-9
        rest, basis = rest - unit * (unit @ rest), np.column_stack([basis, unit])
    while chosen:  # the least clear is dropped until all are clear
        inverse = np.linalg.inv(shapes.T @ shapes + 1e-6 * np.eye(len(chosen)))
        sizes = inverse @ (shapes.T @ samples)
        rest = samples - shapes @ sizes
        near = np.array([rest[max(0, at - _NEAR) : at + _NEAR].std() for at in chosen])
        doubt = np.maximum(near, max(rest.std(), 0.5)) * np.maximum(
            1, 2 * inverse.diagonal() ** 0.5
        )
        least = int((np.abs(sizes) / doubt).argmin())
        if abs(sizes[least]) > _CLEAR * doubt[least]:
            return list(zip(chosen, sizes.tolist(), strict=True))
        shapes = np.delete(shapes, least, axis=1)
        del chosen[least]
    return []
