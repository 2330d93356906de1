"""Fields of the real spherical multipoles, as coils see them."""

from math import factorial, pi, sqrt

import numpy as np

from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.coils import Coils, coils_of
from rtmeg.types import Indices, Matrix

_STEP = 1e-30


def degrees(order: int) -> Indices:
    """The degree of each term of an expansion up to `order`."""
    return np.repeat(np.arange(1, order + 1), 2 * np.arange(1, order + 1) + 1)


def multipole_basis(coils: Coils, order: int, internal: bool) -> Matrix:
    """Readings of each term, (channels, order * (order + 2)), by degree and then by -l <= m <= l.

    Internal terms are gradients of `Y / r^(l + 1)` and external ones of `Y r^l`, with `Y` the
    orthonormal real spherical harmonics.
    """
    # A potential evaluated an imaginary step along the normal holds the exact directional
    # derivative in its imaginary part.
    points = coils.points + 1j * _STEP * coils.normals
    potentials = solid_harmonics(points, order)
    if internal:
        squared = (points * points).sum(axis=1)
        powers = (
            np.cumprod(np.tile(1 / squared[:, None], order), axis=1) / np.sqrt(squared)[:, None]
        )
        potentials = potentials * powers[:, degrees(order) - 1]
    return coils.integrate(potentials.imag / _STEP)


def external_fields(array: SensorArray, around: Indices, order: int) -> Matrix:
    """The external terms on all channels, each of about unit size on the channels `around`."""
    magnetic = array.picks(*FIELD_KINDS, located=True)
    coils = coils_of(array, magnetic, array.head_loc[around, :3].mean(axis=0), accurate=True)
    fields = np.zeros((len(array), order * (order + 2)))
    fields[magnetic] = multipole_basis(coils, order, internal=False) / 0.1 ** (degrees(order) - 1)
    return fields


def solid_harmonics(points: Matrix, order: int) -> Matrix:
    """`r^l Y_lm` at (n, 3) points for degrees 1 to `order`, as polynomials in x, y and z."""
    x, y, z = points.T
    squared = x * x + y * y + z * z
    out = np.empty((len(points), order * (order + 2)), dtype=points.dtype, order="F")
    cosine, sine = np.ones_like(x), np.zeros_like(x)  # (r sin θ)^m times cos mφ and sin mφ
    seed = 1.0
    for m in range(order + 1):
        previous, legendre = np.zeros_like(x), np.full_like(x, seed)
        for n in range(m, order + 1):
            if n:
                norm = sqrt((2 * n + 1) / (4 * pi) * factorial(n - m) / factorial(n + m))
                centre = n * (n + 1) - 1
                out[:, centre + m] = norm * (sqrt(2) if m else 1) * legendre * cosine
                if m:
                    out[:, centre - m] = norm * sqrt(2) * legendre * sine
            following = ((2 * n + 1) * z * legendre - (n + m) * squared * previous) / (n - m + 1)
            previous, legendre = legendre, following
        cosine, sine = x * cosine - y * sine, x * sine + y * cosine
        seed *= 2 * m + 1
    return out
