"""The factor of a sliding window's scatter matrix, from lagged products computed once per hop."""

from math import ceil, sqrt

import numpy as np
from numba import types
from numpy.lib.stride_tricks import as_strided

from rtmeg.analyses.mvar.cholesky import add, cholesky
from rtmeg.kernels import INDEX, SAMPLES, kernel, kernel_for
from rtmeg.stream.tiles import HIGH, WIDE, add_tile
from rtmeg.types import Indices, Matrix, Vector

_UNKNOWN = np.iinfo(np.int64).min


class Pieces:
    """Sums are rebuilt from each hop's products for every window and never subtracted from.

    So neither rounding nor a wild sample outlives the window it is in.
    """

    def __init__(self, order: int, hop: int) -> None:
        self.order, self.hop = order, hop
        self._shape: tuple[int, ...] = ()

    def restart(self) -> None:
        self._shape = ()

    def factor(self, rows: Matrix, stop: int) -> tuple[Matrix, Vector, Matrix, float]:
        """For (n, signals) samples that end before index `stop`: the scatter's factor and diagonal,
        the last state, and the least share of a variable's power that the others leave unexplained.
        """
        fresh = rows.shape != self._shape
        if fresh:
            (n, d), self._shape = rows.shape, rows.shape
            with np.errstate(all="ignore"):
                self._offset = rows.mean(axis=0)
            self._stops = np.full((n - self.order) // self.hop + 1, _UNKNOWN)
            high, wide = ceil(d / HIGH) * HIGH, ceil((self.order + 1) * d / WIDE) * WIDE
            self._pieces = np.empty((len(self._stops), 2, high + 1, wide))
        upper, power, state, share, drifted = _factor(
            rows, self._offset, self._pieces, self._stops, self.order, stop, self.hop
        )
        if drifted and not fresh:
            self.restart()
            return self.factor(rows, stop)
        return upper.T, power, state, share


@kernel
def _add_products(rows: Matrix, offset: Vector, m: int, first: int, last: int, out: Matrix) -> None:
    """Add these equations' products of x(n-M) with [x(n-M) ... x(n)], and last x(n-M) itself."""
    d, n = rows.shape[1], last - first
    flat = np.zeros((n + m) * d + WIDE)
    for t in range(n + m):
        row, centred = rows[first - m + t], flat[t * d : (t + 1) * d]
        for c in range(d):
            centred[c] = row[c] - offset[c]
        if t < n:
            add(out[-1], 1.0, centred)
    lagged = as_strided(flat, (n, out.shape[1]), (8 * d, 8))
    for column in range(0, (m + 1) * d, WIDE):
        for signal in range(0, d, HIGH):
            add_tile(out, lagged, lagged, signal, column, signal, n)


@kernel
def _sums(
    rows: Matrix, offset: Vector, pieces: Matrix, stops: Indices, m: int, stop: int, hop: int
) -> Matrix:
    """The whole window's products. `pieces` are a ring of those of the hops that end at `stops`.

    The oldest equations are the end of an earlier hop, so each hop's end is kept too.
    """
    n, slots = len(rows), len(stops)
    count, odd = divmod(n - m, hop)
    newest, sums = stop // hop, np.zeros(pieces.shape[2:])
    total, flat = sums.reshape(-1), pieces.reshape(slots, 2, -1)
    for age in range(count + 1):
        slot, end = (newest - age) % slots, n - age * hop
        if stops[slot] != stop - age * hop:
            flat[slot, 1] = 0.0
            _add_products(rows, offset, m, end - odd, end, pieces[slot, 1])
            stops[slot] = stop - age * hop if age < count else _UNKNOWN
            if age < count:
                whole, last = flat[slot, 0], flat[slot, 1]
                for i in range(len(whole)):
                    whole[i] = last[i]
                _add_products(rows, offset, m, end - hop, end - odd, pieces[slot, 0])
    for age in range(0, count - 2, 3):  # three in one pass, since these sums are bound by memory
        a, b = flat[(newest - age) % slots, 0], flat[(newest - age - 1) % slots, 0]
        c = flat[(newest - age - 2) % slots, 0]
        for i in range(len(total)):
            total[i] += a[i] + b[i] + c[i]
    for age in range(count - count % 3, count + 1):
        add(total, 1.0, flat[(newest - age) % slots, 1 if age == count else 0])
    return sums


@kernel_for(
    SAMPLES, types.float64[::1], types.float64[:, :, :, ::1], types.int64[::1], *[INDEX] * 3
)
def _factor(
    rows: Matrix, offset: Vector, pieces: Matrix, stops: Indices, m: int, stop: int, hop: int
) -> tuple[Matrix, Vector, Matrix, float, bool]:
    """`Pieces.factor`, and whether the means outweigh the spread.

    The sums give the scatter's first block row. One lag later, the same products run over samples
    that begin one later and end one later: they gain the window's last M and lose its first. Those
    are the edges, and a last one takes out the means.
    """
    n, d = rows.shape
    size, sums = (m + 1) * d, _sums(rows, offset, pieces, stops, m, stop, hop)
    edges, signs = np.zeros((2 * m + 1, size)), np.ones(2 * m + 1)
    signs[m:] = -1.0
    for k in range(2 * m):
        first, shift = n - m if k < m else 0, 1 + k % m
        for lag in range(shift, m + 1):
            for c in range(d):
                edges[k, lag * d + c] = rows[first + lag - shift, c] - offset[c]
    power, state, drifted = np.empty(size), np.empty((m, d)), False
    for lag in range(m + 1):
        for c in range(d):
            at, total, squares = lag * d + c, sums[-1, c], sums[c, c]
            for k in range(2 * m):
                total += signs[k] * edges[k, at]
                squares += signs[k] * edges[k, at] ** 2
            edges[-1, at] = total / sqrt(n - m)
            power[at] = squares - edges[-1, at] ** 2
            drifted |= edges[-1, at] ** 2 > 10 * power[at]
            if lag < m:
                state[lag, c] = edges[0, at + d] - total / (n - m)
    upper, share = cholesky(sums[:d], edges, signs), 1.0
    for at in range(size):
        summed = power[at]
        for k in range(m, 2 * m):  # a wild sample costs digits even where it is taken out again
            summed += edges[k, at] ** 2
        part = upper[at, at] ** 2 / summed
        share = min(share, part) if part > 0 else 0.0
    return upper, power, state, share, drifted
