"""The potential of a current dipole on three concentric shells, as a Legendre series."""

from math import ceil, log

import numpy as np

from rtmeg.types import Matrix, Vector

# Brain, skull and scalp: outer radii as shares of the scalp's, and conductivities in S/m.
RADII = (0.88, 0.92, 1.0)
CONDUCTIVITIES = (0.33, 0.33 / 80, 0.33)
_PRECISION = 1e-7
_BATCH = 256  # sources, so that the recurrence stays in the cache


def shell_gains(degrees: Vector, conductivities: tuple[float, ...] = CONDUCTIVITIES) -> Vector:
    """Per degree, the scalp's potential for a term `1 / r^(n + 1)` from within the brain."""
    n = degrees.astype(float)
    rising, falling = n + 1, n.copy()  # coefficients of r^n and r^-(n + 1); no current leaves
    for shell in (1, 0):
        r, ratio = RADII[shell], conductivities[shell + 1] / conductivities[shell]
        up, down = rising * r**n, falling * r ** -(n + 1)
        potential, slope = up + down, ratio * (n * up - (n + 1) * down)
        rising = ((n + 1) * potential + slope) / (2 * n + 1) / r**n
        falling = (n * potential - slope) / (2 * n + 1) * r ** (n + 1)
    return (2 * n + 1) / falling


def eeg_lead_field(electrodes: Matrix, sources: Matrix, radius: float) -> Matrix:
    """Volts per unit moment against infinity, (electrodes, sources, 3).

    Positions are relative to the centre. Electrodes are moved radially onto the scalp.
    """
    toward = electrodes / np.linalg.norm(electrodes, axis=1, keepdims=True)
    batches = [sources[at : at + _BATCH] / radius for at in range(0, len(sources), _BATCH)]
    series = np.concatenate([_series(toward, batch) for batch in batches], axis=1)
    return series / (4 * np.pi * CONDUCTIVITIES[0] * radius**2)


def _series(toward: Matrix, sources: Matrix) -> Matrix:
    depth = np.linalg.norm(sources, axis=1)
    radial = sources / np.maximum(depth, 1e-12)[:, None]
    cosine = toward @ radial.T
    gains = shell_gains(np.arange(1, 3 + ceil(log(_PRECISION) / log(max(depth.max(), 0.1)))))
    before, legendre, slope = np.ones_like(cosine), cosine, np.ones_like(cosine)
    along, across = np.zeros_like(cosine), np.zeros_like(cosine)
    for n, gain in enumerate(gains, 1):
        weight = gain * depth ** (n - 1)
        along += n * weight * legendre
        across += weight * slope
        slope = (n + 1) * legendre + cosine * slope
        before, legendre = legendre, ((2 * n + 1) * cosine * legendre - n * before) / (n + 1)
    return (along - cosine * across)[..., None] * radial + across[..., None] * toward[:, None]
