"""A window's mean, slope and bend, which are turned down as far as drift fills them."""

import numpy as np

from rtmeg.analyses.dipole.refine import dot
from rtmeg.kernels import kernel
from rtmeg.types import Matrix, Vector

SLOW, TERMS = 3, 8  # polynomials that may be turned down, and those that are measured
_TOLERATED = 3.0  # times the power of the faster terms


def polynomials(n: int) -> Matrix:
    """Orthonormal rows of rising degree over `n` samples, (TERMS, n)."""
    terms = np.polynomial.legendre.legvander(np.linspace(-1, 1, n), TERMS - 1)
    return np.ascontiguousarray(np.linalg.qr(terms)[0].T)


def trend_gains(power: Vector) -> Vector | None:
    """Gains for the slow terms, given the noise in each term; None if none needs one."""
    most = _TOLERATED * np.median(power[SLOW:])
    if not 0 < most < power[:SLOW].max():
        return None
    return np.sqrt(most / np.maximum(power[:SLOW], most))


@kernel
def steadied(window: Matrix, terms: Matrix, gains: Vector) -> Matrix:
    """`window` with its first `terms` scaled by `gains`."""
    out = window.copy()
    for k in range(len(gains)):
        if gains[k] < 1:
            term = terms[k]
            for row in range(len(window)):
                into, excess = out[row], (1 - gains[k]) * dot(window[row], term)
                for t in range(len(term)):
                    into[t] -= excess * term[t]
    return out
