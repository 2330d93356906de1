"""A band's amplitude at a chosen delay, from one complex FIR filter.

The filter is the weighted least-squares fit to the band's analytic signal as it was `delay` ago,
after the idea of Smetanin et al. (2020). The gain at the band's centre is exact, and so is the
delay of a modulation at a fifth of the band's width.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_toeplitz

from rtmeg.types import Vector

_IN_BAND = 12.0  # weight of an error at the centre or its negative, against one outside the band
_CORRECTIONS = 5
_DRIFT = 100.0  # of the slowest frequencies, where recordings are strongest


def envelope_filter(band: Sequence[float], delay: float, sfreq: float) -> Vector:
    """Complex weights for a window's samples, oldest first. The sum's magnitude is the amplitude."""
    centre, width = (band[0] + band[1]) / 2, band[1] - band[0]
    lags = np.arange(max(8, round(sfreq * max(3 / width, 2 / centre, 2 * delay)))) / sfreq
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
    for _ in range(_CORRECTIONS):  # a modulation lags more than the centre, so aim earlier
        wanted = _IN_BAND * turn * hump(lags - aim, width)
        # Unit gain, the aimed delay at the centre, and nothing of an offset.
        rules = np.column_stack([turn, (lags - aim) * turn, np.ones(len(lags))])
        solved = solve_toeplitz(weights, np.column_stack([wanted, rules]))
        free, bends = solved[:, 0], solved[:, 1:]
        unmet = np.array([1, 0, 0]) - rules.conj().T @ free
        taps = free + bends @ np.linalg.solve(rules.conj().T @ bends, unmet)
        lower, upper = taps @ sidebands.conj()
        envelope = (upper + lower.conjugate()) * np.exp(2j * np.pi * modulation * delay)
        aim += np.angle(envelope) / (2 * np.pi * modulation)
    return 2 * taps[::-1]
