"""A band's amplitude at a chosen delay, from one complex FIR filter.

The filter is the weighted least-squares fit to the band's analytic signal as it was `delay` ago,
after the idea of Smetanin et al. (2020). The gain at the band's centre is exact, and so is the
delay of a modulation at a fifth of the band's width.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz

from rtmeg.analyses.feedback.bands import envelope_seconds
from rtmeg.limits import check_memory
from rtmeg.types import Matrix, Vector

_IN_BAND = 12.0  # weight of an error at the centre or its negative, against one outside the band
_CORRECTIONS = 5
_BYTES_PER_TAP = 400  # about 25 complex arrays
_MOST_DIRECT = 2000  # taps; the direct solution takes time in their square
_DRIFT = 100.0  # of the slowest frequencies, where recordings are strongest


def envelope_filter(band: Sequence[float], delay: float, sfreq: float) -> Vector:
    """Complex weights for a window's samples, oldest first. The sum's magnitude is the amplitude."""
    centre, width = (band[0] + band[1]) / 2, band[1] - band[0]
    seconds = envelope_seconds(band, delay)
    size = round(_BYTES_PER_TAP * sfreq * seconds)
    check_memory(size, "The design of the envelope's filter", "Widen the band.")
    lags = np.arange(max(8, round(sfreq * seconds))) / sfreq
    turn = np.exp(2j * np.pi * centre * lags)

    def hump(times: Vector, span: float) -> Vector:
        """The Fourier transform of a raised cosine of this full width, at zero frequency."""
        x = span * times
        return span / sfreq * (0.5 * np.sinc(x) + 0.25 * (np.sinc(x - 1) + np.sinc(x + 1)))

    weights = 2 * _IN_BAND * turn.real * hump(lags, width)
    weights += _DRIFT * hump(lags, band[0] / 2) + (lags == 0)
    modulation = width / 5
    sidebands = np.exp(2j * np.pi * np.outer(lags, [centre - modulation, centre + modulation]))
    aim = delay
    steady, ramp, offset = _solve(weights, np.column_stack([turn, lags * turn, lags * 0 + 1])).T
    for _ in range(_CORRECTIONS):  # a modulation lags more than the centre, so aim earlier
        wanted = _IN_BAND * turn * hump(lags - aim, width)
        # Unit gain, the aimed delay at the centre, and nothing of an offset.
        rules = np.column_stack([turn, (lags - aim) * turn, np.ones(len(lags))])
        free = _solve(weights, wanted[:, None])[:, 0]
        bends = np.column_stack([steady, ramp - aim * steady, offset])
        unmet = np.array([1, 0, 0]) - rules.conj().T @ free
        taps = free + bends @ np.linalg.solve(rules.conj().T @ bends, unmet)
        lower, upper = taps @ sidebands.conj()
        envelope = (upper + lower.conjugate()) * np.exp(2j * np.pi * modulation * delay)
        aim += np.angle(envelope) / (2 * np.pi * modulation)
    return 2 * taps[::-1]


def _solve(column: Vector, right: Matrix) -> Matrix:
    """Solve the symmetric Toeplitz system with this first column, for each column of `right`.

    It is the identity but for a few directions, so conjugate gradients need only a few steps.
    """
    n = len(column)
    if n <= _MOST_DIRECT:
        return solve_toeplitz(column, right)
    from scipy.sparse.linalg import LinearOperator, cg

    size = fft.next_fast_len(2 * n)
    spectrum = fft.fft(np.concatenate([column, np.zeros(size - 2 * n + 1), column[:0:-1]])).real
    matrix = LinearOperator(
        (n, n), lambda x: fft.ifft(spectrum * fft.fft(x, size))[:n], dtype=complex
    )
    return np.column_stack([cg(matrix, side, rtol=1e-13, maxiter=200)[0] for side in right.T])
